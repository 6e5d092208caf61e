"""Prints programs as the functions of an exported module, and the one that checks the inputs."""

from collections.abc import Iterable, Sequence
from itertools import chain

from fodsl.compiler.backends.numpy.formulas import NumpyFormulas, tuple_of
from fodsl.compiler.backends.numpy.source import function_body, print_steps
from fodsl.compiler.backends.printing import Lines, Text
from fodsl.compiler.program.stages import Program, giving
from fodsl.export.conditions import IS_WHOLE, Condition, compared
from fodsl.export.inputs import Constant, in_primitives
from fodsl.export.names import SPARSE_PARTS, ExportNames, Symbols
from fodsl.export.plan import ExportPlan
from fodsl.language.graph import index as ix
from fodsl.language.graph import sparse
from fodsl.language.graph.arrays import Input, Table
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Size, Whole

_ARGUMENTS = ("point", "direction")
_FAULTS = {
    "size": "a size does not fit",
    "index": "an index is out of range or not whole",
    "value": "a value is not allowed",
}


class _Names(ExportNames):
    def array(self, array: Array) -> str:
        """A whole param is an int, which would raise or wrap around in a formula."""
        return f"np.float64({super().array(array)})" if array in self.inputs.whole else super().array(array)


class _Formulas(NumpyFormulas):
    names: _Names

    def operands(self, node: Node) -> Sequence[Node]:
        return compared(node, self.names.inputs) or super().operands(node)

    def spell(self, node: Node, operands: list[Text]) -> Text:
        if isinstance(node, Call) and node.name == IS_WHOLE:
            return Text(f"_is_whole({operands[0].code})")
        return super().spell(node, operands)


class Functions:
    """Each takes `known`, which holds the inputs and the constants, and gives a tuple of arrays."""

    def __init__(self, plan: ExportPlan, symbols: Symbols) -> None:
        self.plan, self.inputs, self.symbols = plan, plan.inputs, symbols
        self.texts: list[str] = []
        self.needs: dict[str, list[Constant | Size]] = {}  # by the function's name

    def add(self, wish: str, about: Sequence[str], program: Program) -> str:
        """Gives the function's name."""
        name, names, lines = self.symbols.claim(f"_{wish}"), _Names(self.symbols), Lines()
        arguments = _ARGUMENTS[: len(program.arguments)]
        body = function_body(giving(program, program.results), self.plan.model, names, arguments)
        shared = {thing: text for thing, text in names.used.items() if not thing.varies}
        self.needs[name] = list(shared)
        lines.add('@np.errstate(all="ignore")')
        with lines.block(f"def {name}({', '.join(['known', *arguments])}):"):
            lines.add(f'"""{about[0]}"""', *(f"# {line}" for line in about[1:]))
            lines.add(*(f"{text} = known.{text}" for thing, text in shared.items() if not isinstance(thing, Table)))
            lines.add(*body.lines)
        self.texts.append(str(lines))
        return name


class Preparation:
    """The body of `_prepare`, which tests the requirements in order, and works out each constant before its use."""

    def __init__(self, functions: Functions, sizes: Iterable[Index]) -> None:
        self.functions, self.plan, self.inputs = functions, functions.plan, functions.inputs
        self.symbols, self.lines = functions.symbols, Lines()
        self.names = _Names(self.symbols, owner="known.", is_checked=False)
        self._done: set[Constant] = set()
        self._measured: set[Index] = set()
        for field in self.inputs.fields:
            self._take(field)
        for condition in filter(None, self.plan.conditions):
            self._test(condition)
        self._require([*self.inputs.fields, *self.inputs.used_by(sizes), *chain(*functions.needs.values())])
        functions.needs["_prepare"] = list(self.names.used)

    def _take(self, field: Input) -> None:
        name, label = self.symbols[field], repr(self.symbols.fields[field])
        if field in self.inputs.optional:
            return
        if field in self.inputs.whole:
            return self.lines.add(f"known.{name} = _whole_param({name}, {label})")
        own = [
            (axis, size)
            for axis, size in enumerate(field.shape)
            if isinstance(size, Size) and size not in self._measured
        ]
        rank = len(field.shape) if field.role == "data" or own or not field.shape else None
        self.lines.add(
            f"known.{name} = " + (f"_sparse({name}, {label})" if field.sparse else f"_array({name}, {label}, {rank})")
        )
        for axis, size in own:
            if size not in self._measured:
                self._measured.add(size)
                self.lines.add(f"known.{self.symbols[size]} = known.{name}.shape[{axis}]")
        for part in SPARSE_PARTS if field.sparse else ():
            self.lines.add(f"known.{self.symbols[sparse.part(field, part)]} = known.{name}.{part}")

    def _require(self, constants: Iterable[Constant | Size]) -> None:
        for each in self.inputs.behind([each for each in constants if not isinstance(each, Size)]):
            if each in self._done:
                continue
            self._done.add(each)
            if isinstance(each, Whole) and self.inputs.is_computed(each):
                value = self._text(_Formulas(self.lines, self.names, ()), in_primitives(each.value))
                self.lines.add(f"{self.names.size(each).code} = int(whole({value}))")
            elif isinstance(each, Input) and each in self.inputs.fields:
                self._test_shape(each)
            elif isinstance(each, Array) and self.inputs.is_computed(each):
                self.lines.add(f"{self.names.array(each)} = {self._made(each)}")

    def _made(self, array: Array) -> str:
        name = self.symbols[array]
        about = [f"Works out {name}, which no variable changes."]
        function = self.functions.add(f"make_{name}", about, self.plan.constant_program(array, "result"))
        self._require(self.functions.needs[function])
        return f"{function}(known)[0]"

    def _test_shape(self, field: Input) -> None:
        name, label = self.symbols[field], repr(self.symbols.fields[field])
        shape = tuple_of([self.names.size(size).code for size in field.shape])
        if field in self.inputs.optional:
            given = f"_shaped(_array({name}, {label}, None), {label}, {shape})"
            self.lines.add(f"known.{name} = {self._made(field)} if {name} is None else {given}")
        elif not all(isinstance(size, Size) and size.name.startswith(f"{field.name} ") for size in field.shape):
            self.lines.add(f"known.{name} = _shaped(known.{name}, {label}, {shape})")

    def _test(self, condition: Condition) -> None:
        self._require(self.inputs.used_by(filter(None, (condition.holds, condition.enough))))
        if not condition.enough:
            return self._test_every_step(condition)
        with self.lines.block(f"if not ({self._text(_Formulas(self.lines, self.names, ()), condition.enough)}):"):
            self._test_every_step(condition)

    def _test_every_step(self, condition: Condition) -> None:
        loops: Sequence[Loop] = ix.ordered(condition.holds.loops)
        grid = _Formulas(self.lines, self.names, loops)
        if not grid.is_box:
            print_steps(grid)
        holds = self._text(grid, condition.holds)
        with self.lines.block(f"if not np.all({holds}):" if loops else f"if not ({holds}):"):
            message = f"{_FAULTS[condition.about]}, on {self.plan.quote(condition.span)}"
            self.lines.add(f"raise ValueError({message!r})")

    def _text(self, grid: NumpyFormulas, node: Node) -> str:
        grid.count_uses([node])
        return grid.text(node).code

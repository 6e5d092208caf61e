"""Prints formulas as NumPy expressions."""

from collections.abc import Sequence

import numpy as np

from fodsl.compiler.backends.names import Names
from fodsl.compiler.backends.printing import ATOM, PRODUCT, UNARY, Formulas, Lines, Text, affine, infix, is_size
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Affine, Array, Call, Index, IndexCall, Loop, Node, Number, Read, Real
from fodsl.language.graph.sparse import is_sparse
from fodsl.language.graph.walk import is_clamped

_INDEX_CALLS = {"floordiv": "np.floor_divide", "mod": "np.mod", "min": "np.minimum", "max": "np.maximum"}


def tuple_of(items: Sequence[str]) -> str:
    return f"({', '.join(items)}{',' if len(items) == 1 else ''})"


class NumpyFormulas(Formulas):
    """Formulas on a box, where each loop is a dimension and affine indices are slices, or on flat lists of steps."""

    def __init__(self, lines: Lines, names: Names, loops: Sequence[Loop]) -> None:
        super().__init__(lines)
        self.names, self.loops, self.is_box = names, list(loops), ix.is_box(loops)
        self.block: Loop | None = None  # the loop that runs from `first` over `rows` steps only

    def count(self, loop: Loop) -> str:
        return "rows" if loop is self.block else self.names.size(ix.maximum(loop.count, ix.ZERO)).code

    def slices(self, array: Array, position: Sequence[Index]) -> tuple[str, list[Loop]] | None:
        """The subscript of a view, and the loops along its dimensions."""
        found = ix.as_slices(position) if self.is_box and not is_clamped(position) else None
        if found is None:
            return None
        items = [self._slice(loop, start, step, size) for (loop, start, step), size in zip(found, array.shape)]
        while items and items[-1] == ":":
            items.pop()
        return f"[{', '.join(items)}]" if items else "", [loop for loop, _, _ in found if loop]

    def _slice(self, loop: Loop | None, start: Index, step: int, size: Index) -> str:
        first = self.names.size(start)
        if loop is None:
            return first.code
        stride = "" if step == 1 else f", {step}"
        if loop is self.block:
            moved = "first" if step == 1 else f"{step} * first"
            return f"span({moved if start is ix.ZERO else f'{first.code} + {moved}'}, rows{stride})"
        if step == 1 and start is ix.ZERO and ix.unclipped(size) is loop.count:
            return ":"
        return f"span({first.code}, {self.count(loop)}{stride})"

    def broadcast(self, code: str, own: Sequence[Loop]) -> str:
        """An array along some of the loops, as one that broadcasts over all of them."""
        if not own:
            return code
        code += transposed(own, [loop for loop in self.loops if loop in own])
        axes = ", ".join(":" if loop in own else "None" for loop in self.loops)
        return f"{code}[{axes}]" if len(own) < len(self.loops) else code

    def operands(self, node: Node) -> Sequence[Node]:
        is_view = isinstance(node, Read) and not is_sparse(node) and self.slices(node.array, node.index)
        return () if is_view or isinstance(node, Loop) else super().operands(node)

    def assign(self, node: Node, code: str) -> str:
        name = self.names.loop(self.loops.index(node)) if isinstance(node, Loop) else self.names.temporary(node)
        self.lines.add(f"{name} = {code}")
        return name

    def must_name(self, node: Node) -> bool:
        return isinstance(node, Loop) or super().must_name(node)

    def spell(self, node: Node, operands: list[Text]) -> Text:
        codes = [each.code for each in operands]
        if is_size(node):
            return self.names.size(node)  # type: ignore[arg-type]
        match node:
            case Number(value):
                return Text(repr(float(value)).replace("inf", "np.inf"), UNARY if value < 0 else ATOM)
            case Call(name, arguments):
                if arguments and all(isinstance(each, Number) for each in arguments):  # Python's floats would raise
                    operands[0] = Text(f"np.float64({codes[0]})")
                return infix(name, operands) or Text(_call(name, codes))
            case Read(array, position):
                name = self.names.array(array)
                if is_sparse(node):
                    return Text(f"lookup({name}, {', '.join(codes)})")
                if view := self.slices(array, position):
                    return Text(self.broadcast(name + view[0], view[1]))
                if is_clamped(position):
                    return Text(f"take({name}, {tuple_of(codes)})")
                return Text(f"{name}[{', '.join(codes)}]" if codes else name)
            case Real(index) if index.loops:
                return Text(f"1.0 * {operands[0].inside(UNARY)}", PRODUCT)
            case Real():
                return Text(f"np.float64({codes[0]})")
            case Loop():
                run = "np.arange(first, first + rows)" if node is self.block else f"np.arange({self.count(node)})"
                return Text(self.broadcast(run, [node]) if self.is_box else run)
            case Affine():
                return affine(node, operands)
            case IndexCall(name, _, _):
                return infix(name, operands) or Text(f"{_INDEX_CALLS.get(name, name)}({', '.join(codes)})")
        return Text(f"whole({codes[0]})")


def _call(name: str, arguments: Sequence[str]) -> str:
    constants = {"pi": "np.float64(np.pi)", "true": "np.True_", "false": "np.False_"}
    function = FUNCTIONS[name].numpy
    assert function is not None
    prefix = "np." if getattr(np, function.__name__, None) is function else ""
    return constants.get(name) or f"{prefix}{function.__name__}({', '.join(arguments)})"


def transposed(have: Sequence[Loop], wanted: Sequence[Loop]) -> str:
    order = [list(have).index(loop) for loop in wanted]
    return "" if order == sorted(order) else ".T" if len(order) == 2 else f".transpose({', '.join(map(str, order))})"

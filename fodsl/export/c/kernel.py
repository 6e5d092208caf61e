"""Prints a program as one static C function."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

from fodsl.compiler.backends.c.nests import Nest, print_whole
from fodsl.compiler.backends.c.schedule import nests_in_order
from fodsl.compiler.backends.printing import PRODUCT, Lines, Text
from fodsl.compiler.program.stages import Accumulate, Program, Stage, Store, giving, offsets
from fodsl.export.c.formulas import ExportFormulas
from fodsl.export.c.language import commented
from fodsl.export.inputs import ExportInputs
from fodsl.export.names import ExportNames, Symbols
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import SparsePart, Table
from fodsl.language.graph.nodes import Array, Call, Index, Node
from fodsl.run.native.blocks import FIRST, STEPS

_ARGUMENTS = ("point", "direction")
_INDEX_TYPES = {"indptr": "int64_t", "indices": "int32_t"}


def room_for(array: Array) -> Index:
    """Never none along an axis: an index that is out of range where its value is not used still reads an element."""
    return ix.product(ix.maximum(ix.unclipped(size), ix.ONE) for size in array.shape)


def declaration(thing: Array | Index, name: str, inputs: ExportInputs, real: str) -> str:
    if isinstance(thing, Index) or thing in inputs.whole:
        return f"ptrdiff_t {name}"
    element = _INDEX_TYPES.get(thing.part, real) if isinstance(thing, SparsePart) else real
    return f"const {element} *{name}" if thing.shape else f"{real} {name}"


class Kernel:
    """Its results go to `out`, end to end. It may return the `last` of them instead, or `out` itself."""

    def __init__(
        self,
        name: str,
        about: Sequence[str],
        program: Program,
        symbols: Symbols,
        real: str,
        returns: Literal["last", "out", "nothing"] = "nothing",
        *,
        is_windowed: bool = False,
    ) -> None:
        self.name, self.about, self.real, self.returns = symbols.claim(name), about, real, returns
        self.program, self.names, self.inputs = giving(program, program.results), ExportNames(symbols), symbols.inputs
        self.window = {FIRST: "first", STEPS: "steps"} if is_windowed else {}
        self.names.own.update(self.window)  # type: ignore[arg-type]
        self.stages = self._ordered_stages()
        self.places = offsets(program.results[: -1 if returns == "last" else None])[0]
        self.scratch = ix.ZERO  # how much work memory it needs
        self._lines, self._uncleared = _Unbraced(), set(self.program.buffers)
        self._print_body()
        self.text = self._function()

    def _ordered_stages(self) -> list[Stage]:
        return nests_in_order(self.program, self.inputs.model)

    def _nest(self, stage: Accumulate, formulas: ExportFormulas, set_once: set[Array]) -> Nest:
        return Assigning(stage, formulas, set_once)

    def _outputs(self) -> list[str]:
        return [f"{self.real} *out"] if self.places else []

    def _print_body(self) -> None:
        lines, known = self._lines, dict[Node, Text]()
        writers = Counter(store.target for stage in self.stages for store in stage.stores)
        self._leave_unnamed()
        for stage in self.stages:
            formulas = ExportFormulas(lines, self.names, self.real)
            if not isinstance(stage, Accumulate):
                self._uncleared.difference_update(stage.writes)
                self._clear(stage.reads)
                print_whole(stage, formulas)
                continue
            set_once = {
                store.target for store in stage.stores if writers[store.target] == 1 and self._covers(stage, store)
            }
            if stage.loops and lines.lines and lines.lines[-1]:
                lines.add("")
            self._uncleared -= set_once
            self._clear(stage.reads)
            self._clear(stage.writes, "-INFINITY" if stage.keeps_largest else "0")
            formulas.known |= known
            self._nest(stage, formulas, set_once).print(vectorise=False)
            known = {node: text for node, text in formulas.known.items() if not node.loops and text.code.isidentifier()}
            if stage.loops:
                lines.add("")
        self._clear(self.program.results)
        for result, place in self.places.items():
            if not result.shape and not self._is_unnamed(result):
                lines.add(f"out[{self.names.size(place).code}] = {self.names.array(result)};")
        if self.returns != "nothing":
            lines.add(f"return {'out' if self.returns == 'out' else self.names.array(self.program.results[-1])};")

    def _leave_unnamed(self) -> None:
        """A scalar result goes straight to its place, unless a loop adds it up or a stage reads it."""
        busy = {array for stage in self.stages for array in stage.reads}
        busy.update(array for stage in self.stages if stage.loops for array in stage.writes)
        for result, place in self.places.items():
            if not result.shape and result not in busy:
                self.names.own[result] = f"out[{self.names.size(place).code}]"

    def _is_unnamed(self, array: Array) -> bool:
        return not self.names.array(array).isidentifier()

    def _covers(self, stage: Accumulate, store: Store) -> bool:
        """Whether the store sets each element of its array exactly once."""
        if stage.keeps_largest or len(store.position) != len(stage.loops) or set(store.position) != set(stage.loops):
            return False
        counts: dict[Index, Index] = {loop: loop.count for loop in stage.loops}
        return all(self.inputs.model.same(counts[loop], size) for loop, size in zip(store.position, store.target.shape))

    def _clear(self, arrays: Sequence[Array], value: str = "0") -> None:
        for array in arrays:
            if array in self._uncleared:
                self._uncleared.remove(array)
                name = self.names.array(array)
                if not array.shape:
                    self._lines.add(("" if self._is_unnamed(array) else f"{self.real} ") + f"{name} = {value};")
                    continue
                length = ix.product(array.shape) if array in self.places else room_for(array)
                self._lines.add(f"fill({name}, {self.names.size(length).code}, {value});")

    def _pointers(self) -> list[str]:
        names, real, found = self.names, self.real, []
        read = {array for stage in self.stages for array in stage.reads}

        def moved(base: str, offset: Index) -> str:
            return base if offset is ix.ZERO else f"{base} + {names.size(offset).inside(PRODUCT)}"

        for vector, arrays in zip(_ARGUMENTS, self.program.arguments):
            for array, start in offsets(arrays)[0].items():
                if array in read:
                    name = names.own.get(array) or names.used.pop(array)
                    found.append(
                        f"const {real} *{name} = {moved(vector, start)};"
                        if array.shape
                        else f"const {real} {name} = {vector}[{names.size(start).code}];"
                    )
        for array in self.program.buffers:
            if array.shape and array in self.places:
                found.append(f"{real} *{names.array(array)} = {moved('out', self.places[array])};")
            elif array.shape and names.own.get(array, "out") != "out":
                found.append(f"{real} *{names.array(array)} = {moved('model->work', self.scratch)};")
                self.scratch = ix.add(self.scratch, room_for(array))
        return found

    def _function(self) -> str:
        pointers, real = self._pointers(), self.real
        shared = [
            f"{declaration(thing, name, self.inputs, real)} = model->{name};"
            for thing, name in sorted(self.names.used.items(), key=lambda pair: isinstance(pair[0], Array))
            if not isinstance(thing, Table)
        ]
        opening = [line if line.startswith("const") else f"const {line}" for line in shared] + pointers
        body = "\n".join([*opening, *([""] if opening else []), str(self._lines).strip("\n")])
        parameters = ["const bound_model *model", *(f"ptrdiff_t {name}" for name in self.window.values())]
        parameters += [f"const {real} *{name}" for name in _ARGUMENTS[: len(self.program.arguments)]]
        parameters += self._outputs()
        words = set(re.findall(r"\w+", body))
        unused = [name for each in parameters if (name := re.split(r"\W", each)[-1]) not in words]
        body = "".join(f"(void){name};\n" for name in unused) + body
        result = {"last": f"{real} ", "out": f"const {real} *", "nothing": "void "}[self.returns]
        comment = "\n   ".join(map(commented, self.about))
        indented = re.sub(r"^(?=.)", "    ", body, flags=re.M)
        return f"/* {comment} */\nstatic {result}{self.name}({', '.join(parameters)})\n{{\n{indented}\n}}\n"


class _Unbraced(Lines):
    """No two names of a function are the same, so that a stage needs no block of its own."""

    def block(self, opening: str, closing: str | None = None) -> AbstractContextManager[Any]:  # type: ignore[override]
        return nullcontext() if opening == "{" else super().block(opening, closing)


class Assigning(Nest):
    def __init__(self, stage: Accumulate, formulas: ExportFormulas, set_once: set[Array]) -> None:
        super().__init__(stage, formulas, in_block=False)
        self.set_once = set_once

    def _store(self, store: Store, value: str) -> None:
        place = self.formulas.names.array(store.target)
        if store.position:
            place += f"[{self.formulas.text(self.addresses[store]).code}]"
        if self.stage.keeps_largest:
            self.lines.add(f"{place} = larger({place}, {value});")
        elif store.target not in self.set_once:
            is_negated = isinstance(store.value, Call) and store.value.name == "neg" and value.startswith("-")
            self.lines.add(f"{place} -= {value[1:]};" if is_negated else f"{place} += {value};")
        else:
            self.lines.add(f"const {self.formulas.real} " * place.isidentifier() + f"{place} = {value};")

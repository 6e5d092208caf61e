"""Prints a program as the body of one C function, with its parameters as codegen/c/kernel.c.j2 declares them."""

from fodsl.compiler.backends.c.formulas import CFormulas
from fodsl.compiler.backends.c.nests import Nest, print_whole
from fodsl.compiler.backends.c.schedule import Group, schedule
from fodsl.compiler.backends.c.sharing import SharingPlan, loads_ahead, padded_size, plan
from fodsl.compiler.backends.names import Names
from fodsl.compiler.backends.printing import Lines
from fodsl.compiler.program.stages import Accumulate, Program, offsets
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Index
from fodsl.language.model.model import CheckedModel

ARGUMENTS = ("x", "u", "v")


class KernelSource:
    def __init__(self, program: Program, model: CheckedModel) -> None:
        self.model, self.names, self.lines = model, Names(program), Lines()
        self.groups = schedule(program, model)
        self.lowest = program.lowest
        self.places, self.result_size = offsets(program.results)
        self.shared_size = self._declare(program)
        self.uncleared = {*program.buffers, *(array for group in self.groups for array in group.local)}
        self.work_size = self.shared_size
        for group in self.groups:
            self._print_group(group)
        self._clear([array for array in program.results if array in self.uncleared])

    def _size(self, size: Index) -> str:
        return self.names.size(size).code

    def _declare(self, program: Program) -> Index:
        used = {array for group in self.groups for stage in group.stages for array in stage.reads}
        for vector, arrays in zip(ARGUMENTS, program.arguments):
            for array, start in offsets(arrays)[0].items():
                if array in used:
                    self.lines.add(f"const double *const {self.names.array(array)} = {vector} + {self._size(start)};")
        local, end = {array for group in self.groups for array in group.local}, ix.ZERO
        for array in program.buffers:
            if array in self.places:
                self.lines.add(f"double *const {self.names.array(array)} = result + {self._size(self.places[array])};")
            elif array not in local:
                self.lines.add(f"double *const {self.names.array(array)} = work + {self._size(end)};")
                end = ix.add(end, padded_size(array.shape))
        return end

    def _fill(self, array: Array, place: str, length: str) -> None:
        self.lines.add(f"fill({place}, {length}, {'-INFINITY' if array in self.lowest else 0});")

    def _clear(self, arrays: list[Array]) -> None:
        for array in arrays:
            self._fill(array, self.names.array(array), self._size(ix.product(array.shape)))
        self.uncleared.difference_update(arrays)

    def _print_group(self, group: Group) -> None:
        fresh = [array for array in group.arrays if array in self.uncleared]
        by_block = [array for array in fresh if array in group.local or self._is_covered(group, array)]
        self._clear([array for array in fresh if array not in by_block])
        self.uncleared.difference_update(by_block)
        if group.row:
            self._print_chunks(group, plan(group), by_block)
            return
        for stage in group.stages:
            formulas = CFormulas(self.lines, self.names)
            if isinstance(stage, Accumulate):
                Nest(stage, formulas, in_block=False).print()
            else:
                print_whole(stage, formulas)

    def _is_covered(self, group: Group, array: Array) -> bool:
        """Whether the blocks together write all its rows, so that each can clear its own while they are in cache."""
        is_by_row = group.row and array in group.stored and group.writes_by_row(array)
        return bool(is_by_row and group.row and self.model.same(array.shape[0], group.row.count))

    def _print_chunks(self, group: Group, plan: SharingPlan, by_block: list[Array]) -> None:
        assert group.row
        lines, size, chunks = self.lines, self._size, self._size(plan.chunks)
        self.work_size = ix.maximum(self.work_size, ix.add(self.shared_size, ix.mul(plan.chunks, plan.memory)))
        own = f"double *const own = work + {size(self.shared_size)} + chunk * {size(plan.memory)};"
        with lines.block("{", "}"):
            lines.add(*(f"double *const all_{name} = {name};" for name in map(self.names.array, plan.private)))
            with lines.block(f"for (int colour = 0; colour < {plan.colours}; colour++) {{", "}"):
                lines.add(f"#pragma omp parallel for schedule(dynamic) num_threads({chunks} > 1 ? threads : 1)")
                with lines.block(f"for (ptrdiff_t chunk = colour; chunk < {chunks}; chunk += {plan.colours}) {{", "}"):
                    lines.add(own)
                    self._print_chunk(group, plan, by_block)
            with lines.block(f"for (ptrdiff_t chunk = 0; chunk < {chunks}; chunk++) {{", "}"):
                lines.add(own)
                self._print_gathering(plan)

    def _print_chunk(self, group: Group, plan: SharingPlan, by_block: list[Array]) -> None:
        assert group.row
        lines, names, size = self.lines, self.names, self._size
        cells = {place: f"own[{size(offset)}]" for place, offset in plan.cells.items()}
        lines.add(*(f"{cell} = {'-INFINITY' if place[0] in self.lowest else 0};" for place, cell in cells.items()))
        for array, offset in plan.private.items():
            name = names.array(array)
            lines.add(f"double *const {name} = chunk ? own + {size(offset)} : all_{name};")
            self._fill(array, name, f"chunk ? {size(ix.product(array.shape))} : 0")
        for array, offset in plan.local.items():
            lines.add(f"double *const {names.array(array)} = own + {size(offset)};")
        share, block = size(plan.share), size(plan.block)
        lines.add(f"const ptrdiff_t last = index_min((chunk + 1) * {share}, {size(group.row.count)});")
        with lines.block(f"for (ptrdiff_t lo = chunk * {share}; lo < last && !(halt && *halt); lo += {block}) {{", "}"):
            lines.add(f"const ptrdiff_t hi = index_min(lo + {block}, last);")
            for array in by_block:
                width, is_local = size(ix.product(array.shape[1:])), array in plan.local
                height = size(plan.pitch) if plan.pitch and is_local else "(hi - lo)"
                self._fill(array, names.array(array) + ("" if is_local else f" + lo * {width}"), f"{height} * {width}")
            for stage in group.nests:
                nest = Nest(stage, CFormulas(lines, names, plan.local, plan.pitch), in_block=True, redirected=cells)
                nest.print(ahead=loads_ahead(group, stage, plan.block))

    def _print_gathering(self, plan: SharingPlan) -> None:
        def gather(array: Array, start: Index, offset: Index, length: Index) -> str:
            function = "keep_larger" if array in self.lowest else "add_to"
            target = f"{self.names.array(array)} + {self._size(start)}"
            return f"{function}({target}, own + {self._size(offset)}, {self._size(length)});"

        for (array, position), offset in plan.cells.items():
            self.lines.add(gather(array, ix.flatten(position, array.shape), offset, ix.ONE))
        for array, offset in plan.private.items():
            self.lines.add(f"if (chunk) {gather(array, ix.ZERO, offset, ix.product(array.shape))}")

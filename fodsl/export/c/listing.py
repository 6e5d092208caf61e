"""Prints the functions that list the entries of a sparse matrix, and those that list their places in the same order."""

from dataclasses import replace

from fodsl.compiler.backends.c.nests import Nest
from fodsl.compiler.backends.c.schedule import nests_in_order
from fodsl.compiler.program.simplify import with_primitives
from fodsl.compiler.program.stages import Accumulate, Stage, Store
from fodsl.compiler.sparse.lifted import ENTRIES, makes_entries
from fodsl.export.c.formulas import ExportFormulas
from fodsl.export.c.kernel import Assigning, Kernel
from fodsl.language.graph.nodes import Array


class EntriesKernel(Kernel):
    def _ordered_stages(self) -> list[Stage]:
        """Those that make entries keep their loops and their order, which the places follow."""
        stages = self.program.stages
        first = next((k for k, stage in enumerate(stages) if makes_entries(stage)), len(stages))
        before = nests_in_order(replace(self.program, stages=stages[:first]), self.inputs.model)
        return [*before, *with_primitives(replace(self.program, stages=stages[first:])).stages]

    def _print_body(self) -> None:
        self._uncleared.discard(ENTRIES)
        self.places, self.names.own[ENTRIES] = {}, "out"
        super()._print_body()

    def _outputs(self) -> list[str]:
        return [f"{self.real} *out"]

    def _nest(self, stage: Accumulate, formulas: ExportFormulas, set_once: set[Array]) -> Nest:
        formulas.may_branch = True
        return _Appending(stage, formulas, set_once)


class PlacesKernel(EntriesKernel):
    """It follows the solver's text, whose `fo_note` takes each place."""

    def _outputs(self) -> list[str]:
        return ["fo_places *out"]

    def _nest(self, stage: Accumulate, formulas: ExportFormulas, set_once: set[Array]) -> Nest:
        return _Noting(stage, formulas, in_block=False)


class _Appending(Assigning):
    def __init__(self, stage: Accumulate, formulas: ExportFormulas, set_once: set[Array]) -> None:
        unplaced = (store._replace(position=()) if store.target is ENTRIES else store for store in stage.stores)
        super().__init__(replace(stage, stores=tuple(unplaced)), formulas, set_once)

    def _store(self, store: Store, value: str) -> None:
        if store.target is ENTRIES:
            self.lines.add(f"*out++ = {value};")
        else:
            super()._store(store, value)


class _Noting(Nest):
    def __init__(self, stage: Accumulate, formulas: ExportFormulas, *, in_block: bool) -> None:
        super().__init__(stage, formulas, in_block=in_block)
        self.roots = [*(index for store in stage.stores for index in store.position), *(i.count for i in stage.loops)]

    def _store(self, store: Store, value: str) -> None:
        row, column = (self.formulas.text(index).code for index in store.position)
        self.lines.add(f"fo_note(out, {row}, {column});")

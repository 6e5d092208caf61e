"""Sparse Jacobians of programs: each stage gives its local partials as triplets, and SciPy chains them."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from fodsl.base.arrays import Vector
from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.compiler.program.derivatives import local_partials
from fodsl.compiler.program.simplify import along_entries
from fodsl.compiler.program.stages import Accumulate, Program, offsets
from fodsl.language.graph import index as ix
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array, Piece
from fodsl.language.graph.walk import dependencies_first
from fodsl.language.model.binding import Binding


class TooDense(Exception):
    pass


class SparseJacobian:
    def __init__(self, program: Program, binding: Binding) -> None:
        self.program, self.binding = program, binding
        parts = []
        for stage in program.stages:
            if not isinstance(stage, Accumulate):
                raise TypeError(f"a stage of the kind {type(stage).__name__} has no sparse partials")
            parts += along_entries(stage, binding.model.same)
        self.stages = [(part, local_partials(part)) for part in parts]
        self.needed = {array for part in parts for array in part.reads}
        self.starts = {
            array: binding.constants.size(start) for array, start in offsets(program.arguments[0])[0].items()
        }

    def __call__(self, x: Vector, *more: Vector) -> Any:
        """None if it has too many entries."""
        evaluator = self.binding.at(x)
        for vector, arrays in zip(more, self.program.arguments[1:]):
            for array, start in offsets(arrays)[0].items():
                evaluator.values[array] = vector[evaluator.size(start) :][: _length(evaluator, array)].reshape(
                    evaluator.shape(array)
                )
        for buffer in self.program.buffers:
            evaluator.values[buffer] = np.zeros(evaluator.shape(buffer))
        assembly = _Assembly(evaluator, self.starts, len(x))
        try:
            with np.errstate(all="ignore"):
                for stage, partials in self.stages:
                    self._run(evaluator, stage)
                    assembly.collect(stage, partials)
                return assembly.stacked(self.program.results)
        except TooDense:
            return None

    def _run(self, evaluator: Evaluator, stage: Accumulate) -> None:
        for target, position, value in stage.stores:
            if target in self.needed:
                if stage.keeps_largest:
                    evaluator.values[target][...] = -np.inf
                pieces = [Piece(stage.loops, position, value)]
                evaluator.accumulate(evaluator.values[target], pieces, "max" if stage.keeps_largest else "sum")


def _length(evaluator: Evaluator, array: Array) -> int:
    return evaluator.size(ix.product(array.shape))


class _Assembly:
    def __init__(self, evaluator: Evaluator, starts: dict[Array, int], width: int) -> None:
        self.evaluator, self.starts, self.width = evaluator, starts, width
        # For each target and each array that it reads (None for the variables): values, rows and columns.
        self.triplets: dict[Array, dict[Array | None, list[Any]]] = defaultdict(lambda: defaultdict(list))
        self.finished: dict[Array, Any] = {}
        self.entries = 0

    def _count(self, entries: int) -> None:
        self.entries += entries
        if self.entries > SPARSE_ENTRIES:
            raise TooDense

    def collect(self, stage: Accumulate, partials: Any) -> None:
        evaluator = self.evaluator
        if (
            ix.is_box(stage.loops)
            and len(partials) * evaluator.size(ix.product(e.count for e in stage.loops)) > SPARSE_ENTRIES
        ):
            raise TooDense
        for grid in evaluator.grids(stage.loops) if partials else ():
            for (target, position, _), read, partial in partials:
                nodes = partial, ix.flatten(position, target.shape), ix.flatten(read.index, read.array.shape)
                values, rows, columns = (
                    np.broadcast_to(evaluator.node(each, grid), grid.shape).ravel() for each in nodes
                )
                kept = values != 0
                self._count(int(kept.sum()))
                source = None if read.array in self.starts else read.array
                self.triplets[target][source].append(
                    (values[kept], rows[kept], columns[kept] + self.starts.get(read.array, 0))
                )

    def of(self, array: Array) -> Any:
        height = _length(self.evaluator, array)
        total = sparse.csr_array((height, self.width))
        for source, found in self.triplets[array].items():
            values, rows, columns = map(np.concatenate, zip(*found))
            width = _length(self.evaluator, source) if source else self.width
            local = sparse.csr_array((values, (rows, columns)), shape=(height, width))
            if source:
                inner = self.finished[source]
                products = np.diff(inner.indptr).astype(np.int64)[local.indices].sum()
                self._count(min(int(products), height * self.width))
                local = local @ inner
            total = total + local
        return total

    def stacked(self, results: tuple[Array, ...]) -> Any:
        for array in dependencies_first(results, lambda array: [each for each in self.triplets[array] if each]):
            self.finished[array] = self.of(array)
        return sparse.csr_array(sparse.vstack([self.finished[result] for result in results], format="csr"))

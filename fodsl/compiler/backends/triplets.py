"""Sparse Jacobians of programs: each stage gives its local partials as triplets, and SciPy chains them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fodsl.base.arrays import Indices, Vector
from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.compiler.program.derivatives import local_partials
from fodsl.compiler.program.simplify import along_entries
from fodsl.compiler.program.stages import Accumulate, Program, Store, offsets
from fodsl.language.graph import index as ix
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array, Node, Piece, Read
from fodsl.language.graph.walk import dependencies_first
from fodsl.language.model.binding import Binding

_Triplets = tuple[Vector, Indices, Indices]  # values, rows and columns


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

    def __call__(self, x: Vector, *more: Vector) -> sparse.csr_array | None:
        """None if it has too many entries."""
        evaluator = self.binding.at(x)
        for vector, arrays in zip(more, self.program.arguments[1:]):
            for array, start in offsets(arrays)[0].items():
                flat = vector[evaluator.size(start) :][: _length(evaluator, array)]
                evaluator.values[array] = flat.reshape(evaluator.shape(array))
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
        # For each target and each array that it reads (None for the variables).
        self.triplets: dict[Array, dict[Array | None, list[_Triplets]]] = defaultdict(lambda: defaultdict(list))
        self.finished: dict[Array, sparse.csr_array] = {}
        self.entries = 0

    def _count(self, entries: int) -> None:
        self.entries += entries
        if self.entries > SPARSE_ENTRIES:
            raise TooDense

    def collect(self, stage: Accumulate, partials: Sequence[tuple[Store, Read, Node]]) -> None:
        evaluator = self.evaluator
        steps = evaluator.size(ix.product(loop.count for loop in stage.loops)) if ix.is_box(stage.loops) else 0
        if len(partials) * steps > SPARSE_ENTRIES:
            raise TooDense
        for grid in evaluator.grids(stage.loops) if partials else ():
            for (target, position, _), read, partial in partials:
                nodes = partial, ix.flatten(position, target.shape), ix.flatten(read.index, read.array.shape)
                values, rows, columns = (evaluator.flat(node, grid) for node in nodes)
                kept = values != 0
                self._count(int(kept.sum()))
                source = None if read.array in self.starts else read.array
                first = self.starts.get(read.array, 0)
                self.triplets[target][source].append((values[kept], rows[kept], columns[kept] + first))

    def of(self, array: Array) -> sparse.csr_array:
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

    def stacked(self, results: tuple[Array, ...]) -> sparse.csr_array:
        for array in dependencies_first(results, lambda array: [each for each in self.triplets[array] if each]):
            self.finished[array] = self.of(array)
        return sparse.csr_array(sparse.vstack([self.finished[result] for result in results], format="csr"))

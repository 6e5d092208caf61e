"""Works out at once, for many data sets of one shape, all that binding a model to each of them would."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from fodsl.base.arrays import Matrix
from fodsl.base.halting import flag_address, heed
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array, Loop, Node, Piece, Read, Size, Whole
from fodsl.language.graph.walk import arrays_behind, arrays_read, postorder, rewrite
from fodsl.language.model.model import Requirement
from fodsl.language.model.terms import split_terms
from fodsl.run.native.squares import SquaresJob

_COUNT = Size("number of data sets")
_EACH = Loop(-1, _COUNT)


class Batch:
    """Fits that differ from a job's own only in the numbers of some dense data."""

    def __init__(self, job: SquaresJob, names: Collection[str]) -> None:
        self.job, self.binding = job, job.binding
        model = job.binding.model
        self._inputs = {each.array.name: each.array for each in model.data if each.array.name in names}
        self._lifted: dict[Array, Array] = {
            each: Input(each.name, "data", (_COUNT, *each.shape), False) for each in self._inputs.values()
        }
        requirements = [step.holds for step in model.steps if isinstance(step, Requirement)]
        self._faults = [
            define.reduce("sum", ix.ordered(holds.loops), build.where(holds, 0, 1))
            for holds in requirements
            if self._changes([holds])
        ]

    def _changes(self, nodes: Iterable[Node]) -> bool:
        return any(array in self._inputs.values() for array in arrays_behind(arrays_read(nodes)))

    @property
    def is_possible(self) -> bool:
        """Not where the data also set sizes, indices, params, constraints, a loss's scale or a constant term."""
        binding, model = self.binding, self.binding.model
        limits = [value.body for each in model.variables for value in (each.start, each.lower, each.upper)]
        roots = [model.objective, *self._faults, *limits]
        formulas = [node for array in arrays_behind(arrays_read(roots)) for node in (*array.shape, *array.parts)]
        fixed: list[Node] = [node for node in postorder([*roots, *formulas]) if isinstance(node, Whole)]
        fixed += [each.default.body for each in model.params if each.default and each.array.name not in binding.params]
        fixed += [node for each in model.constraints for node in (each.value, each.lower, each.upper)]
        fixed += [fit.scale for fit in model.fits]
        fixed += [node for term in split_terms(model.stated) if not term.core.varies for node in term[1:]]
        return not self._changes(fixed) and not (model.constraints and self._changes(limits))

    def solve_fast_path(self, data: Mapping[str, Any], count: int, starts: Matrix | None) -> Matrix:
        """A record for each data set. One that breaks any requirement is not run, and is not conclusive."""
        job, values = self.job, Evaluator(self.binding.model.same)
        values.values.update(self.binding.constants.values)
        values.values.update({self._lifted[array]: data[name] for name, array in self._inputs.items()})
        values.sizes.update({**self.binding.constants.sizes, _COUNT: count})
        points = self._points(values, count, starts)
        is_sound = (points[:, 1] < points[:, 2]).all(axis=1) & np.isfinite(points[:, 0]).all(axis=1)
        for array in data.values():
            is_sound &= np.isfinite(array).reshape(count, -1).all(axis=1)
        for fault in self._faults:
            is_sound &= values.tabulate([_EACH], self._lift(fault)) == 0

        tables, kept = np.tile(job.pointers, (count, 1)), []
        for column, array in enumerate(job.constants):
            if (lifted := self._lift_array(array)) is not array and values.array(lifted).size:
                kept.append(stacked := np.require(values.array(lifted), float, ["C", "A"]))
                tables[:, column] = stacked.ctypes.data + stacked[0].nbytes * np.arange(count, dtype=np.uintp)
        points, tables, memory = points[is_sound], tables[is_sound], job.memory(1)
        own, records = np.zeros((len(points), job.record_size)), np.zeros((count, job.record_size))
        arguments = points.ctypes.data, tables.ctypes.data, tables.shape[1], own.ctypes.data, own.shape[1]
        job.library.solve_fast_path_each(job.address, memory.address, len(points), *arguments, flag_address())
        heed()
        records[is_sound] = own
        return records

    def _points(self, values: Evaluator, count: int, starts: Matrix | None) -> Any:
        """The start, the lower bounds and the upper ones, for each data set. A given start is NaN where it is not."""
        binding = self.binding
        points = np.tile([binding.x0, binding.lower, binding.upper], (count, 1, 1))
        for slot in binding.slots.values():
            own = slot.variable.start, slot.variable.lower, slot.variable.upper
            if self._changes(value.body for value in own):
                for row, value in enumerate(own):
                    flat = values.tabulate(
                        [_EACH, *value.axes] if value.body.loops else [_EACH], self._lift(value.body)
                    )
                    points[:, row, slot.place] = flat.reshape(count, -1)
        if starts is not None:
            points[:, 0] = np.where(np.isnan(starts), points[:, 0], starts)
        points[:, 0] = np.minimum(np.maximum(points[:, 0], points[:, 1]), points[:, 2])
        return points

    def _lift(self, root: Node) -> Node:
        """The formula with a leading index on every array that depends on the data set."""

        def with_index(_: Node, node: Node) -> Node:
            if isinstance(node, Read) and (lifted := self._lift_array(node.array)) is not node.array:
                return Read(lifted, (_EACH, *node.index))
            return node

        return rewrite([root], with_index)[0]

    def _lift_array(self, root: Array) -> Array:
        for array in arrays_behind([root], lambda each: each not in self._lifted):
            if array not in self._lifted:
                is_shared = all(self._lifted[each] is each for each in arrays_read(array.parts))
                self._lifted[array] = array if is_shared else array.map(self._lift_piece, (_COUNT, *array.shape))
        return self._lifted[root]

    def _lift_piece(self, piece: Piece) -> Piece:
        return Piece((_EACH, *piece.loops), (_EACH, *piece.position), self._lift(piece.value))

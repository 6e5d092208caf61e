"""The links of any stage, from a list of the steps at which it has a partial derivative."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fodsl.base.arrays import Places
from fodsl.compiler.program.stages import Store
from fodsl.compiler.sparse.chain import Link
from fodsl.compiler.sparse.draft import Draft, require_sparse
from fodsl.compiler.sparse.partials import StagePartials, any_of
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.grid import Grid
from fodsl.language.graph.nodes import Array, Index, Loop
from fodsl.language.graph.walk import substitute_all


def listed_links(draft: Draft, stages: Sequence[StagePartials]) -> Iterator[tuple[Array, Link]]:
    """Each with the array that it leads to."""
    grids, total = [], 0
    for stage in stages:
        grids.append(_present_steps(draft, stage, total))
        total += len(stage.partials) * grids[-1].shape[0]
    partials = draft.buffer(draft.size(sum(len(each.formulas) * grid.shape[0] for each, grid in zip(stages, grids))))
    start, first = ix.ZERO, 0
    for stage, grid in zip(stages, grids):
        (count,), width = grid.shape, len(stage.formulas)
        loops = (Loop(0, draft.size(count)),) if stage.loops else ()
        steps = {loop: draft.look_up(grid.steps[loop], *loops) for loop in stage.loops}
        place = ix.add(start, *(ix.mul(width, loop) for loop in loops))
        formulas = substitute_all(stage.formulas, steps)
        draft.add(loops, (Store(partials, (ix.add(place, k),), formula) for k, formula in enumerate(formulas)))
        numbers = {formula: k for k, formula in enumerate(stage.formulas)}
        for (target, position, _), read, partial in stage.partials:
            if not (count and draft.length(target) and draft.length(read.array)):  # a clamped index may point there
                continue
            kept = np.flatnonzero(draft.constants.flat(stage.presence[partial], grid))
            (into, rows), (source, columns) = (
                elements(draft, array, index, grid) for array, index in ((target, position), (read.array, read.index))
            )
            yield into, Link(source, rows[kept], columns[kept], partials, (first + width * kept + numbers[partial],))
        start, first = ix.add(start, ix.mul(width, ix.product(loop.count for loop in loops))), first + width * count


def elements(draft: Draft, array: Array, position: Sequence[Index], grid: Grid) -> tuple[Array, Places]:
    """The vector that an array is part of, and the place in it at each step."""
    whole, start = draft.locate(array)
    return whole, (start + draft.constants.flat(ix.flatten(position, array.shape), grid)).astype(np.int32)


def _present_steps(draft: Draft, stage: StagePartials, before: int) -> Grid:
    """`before` counts the partials of other stages."""
    constants, condition = draft.constants, any_of(list(stage.presence.values()))
    if not stage.loops:
        return Grid({}, (1,))
    if condition is build.TRUE and ix.is_box(stage.loops):
        require_sparse(before + len(stage.partials) * math.prod(max(0, constants.size(e.count)) for e in stage.loops))
    found: dict[Loop, list[Places]] = {loop: [np.zeros(0, np.int32)] for loop in stage.loops}
    count = 0
    for grid in constants.grids(stage.loops):
        kept = np.unravel_index(np.flatnonzero(constants.flat(condition, grid)), grid.shape)
        count += len(kept[0])
        require_sparse(before + len(stage.partials) * count)
        for loop, steps in found.items():
            steps.append(np.broadcast_to(grid.steps[loop], grid.shape)[kept])
    return Grid({loop: np.concatenate(steps) for loop, steps in found.items()}, (count,))

"""The steps of nested loops as NumPy arrays, a chunk at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fodsl.base.halting import heed
from fodsl.language.functions.numeric import ragged
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Index, Loop, Node

CHUNK = 1 << 19
Numbers = np.ndarray  # reals, whole numbers or truths, as the formula gives; a NumPy scalar counts as one


@dataclass(frozen=True)
class Grid:
    """Values of loops that broadcast to `shape`. A box has one dimension for each loop; any other grid is flat."""

    steps: dict[Loop, Numbers] = field(default_factory=dict)
    shape: tuple[int, ...] = ()
    starts: dict[Loop, int] | None = None  # for a box: where each loop's run of consecutive steps begins
    known: dict[Node, Numbers] = field(default_factory=dict)  # formulas already evaluated here

    def point(self, place: int) -> "Grid":
        """The one step at this row-major place."""
        return Grid({loop: np.broadcast_to(steps, self.shape).flat[place] for loop, steps in self.steps.items()})


Measure = Callable[[Index, Grid], Numbers]


def grids(loops: Sequence[Loop], measure: Measure, chunk: float = CHUNK) -> Iterator[Grid]:
    """Grids that together cover every step once, in order. None is empty."""
    if not loops:
        yield Grid()
    elif ix.is_box(loops):
        counts = [int(measure(loop.count, Grid())) for loop in loops]
        if min(counts) > 0:
            yield from _boxes(loops, counts, chunk)
    else:
        yield from _flat(loops, Grid({}, (1,)), measure, chunk)


def _boxes(loops: Sequence[Loop], counts: list[int], chunk: float) -> Iterator[Grid]:
    rows = int(min(counts[0], max(1.0, chunk / math.prod(counts[1:]))))
    for first in range(0, counts[0], rows):
        heed()
        runs = [np.arange(first, min(first + rows, counts[0])), *map(np.arange, counts[1:])]
        starts = dict.fromkeys(loops, 0) | {loops[0]: first}
        steps = {loop: runs[k].reshape((1,) * k + (-1,) + (1,) * (len(runs) - k - 1)) for k, loop in enumerate(loops)}
        yield Grid(steps, tuple(map(len, runs)), starts)


def _flat(loops: Sequence[Loop], outer: Grid, measure: Measure, chunk: float) -> Iterator[Grid]:
    if not loops:
        yield outer
        return
    counts = np.maximum(np.broadcast_to(measure(loops[0].count, outer), outer.shape), 0)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // chunk)) + 1
    for first, beyond in zip([0, *cuts], [*cuts, len(counts)]):
        heed()
        parent, step = ragged(counts[first:beyond], beyond - first)
        if len(step):
            steps = {loop: values[first:beyond][parent] for loop, values in outer.steps.items()}
            yield from _flat(loops[1:], Grid(steps | {loops[0]: step}, step.shape), measure, chunk)

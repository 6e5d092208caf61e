"""From an interior point near the optimum to one that meets the KKT conditions but for rounding."""

from collections.abc import Iterator

import numpy as np

from fodsl.base.arrays import Mask, Vector
from fodsl.base.halting import heed
from fodsl.solvers.checks.duality import Evidence
from fodsl.solvers.cone.active import FINE_SHIFT, SHIFT, ActiveCones, guess
from fodsl.solvers.cone.programme import Pair, Programme

STEPS = 8  # each takes a factorisation
ZEROS = (1e-12, 0.0, 1e-9)  # in units near 1: numbers up to these sizes are tried as 0, and the evidence decides
UNDECIDED = 1e-13  # a slack or a multiplier with the wrong sign by no more than this changes no guess
EARLY = 10  # the guesses that turn wrong within this many times the way to the first are changed together


def polished(programme: Programme, pair: Pair) -> Evidence | None:
    """For a programme in units near 1."""
    try:
        for each in (_by_pivots if programme.cones.are_flat else _by_newton)(programme, pair):
            heed()
            if exact := next((found for found in _with_zeros(programme, each, ZEROS) if found.is_exact), None):
                return exact
    except RuntimeError:  # a pivot was 0
        pass
    return None


def tidied(programme: Programme, pair: Pair) -> Evidence | None:
    """An interior point that is close enough as it is, if possible on its bounds and with its zeros."""
    p, cones = programme, programme.cones
    is_active = (guess(p, pair)[1] > 0)[cones.owner]
    z = np.where(is_active | (np.abs(pair.z) > ZEROS[-1]), pair.z, 0.0)
    points: tuple[Vector, ...] = p.on_bounds(pair.x, np.flatnonzero(is_active)), pair.x
    points = np.where(np.abs(points[0]) <= ZEROS[-1], 0.0, points[0]), *points
    tries = (Evidence(p, p.pair(x, z)) for x in points)
    return next((found for found in tries if found.is_close), None)


def _with_zeros(programme: Programme, pair: Pair, sizes: tuple[float, ...]) -> Iterator[Evidence]:
    seen = set()
    for size in sizes:
        tried = Pair(*(np.where(np.abs(v) <= size, 0.0, v) for v in pair))
        if (zeros := sum(map(np.count_nonzero, tried))) not in seen:
            seen.add(zeros)
            yield Evidence(programme, tried)


def _by_pivots(programme: Programme, pair: Pair) -> Iterator[Pair]:
    """With flat cones the right guess needs one solve. Each starts from the interior, where all signs are right."""
    (w, level), shift, start = guess(programme, pair), SHIFT, pair
    is_active = level > 0
    for _ in range(STEPS):
        yield (reached := ActiveCones(programme, w, is_active, shift).solution(start))
        if (wrong := _first_wrong(is_active, level, guess(programme, reached)[1])).any():
            is_active, start = is_active ^ wrong, pair
        elif shift == SHIFT:
            shift, start = FINE_SHIFT, reached
        else:
            return


def _first_wrong(is_active: Mask, before: Vector, after: Vector) -> Mask:
    """Equations that contradict, or leave a slope, send the solution far off. Only its first crossings tell why."""
    wrong = np.where(is_active, -after, after) > UNDECIDED
    way = np.where(wrong, np.abs(before) / (np.abs(before) + np.abs(after)), np.inf)
    return wrong & (way <= EARLY * way.min(initial=np.inf))


def _by_newton(programme: Programme, pair: Pair) -> Iterator[Pair]:
    """The semismooth method, for as long as its steps shrink fast."""
    last = np.inf
    for _ in range(STEPS):
        w, level = guess(programme, pair)
        reached = ActiveCones(programme, w, level > 0).solution(pair)
        yield reached
        length = np.abs(np.r_[reached.x - pair.x, reached.z - pair.z]).max()
        if not length < last / 2:
            return
        pair, last = reached, length

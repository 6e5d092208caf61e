"""Looks for proof that a function is not convex: a chord that passes below it."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.base.arrays import Indices, Vector
from fodsl.language.functions.intervals.interval import Interval
from fodsl.solvers.linalg import Operator
from fodsl.solvers.linalg.krylov import negative_curvature
from fodsl.solvers.objective import Differentiable

_DENSE = 50  # variables
_SCALES = (1.0, 0.1, 3.0, 10.0, 0.01, 100.0, 1.0, 1e4)
_LENGTHS = (0.25, 1.0, 1 / 16, 8.0, 2.0**-6, 2.0**-9, 2.0**10, 2.0**-12, 2.0**-16, 2.0**20, 2.0**-24)
_MAX_CHECKS = 8
_RUNS, _RUN = 40, 100


class Chord(NamedTuple):
    first: Vector
    last: Vector

    @property
    def middle(self) -> Vector:
        return self.first / 2 + self.last / 2


def sample_points(start: Vector, lower: Vector, upper: Vector, count: int) -> Iterator[Vector]:
    """The start, then points at many distances from it and from 0, and all over any finite sides."""
    yield np.clip(start, lower, upper)
    random, is_bounded = np.random.default_rng(0), np.isfinite(lower).any() or np.isfinite(upper).any()
    for k in range(count - 1):
        noise = _SCALES[k // 2 % len(_SCALES)] * random.standard_normal(len(start))
        x = start + noise * np.where(start == 0, 1.0, abs(start)) if k % 2 else noise
        if is_bounded:
            x = np.where(x < lower, 2 * lower - x, np.where(x > upper, 2 * upper - x, x))
            share = random.random(len(x)) if k % 3 else random.beta(0.2, 0.2, len(x))  # the second favours the edges
            x = np.clip(np.where(np.isfinite(upper - lower), lower + share * (upper - lower), x), lower, upper)
        yield x


class WitnessSearch:
    def __init__(self, function: Differentiable, lower: Vector, upper: Vector, sign: int) -> None:
        self._function, self._lower, self._upper, self._sign = function, lower, upper, sign
        self._free = lower < upper

    def chords(self, points: Iterable[Vector], has_kinks: bool, margin: float) -> Iterator[Chord]:
        """Those that pass below `sign` times the function by this relative margin, in floating point."""
        random = np.random.default_rng(1)
        for x in points:
            if not np.isfinite(self._function.value(x)):
                continue
            directions = [self._bending_down(x)]
            if has_kinks:
                along = random.random(len(x)) < random.choice([1, 1 / len(x)])
                directions.append(random.standard_normal(len(x)) * along * self._free)
            for direction in directions:
                if direction is not None and direction.any():
                    yield from islice(self._along(x, direction / abs(direction).max(), margin), 1)

    def _bending_down(self, x: Vector) -> Vector | None:
        free, sign = self._free, self._sign
        if len(x) > _DENSE:
            return self._by_lanczos(x)
        H = sign * self._function.hessian(x)[np.ix_(free, free)]
        if not (H.size and np.isfinite(H).all()):
            return None
        scales = np.sqrt(np.where(H.diagonal() == 0, 1.0, abs(H.diagonal())))
        scaled = H / scales / scales[:, None]
        if not np.isfinite(scaled).all():
            return None
        values, vectors = np.linalg.eigh(scaled)
        direction = np.zeros(len(x))
        direction[free] = vectors[:, 0] / scales
        return direction if values[0] < 0 else None

    def _by_lanczos(self, x: Vector) -> Vector | None:
        """Among very many variables it first tries some runs of them, which takes next to no memory."""
        free, direction = np.flatnonzero(self._free), np.zeros(len(x))
        subsets = [free] if len(free) else []
        if len(free) > 20 * _RUNS * _RUN:
            firsts = np.linspace(0, len(free) - _RUN, _RUNS).astype(int)
            subsets.insert(0, free[(firsts[:, None] + np.arange(_RUN)).ravel()])
        for moved in subsets:
            product = hessian_product(lambda x, v: self._sign * self._function.hvp(x, v), x, moved)
            found = negative_curvature(product, len(moved), min(len(moved), 10))
            if found is not None:
                direction[moved] = found
                return direction
        return None

    def _along(self, x: Vector, direction: Vector, margin: float) -> Iterator[Chord]:
        reach = min(max(1.0, abs(x).max()), (self._upper - self._lower).max())
        for length in _LENGTHS:
            chord = Chord(
                *(np.clip(x + side * length * reach * direction, self._lower, self._upper) for side in (-1, 1))
            )
            first, last, middle = (self._sign * self._function.value(each) for each in (*chord, chord.middle))
            if 2 * middle - first - last > margin * (abs(first) + abs(last) + abs(middle)):
                yield chord


def hessian_product(hvp: Callable[[Vector, Vector], Vector], x: Vector, moved: Indices) -> Operator:
    """With the Hessian at x by the variables with these indices."""
    whole = np.zeros(len(x))

    def multiply(v: Vector) -> Vector:
        whole[moved] = v
        return hvp(x, whole)[moved]

    return partial(hvp, x) if len(moved) == len(x) else multiply


def first_proved(chords: Iterator[Chord], enclose: Callable[[Vector, Vector], Interval]) -> Chord | None:
    """The first chord that passes below the function in interval arithmetic too, so that rounding is not the cause."""
    for chord in islice(chords, _MAX_CHECKS):
        middle = F.mul(0.5, F.add(*chord))
        gap = F.sub(F.mul(2, enclose(middle.lo, middle.hi)), F.add(*(enclose(end, end) for end in chord)))
        if gap.lo > 0 and not gap.undefined:
            return chord
    return None

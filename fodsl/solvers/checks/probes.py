"""Witnesses: what the objective does along a direction in which its second derivatives decide nothing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.face import Face
from fodsl.solvers.linalg import EPS, norm, pseudo_random
from fodsl.solvers.objective import Objective

GROWTH = 4.0  # from one distance to the next
BEYOND = 64  # times the size of the variables: a change further out is no longer near the point
SMALLEST = 2.0**-100  # where a variable is 0 it has no scale, and every scale is tried
STRAY = 1e-9  # of a direction's largest scaled component: smaller ones are rounding error
MIN_ORDER = 0.3  # a change with less slope than this power has is a jump, or rounding
LINEAR = 1.6  # between the orders of a slope and a curvature; a mixture of the two counts as a slope
MAX_ORDER = 13  # a steeper change is taken for a wall at a distance
FURTHER = 1.25  # times the distance: a second sample, near enough for the same power to rule
ORDER_ERROR = 0.1  # of the order plus 1: how well its estimates from the slope and from two values agree for a power
SUDDEN = 0.05  # of the slope that the power predicts one distance earlier: with less, the change set in on the way
ROUNDING = 16 * EPS  # of a number that comes from a few operations
POINT_ROUNDING = 64 * EPS**2  # of the scaled point's square: the rise from missing a valley's floor by a few roundings
UNDERFLOW = 1e-290  # smaller values may have lost digits to it
NOISE_MARGIN = 8  # times the largest error seen: three samples underestimate it
RELAXED = 1e-3  # of the change in value: a gain left across the valley that can't alter the trend
LEFT_MARGIN = 4  # times that gain, which is estimated with the Hessian of another point
OFF_FLOOR = 1e6  # times the rounding: a doubt so large means that the floor of the valley was lost


@dataclass(frozen=True)
class Trend:
    """The first change along a ray that is more than rounding: about `sign·t^order`."""

    sign: int = 0  # 0: none was found
    order: float | None = None  # None: it sets in at a distance, and says nothing about the point itself
    move: Vector | None = None
    distance: float = 0.0  # the t at which it was seen
    change: float = 0.0
    blocked: bool = False  # by a bound, or by the edge of the domain

    @property
    def linear(self) -> bool:
        """Whether the change may come from a slope at the point itself."""
        return self.order is None or self.order < LINEAR

    @property
    def falls(self) -> bool:
        return self.sign < 0 and self.order is not None

    @property
    def rises(self) -> bool:
        return self.sign > 0 and self.order is not None


def value_noise(f: Objective, x: Vector, value: float, gradient: Vector) -> float:
    """How far below `value` rounding alone can take the objective near x."""
    noise = 0.0
    for k in range(3):
        y = np.clip(x * (1 + 8**k * 4 * EPS * pseudo_random(x.size, k)), f.lower, f.upper)
        noise = max(noise, value + float(gradient @ (y - x)) - f.value(y))
    return NOISE_MARGIN * noise + ROUNDING * abs(value) + UNDERFLOW


def distances(x: Vector, direction: Vector, nearest: Vector) -> Iterator[float]:
    """Growing multiples of a direction: from those that move a variable by `nearest` to well beyond the size of x."""
    moving = direction != 0
    if not (moving.any() and np.isfinite(direction).all()):
        return
    first, size = np.abs(nearest[moving] / direction[moving]), np.abs(x[moving] / direction[moving])
    if not first.any():
        t = SMALLEST / norm(direction)
        last = t / SMALLEST**2
    else:
        t = float(first[first > 0].min())
        # A variable that is all but 0 has no more of a scale than one that is 0.
        far = max(BEYOND * float(size.max()), BEYOND * t, 1 / norm(direction))
        last = min(far if size.all() else math.inf, t / SMALLEST)
    while 0 < t <= last < math.inf:
        yield t
        t *= GROWTH


class Prober:
    """Follows the floor of a valley: each trial point is first relaxed in the directions that have clear curvature."""

    def __init__(self, face: Face, nearest: Vector, valley: np.ndarray | None = None) -> None:
        """`valley` holds scaled directions, as orthonormal columns, in which no point is relaxed."""
        self.face, self.nearest, self.valley = face, nearest, valley
        curvature = face.curvature
        self.curvature = curvature if curvature is not None and curvature.factorised and curvature.upward else None

    @cached_property
    def _base(self) -> tuple[Vector, float, float]:
        x, value, gradient, _ = self._relaxed(self.face.x, 0.0)
        if not value <= self.face.value:
            x, value, gradient = self.face.x, self.face.value, self.face.gradient
        return x, value, value_noise(self.face.f, x, value, gradient)

    def both_sides(self, direction: Vector) -> tuple[Trend, Trend]:
        return self.trend(direction), self.trend(-direction)

    def trend(self, direction: Vector) -> Trend:
        x, _, _ = self._base
        if self.curvature is not None:  # components that are rounding error would spoil the choice of distances
            weight = np.abs(direction * self.curvature.scale)
            direction = np.where(weight > STRAY * weight.max(), direction, 0.0)
        direction = np.where(np.where(direction < 0, x <= self.face.f.lower, x >= self.face.f.upper), 0.0, direction)
        earlier, tried = math.inf, False
        for t in distances(x, direction, self.nearest):
            change, slope, doubt, move = self._sample(t * direction)
            if math.isnan(change) or (doubt > abs(change) > 0 and doubt > OFF_FLOOR * self._rounding(x + move)):
                return Trend(blocked=math.isnan(change) and not tried)
            tried = True
            if abs(change) > doubt and (order := slope / change) > MIN_ORDER:
                further = self._sample(FURTHER * t * direction)[0] / change
                if further > 1:
                    power_law = (
                        abs(math.log(further, FURTHER) - order) <= ORDER_ERROR * (order + 1) and order <= MAX_ORDER
                    )
                    local = power_law and earlier >= SUDDEN * abs(slope) / GROWTH**order
                    return Trend(1 if change > 0 else -1, order if local else None, move, t, change)
            earlier = abs(slope)
        return Trend(blocked=not tried)

    def _sample(self, move: Vector) -> tuple[float, float, float, Vector]:
        """The change of value, its derivative by log t, how much of it could be error, and the move made."""
        x, start, noise = self._base
        y, value, gradient, left = self._relaxed(self.face.project(x + move), start)
        doubt = noise + (LEFT_MARGIN * left + self._rounding(y) if value > start else 0.0)
        return value - start, float(gradient @ (y - x)), doubt, y - x

    def _rounding(self, y: Vector) -> float:
        size = 0.0 if self.curvature is None else norm((self.curvature.scale * y)[~self.curvature.dead])
        return POINT_ROUNDING * size * size + self._base[2]

    def _relaxed(self, y: Vector, reference: float) -> tuple[Vector, float, Vector, float]:
        """The point after Newton steps across the valley, its value and gradient, and the gain still to be had."""
        value, gradient = self.face.f.value_and_gradient(y)
        left = 0.0
        for _ in range(8):
            if self.curvature is None or not np.isfinite(gradient).all():
                break
            step = self._across(self.curvature.solve(self._across(gradient, -1), stiff=True), 1)
            left = abs(float(gradient @ step))
            if reference and left <= RELAXED * abs(value - reference):
                break
            trial = self.face.project(y - step)
            lower, slope = self.face.f.value_and_gradient(trial) if np.isfinite(trial).all() else (value, gradient)
            if not lower < value:
                break
            y, value, gradient = trial, lower, slope
        return y, value, gradient, left

    def _across(self, v: Vector, power: int) -> Vector:
        """A step (power 1) or a gradient (power −1) without its part along the valley."""
        if self.valley is None or self.curvature is None:
            return v
        units = self.curvature.scale**power
        return v - self.valley @ (v * units @ self.valley) / units

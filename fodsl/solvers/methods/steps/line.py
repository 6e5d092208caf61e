"""The objective along a ray, with changes of value that stay meaningful below its rounding error."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Iterate

ROUNDING = 1e-13  # of a value, relative to it: a few hundred ulps, as in a long sum
SHORT_MOVE = 1e-5  # relative to the point: over less, the slopes at both ends tell more than two values do
MAX_TRIALS = 120


class Bounded(Protocol):
    @property
    def lower(self) -> Vector: ...

    @property
    def upper(self) -> Vector: ...

    def value(self, x: Vector) -> float: ...

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]: ...


@dataclass(frozen=True, slots=True)
class Trial:
    """A trial at step t. Where the value or the gradient is not finite, `change` is infinite and `slope` NaN."""

    t: float
    x: Vector
    value: float
    gradient: Vector
    slope: float  # of the objective along the path, here
    change: float  # of the objective since t = 0
    predicted: float  # the change that the gradient at t = 0 predicts

    @property
    def finite(self) -> bool:
        return self.change < math.inf

    def gains(self, share: float) -> bool:
        """Whether the objective fell, by at least this share of the prediction."""
        return self.change < 0 and self.change <= share * self.predicted

    def iterate(self) -> Iterate:
        return Iterate(self.x, self.value, self.gradient, step=self.t)


class Line:
    """The path `x + t·direction`, bent along the bounds where it meets them."""

    def __init__(self, f: Bounded, x: Vector, value: float, gradient: Vector, direction: Vector) -> None:
        self.f = f
        self.direction = np.where(blocked(f, x, direction), 0.0, direction)
        gradient = without_pressing_infinities(f, x, gradient)
        self.start = Trial(0.0, x, value, gradient, float(gradient @ self.direction), 0.0, 0.0)

    @property
    def descends(self) -> bool:
        return -math.inf < self.start.slope < 0

    def first_step(self) -> float:
        """A step to try where nothing else is known. It depends on the size of x, not on the objective's units."""
        return 0.1 * length_scale(self.start.x) / float(np.abs(self.direction).max())

    def position(self, t: float) -> Vector:
        return np.minimum(np.maximum(self.start.x + t * self.direction, self.f.lower), self.f.upper)

    def moves(self, t: float) -> bool:
        """Whether a step this short still changes x."""
        return bool((self.position(t) != self.start.x).any())

    def value(self, t: float) -> float:
        return finite_value(self.f, self.position(t))

    def at(self, t: float) -> Trial:
        start, x = self.start, self.position(t)
        move = x - start.x
        predicted = float(start.gradient @ move)
        value, gradient = self.f.value_and_gradient(x) if math.isfinite(predicted) else (math.nan, start.gradient)
        gradient = without_pressing_infinities(self.f, x, gradient)
        slope = float(gradient @ np.where(blocked(self.f, x, self.direction), 0.0, self.direction))
        if not (math.isfinite(value) and math.isfinite(slope)):
            return Trial(t, x, value, gradient, math.nan, math.inf, predicted)
        change = change_between(start.x, start.value, start.gradient, x, value, gradient)
        return Trial(t, x, value, gradient, slope, change, predicted)


def finite_value(f: Bounded, x: Vector) -> float:
    """The value, or +∞ where it is not finite, so that such a point loses every comparison."""
    value = f.value(x) if np.isfinite(x).all() else math.nan
    return value if math.isfinite(value) else math.inf


def change_between(x0: Vector, f0: float, g0: Vector, x1: Vector, f1: float, g1: Vector) -> float:
    """`f1 − f0`; or, where that is rounding error, the trapezoid rule on the gradients, which keeps its digits."""
    move = x1 - x0
    first, last = float(g0 @ move), float(g1 @ move)
    measured, integrated = f1 - f0, (first + last) / 2
    if abs(measured - integrated) <= ROUNDING * abs(f0):
        return integrated
    if min(first, last) <= measured <= max(first, last):
        return measured
    # The values contradict both slopes. Over a long move that is a hump; over a short one, terms of f have cancelled.
    # Beside a large offset a hump can be short too, but then the slopes promise more than a plain change of value.
    is_hump = 1e-6 * max(abs(f0), abs(f1)) < abs(measured) < max(abs(first), abs(last))
    return integrated if measured == 0 or (is_short(move, x0) and not is_hump) else measured


def is_short(move: Vector, x: Vector) -> bool:
    size = np.abs(x)
    return bool((np.abs(move) <= SHORT_MOVE * np.maximum(size, 1e-4 * size.max())).all())


def length_scale(x: Vector) -> float:
    return float(np.abs(x).max()) or 1.0


def blocked(f: Bounded, x: Vector, direction: Vector) -> np.ndarray:
    """The variables that lie on a bound which the direction would cross."""
    return np.where(direction < 0, x <= f.lower, x >= f.upper)


def without_pressing_infinities(f: Bounded, x: Vector, gradient: Vector) -> Vector:
    """An infinite slope that presses on a bound, as that of sqrt at 0, holds its variable there and counts as 0."""
    infinite = np.isinf(gradient)
    return np.where(infinite & blocked(f, x, -gradient), 0.0, gradient) if infinite.any() else gradient

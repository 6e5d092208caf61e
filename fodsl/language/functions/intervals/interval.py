"""Intervals, and conditions on them that may be undecided."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

EPS = float(np.finfo(float).eps)


@dataclass(slots=True)
class Interval:
    """`[lo, hi]` holds a formula's exact value at every point of a box where it has one. The fields broadcast.

    An interval of no width counts as a constant, which has no kink: ask about kinks with a box of some width.
    """

    lo: Any
    hi: Any
    undefined: Any = np.False_  # part of the box may lie outside the domain, or on a pole
    nonsmooth: Any = np.False_  # it may fail to be twice differentiable somewhere; `undefined` implies this

    @property
    def rough(self) -> Any:
        return self.nonsmooth

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, self.fields))

    @property
    def fields(self) -> tuple[Any, Any, Any, Any]:
        return self.lo, self.hi, self.undefined, self.nonsmooth

    @property
    def magnitude(self) -> Any:
        return np.maximum(np.negative(self.lo), self.hi)

    @property
    def least_magnitude(self) -> Any:
        return np.maximum(np.maximum(self.lo, np.negative(self.hi)), 0.0)

    def holds(self, value: Any) -> Any:
        return np.less_equal(self.lo, value) & np.less_equal(value, self.hi)

    def __getitem__(self, place: Any) -> "Interval":
        shape = self.shape
        return Interval(*(np.broadcast_to(field, shape)[place] for field in self.fields))


@dataclass(slots=True)
class Truth:
    """A condition that holds `surely` (all over the box), `possibly` (perhaps somewhere), or nowhere."""

    surely: Any
    possibly: Any
    undefined: Any = np.False_
    nonsmooth: Any = np.False_  # it may change in the box or at its edge


def enclose(value: Any) -> Any:
    """A whole number or a Fraction as an interval, floats as exact points, and booleans as decided conditions."""
    if isinstance(value, Interval | Truth):
        return value
    if isinstance(value, int | Fraction) and not isinstance(value, bool):
        near = np.float64(value)
        exact = Fraction(float(near))
        return Interval(
            near if exact <= value else np.nextafter(near, -np.inf),
            near if exact >= value else np.nextafter(near, np.inf),
        )
    value = np.asarray(value)
    if value.dtype == bool:
        return Truth(value, value)
    value = value.astype(float, copy=False)
    missing = np.isnan(value)
    if missing.any():
        return Interval(np.where(missing, -np.inf, value), np.where(missing, np.inf, value), missing, missing)
    return Interval(value, value)


def result(lo: Any, hi: Any, *operands: Any, undefined: Any = np.False_, nonsmooth: Any = np.False_) -> Interval:
    """An interval that inherits its operands' flags. An end that is NaN is not known."""
    nonsmooth = nonsmooth | undefined
    for operand in operands:
        undefined, nonsmooth = undefined | operand.undefined, nonsmooth | operand.nonsmooth
    return Interval(np.fmax(lo, -np.inf), np.fmin(hi, np.inf), undefined, nonsmooth)


def hull(a: Interval, b: Interval) -> Interval:
    return result(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi), a, b)


def narrowed(a: Interval, lo: Any, hi: Any) -> Interval:
    """With other limits that are known to hold as well."""
    return Interval(np.fmax(a.lo, lo), np.fmin(a.hi, hi), a.undefined, a.nonsmooth)

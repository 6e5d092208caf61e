"""Intervals, and conditions on them that may be undecided."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from fodsl.base.arrays import Floats, Indices, Mask

EPS = float(np.finfo(float).eps)
NO = np.False_
Reals: TypeAlias = Floats | float
Flags: TypeAlias = Mask | np.bool_
Place: TypeAlias = int | slice | Mask | Indices | tuple[int | slice | Mask | Indices | None, ...] | None
Operand: TypeAlias = "Interval | Truth | Reals | Fraction | Flags | Indices"


@dataclass(slots=True, init=False)
class Interval:
    """`[lo, hi]` holds a formula's exact value at every point of a box where it has one. The fields broadcast.

    An interval of no width counts as a constant, which has no kink: ask about kinks with a box of some width.
    """

    lo: Floats
    hi: Floats
    undefined: Mask  # part of the box may lie outside the domain, or on a pole
    nonsmooth: Mask  # it may fail to be twice differentiable somewhere; `undefined` implies this

    def __init__(self, lo: Reals, hi: Reals, undefined: Flags = NO, nonsmooth: Flags = NO) -> None:
        # A number stays one: it broadcasts as an array of no axes does, and is faster.
        self.lo, self.hi, self.undefined, self.nonsmooth = lo, hi, undefined, nonsmooth  # type: ignore[assignment]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, self.fields))

    @property
    def fields(self) -> tuple[Floats, Floats, Mask, Mask]:
        return self.lo, self.hi, self.undefined, self.nonsmooth

    @property
    def magnitude(self) -> Floats:
        return np.maximum(np.negative(self.lo), self.hi)

    @property
    def least_magnitude(self) -> Floats:
        return np.maximum(np.maximum(self.lo, np.negative(self.hi)), 0.0)

    def holds(self, value: Reals) -> Mask:
        return np.less_equal(self.lo, value) & np.less_equal(value, self.hi)

    def lies_in(self, limits: tuple[float, float]) -> bool:
        return bool(np.all(np.greater_equal(self.lo, limits[0]) & np.less_equal(self.hi, limits[1])))

    def passes(self, value: float) -> Mask:
        """Whether it holds the value without being a constant."""
        return self.holds(value) & np.less(self.lo, self.hi)

    def passes_angle(self, phase: float, period: float) -> Mask:
        """Whether it may hold one of `(phase + k·period)·π`."""
        first, last = ((end / np.pi - phase) / period for end in (self.lo, self.hi))
        return np.ceil(first - 8 * EPS * (1 + abs(first))) <= last + 8 * EPS * (1 + abs(last))

    def overlaps(self, other: "Interval") -> Mask:
        return np.less_equal(self.lo, other.hi) & np.less_equal(other.lo, self.hi)

    def meets(self, other: "Interval") -> Mask:
        """Whether the two may be equal somewhere, without both being constants."""
        return self.overlaps(other) & (np.less(self.lo, self.hi) | np.less(other.lo, other.hi))

    def compared(self, other: "Interval", surely: Mask, possibly: Mask) -> "Truth":
        undefined = self.undefined | other.undefined
        return Truth(surely & ~undefined, possibly | undefined, undefined, undefined | self.meets(other))

    def __getitem__(self, place: Place) -> "Interval":
        shape = self.shape
        return self.map(lambda field: np.broadcast_to(field, shape)[place])

    def map(self, rearrange: Callable[[np.ndarray], np.ndarray]) -> "Interval":
        return Interval(rearrange(self.lo), rearrange(self.hi), rearrange(self.undefined), rearrange(self.nonsmooth))


@dataclass(slots=True, init=False)
class Truth:
    """A condition that holds `surely` (all over the box), `possibly` (perhaps somewhere), or nowhere."""

    surely: Mask
    possibly: Mask
    undefined: Mask
    nonsmooth: Mask  # it may change in the box or at its edge

    def __init__(self, surely: Flags, possibly: Flags, undefined: Flags = NO, nonsmooth: Flags = NO) -> None:
        self.surely, self.possibly, self.undefined, self.nonsmooth = surely, possibly, undefined, nonsmooth  # type: ignore[assignment]

    def __invert__(self) -> "Truth":
        return Truth(~self.possibly, ~self.surely, self.undefined, self.nonsmooth)

    def __and__(self, other: "Truth") -> "Truth":
        is_open = (self.possibly | self.nonsmooth) & (other.possibly | other.nonsmooth)  # neither settles it alone
        flags = (self.undefined | other.undefined) & is_open, (self.nonsmooth | other.nonsmooth) & is_open
        return Truth(self.surely & other.surely, self.possibly & other.possibly, *flags)


def enclose(value: Operand) -> Any:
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
    given = np.asarray(value)
    if given.dtype == bool:
        return Truth(given, given)
    points = given.astype(float, copy=False)
    missing = np.isnan(points)
    if missing.any():
        return Interval(np.where(missing, -np.inf, points), np.where(missing, np.inf, points), missing, missing)
    return Interval(points, points)


def result(lo: Reals, hi: Reals, *operands: Interval, undefined: Flags = NO, nonsmooth: Flags = NO) -> Interval:
    """An interval that inherits its operands' flags. An end that is NaN is not known."""
    nonsmooth = nonsmooth | undefined
    for operand in operands:
        undefined, nonsmooth = undefined | operand.undefined, nonsmooth | operand.nonsmooth
    return Interval(np.fmax(lo, -np.inf), np.fmin(hi, np.inf), undefined, nonsmooth)


def hull(a: Interval, b: Interval) -> Interval:
    return result(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi), a, b)


def narrowed(a: Interval, lo: Reals, hi: Reals) -> Interval:
    """With other limits that are known to hold as well."""
    return Interval(np.fmax(a.lo, lo), np.fmin(a.hi, hi), a.undefined, a.nonsmooth)

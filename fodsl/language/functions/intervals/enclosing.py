"""What a record writes its interval form with: limits on the function's values, and the common shapes."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from fodsl.base.arrays import Floats
from fodsl.language.functions.intervals.arithmetic import down
from fodsl.language.functions.intervals.interval import NO, Flags, Interval, Reals, narrowed, result
from fodsl.language.functions.record import ANY, Function, Operations

_SQUARE_FITS = 1e150  # a form that squares its argument does not overflow up to here


class Enclosing:
    """One call of a function on intervals. `F` has the other operations on them."""

    def __init__(
        self, function: Function, at: Callable[..., Floats], operands: Sequence[Interval], F: Operations[Interval]
    ) -> None:
        self.function, self.at, self.operands, self.F = function, at, operands, F

    def below(self, *point: Reals) -> Floats:
        """A number at or below the function's exact value there."""
        return np.fmax(self._lowered(self.at(*point), point), self.function.value[0])

    def above(self, *point: Reals) -> Floats:
        return np.fmin(-self._lowered(-self.at(*point), point), self.function.value[1])

    def _lowered(self, value: Floats, point: Sequence[Reals]) -> Floats:
        f = self.function
        is_exact = reduce(np.logical_and, [np.equal(each, f.exact[0]) for each in point]) if f.exact else NO
        lowered = down(value, f.relative_error, is_exact)
        return lowered - f.absolute_error if f.absolute_error else lowered

    def among(self, *points: Sequence[Reals]) -> tuple[Floats, Floats]:
        """Limits, where the function is least and greatest at some of these."""
        lo = reduce(np.minimum, (self.below(*point) for point in points))
        return lo, reduce(np.maximum, (self.above(*point) for point in points))

    def result(self, lo: Reals, hi: Reals, *, undefined: Flags = NO, nonsmooth: Flags = NO) -> Interval:
        """With the flags of the operands too, and those for the ends of the domain."""
        if self.function.domain != ANY:
            (left, right), u = self.function.domain, self.operands[0]
            edge = (np.less_equal(u.lo, left) & (left > -np.inf)) | (np.greater_equal(u.hi, right) & (right < np.inf))
            outside = edge if self.function.open_domain else np.less(u.lo, left) | np.greater(u.hi, right)
            undefined, nonsmooth = undefined | outside, nonsmooth | (edge & np.less(u.lo, u.hi))
        return result(lo, hi, *self.operands, undefined=undefined, nonsmooth=nonsmooth)

    def _in_domain(self, u: Interval) -> tuple[Floats, Floats]:
        domain = self.function.domain
        return (u.lo, u.hi) if domain == ANY else (np.clip(u.lo, *domain), np.clip(u.hi, *domain))

    def monotone(self, u: Interval, *, nonsmooth: Flags = NO) -> Interval:
        lo, hi = self._in_domain(u)
        least, most = (lo, hi) if self.function.derivative_range[0] >= 0 else (hi, lo)
        return self.result(self.below(least), self.above(most), nonsmooth=nonsmooth)

    def valley(self, u: Interval, bottom: float) -> tuple[Floats, Floats]:
        """Limits, where it falls until `bottom` and then rises."""
        lo, hi = self._in_domain(u)
        return self.below(np.clip(bottom, lo, hi)), np.maximum(self.above(lo), self.above(hi))

    def wave(self, u: Interval, crest: float) -> Interval:
        """For a sine whose crest is at `crest·π`."""
        lo, hi = self.among([u.lo], [u.hi])
        return self.result(
            np.where(u.passes_angle(crest + 1, 2), -1.0, lo), np.where(u.passes_angle(crest, 2), 1.0, hi)
        )

    def by_ranges(self, u: Interval) -> Interval:
        """The form of a record that states none."""
        f, F = self.function, self.F
        if f.nonsmooth:
            raise TypeError(f"{f.name} is not smooth, so its record needs an interval form that says where")
        if f.is_monotone:
            return self.monotone(u)
        if f.rises_with_magnitude:
            return self.result(self.below(np.minimum(u.least_magnitude, _SQUARE_FITS)), self.above(u.magnitude))
        lo, hi = self._in_domain(u)  # by the mean value theorem
        change = F.mul(Interval(*f.derivative_range), Interval(0.0, F.sub(hi, lo).hi))
        found = narrowed(F.add(Interval(self.below(lo), self.above(lo)), change), *f.value)
        return self.result(found.lo, found.hi)

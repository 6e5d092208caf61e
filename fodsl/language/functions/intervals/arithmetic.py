"""Arithmetic, choices and sums. Results that are plainly exact are not widened, so 0 stays 0 and 1 − 1 is 0."""

from collections.abc import Callable

import numpy as np

from fodsl.base.arrays import Floats, Mask
from fodsl.language.functions.intervals.interval import EPS, Flags, Interval, Truth, narrowed, result
from fodsl.language.functions.record import LIBM_ERROR

TINY = 1e-300  # covers underflow, and keeps clear of slow subnormal numbers
_LARGEST = float(np.finfo(float).max)
_LOW_BITS = (1 << 27) - 1


def down(value: Floats, error: float, exact: Flags) -> Floats:
    """A number below the true one, of which `value` has at most this relative error."""
    lowered = np.minimum(value, _LARGEST)
    lowered = lowered - (abs(lowered) * error + TINY)
    return np.where(exact, value, np.where(value > 0, np.maximum(lowered, 0.0), lowered))


def _is_short(value: Floats) -> Mask:
    """Whether it has at most 26 bits and a moderate size, so that the product of two such is exact."""
    size = np.abs(value, dtype=float)
    return (size.view(np.int64) & _LOW_BITS == 0) & (size > 1e-150) & (size < 1e150)


def _sum_down(a: Floats, b: Floats) -> Floats:
    total = np.add(a, b)
    part = total - a
    lost = (a - (total - part)) + (b - part)  # Knuth's two-sum
    return np.where(lost >= 0, total, np.nextafter(total, -np.inf))


def neg(a: Interval) -> Interval:
    return Interval(-a.hi, -a.lo, a.undefined, a.nonsmooth)


def add(a: Interval, b: Interval) -> Interval:
    return result(_sum_down(a.lo, b.lo), -_sum_down(-a.hi, -b.hi), a, b)


def sub(a: Interval, b: Interval) -> Interval:
    return add(a, neg(b))


def _corners(a: Interval, b: Interval) -> tuple[Floats, Floats]:
    """The ends of each along a new leading axis, such that the two broadcast to all four pairs."""
    rank = max(map(np.ndim, (a.lo, a.hi, b.lo, b.hi)))

    def ends(u: Interval) -> Floats:
        both = np.array([u.lo] if u.lo is u.hi else np.broadcast_arrays(u.lo, u.hi), dtype=float)
        return both.reshape(len(both), *(1,) * (rank + 1 - both.ndim), *both.shape[1:])

    return ends(a)[:, None], ends(b)[None]


def _span(values: Floats, exact: Mask, error: float = EPS) -> tuple[Floats, Floats]:
    """Limits for the values at all corners."""
    slack = np.where(exact, 0.0, np.minimum(abs(values), _LARGEST) * error + TINY)
    lo = (np.minimum(values, _LARGEST) - slack).min(axis=(0, 1))
    hi = (np.maximum(values, -_LARGEST) + slack).max(axis=(0, 1))
    # An underflow keeps its sign.
    negative = np.signbit(values)
    is_zero = exact & (values == 0)
    lo = np.where((~negative | is_zero).all(axis=(0, 1)), np.maximum(lo, 0.0), lo)
    return lo, np.where((negative | is_zero).all(axis=(0, 1)), np.minimum(hi, 0.0), hi)


def mul(a: Interval, b: Interval) -> Interval:
    u, v = _corners(a, b)
    zero = (u == 0) | (v == 0)
    return result(*_span(np.where(zero, 0.0, u * v), zero | (_is_short(u) & _is_short(v))), a, b)


def scale(a: Interval, b: Interval) -> Interval:
    """A product in which a factor of exactly 0 wins over an undefined one."""
    product = mul(a, b)
    stands = np.logical_not(((a.magnitude == 0) & ~a.nonsmooth) | ((b.magnitude == 0) & ~b.nonsmooth))
    return Interval(product.lo, product.hi, product.undefined & stands, product.nonsmooth & stands)


def div(a: Interval, b: Interval) -> Interval:
    # The signs of zero make a divisor that only touches 0 give a half-line.
    u, v = _corners(a, Interval(np.where(b.lo == 0, 0.0, b.lo), np.where(b.hi == 0, -0.0, b.hi)))
    zero = (u == 0) | np.isinf(v)
    quotient = np.where(zero, 0.0, u / v)
    lo, hi = _span(quotient, zero | (_is_short(quotient) & _is_short(v) & (quotient * v == u)))
    across = np.less(b.lo, 0) & np.greater(b.hi, 0)
    return result(np.where(across, -np.inf, lo), np.where(across, np.inf, hi), a, b, undefined=b.holds(0))


def power(a: Interval, b: Interval) -> Interval:
    """As C's `pow`: a negative base needs a whole exponent, and 0⁰ is 1."""
    whole = np.equal(b.lo, b.hi) & (np.rint(b.lo) == b.lo)
    even = whole & (np.fmod(b.lo, 2) == 0)
    lo = np.where(even, a.least_magnitude, np.where(whole, a.lo, np.maximum(a.lo, 0.0)))
    hi = np.where(even, a.magnitude, np.where(whole, a.hi, np.maximum(a.hi, 0.0)))
    u, v = _corners(Interval(lo + 0.0, np.where(hi == 0, np.where(lo < 0, -0.0, 0.0), hi)), b)
    values = np.power(u, v)
    exact = (u == 0) | (abs(u) == 1) | np.isinf(u) | (v == 0) | (v == 1) | ((v == 2) & _is_short(u) & (values == u * u))
    low, high = _span(values, exact, LIBM_ERROR)
    pole = np.less(b.lo, 0) & a.holds(0)
    outside = ~whole & np.less(a.lo, 0)
    # A negative base has values, of either sign, where a moving exponent passes a whole number.
    unknown = (pole & (lo < 0) & (hi > 0)) | (outside & (np.ceil(b.lo) <= b.hi))
    is_constant = np.equal(a.lo, a.hi) & (np.greater(b.lo, 0) | np.equal(b.lo, b.hi))
    edge = ~whole & np.less_equal(a.lo, 0) & ~is_constant
    low, high = np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high)
    return result(low, high, a, b, undefined=pole | outside, nonsmooth=edge)


def floordiv(a: Interval, b: Interval) -> Interval:
    quotient = div(a, b)
    lo, hi = np.floor(quotient.lo), np.floor(quotient.hi)
    return result(lo, hi, quotient, nonsmooth=(np.ceil(quotient.lo) <= hi) & (quotient.lo < quotient.hi))


def mod(a: Interval, b: Interval) -> Interval:
    return narrowed(sub(a, mul(b, floordiv(a, b))), np.minimum(b.lo, 0.0), np.maximum(b.hi, 0.0))


def where(c: Truth, a: Interval, b: Interval) -> Interval:
    first, second = c.possibly, ~c.surely
    return Interval(
        np.minimum(np.where(first, a.lo, np.inf), np.where(second, b.lo, np.inf)),
        np.maximum(np.where(first, a.hi, -np.inf), np.where(second, b.hi, -np.inf)),
        c.undefined | (first & a.undefined) | (second & b.undefined),
        c.nonsmooth | (first & a.nonsmooth) | (second & b.nonsmooth),
    )


def maximum(a: Interval, b: Interval) -> Interval:
    undefined = a.undefined | b.undefined
    nonsmooth = undefined | a.meets(b) | (a.nonsmooth & (a.hi >= b.lo)) | (b.nonsmooth & (b.hi >= a.lo))
    return Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi), undefined, nonsmooth)


def minimum(a: Interval, b: Interval) -> Interval:
    return neg(maximum(neg(a), neg(b)))


def accumulate(a: Interval, gather: Callable[[np.ndarray], np.ndarray]) -> Interval:
    """Sums of an interval's elements. `gather` adds up an array of its shape in any order and grouping."""
    lo, hi, undefined, nonsmooth = np.broadcast_arrays(*a.fields)
    with np.errstate(all="ignore"):
        error = 1.01 * EPS * np.maximum(gather(1.0 * ((lo != 0) | (hi != 0))) - 1, 0)

        def lowest(values: Floats) -> Floats:
            below = np.fmax(gather(values) - error * gather(abs(values)), -np.inf)
            return np.where(gather(1.0 * (values < 0)) == 0, np.maximum(below, 0.0), below)

        flags = [gather(1.0 * flag) > 0 if flag.any() else np.False_ for flag in (undefined, nonsmooth)]
        return Interval(lowest(lo), -lowest(-hi), *flags)


def total(a: Interval, axis: int | tuple[int, ...] | None = None) -> Interval:
    """The sum along these axes, or all."""
    return accumulate(a, lambda values: values.sum(axis))

"""Every operation of the registry on intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fodsl.analysis.intervals.elementary import ELEMENTARY
from fodsl.language.functions.intervals.arithmetic import LIBM_ERROR, add, div, down, mul, neg, power, scale, sub, up
from fodsl.language.functions.intervals.interval import Interval, Truth, enclose, narrowed, result
from fodsl.language.functions.registry import FUNCTIONS


def _meet(a: Interval, b: Interval) -> Any:
    """Whether the two may be equal somewhere, without both being constants."""
    return np.less_equal(a.lo, b.hi) & np.less_equal(b.lo, a.hi) & (np.less(a.lo, a.hi) | np.less(b.lo, b.hi))


def _comparison(a: Interval, b: Interval, surely: Any, possibly: Any) -> Truth:
    undefined = a.undefined | b.undefined
    return Truth(surely & ~undefined, possibly | undefined, undefined, undefined | _meet(a, b))


def _eq(a: Interval, b: Interval) -> Truth:
    surely = np.equal(a.lo, b.hi) & np.equal(a.hi, b.lo)
    return _comparison(a, b, surely, np.less_equal(a.lo, b.hi) & np.less_equal(b.lo, a.hi))


def _not(a: Truth) -> Truth:
    return Truth(~a.possibly, ~a.surely, a.undefined, a.nonsmooth)


def _and(a: Truth, b: Truth) -> Truth:
    open_ = (a.possibly | a.nonsmooth) & (b.possibly | b.nonsmooth)  # neither side settles it alone
    flags = (a.undefined | b.undefined) & open_, (a.nonsmooth | b.nonsmooth) & open_
    return Truth(a.surely & b.surely, a.possibly & b.possibly, *flags)


def _where(c: Truth, a: Interval, b: Interval) -> Interval:
    first, second = c.possibly, ~c.surely
    return Interval(
        np.minimum(np.where(first, a.lo, np.inf), np.where(second, b.lo, np.inf)),
        np.maximum(np.where(first, a.hi, -np.inf), np.where(second, b.hi, -np.inf)),
        c.undefined | (first & a.undefined) | (second & b.undefined),
        c.nonsmooth | (first & a.nonsmooth) | (second & b.nonsmooth),
    )


def _max(a: Interval, b: Interval) -> Interval:
    undefined = a.undefined | b.undefined
    nonsmooth = undefined | _meet(a, b) | (a.nonsmooth & (a.hi >= b.lo)) | (b.nonsmooth & (b.hi >= a.lo))
    return Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi), undefined, nonsmooth)


def _hypot(a: Interval, b: Interval) -> Interval:
    lo, hi = np.hypot(a.least_magnitude, b.least_magnitude), np.hypot(a.magnitude, b.magnitude)
    return result(down(lo, LIBM_ERROR, lo == 0), up(hi, LIBM_ERROR, hi == 0), a, b, nonsmooth=(lo == 0) & (hi > 0))


def _atan2(y: Interval, x: Interval) -> Interval:
    corners = np.array(np.broadcast_arrays(*(np.arctan2(v, u) for v in (y.lo, y.hi) for u in (x.lo, x.hi))))
    cut = y.holds(0) & np.less_equal(x.lo, 0)
    lo, hi = np.where(cut, -np.pi, corners.min(axis=0)), np.where(cut, np.pi, corners.max(axis=0))
    return result(down(lo, LIBM_ERROR), up(hi, LIBM_ERROR), y, x, nonsmooth=cut)


def _logaddexp(a: Interval, b: Interval) -> Interval:
    lo, hi = np.logaddexp(a.lo, b.lo), np.logaddexp(a.hi, b.hi)
    return result(down(lo, LIBM_ERROR) - LIBM_ERROR, up(hi, LIBM_ERROR) + LIBM_ERROR, a, b)


def _huber(u: Interval, c: Interval) -> Interval:
    """For c ≥ 0 it is `m·(|u| − m/2)` with m = min(|u|, c), which rises with both |u| and c."""

    def at(size: Any, width: Any) -> Interval:
        m = enclose(np.minimum(size, width))
        return mul(m, sub(enclose(size), mul(enclose(0.5), m)))

    size, usual = ELEMENTARY["abs"](u), np.greater_equal(c.lo, 0)
    lo = np.where(usual, np.maximum(at(size.lo, c.lo).lo, 0.0), -np.inf)
    hi = np.where(usual, at(size.hi, c.hi).hi, np.inf)
    return result(lo, hi, u, c, nonsmooth=_meet(size, c) | ~usual)


def _floordiv(a: Interval, b: Interval) -> Interval:
    quotient = div(a, b)
    lo, hi = np.floor(quotient.lo), np.floor(quotient.hi)
    return result(lo, hi, quotient, nonsmooth=(np.ceil(quotient.lo) <= hi) & (quotient.lo < quotient.hi))


def _mod(a: Interval, b: Interval) -> Interval:
    return narrowed(sub(a, mul(b, _floordiv(a, b))), np.minimum(b.lo, 0.0), np.maximum(b.hi, 0.0))


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **ELEMENTARY,
    **{"add": add, "sub": sub, "mul": mul, "neg": neg, "div": div, "pow": power, "scale": scale},
    **{"mod": _mod, "floordiv": _floordiv, "hypot": _hypot, "atan2": _atan2, "logaddexp": _logaddexp, "huber": _huber},
    **{"max": _max, "min": lambda a, b: neg(_max(neg(a), neg(b))), "where": _where},
    **{"eq": _eq, "ne": lambda a, b: _not(_eq(a, b)), "not": _not, "and": _and},
    "or": lambda a, b: _not(_and(_not(a), _not(b))),
    "lt": lambda a, b: _comparison(a, b, np.less(a.hi, b.lo), np.less(a.lo, b.hi)),
    "le": lambda a, b: _comparison(a, b, np.less_equal(a.hi, b.lo), np.less_equal(a.lo, b.hi)),
    "true": lambda: enclose(True),
    "false": lambda: enclose(False),
    "pi": lambda: Interval(np.float64(np.pi), np.nextafter(np.pi, 4)),
}


class _OnIntervals:
    """The operations on intervals. An argument may also be whatever `enclose` takes."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in FUNCTIONS:
            raise AttributeError(name)
        operation = _OPERATIONS[name]

        def apply(*arguments: Any) -> Any:
            with np.errstate(all="ignore"):
                return operation(*map(enclose, arguments))

        setattr(self, name, apply)
        return apply


ON_INTERVALS: Any = _OnIntervals()

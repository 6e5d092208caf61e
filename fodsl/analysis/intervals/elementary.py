"""Enclosures of the functions of one argument, from where each rises and falls."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fodsl.language.functions.intervals.arithmetic import LIBM_ERROR, down, up
from fodsl.language.functions.intervals.interval import EPS, Interval, narrowed, result
from fodsl.language.functions.registry import FUNCTIONS, ON_ARRAYS

Enclosure = Callable[[Interval], Interval]

_SPECIAL_ERROR = 1e-12  # of SciPy's special functions
_GAMMA_BOTTOM = (1.4616321449683622, -0.12148629053585)
_OPEN_DOMAIN = {"log", "log1p", "log2", "log10", "atanh"}
_EXACT_AT = {"log": 1, "log2": 1, "log10": 1, "acos": 1, "acosh": 1, "softplus": np.nan}  # elsewhere, at 0


def _between(name: str, least: Any, most: Any) -> tuple[Any, Any]:
    """Limits from the arguments at which the function is least and greatest."""
    error = _SPECIAL_ERROR if name.startswith("erf") else LIBM_ERROR
    function, exact = getattr(ON_ARRAYS, name), _EXACT_AT.get(name, 0)
    floor, ceiling = FUNCTIONS[name].value
    lo, hi = down(function(least), error, least == exact), up(function(most), error, most == exact)
    return np.fmax(lo, floor), np.fmin(hi, ceiling)


def _inside(name: str, a: Interval) -> tuple[Any, Any, dict[str, Any]]:
    """The part of an interval in the domain, and the flags for the rest."""
    left, right = FUNCTIONS[name].domain
    if left == -np.inf:
        return a.lo, a.hi, {}
    beyond = np.less(a.lo, left) | np.greater(a.hi, right)
    edge = np.less_equal(a.lo, left) | (np.greater_equal(a.hi, right) & (right < np.inf))
    flags = {"undefined": edge if name in _OPEN_DOMAIN else beyond, "nonsmooth": edge & np.less(a.lo, a.hi)}
    return np.clip(a.lo, left, right), np.clip(a.hi, left, right), flags


def _monotone(name: str) -> Enclosure:
    def enclosure(a: Interval) -> Interval:
        lo, hi, flags = _inside(name, a)
        ends = (lo, hi) if FUNCTIONS[name].derivative_range[0] >= 0 else (hi, lo)
        return result(*_between(name, *ends), a, **flags)

    return enclosure


def _even(name: str) -> Enclosure:
    def enclosure(a: Interval) -> Interval:
        lo, hi = _between(name, np.minimum(a.least_magnitude, 1e150), a.magnitude)
        return result(lo, hi, a)

    return enclosure


def _passes(a: Interval, phase: float, period: float) -> Any:
    """Whether it may hold one of `(phase + k·period)·π`."""
    first, last = ((end / np.pi - phase) / period for end in (a.lo, a.hi))
    return np.ceil(first - 8 * EPS * (1 + abs(first))) <= last + 8 * EPS * (1 + abs(last))


def _wave(name: str, crest: float) -> Enclosure:
    def enclosure(a: Interval) -> Interval:
        (first_lo, last_hi), (last_lo, first_hi) = _between(name, a.lo, a.hi), _between(name, a.hi, a.lo)
        lo = np.where(_passes(a, crest + 1, 2), -1.0, np.minimum(first_lo, last_lo))
        return result(lo, np.where(_passes(a, crest, 2), 1.0, np.maximum(first_hi, last_hi)), a)

    return enclosure


def _tan(a: Interval) -> Interval:
    pole, (lo, hi) = _passes(a, 0.5, 1), _between("tan", a.lo, a.hi)
    return result(np.where(pole, -np.inf, lo), np.where(pole, np.inf, hi), a, undefined=pole)


def _xlogx(a: Interval) -> Interval:
    lo, hi, flags = _inside("xlogx", a)
    least, first = _between("xlogx", np.clip(np.exp(-1), lo, hi), lo)
    return result(least, np.maximum(first, _between("xlogx", hi, hi)[1]), a, **flags)


def _gamma_family(name: str) -> Enclosure:
    """Only positive arguments are enclosed tightly: SciPy states no accuracy near the zeros between the poles."""

    def enclosure(a: Interval) -> Interval:
        first, last = (getattr(ON_ARRAYS, name)(np.asarray(end, dtype=float)) for end in (a.lo, a.hi))
        lo, hi = np.minimum(first, last), np.maximum(first, last)
        if name == "lgamma":
            lo = np.where(a.holds(_GAMMA_BOTTOM[0]), _GAMMA_BOTTOM[1], lo)
        known = np.greater_equal(a.lo, 0) & np.greater(a.hi, 0) & (np.greater(a.lo, 0) | (name != "digamma"))
        lo = np.where(known, down(lo, _SPECIAL_ERROR) - 16 * EPS, -np.inf)
        hi = np.where(known, up(hi, _SPECIAL_ERROR) + 16 * EPS, np.inf)
        pole = np.ceil(a.lo) <= np.minimum(a.hi, 0)
        return narrowed(result(lo, hi, a, undefined=pole), *FUNCTIONS[name].value)

    return enclosure


def _crosses_zero(a: Interval) -> Any:
    return a.holds(0) & np.less(a.lo, a.hi)


_MONOTONE = (
    "exp expm1 log log1p log2 log10 sqrt root asin acos atan sinh tanh asinh acosh atanh erf erfc sigmoid softplus"
)

ELEMENTARY: dict[str, Enclosure] = {
    **{name: _monotone(name) for name in _MONOTONE.split()},
    **{name: _even(name) for name in ("cosh", "logcosh", "soft_l1", "cauchy")},
    **{name: _gamma_family(name) for name in ("lgamma", "digamma", "trigamma")},
    **{"sin": _wave("sin", 0.5), "cos": _wave("cos", 0), "tan": _tan, "xlogx": _xlogx},
    "abs": lambda a: result(a.least_magnitude, a.magnitude, a, nonsmooth=_crosses_zero(a)),
    "sign": lambda a: result(np.sign(a.lo), np.sign(a.hi), a, nonsmooth=_crosses_zero(a)),
}

"""Encloses a formula of t as t goes to infinity, where plain intervals only find ∞/∞."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.language.functions.intervals.interval import Interval, Truth, enclose, hull

_UNIT, _ONE_OR_MORE = Interval(0.0, 1.0), Interval(1.0, np.inf)
_FAST = 32.0  # the power that stands for an exponential decay
_SLOW = 0.25  # and for a logarithm, by log(s) ≤ s^¼/(e/4)


class Tail(NamedTuple):
    """A value in `factor·s^power` for every s ≥ 1."""

    factor: Interval
    power: float


def collapse(a: Any) -> Any:
    if not isinstance(a, Tail):
        return a
    return F.mul(a.factor, _ONE_OR_MORE if a.power > 0 else _UNIT) if a.power else a.factor


def _aligned(a: Tail, b: Tail) -> tuple[Interval, Interval, float]:
    power = max((each.power for each in (a, b) if np.any(each.factor.magnitude)), default=0.0)
    first, second = (each.factor if each.power == power else F.mul(each.factor, _UNIT) for each in (a, b))
    return first, second, power


def _homogeneous(name: str, *arguments: Tail) -> Tail:
    """For operations with f(s·a, s·b) = s·f(a, b)."""
    *factors, power = _aligned(*arguments) if len(arguments) == 2 else arguments[0]
    return Tail(getattr(F, name)(*factors), power)


def _special(name: str, a: Tail, *others: Tail) -> Tail | None:
    rises, falls = a.power > 0 and np.all(a.factor.lo > 0), a.power > 0 and np.all(a.factor.hi * a.power <= -_FAST)
    match name, others:
        case "add" | "sub" | "neg" | "abs" | "hypot" | "min" | "max", _:
            return _homogeneous(name, a, *others)
        case "mul" | "scale", (b,):
            return Tail(F.mul(a.factor, b.factor), a.power + b.power)
        case "div", (b,):
            return Tail(F.div(a.factor, b.factor), a.power - b.power)
        case "sqrt" | "root", _:
            return Tail(F.sqrt(a.factor), a.power / 2)
        case "pow", (b,) if not b.power and np.min(b.factor.lo) == np.max(b.factor.hi):
            return Tail(F.pow(a.factor, b.factor), a.power * float(np.min(b.factor.lo)))
        case "exp" | "sigmoid" | "softplus", _ if falls:
            return Tail(F.mul(F.exp(a.factor), _UNIT), -_FAST)
        case "softplus" | "logcosh", _ if a.power > 0:
            return Tail(
                F.add(F.max(a.factor, 0) if name == "softplus" else F.abs(a.factor), Interval(-1.0, 1.0)), a.power
            )
        case "log" | "log1p", _ if rises:
            start = F.log(F.add(a.factor, _UNIT))
            return Tail(F.add(hull(start, enclose(0)), Interval(0.0, 1.5 * a.power)), _SLOW)
    return None


class _OnTails:
    def __getattr__(self, name: str) -> Callable[..., Any]:
        def apply(*arguments: Any) -> Any:
            tails = [Tail(each, 0.0) if isinstance(each, Interval) else each for each in arguments]
            if isinstance(tails[0], Truth):
                if name == "where":
                    first, second, power = _aligned(*tails[1:])
                    return Tail(F.where(tails[0], first, second), power)
            elif found := _special(name, *tails):
                return found
            return getattr(F, name)(*map(collapse, arguments))

        return apply


ON_TAILS = _OnTails()

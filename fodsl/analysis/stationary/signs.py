"""The sign of an expression at an exact point: by intervals of rising precision, and by algebra where it is 0."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Protocol

import sympy
from mpmath import iv, mp, mpf
from mpmath.ctx_iv import ivmpf as Enclosure
from sympy import Expr
from sympy.core.evalf import PrecisionExhausted
from sympy.external.gmpy import MPQ

PRECISIONS = (200, 1500, 12000)  # bits
_FUNCTIONS = {sympy.exp: iv.exp, sympy.log: iv.log, sympy.sin: iv.sin, sympy.cos: iv.cos, sympy.tan: iv.tan}


class ExactPoint(Protocol):
    def sign(self, expression: Expr) -> int | None:
        """None where it can't be told."""

    def value(self, expression: Expr) -> float: ...

    def simplified(self, expression: Expr) -> Expr:
        """An expression with the same value here, and cheaper."""

    def coordinates(self) -> Mapping[Expr, Expr]:
        """As sympy numbers, which may be slow to work with."""


def rational_enclosure(value: MPQ | sympy.Rational) -> Enclosure:
    return iv.mpf(int(value.numerator)) / iv.mpf(int(value.denominator))


def enclose(expression: Expr, known: dict[Expr, Enclosure]) -> Enclosure:
    """At the present precision of `iv`. Raises ValueError where the expression is not defined, or not supported."""
    if expression not in known:
        known[expression] = found = _enclosed(expression, known)
        if not isinstance(found, iv.mpf):
            raise ValueError("not real")
    return known[expression]


def _enclosed(expression: Expr, known: dict[Expr, Enclosure]) -> Enclosure:
    if expression.is_Rational:
        return rational_enclosure(expression)
    if expression in (sympy.pi, sympy.E):
        return +iv.pi if expression is sympy.pi else +iv.e
    if expression.is_Pow and expression.exp.is_Integer:
        return enclose(expression.base, known) ** int(expression.exp)
    if not (expression.is_Add or expression.is_Mul or expression.is_Pow or expression.func in _FUNCTIONS):
        raise ValueError("not supported")
    parts = [enclose(each, known) for each in expression.args]
    if expression.is_Add or expression.is_Mul:
        return reduce(lambda a, b: a + b if expression.is_Add else a * b, parts)
    if (expression.is_Pow or expression.func is sympy.log) and not parts[0].a > 0:
        raise ValueError("perhaps not defined")
    return parts[0] ** parts[1] if expression.is_Pow else _FUNCTIONS[expression.func](*parts)


def refined(
    expression: Expr, at: Callable[[int], dict[Expr, Enclosure]], is_zero: Callable[[Expr], bool]
) -> mpf | None:
    """The value as an mpf of at least 110 good bits, or exactly 0. None if neither is reached."""
    for bits in PRECISIONS:
        iv.prec = bits
        try:
            found = enclose(expression, at(bits))
            if 0 not in found and found.delta < abs(found).a * iv.mpf(2) ** -110:
                return mp.make_mpf(found._mpi_[0])
        except (ValueError, ZeroDivisionError):
            pass
        if bits == PRECISIONS[0] and is_zero(expression):
            return mp.zero
    return None


def approximate(number: Expr) -> mpf | None:
    """Likewise, for an expression without symbols."""
    if number.free_symbols or number.has(sympy.nan, sympy.zoo):
        return None
    found = refined(number, lambda _: {}, lambda u: u == 0)
    if found is not None:
        return found
    try:
        value = number.evalf(40, strict=True, maxn=200)
        if value.is_Float and value._prec > 110:  # noqa: SLF001 (sympy has no public name for it)
            return mp.make_mpf(value._mpf_)
    except PrecisionExhausted:
        pass
    return mp.zero if sympy.simplify(number) == 0 else None


def sign_of(value: mpf | None) -> int | None:
    return None if value is None else (value > 0) - (value < 0)


def float_of(value: mpf | None) -> float:
    return math.nan if value is None else float(value)


class ClosedPoint:
    """A point whose coordinates are formulas without symbols."""

    def __init__(self, coordinates: Mapping[Expr, Expr]) -> None:
        self._coordinates = dict(coordinates)

    def sign(self, expression: Expr) -> int | None:
        return sign_of(approximate(self.simplified(expression)))

    def value(self, expression: Expr) -> float:
        return float_of(approximate(self.simplified(expression)))

    def simplified(self, expression: Expr) -> Expr:
        try:
            return expression.xreplace(self._coordinates)
        except (TypeError, ValueError):  # a comparison of something that is not defined here
            return sympy.nan

    def coordinates(self) -> Mapping[Expr, Expr]:
        return self._coordinates

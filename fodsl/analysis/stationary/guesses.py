"""Formulas for a point that is known by its digits. A guess counts only once it is verified exactly."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import islice, product

import sympy
from sympy import Expr

from fodsl.analysis.stationary.child import within
from fodsl.analysis.stationary.signs import ClosedPoint
from fodsl.analysis.stationary.subject import Subject
from fodsl.base.arrays import Vector

_MOST = 16
_SECONDS = 2.0


def guesses(subject: Subject, centre: Vector, reach: Vector, denominator: int) -> Iterator[dict[Expr, Expr]]:
    """Points this near whose coordinates are small fractions of 1 or of π."""
    options = [_simple_numbers(centre[k], reach[k], denominator) for k in subject.places.values()]
    return (dict(zip(subject.places, each)) for each in islice(product(*options), _MOST))


def is_stationary(subject: Subject, point: ClosedPoint) -> bool:
    return bool(within(_SECONDS, lambda: all(point.sign(slope) == 0 for slope in subject.model.gradient)))


def _simple_numbers(value: float, reach: float, denominator: int) -> list[Expr]:
    near = []
    for unit in (sympy.S.One, sympy.pi) if abs(value) < 1e9 else ():
        ratio = Fraction(value / float(unit)).limit_denominator(denominator)
        if abs(ratio * float(unit) - value) <= reach + 1e-15 * abs(value):
            near.append(sympy.Rational(ratio.numerator, ratio.denominator) * unit)
    return list(dict.fromkeys(near))

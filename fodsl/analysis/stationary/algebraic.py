"""A point with algebraic coordinates: exact signs at it, and its coordinates as formulas."""

from collections.abc import Mapping
from functools import cached_property, lru_cache

import sympy
from mpmath import iv, mpf
from sympy import Expr, Poly

from fodsl.analysis.stationary import signs
from fodsl.analysis.stationary.lifting import Lifting
from fodsl.analysis.stationary.printing import is_in_language, text
from fodsl.analysis.stationary.zeros import THETA, Polynomial, Zero

SHORT = 70  # characters of a formula in radicals


class Undecided(ArithmeticError):
    """A number is not 0, but too close to it for the highest precision."""


class AlgebraicPoint:
    def __init__(self, lifting: Lifting, zero: Zero) -> None:
        self.lifting, self.zero = lifting, zero
        self._known: dict[int, dict[Expr, signs.Enclosure]] = {}

    def _at(self, bits: int) -> dict[Expr, signs.Enclosure]:
        if bits not in self._known:
            self._known[bits] = dict(zip(self.lifting.ring.symbols, self.zero.enclosures(bits)))
        return self._known[bits]

    def approximate(self, expression: Expr) -> mpf | None:
        found = signs.refined(expression, self._at, self._is_zero)
        if found is None and self.is_in_radicals:
            return signs.approximate(expression.xreplace(self.formulas))
        return found

    def _is_zero(self, expression: Expr) -> bool:
        return all(map(self.zero.conjugates.annul, self.lifting.coefficients(expression)))

    def sign(self, expression: Expr) -> int | None:
        return signs.sign_of(self.approximate(expression))

    def value(self, expression: Expr) -> float:
        found = self.approximate(expression)
        if found is None:  # a function that mpmath's intervals lack
            near = {x: sympy.Float(self.approximate(x), 33) for x in self.lifting.variables}
            found = expression.xreplace(near).evalf()
        return float(found)

    def simplified(self, expression: Expr) -> Expr:
        return expression.xreplace(self.formulas) if self.zero.conjugates.minimal.degree() == 1 else expression

    def polynomial_sign(self, polynomial: Polynomial) -> int:
        sign = self.sign(polynomial.as_expr())
        if sign is None:
            raise Undecided
        return sign

    def coordinates(self) -> Mapping[Expr, Expr]:
        if self.is_in_radicals:
            return self.formulas
        theta = sympy.CRootOf(self.zero.conjugates.minimal, self.zero.index)
        pairs = zip(self.lifting.variables, self.zero.conjugates.coordinates)
        return {x: polynomial.as_expr().xreplace({THETA: theta}) for x, polynomial in pairs}

    def same(self, other: "AlgebraicPoint") -> bool:
        mine, theirs = (each.zero.enclosures(signs.PRECISIONS[0]) for each in (self, other))
        if any(a.b < b.a or b.b < a.a for a, b in zip(mine, theirs)):
            return False
        return all(self.root(k) == other.root(k) for k in range(len(mine)))

    def root(self, k: int) -> tuple[Poly, int]:
        """A coordinate's minimal polynomial, and which of its real roots it is."""
        for bits in signs.PRECISIONS:
            iv.prec, own = bits, self.zero.enclosures(bits)[k]
            possible = [
                factor
                for factor in self.zero.conjugates.eliminants(k)
                if 0 in iv.polyval([signs.rational_enclosure(each) for each in factor.rep.to_list()], own)
            ]
            spans = _isolating(possible[0]) if len(possible) == 1 else []
            places = [j for j, (low, high) in enumerate(spans) if own.b >= _lower(low) and -own.a >= _lower(-high)]
            if len(places) == 1:
                return possible[0], places[0]
        raise Undecided

    @property
    def is_in_radicals(self) -> bool:
        """Whether it has formulas that sympy can calculate with."""
        return len(self.formulas) == len(self.lifting.variables) and not sympy.Tuple(*self.formulas.values()).has(
            sympy.cos, sympy.sin
        )

    @cached_property
    def formulas(self) -> dict[Expr, Expr]:
        """The coordinates that are rational, or short in radicals."""
        found = {}
        for k, x in enumerate(self.lifting.variables):
            minimal, index = self.root(k)
            if radicals := _real_roots_in_radicals(minimal):
                found[x] = radicals[index]
        return {x: each for x, each in found.items() if each.is_Rational or len(text(each)) <= SHORT}


def _lower(value: Expr) -> signs.Enclosure:
    return signs.rational_enclosure(value).a


@lru_cache(maxsize=1024)
def _isolating(minimal: Poly) -> list[tuple[Expr, Expr]]:
    return minimal.intervals(sqf=True, fast=True)


@lru_cache(maxsize=1024)
def _real_roots_in_radicals(minimal: Poly) -> list[Expr]:
    """All of them in rising order, or none."""
    if minimal.degree() == 1:
        return [-minimal.TC() / minimal.LC()]
    is_simple = minimal.degree() <= 4 or len(minimal.terms()) <= 3
    if not is_simple or max(map(abs, minimal.all_coeffs())) > 10**24:
        return []
    count = len(_isolating(minimal))
    roots = sympy.roots(minimal, quartics=False, trig=count == minimal.degree() == 3, multiple=True)
    if len(minimal.terms()) == 2 and minimal.degree() % 2:
        roots = [sympy.real_root(-minimal.TC() / minimal.LC(), minimal.degree())]
    values: dict[Expr, mpf] = {
        root: signs.refined(root, lambda _: {}, lambda _: False) for root in roots if is_in_language(root)
    }
    real = sorted((root for root in values if values[root] is not None), key=values.__getitem__)
    return real if len(real) == count == len(set(values.values()) - {None}) else []

"""Turns expressions into polynomials: a root becomes one more unknown, and a factor that is never 0 is dropped."""

import math
from collections.abc import Iterable, Sequence

import sympy
from sympy import QQ, Expr
from sympy.polys.orderings import grevlex
from sympy.polys.rings import PolyRing

from fodsl.analysis.stationary.expand import DomainCondition
from fodsl.analysis.stationary.zeros import Polynomial

_HIGHEST_ROOT = 12
_MOST_OTHERS = 4  # more would seldom come out as one factor, and factoring is slow


class NotAlgebraic(Exception):
    """An expression is not made of polynomials, quotients and roots."""


class Lifting:
    """The ring of the variables, and of the roots that occur in some expressions."""

    def __init__(self, variables: Sequence[Expr], expressions: Iterable[Expr] = ()) -> None:
        self.variables = list(variables)
        orders: dict[Expr, int] = {}
        for power in sympy.ordered(sympy.Tuple(*expressions).atoms(sympy.Pow)):
            if power.exp.is_Rational and not power.exp.is_Integer:
                orders[power.base] = math.lcm(orders.get(power.base, 1), power.exp.q)
        if max(orders.values(), default=1) > _HIGHEST_ROOT:
            raise NotAlgebraic
        self.roots = {base: (sympy.Dummy("root"), order) for base, order in orders.items()}
        self.meanings = {root: base ** sympy.Rational(1, order) for base, (root, order) in self.roots.items()}
        self.ring = PolyRing([*self.variables, *self.meanings], QQ, grevlex)

    def definitions(self) -> tuple[list[Polynomial], list[DomainCondition]]:
        """What makes each added unknown the root that it stands for."""
        equations = [self.fraction(root**order - base)[0] for base, (root, order) in self.roots.items()]
        return equations, [DomainCondition(self.ring(root), ">=") for root in self.meanings]

    def fraction(self, expression: Expr) -> tuple[Polynomial, Polynomial]:
        """Two polynomials whose quotient has the expression's sign wherever that is defined."""
        top, bottom, others = self._with_others(expression, _MOST_OTHERS)
        if not others:
            return top, bottom
        return self._signed_part(top, others), self._signed_part(bottom, others)

    def restriction(self, restriction: DomainCondition) -> DomainCondition:
        top, bottom = self.fraction(restriction.expression)
        return restriction._replace(expression=top if restriction.relation == "!=" else top * bottom)

    def coefficients(self, expression: Expr) -> list[Polynomial]:
        """Polynomials such that the expression is 0 wherever it is defined and they all are."""
        return self._coefficients(self._with_others(expression)[0])

    def _coefficients(self, polynomial: Polynomial) -> list[Polynomial]:
        size, groups = self.ring.ngens, dict[tuple[int, ...], dict[tuple[int, ...], object]]()
        for monomial, value in polynomial.items():
            groups.setdefault(monomial[size:], {})[monomial[:size]] = value
        return [self.ring.from_dict(terms) for terms in groups.values()]

    def _signed_part(self, polynomial: Polynomial, others: dict[Expr, Expr]) -> Polynomial:
        constant, factors = polynomial.factor_list()
        result = self.ring(constant)
        for factor, power in factors:
            if not any(factor.degrees()[self.ring.ngens :]):
                result *= factor.set_ring(self.ring) ** power
                continue
            meaning = factor.as_expr().xreplace({symbol: part for part, symbol in others.items()} | self.meanings)
            if not (meaning.is_positive or meaning.is_negative):
                raise NotAlgebraic
            result *= 1 if meaning.is_positive else (-1) ** power
        return result

    def _with_others(self, expression: Expr, most: float = math.inf) -> tuple[Polynomial, Polynomial, dict[Expr, Expr]]:
        """A numerator and a denominator, with a symbol for each part that is not algebraic."""
        others: dict[Expr, Expr] = {}
        replaced = self._replace(expression, others, {})
        if len(others) > most:
            raise NotAlgebraic
        ring = PolyRing([*self.ring.symbols, *others.values()], QQ, grevlex)
        try:
            return ring.from_expr(replaced), ring.one, others
        except ValueError:
            quotient = ring.to_field().from_expr(replaced)
            return quotient.numer, quotient.denom, others

    def _replace(self, part: Expr, others: dict[Expr, Expr], done: dict[Expr, Expr]) -> Expr:
        if part.is_Rational or part in self.ring.symbols:
            return part
        if part not in done:
            root, order = self.roots.get(part.base, (None, 1)) if part.is_Pow else (None, 1)
            if part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer):
                done[part] = part.func(*(self._replace(each, others, done) for each in part.args))
            elif root is not None and (part.exp * order).is_Integer:
                done[part] = root ** (part.exp * order)
            elif (
                part.func is sympy.exp and (split := part.exp.as_content_primitive())[0].is_Integer and 1 < split[0] < 9
            ):
                done[part] = self._replace(sympy.exp(split[1]), others, done) ** split[0]
            else:
                done[part] = others.setdefault(part, sympy.Dummy())
        return done[part]

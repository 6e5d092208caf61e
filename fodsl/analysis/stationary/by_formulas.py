"""Stationary points as formulas in params that have no value, or in constants such as π.

A Gröbner basis over the params stays one for all their values at which its leading coefficients are not 0 (Kapur,
Sun and Wang 2010). Those are the conditions under which the list is complete.
"""

from collections.abc import Iterator, Sequence

import sympy
from sympy import QQ, Expr
from sympy.polys.groebnertools import groebner
from sympy.polys.orderings import lex
from sympy.polys.rings import PolyRing

from fodsl.analysis.stationary import ideals
from fodsl.analysis.stationary.conditional import conditional_point, decide_case, decided_sign, still_open
from fodsl.analysis.stationary.expand import DomainCondition
from fodsl.analysis.stationary.lifting import Lifting
from fodsl.analysis.stationary.printing import is_in_language, relation
from fodsl.analysis.stationary.results import Family, StationaryPoints, Survey
from fodsl.analysis.stationary.subject import Subject
from fodsl.analysis.stationary.zeros import Polynomial

Solution = tuple[dict[Expr, Expr], list[DomainCondition]]


def by_formulas(subject: Subject) -> Survey:
    """Raises NotAlgebraic unless the gradient is algebraic in the variables."""
    return Survey(_Solver(subject).result)


def by_solve(subject: Subject) -> Survey:
    """What sympy's solver finds, which may be far from all."""
    result = StationaryPoints(method="search")
    result.points = list(filter(None, (conditional_point(subject, formulas, []) for formulas in solutions(subject))))
    return Survey(result)


def solutions(subject: Subject) -> list[dict[Expr, Expr]]:
    model = subject.model
    if subject.kinked:
        return []
    try:
        found = sympy.solve(list(model.gradient), model.variables, dict=True)
    except (NotImplementedError, ValueError, TypeError, ArithmeticError, sympy.BasePolynomialError):
        return []
    return [
        {x: each[x] for x in model.variables}
        for each in found
        if len(each) == len(model.variables)
        and all(map(is_in_language, each.values()))
        and not any(value.has(*model.variables) or value.is_real is False for value in each.values())
        and all(sympy.simplify(slope.xreplace(each)) == 0 for slope in model.gradient)
    ]


def _named_constants(part: Expr, variables: Sequence[Expr], names: dict[Expr, Expr]) -> Expr:
    """With a symbol for each part that holds no variable and is no rational function of the params."""
    if part.is_Rational or part.is_Symbol:
        return part
    if part.has(*variables) or part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer):
        return part.func(*(_named_constants(each, variables, names) for each in part.args))
    return names.setdefault(part, sympy.Dummy(real=True, **({"positive": True} if part.is_positive else {})))


class _Solver:
    def __init__(self, subject: Subject) -> None:
        self.subject, model, names = subject, subject.model, dict[Expr, Expr]()
        gradient = [_named_constants(each, model.variables, names) for each in model.gradient]
        known = [*model.params, *names.values()]
        self.lifting = lifting = Lifting([*model.variables, *known], gradient)
        self.constants = {name: part for part, name in names.items()}
        self.unknowns = [*lifting.meanings, *model.variables]
        self.ring = PolyRing([*self.unknowns, *known], QQ, lex)
        self.poles = {
            factor
            for slope in gradient
            for factor in ideals.factors(lifting.fraction(slope)[1].set_ring(self.ring))
            if not factor.as_expr().has(*lifting.meanings)
        }
        self.result, self.seen = StationaryPoints(complete=True, method="algebraic"), set[ideals.Ideal]()
        self.found, self.surfaces = list[Solution](), list[list[Expr]]()
        equations = lifting.definitions()[0] + [lifting.fraction(each)[0] for each in gradient]
        self._split([], [each.set_ring(self.ring) for each in equations if each])
        self._add_points()
        if any(each.relation == ">=" and each.expression.has(*model.variables) for each in model.domain) or any(
            not base.is_positive for base in lifting.roots
        ):
            self.result.complete = False
            self.result.notes.append("Not searched: the points where the argument of a root is 0.")
        self.result.complete &= not self.result.conditions
        for point in self.result.points:
            decide_case(point, self.result.conditions)

    def _meaning(self, polynomial: Polynomial) -> Expr:
        return polynomial.clear_denoms()[1].as_expr().xreplace(self.constants)

    def _split(self, known: list[Polynomial], pending: Sequence[Polynomial]) -> None:
        if not pending:
            return self._solve(tuple(groebner(known, self.ring)) if known else ())
        for factor in ideals.factors(pending[0]):
            if factor not in self.poles:
                self._split([*known, factor], pending[1:])

    def _solve(self, basis: ideals.Ideal) -> None:
        cut = len(self.unknowns)
        if basis in self.seen or ideals.is_everything(basis) or any(ideals.contains(basis, p) for p in self.poles):
            return
        self.seen.add(basis)
        for member in basis:
            if not any(ideals.contains(basis, factor) for factor in ideals.factors(member)):
                return self._split(list(basis), [member])
        if special := [each for each in basis if not any(each.LM[:cut])]:
            return self._assume_not_zero(min(special, key=len))
        minimal = self._minimal(basis)
        for member in minimal:
            for factor in ideals.factors(self.ring.from_expr(ideals.leading_coefficient(member, cut))):
                if factor not in self.poles and not ideals.is_everything(ideals.ideal([*basis, factor])):
                    self._assume_not_zero(factor)
        self._list(minimal)

    def _minimal(self, basis: ideals.Ideal) -> list[Polynomial]:
        """Members of the ideal that are a basis over the params. Reduced ones bring fewer conditions."""
        cut, minimal = len(self.unknowns), list[Polynomial]()
        for member in sorted(basis, key=lambda each: each.LM):
            if not any(all(a <= b for a, b in zip(other.LM[:cut], member.LM)) for other in minimal):
                minimal.append(member)
        if not minimal or cut == self.ring.ngens:
            return minimal
        over_params = PolyRing(self.unknowns, QQ.frac_field(*self.ring.symbols[cut:]), lex)
        reduced = groebner([over_params.from_expr(each.as_expr()) for each in minimal], over_params)
        cleared = [self.ring.from_expr(sympy.numer(sympy.cancel(each.as_expr()))) for each in reversed(reduced)]
        return cleared if all(ideals.contains(basis, each) for each in cleared) else minimal

    def _assume_not_zero(self, polynomial: Polynomial) -> None:
        u = self._meaning(polynomial)
        if not decided_sign(u):
            self._assume(relation(u, "!="))

    def _assume(self, condition: str) -> None:
        if condition not in self.result.conditions:
            self.result.conditions.append(condition)

    def _list(self, minimal: list[Polynomial]) -> None:
        """Takes a basis whose members bring in the unknowns from the last to the first."""
        leads = [{x: power for x, power in zip(self.unknowns, each.LM) if power} for each in minimal]
        equations = [self._meaning(each) for each in minimal]
        shown = [u.xreplace(self.lifting.meanings).xreplace(self.constants) for u in equations]
        is_finite = {x for lead in leads if len(lead) == 1 for x in lead} == set(self.unknowns)
        if is_finite and len(leads) == len(self.unknowns):
            try:
                found = list(_back_substitute(equations, [next(iter(lead)) for lead in leads], ({}, [])))
            except NotImplementedError:
                pass
            else:
                return self.found.extend(found)
        if any(decided_sign(u) for u in shown):
            return None
        if not is_finite and not self.lifting.roots and (self.subject.model.params or self._is_real(shown, leads)):
            self.surfaces.append(shown)
            return self.result.families.append(Family([relation(u) for u in shown] or ["0 == 0"], self.subject.domain))
        self.result.complete = False
        where = " and ".join(relation(u) for u in shown if u != 0)
        self.result.notes.append(f"Any real solution of {where} is stationary too; it has no short formula.")

    def _is_real(self, equations: list[Expr], leads: list[dict[Expr, int]]) -> bool:
        """Whether they plainly have infinitely many real solutions: they are linear, or one changes its sign."""
        if self.subject.model.limits or self.subject.model.domain:
            return False
        places = [dict.fromkeys(self.unknowns, sympy.Integer(value)) for value in (0, 1, -1, 1000, -1000)]
        is_crossed = len(equations) == 1 and {decided_sign(equations[0].xreplace(at)) for at in places} >= {1, -1}
        return is_crossed or all(sum(lead.values()) == 1 for lead in leads)

    def _add_points(self) -> None:
        for values, conditions in self.found:
            if any(all(sympy.expand(u.xreplace(values)) == 0 for u in surface) for surface in self.surfaces):
                continue
            roots = [DomainCondition(values[root], ">") for root in self.lifting.meanings]
            point = conditional_point(
                self.subject, {x: values[x] for x in self.subject.model.variables}, conditions + roots
            )
            if point and (equalities := [each for each in point.conditions if " == " in each]):
                self._assume(equalities[0].replace(" == ", " != "))  # it is real only for exceptional params
            elif point and not any(point.exact == other.exact for other in self.result.points):
                self.result.points.append(point)
                self.result.complete &= bool(self.subject.model.params) or not point.conditions


def _back_substitute(equations: Sequence[Expr], unknowns: Sequence[Expr], so_far: Solution) -> Iterator[Solution]:
    values, conditions = so_far
    if not equations:
        yield so_far
        return
    for root, own in _real_roots(sympy.Poly(equations[0].xreplace(values), unknowns[0])):
        if still_open(own) is not None:
            yield from _back_substitute(equations[1:], unknowns[1:], (values | {unknowns[0]: root}, conditions + own))


def _real_roots(polynomial: Expr) -> list[tuple[Expr, list[DomainCondition]]]:
    """Of a polynomial of degree 1 or 2 in a power of its variable, each with what makes it real."""
    (step,), inner = polynomial.deflate()
    if inner.degree() > 2:
        raise NotImplementedError
    a, b, *c = inner.all_coeffs()
    if c:
        gap = sympy.factor(b**2 - 4 * a * c[0])
        powers = [((-b + way * _root(gap, 2)) / (2 * a), [DomainCondition(gap, ">=")]) for way in (-1, 1)]
    else:
        powers = [(-b / a, [])]
    roots = []
    for power, conditions in ((sympy.simplify(power), conditions) for power, conditions in powers):
        if step % 2 == 0:
            roots += [(way * _root(power, step), [*conditions, DomainCondition(power, ">=")]) for way in (-1, 1)]
        else:
            roots.append((sympy.sign(power) * sympy.root(abs(power), step) if step > 1 else power, conditions))
    return roots


def _root(u: Expr, order: int) -> Expr:
    """Wherever it is real."""
    return sympy.S.Zero if u.is_nonpositive else sympy.root(u, order)

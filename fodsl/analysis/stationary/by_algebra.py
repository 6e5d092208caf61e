"""The stationary points of a model whose gradient is made of polynomials, quotients and roots."""

from dataclasses import replace

import mpmath
import sympy
from sympy import Expr

from fodsl.analysis.stationary.algebraic import AlgebraicPoint
from fodsl.analysis.stationary.classify import Kind, classify
from fodsl.analysis.stationary.lifting import Lifting
from fodsl.analysis.stationary.printing import relation, text
from fodsl.analysis.stationary.results import Family, StationaryPoint, StationaryPoints, Survey
from fodsl.analysis.stationary.subject import Subject, short
from fodsl.analysis.stationary.varieties import Component, Variety
from fodsl.analysis.stationary.zeros import Polynomial

_DIGITS = 30


def by_algebra(subject: Subject) -> Survey:
    """Raises NotAlgebraic for any other model."""
    model = subject.model
    limits = [*model.domain, *model.limits]
    lifting = Lifting(model.variables, [*model.gradient, *(each.expression for each in limits)])
    equations, restrictions = lifting.definitions()
    # Denominators are cleared, so a kink of a norm, or an edge of the domain, shows as a solution if it might be one.
    equations += [lifting.fraction(each)[0] for each in model.gradient]
    variety = Variety(lifting, equations, restrictions + [lifting.restriction(each) for each in limits])
    edges = [*lifting.roots, *(each.expression for each in model.domain if each.relation == ">=")]

    def is_smooth(point: AlgebraicPoint) -> bool:
        return all(point.sign(edge) for edge in edges if edge.free_symbols)

    survey = Survey(result := StationaryPoints(complete=True, method="algebraic"))
    for point in variety.points:
        if not is_smooth(point):
            survey.doubtful.append(_written(subject, point, Kind()))
        elif not any(each.holds(point) for each in variety.components):
            result.points.append(_written(subject, point, classify(model, point, alone=True)))
        elif variety.isolated(point):
            result.points.append(_written(subject, point, classify(model, point)))
    for component in variety.components:
        if is_smooth(component.sample):
            result.families.append(_family(subject, lifting, component))
        else:
            result.complete = False
            where = " and ".join(_equations(lifting, component))
            result.notes.append(f"Not searched: the points with {where}, where the objective is not smooth.")
    return survey


def _family(subject: Subject, lifting: Lifting, component: Component) -> Family:
    kind = classify(subject.model, component.sample, dimension=component.dimension)
    example = _written(subject, component.sample, kind)
    fixed = [f"{x} == {text(value)}" for x, value in subject.fixed.items()]
    equations = [*_equations(lifting, component), *fixed] or ["0 == 0"]
    return Family(equations, subject.domain, dimension=component.dimension, example=example)


def _equations(lifting: Lifting, component: Component) -> list[str]:
    sides = [_whole(each).xreplace(lifting.meanings) for each in component.equations]
    return [relation(side) for side in sides if sympy.expand(side) != 0]


def _whole(polynomial: Polynomial) -> Expr:
    """With whole coefficients."""
    return polynomial.clear_denoms()[1].as_expr()


def _written(subject: Subject, point: AlgebraicPoint, kind: Kind) -> StationaryPoint:
    variables, f = subject.model.variables, subject.model.objective
    exact = {x: text(formula) for x, formula in point.formulas.items()}
    root_of = {}
    for k, x in enumerate(variables):
        if x not in exact:
            exact[x] = mpmath.nstr(point.approximate(x), _DIGITS)
            root_of[str(x)] = text(point.root(k)[0].clear_denoms()[1].as_expr(x))
    values = {x: point.value(x) for x in variables}
    level = short(f.xreplace(point.formulas)) if point.is_in_radicals else None
    objective = point.value(point.simplified(f))
    return replace(subject.point(values, exact, objective, kind), exact_objective=level, root_of=root_of)

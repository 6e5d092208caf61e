"""The model that a survey works on, and how its findings are written down."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from fodsl.analysis.certify.derivatives import Derivatives, as_written
from fodsl.analysis.stationary.calls import records_in
from fodsl.analysis.stationary.classify import Kind
from fodsl.analysis.stationary.form import to_sympy, without_fixed
from fodsl.analysis.stationary.printing import relation, text
from fodsl.analysis.stationary.results import StationaryPoint, by_name
from fodsl.analysis.stationary.signs import ClosedPoint, approximate, float_of
from fodsl.language.functions.intervals.interval import Interval
from fodsl.language.model.binding import Binding

_CHOICES = (sympy.Piecewise, sympy.floor, sympy.Mod)  # what the operators that jump become
_SHORT = 200  # characters


class Subject:
    def __init__(self, binding: Binding) -> None:
        self.binding, self.whole = binding, to_sympy(binding)
        self.model = without_fixed(self.whole)
        self.moving = np.array([x in self.model.variables for x in self.whole.variables])
        self.fixed = {x: low for x, low in zip(self.whole.variables, self.whole.lower) if x not in self.model.variables}
        self.places = dict(zip(self.model.variables, np.flatnonzero(self.moving)))  # in the flat vector
        objective = self.model.objective
        self.kinked = objective.has(*_CHOICES) or any(each and each.has_kinks for each in records_in(objective))

    @cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.binding)

    @cached_property
    def box(self) -> Interval:
        """It holds the exact bounds."""
        lower, upper = (np.array([float(each) for each in side]) for side in (self.whole.lower, self.whole.upper))
        return Interval(as_written(lower).lo, as_written(upper).hi)

    @property
    def domain(self) -> list[str]:
        return [relation(*each) for each in self.model.domain]

    def flat(self, free: Mapping[Expr, object], write: Callable[[Expr], object]) -> list[object]:
        """All the elements, with `write` applied to the fixed ones."""
        return [free[x] if x in free else write(self.fixed[x]) for x in self.whole.variables]

    def point(
        self, values: Mapping[Expr, float | None], exact: Mapping[Expr, str] | None, objective: float | None, kind: Kind
    ) -> StationaryPoint:
        formulas = None if exact is None else by_name(self.binding, self.flat(exact, text))
        return StationaryPoint(by_name(self.binding, self.flat(values, float)), formulas, objective, **vars(kind))

    def formula_point(self, formulas: Mapping[Expr, Expr], kind: Kind) -> StationaryPoint:
        """The formulas may hold params."""
        level = self.model.objective.xreplace(formulas)
        values = {x: _number(formula) for x, formula in formulas.items()}
        exact = {x: text(formula) for x, formula in formulas.items()}
        return replace(self.point(values, exact, _number(level), kind), exact_objective=short(level))

    def is_inside(self, point: ClosedPoint) -> bool | None:
        """Of the bounds and the domain."""
        limits = [*self.model.limits, *self.model.domain]
        signs = [point.sign(each.expression) for each in limits]
        if any(sign is not None and not each.allows(sign) for each, sign in zip(limits, signs)):
            return False
        return None if None in signs else True


def _number(formula: Expr) -> float | None:
    if formula.free_symbols and (formula := sympy.factor(formula)).free_symbols:
        return None
    return float_of(approximate(formula))


def short(formula: Expr) -> str | None:
    """Its tidiest form, unless that is long or calls a function that the language lacks."""
    if not formula.is_Atom and (sympy.count_ops(formula) > _SHORT or not all(records_in(formula))):
        return None
    forms = [formula, sympy.expand(formula), *([sympy.factor(formula)] if formula.free_symbols else [])]
    shortest = min(map(text, forms), key=len)
    return shortest if len(shortest) <= _SHORT else None

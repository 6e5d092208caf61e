"""A model as sympy objects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from fodsl.analysis.stationary.expand import DomainCondition, Expander, symbol
from fodsl.analysis.stationary.results import too_large
from fodsl.base.errors import ModelError
from fodsl.language.graph import index as ix
from fodsl.language.model.binding import Binding

VARIABLES = 500


@dataclass(frozen=True)
class SymbolicModel:
    """The objective as the user wrote it. Symbols are real, and named as in the model: `k`, `x[0]`."""

    objective: Expr
    variables: list[Expr]
    lower: list[Expr]
    upper: list[Expr]
    domain: list[DomainCondition]  # what sympy may have cancelled: x^2/x is x, but not at 0

    @cached_property
    def gradient(self) -> Expr:
        return sympy.ImmutableMatrix([self.objective.diff(each) for each in self.variables])

    @cached_property
    def hessian(self) -> Expr:
        """Away from kinks."""
        size = len(self.variables)
        half = {(i, j): self.gradient[i].diff(self.variables[j]) for i in range(size) for j in range(i + 1)}
        matrix = sympy.ImmutableMatrix(size, size, lambda i, j: half[max(i, j), min(i, j)])
        return matrix.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero) if matrix.has(sympy.DiracDelta) else matrix

    @cached_property
    def limits(self) -> list[DomainCondition]:
        """The finite bounds."""
        gaps = [gap for x, low, high in zip(self.variables, self.lower, self.upper) for gap in (x - low, high - x)]
        return [DomainCondition(gap, ">=") for gap in gaps if not gap.has(sympy.oo)]

    @cached_property
    def params(self) -> list[Expr]:
        """Those that have no value."""
        parts = sympy.Tuple(self.objective, *(each.expression for each in self.domain))
        return sorted(parts.free_symbols - set(self.variables), key=str)


def to_sympy(binding: Binding) -> SymbolicModel:
    if binding.size > VARIABLES:
        raise too_large(binding, f"it has {binding.size:,} variables, and the limit is {VARIABLES}")
    expander, model = Expander(binding), binding.model
    try:
        objective = expander.scalar(model.objective)
        domain = sorted((each for each in objective.domain if not _is_evident(each)), key=sympy.default_sort_key)
    except RecursionError:
        raise too_large(binding, "its formulas nest too deeply") from None
    if objective.expression.has(sympy.nan, sympy.zoo):
        hint = "look for a division by 0, or a constant outside the domain of a function"
        raise ModelError("the objective is not defined at any point", model.spans[model.objective], hint)
    variables = [symbol(name, at) for name, slot in binding.slots.items() for at in np.ndindex(slot.shape)]
    return SymbolicModel(objective.expression, variables, *_bounds(binding, expander), domain)


def without_fixed(model: SymbolicModel) -> SymbolicModel:
    """A variable with equal bounds becomes a constant."""
    fixed = {x: low for x, low, high in zip(model.variables, model.lower, model.upper) if low == high}
    if not fixed:
        return model
    free = [k for k, x in enumerate(model.variables) if x not in fixed]
    domain = [each._replace(expression=each.expression.xreplace(fixed)) for each in model.domain]
    kept = {part: [getattr(model, part)[k] for k in free] for part in ("variables", "lower", "upper")}
    domain = [each for each in domain if not _is_evident(each)]
    return replace(model, objective=model.objective.xreplace(fixed), domain=domain, **kept)


def _is_evident(restriction: DomainCondition) -> bool:
    u = restriction.expression
    return bool(u.is_positive or (restriction.relation == "!=" and u.is_negative))


def _bounds(binding: Binding, expander: Expander) -> tuple[list[Expr], list[Expr]]:
    lower, upper = [], []
    for slot in binding.slots.values():
        lower += expander.elements(slot.variable.lower)
        upper += expander.elements(slot.variable.upper)
    for constraint in binding.model.constraints:
        if constraint.bound:
            element, *limits = constraint.bound
            first = binding.slots[element.array.name].place.start  # type: ignore[attr-defined]
            place = ix.add(ix.flatten(element.index, element.array.shape), first)
            for k, low, high in expander.along(constraint.loops, [place, *limits]):
                lower[k], upper[k] = sympy.Max(lower[k], low.expression), sympy.Min(upper[k], high.expression)
    return lower, upper

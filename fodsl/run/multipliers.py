"""Multipliers for the constraints as the model writes them."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from fodsl.base.arrays import Floats, Vector
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.calculus import pull_back
from fodsl.language.graph.nodes import Call
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Constraint
from fodsl.run.objective import CompiledObjective
from fodsl.run.result import Multipliers
from fodsl.solvers.checks.verdict import Check


@np.errstate(all="ignore")
def multipliers_as_written(objective: CompiledObjective, x: Vector, check: Check) -> Multipliers | None:
    """One entry a constraint, with `∇f + Σ λ ∇(left − right) = 0` for f as written, also under `maximize`."""
    duals = check.duals
    if not check.stationary:
        return None
    if duals is None:  # bounds alone are active
        slack = objective.system.by_constraint(np.zeros(objective.system.m)) if objective.constrained else []
        return _entries(objective.binding, x, slack, -objective.value_and_gradient(x)[1])
    if duals.multipliers is None:
        return None
    system, x = duals.point.system, duals.point.x
    x = x if duals.active_sign is None else system.at_limits(x, duals.active_sign)
    of_rows, of_bounds = np.split(duals.multipliers, [system.m])
    return _entries(objective.binding, x, system.by_constraint(of_rows), of_bounds)


def _entries(binding: Binding, x: Vector, of_rows: Sequence[Vector], of_bounds: Vector) -> Multipliers:
    rows, unclaimed, sign = iter(of_rows), of_bounds.copy(), -1.0 if binding.model.maximize else 1.0
    entries: Multipliers = []
    for _, links in groupby(binding.model.constraints, lambda each: each.span):
        found: Multipliers = [
            _shaped(binding, each, sign * (_claim(binding, each, x, unclaimed) if each.bound else next(rows)) + 0.0)
            for each in links
        ]
        entries.append(found if len(found) > 1 else found[0])
    return entries


def _claim(binding: Binding, constraint: Constraint, x: Vector, unclaimed: Vector) -> Vector:
    """A variable's multiplier goes to the first bound that it presses on."""
    assert constraint.bound
    element, *limits = constraint.bound
    slope = pull_back([(constraint.value, build.ONE)]).get(element, build.ZERO)  # −1 in `0 <= x`
    nodes = ix.flatten(element.index, element.array.shape), *limits, slope
    places, low, high, slopes = (binding.constants.tabulate(constraint.loops, each) for each in nodes)
    places = places + binding.slots[element.array.name].place.start  # type: ignore[attr-defined]
    active = np.flatnonzero(np.where(unclaimed[places] > 0, x[places] >= high, x[places] <= low))
    first = active[np.unique(places[active], return_index=True)[1]]
    found = np.zeros(len(places))
    found[first], unclaimed[places[first]] = slopes[first] * unclaimed[places[first]], 0.0
    return found


def _shaped(binding: Binding, constraint: Constraint, flat: Vector) -> float | Floats:
    """A family is flat, and without the members that its filter leaves out."""
    constants = binding.constants
    if not constraint.is_family:
        shape = [max(0, constants.size(loop.count)) for loop in constraint.loops]
        return flat.reshape(shape) if shape else float(flat[0])
    if not any(isinstance(each, Call) and each.name == "where" for each in (constraint.lower, constraint.upper)):
        return flat
    low, high = (constants.tabulate(constraint.loops, each) for each in (constraint.lower, constraint.upper))
    return flat[np.isfinite(low) | np.isfinite(high)]

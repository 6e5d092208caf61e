"""Multipliers for the constraints as the model writes them."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fodsl.base.arrays import Floats, Indices, Mask, Vector
from fodsl.language.graph import build
from fodsl.language.graph.calculus import pull_back
from fodsl.language.graph.nodes import Call, Node
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Constraint
from fodsl.run.objective import CompiledObjective
from fodsl.run.result import Multipliers
from fodsl.solvers.checks.kkt.duals import RegularPoint
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.cone.duals import ConeDuals
from fodsl.solvers.system import System

_NOTES = {
    "shortest": "the multipliers are not unique, as the active constraints are dependent; these have the least norm",
    "any": "the multipliers are perhaps not unique, as the active constraints are dependent; these are one set",
    "repeated": "the multipliers are not unique, as a variable lies on several bounds; the first one counts",
}


class _Bound(NamedTuple):
    """A constraint that only bounds variables, member by member."""

    places: Indices
    at_low: Mask
    at_high: Mask
    slopes: Vector


@np.errstate(all="ignore")
def multipliers_as_written(
    objective: CompiledObjective, x: Vector, check: Check
) -> tuple[Multipliers | None, str | None]:
    """One entry a constraint, with `∇f + Σ λ ∇(left − right) = 0` for f as written; and a note if there are others."""
    duals, binding, note = check.duals, objective.binding, None
    if not check.stationary:
        return None, None
    if isinstance(duals, ConeDuals):
        return _of_cone_programme(binding, duals)
    if duals and duals.multipliers is None:
        return None, None
    if duals:
        x, signs = duals.point.x, None if isinstance(duals.point, RegularPoint) else duals.active_sign
        x = x if signs is None else duals.point.system.at_limits(x, signs)
    bounds, touches = _bounds(binding, x)
    of_rows: Sequence[Vector]
    if duals is None:  # bounds alone are active
        of_rows = objective.system.by_constraint(np.zeros(objective.system.m)) if objective.constrained else []
        of_bounds = -objective.value_and_gradient(x)[1]
    else:
        system = duals.point.system
        found, choice = duals.shortest(lambda: np.r_[_written_rows(binding, system), touches > 0])
        of_rows, of_bounds, note = system.by_constraint(found[: system.m]), found[system.m :], _NOTES.get(choice)
    return _entries(binding, bounds, of_rows, of_bounds), note or _if_repeated(bounds, touches, of_bounds)


def _of_cone_programme(binding: Binding, duals: ConeDuals) -> tuple[Multipliers, str | None]:
    form = duals.form
    bounds, touches = _bounds(binding, form.point(duals.optimum.pair.x))
    found, choice = duals.shortest(np.r_[np.ones(form.starts[-1], bool), touches > 0])
    *of_rows, of_bounds = np.split(found, form.starts[1:])
    return _entries(binding, bounds, of_rows, of_bounds), _NOTES.get(choice) or _if_repeated(bounds, touches, of_bounds)


def _bounds(binding: Binding, x: Vector) -> tuple[list[_Bound], Indices]:
    """The constraints that are bounds, and how many of them each variable lies on."""
    bounds = [_bound(binding, each, x) for each in binding.model.constraints if each.bound]
    touched = [each.places[each.at_low | each.at_high] for each in bounds]
    return bounds, np.bincount(np.concatenate([np.zeros(0, int), *touched]), minlength=len(x))


def _if_repeated(bounds: Sequence[_Bound], touches: Indices, of_bounds: Vector) -> str | None:
    if touches.max(initial=0) <= 1:
        return None
    is_repeated = (touches > 1) & ((of_bounds != 0) | _held_both_ways(bounds, len(touches)))
    return _NOTES["repeated"] if is_repeated.any() else None


def multipliers_of_rows(objective: CompiledObjective, written: Multipliers) -> Vector | None:
    """The way back, for a warm start. None if they are those of a model with other constraints."""
    system, model = objective.system, objective.binding.model
    statements = [list(links) for _, links in groupby(model.constraints, lambda each: each.span)]
    if len(statements) != len(written):
        return None
    entries = []
    for links, entry in zip(statements, written):
        parts = entry if isinstance(entry, list) else [entry]
        if len(parts) != len(links):
            return None
        entries += [np.asarray(part, float).ravel() for link, part in zip(links, parts) if not link.bound]
    of_rows = []
    for entry, is_row in zip(entries, system.by_constraint(np.ones(system.m))):
        if len(entry) not in (len(is_row), np.count_nonzero(is_row)):
            return None
        of_rows.append(entry[is_row != 0] if len(entry) == len(is_row) else entry)
    return np.concatenate(of_rows) * (-1.0 if model.maximize else 1.0)


def _written_rows(binding: Binding, system: System) -> Mask:
    """Not those that an epigraph form adds."""
    count = sum(not each.bound for each in binding.model.constraints)
    numbers = system.by_constraint(np.arange(1.0, system.m + 1))[:count]
    return np.isin(np.arange(1, system.m + 1), np.concatenate([[], *numbers]))


def _bound(binding: Binding, constraint: Constraint, x: Vector) -> _Bound:
    assert constraint.bound
    element, *limits = constraint.bound

    def slope() -> Node:  # −1 in `0 <= x`
        return pull_back([(constraint.value, build.ONE)]).get(element, build.ZERO)

    nodes = *limits, binding.constants.remembered(("slope", constraint.value), (), slope)
    places, (low, high, slopes) = binding.places_of(constraint), (binding.table(constraint.loops, e) for e in nodes)
    return _Bound(places, x[places] <= low, x[places] >= high, slopes)


def _held_both_ways(bounds: Sequence[_Bound], size: int) -> Mask:
    low, high = np.zeros((2, size), bool)
    for each in bounds:
        low[each.places[each.at_low]] = high[each.places[each.at_high]] = True
    return low & high


def _entries(binding: Binding, bounds: Sequence[_Bound], of_rows: Sequence[Vector], of_bounds: Vector) -> Multipliers:
    rows, limits, unclaimed = iter(of_rows), iter(bounds), of_bounds.copy()
    sign = -1.0 if binding.model.maximize else 1.0
    entries: Multipliers = []
    for _, links in groupby(binding.model.constraints, lambda each: each.span):
        found: Multipliers = [
            _shaped(binding, each, sign * (_claim(next(limits), unclaimed) if each.bound else next(rows)) + 0.0)
            for each in links
        ]
        entries.append(found if len(found) > 1 else found[0])
    return entries


def _claim(bound: _Bound, unclaimed: Vector) -> Vector:
    """A variable's multiplier goes to the first bound that it presses on."""
    places = bound.places
    first, found = np.where(unclaimed[places] > 0, bound.at_high, bound.at_low).nonzero()[0], np.zeros(len(places))
    if not len(first):
        return found
    if not (places[1:] > places[:-1]).all():  # it may name a variable twice
        first = first[np.unique(places[first], return_index=True)[1]]
    found[first], unclaimed[places[first]] = bound.slopes[first] * unclaimed[places[first]], 0.0
    return found


def _shaped(binding: Binding, constraint: Constraint, flat: Vector) -> float | Floats:
    """A family is flat, and without the members that its filter leaves out."""
    constants = binding.constants
    if not constraint.is_family:
        shape = [max(0, constants.size(loop.count)) for loop in constraint.loops]
        return flat.reshape(shape) if shape else float(flat[0])
    if not any(isinstance(each, Call) and each.name == "where" for each in (constraint.lower, constraint.upper)):
        return flat
    low, high = (binding.table(constraint.loops, each) for each in (constraint.lower, constraint.upper))
    return flat[np.isfinite(low) | np.isfinite(high)]

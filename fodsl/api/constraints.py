"""Solves and checks under `subject to`."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fodsl.api.objective import CompiledObjective
from fodsl.checks.verdict import Check
from fodsl.constrained.written import as_written
from fodsl.errors import ModelError
from fodsl.objective import Vector
from fodsl.solving.settings import Settings

if TYPE_CHECKING:
    from fodsl.constrained.check import Examined
    from fodsl.constrained.system import System
    from fodsl.solving.outcome import Outcome

REASON = "the model has general constraints"


class Held(NamedTuple):
    """What the constraints do at a point."""

    multipliers: list[Any] | None = None
    normals: Any = None  # the gradients of the active general constraints, as sparse rows
    by_inequality: bool = False  # one of those is no equation


def by_bounds(objective: CompiledObjective, x: Vector, check: Check) -> Held:
    """For a model whose constraints are all bounds."""
    if not objective.binding.model.constraints or check.verdict == "not_stationary":
        return Held()
    with np.errstate(all="ignore"):
        return Held(as_written(objective.binding, x, [], -objective.value_and_gradient(x)[1]))


def check_constrained(objective: CompiledObjective, x: Vector, tol: float | None) -> tuple[Check, Held]:
    from fodsl.constrained.check import examine

    found = examine(_system(objective), objective.facts, x, tol)
    return found.check, _held(found)


@np.errstate(all="ignore")
def solve_with_ipopt(objective: CompiledObjective, x0: Vector, settings: Settings) -> tuple["Outcome", Held]:
    from fodsl.constrained.solve import Attempts
    from fodsl.methods.registry import find_method
    from fodsl.solving.driver import conclude
    from fodsl.solving.session import Session

    method = find_method("ipopt" if settings.method == "auto" else settings.method)
    method.require_fit(objective)
    method.read_options(settings.options)
    method.read_step(settings.step)
    system = _system(objective)
    _require_defined(system, x0)
    session = Session(objective, x0, settings)
    session.notes += [REASON] * (settings.method == "auto")
    status, message, found = Attempts(session, objective, system, x0).run()
    point = found.point
    outcome = conclude(session, status, message, "ipopt", point.x, point.value, found.check)
    return outcome, _held(found) if objective.constrained else by_bounds(objective, point.x, found.check)


def _system(objective: CompiledObjective) -> "System":
    from fodsl.constrained.system import System

    return System(objective.engine, objective.node, objective.lower, objective.upper)


def _require_defined(system: "System", x0: Vector) -> None:
    """Ipopt starts a little inside the bounds, so an infinite value on one does no harm."""
    rows = system.rows(x0)
    is_on_bound = ((x0 == system.lower) | (x0 == system.upper)).any()
    broken = np.isnan(rows) if is_on_bound else ~np.isfinite(rows)
    if broken.any():
        row = int(np.argmax(broken))
        span = system.constraints[system.owner[row]].span
        raise ModelError(
            f"this constraint is {rows[row]} at the start", span, "start where it is defined, or add bounds"
        )


def _held(found: "Examined") -> Held:
    point, system = found.point, found.point.system
    multipliers, normals, m = None, None, system.m
    if found.multipliers is not None:
        of_rows = system.by_constraint(found.multipliers[:m])
        x = point.x if found.active is None else system.at_limits(point.x, found.active)
        multipliers = as_written(system.binding, x, of_rows, found.multipliers[m:])
    active = system.equal[:m] if found.active is None else found.active[:m] != 0
    if active.any():
        normals = point.J[np.flatnonzero(active)]
    return Held(multipliers, normals, bool((active & ~system.equal[:m]).any()))

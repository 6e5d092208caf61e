"""Checks a point that comes with no multipliers. Those of a cone programme are found by solving it."""

from fodsl.base.arrays import Vector
from fodsl.run.objective import CompiledObjective
from fodsl.solvers.checks.point import check_point
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.auto import cone_reason, is_tiny, prefers_cone_form


def check_by_all_means(objective: CompiledObjective, x: Vector, tol: float | None = None) -> Check:
    """In the order in which `auto` tries the methods."""
    if prefers_cone_form(objective):
        return check_point(objective, x, tol=tol, optimum=objective.optimum)
    found = check_point(objective, x, tol=tol)
    if found.stationary or not (is_tiny(objective) and cone_reason(objective) and objective.optimum):
        return found
    return again if (again := check_point(objective, x, tol=tol, optimum=objective.optimum)).success else found

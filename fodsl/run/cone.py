"""A model that is a cone programme has two ways to be solved and checked. Each stands in where the other fails."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.run.objective import CompiledObjective
from fodsl.run.reductions import Task
from fodsl.solvers.checks.point import check_point
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.auto import cone_reason, is_tiny
from fodsl.solvers.driver.outcome import Outcome
from fodsl.solvers.driver.session import Session
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.registry import CONE_METHOD, find_method

Solver = Callable[[Task], Outcome]


def starts_in_cone_form(task: Task) -> bool:
    return _is_left_to_auto(task.settings) and not is_tiny(task.objective) and bool(cone_reason(task.objective))


def _is_left_to_auto(settings: Settings) -> bool:
    """With no iteration at all, it is the start that is to be checked."""
    return settings.method == "auto" and not settings.options and settings.step is None and settings.max_iter != 0


def solve_either_way(task: Task, by_driver: Solver) -> Outcome:
    objective, _, settings = task
    if settings.method == CONE_METHOD:
        method = find_method(CONE_METHOD)
        method.read_options(settings.options)
        method.read_step(settings.step)
        method.require_fit(objective)
        return _as_cone_programme(task)
    if starts_in_cone_form(task):
        first = _as_cone_programme(task)
        return _after(first, by_driver, task) if first.status == "stalled" else first
    first = by_driver(task)
    is_spent = first.status in ("interrupted", "time_limit") or first.iterations == settings.max_iter
    if first.success or is_spent or not (_is_left_to_auto(settings) and cone_reason(objective)):
        return first
    return second if (second := _after(first, _as_cone_programme, task)).success else first


def _as_cone_programme(task: Task) -> Outcome:
    session = Session(*task)
    if task.settings.method == "auto":
        session.notes.append(cone_reason(task.objective) or "")
    return find_method(CONE_METHOD).run(session, task.objective)


def _after(first: Outcome, solver: Solver, task: Task) -> Outcome:
    """A fresh start with what is left of the budgets. It goes on counting."""
    done, settings = first.iterations, task.settings
    settings = settings.showing(lambda progress: replace(progress, iteration=done + progress.iteration))
    second = solver(task._replace(settings=replace(settings, max_iter=settings.max_iter and settings.max_iter - done)))
    notes = *first.notes, f"{first.method} proved nothing, so {second.method} started afresh", *second.notes
    return replace(second, notes=notes, iterations=done + second.iterations, seconds=first.seconds + second.seconds)


@np.errstate(all="ignore")
def check_either_way(objective: CompiledObjective, x: Vector, tol: float | None = None) -> Check:
    """For a point that comes with no multipliers. Those of a cone programme are found by solving it."""
    plain = check_point(objective, x, tol=tol) if is_tiny(objective) else None
    if (plain and plain.stationary) or not cone_reason(objective):
        return plain or check_point(objective, x, tol=tol)
    from fodsl.solvers.checks.cone import check_by_duality
    from fodsl.solvers.cone.optimum import Optimum, optimum_of

    assert objective.cone is not None
    optimum = optimum_of(objective.cone.programme)
    if not isinstance(optimum, Optimum):
        return plain or check_point(objective, x, tol=tol)
    if plain:
        found = check_by_duality(objective, optimum, x, tol)
        return found if found and found.success else plain
    return check_point(objective, x, tol=tol, optimum=optimum)

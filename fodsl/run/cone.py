"""A model that is a cone programme has two ways to be solved and checked. Each stands in where the other fails."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.run.given import check_by_all_means
from fodsl.run.objective import CompiledObjective
from fodsl.run.reductions import Task
from fodsl.run.reductions.whiten import Whitened, whiten
from fodsl.solvers.checks.reasons import DEAD_ENDS
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.auto import cone_reason, prefers_cone_form
from fodsl.solvers.driver.outcome import Outcome
from fodsl.solvers.driver.session import Session
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.registry import CONE_METHOD, find_method

Solver = Callable[[Task], Outcome]


def starts_in_cone_form(task: Task) -> bool:
    return _is_left_to_auto(task.settings) and prefers_cone_form(task.objective)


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
        if first.status == "stalled" and (found := whiten(task, anyway=True)) and prefers_cone_form(found[0].objective):
            first = found[1](_after(first, _as_cone_programme, found[0]))
        is_open = first.status == "stalled" and first.check.reason not in DEAD_ENDS
        x0 = task.x0 if objective.constrained else first.x  # which is no worse
        return _after(first, by_driver, task._replace(x0=x0)) if is_open else first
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
    """Another run with what is left of the budgets. It goes on counting."""
    done, settings = first.iterations, task.settings
    settings = settings.showing(lambda progress: replace(progress, iteration=done + progress.iteration))
    second = solver(task._replace(settings=replace(settings, max_iter=settings.max_iter and settings.max_iter - done)))
    who = "it tried again" if second.method == first.method else f"{second.method} took over"
    notes = *first.notes, f"{first.method} proved nothing, so {who}", *second.notes
    return replace(second, notes=notes, iterations=done + second.iterations, seconds=first.seconds + second.seconds)


@np.errstate(all="ignore")
def check_given(objective: CompiledObjective, x: Vector, tol: float | None) -> Check:
    """A point that comes with no multipliers, in whichever variables a solve would have judged it."""
    is_plain = tol is not None or not ((objective.lower <= x) & (x <= objective.upper)).all()
    is_suited = not is_plain and (objective.nonsmooth or prefers_cone_form(objective))
    if is_suited and (form := Whitened.of(objective)):
        return form.check(x)
    if is_suited and prefers_cone_form(objective) and not objective.optimum and (form := Whitened.of(objective, True)):
        return form.check(x)
    return check_by_all_means(objective, x, tol)

"""The one way to solve: reduce, minimise, check, add statistics. Starts, groups and batches all map `run`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.base.halting import Overdue, Watch
from fodsl.run.cut_short import SoFar, if_quick
from fodsl.run.instance import Instance
from fodsl.run.points import PointLike, finite_vector, hold_fixed
from fodsl.run.reductions import Reduction, Task
from fodsl.run.reductions.epigraph import lift_kinks
from fodsl.run.reductions.sense import minimise_negative
from fodsl.run.request import Request
from fodsl.run.result import NO_CURVE, PointCheck, Result
from fodsl.solvers.checks.verdict import Check, Spectrum
from fodsl.solvers.driver.outcome import Outcome
from fodsl.solvers.driver.settings import Settings

if TYPE_CHECKING:
    from fodsl.run.fitting.analysis import FitAnalysis
    from fodsl.run.fitting.results import Fitted


class Solution(NamedTuple):
    result: Result
    request: Request  # that gives this result again
    analysis: "Callable[[], FitAnalysis] | None" = None  # of a fit that has statistics

    def fitted(self) -> "FitAnalysis":
        if self.analysis is None:
            raise ModelError(NO_CURVE)
        return self.analysis()


def run(instance: Instance, request: Request) -> Solution:
    """At the time limit or Ctrl-C it gives the best point so far; at Ctrl-C, only once a method has begun."""
    task, so_far = task_of(instance, request), SoFar()
    try:
        is_timed = task.settings.time_limit is not None and not instance.is_sharded
        if is_timed or instance.keeps_ctrl_c_waiting(with_matrices=True):
            return _run_watched(instance, request, task, so_far)
        return _run(instance, request, task, so_far)
    except (Overdue, KeyboardInterrupt) as cause:
        is_late = isinstance(cause, Overdue)
        if not (is_late or so_far.reached or so_far.outcome):
            raise
    return _solution(instance, request, so_far.cut_short(instance, task, is_late=is_late), None, in_haste=True)


def _run_watched(instance: Instance, request: Request, task: Task, so_far: SoFar) -> Solution:
    watch, callback = Watch(task.settings.time_limit), task.settings.callback
    settings = replace(task.settings, callback=callback and watch.relayed(callback), follower=so_far.follow)
    solution = watch.run(lambda: _run(instance, request, task._replace(settings=settings), so_far))
    if not watch.interrupted or solution.result.status == "interrupted":
        return solution
    return solution._replace(
        result=replace(solution.result, status="interrupted", success=False, message="interrupted")
    )


def _run(instance: Instance, request: Request, task: Task, so_far: SoFar) -> Solution:
    so_far.outcome = outcome = _minimise(instance, task)
    fitted = instance.fitted(task, outcome) if instance.binding.model.fits else None
    solution = _solution(instance, request, outcome, fitted)
    return certified(instance, solution) if request.certify else solution


def _solution(
    instance: Instance, request: Request, outcome: Outcome, fitted: "Fitted | None", in_haste: bool = False
) -> Solution:
    written = _as_written(instance, outcome.x, outcome.check, is_inside=True, in_haste=in_haste)
    notes = [written.multipliers_note] if written.multipliers_note else []
    if in_haste and instance.binding.model.fits:
        notes.append("the fit has no statistics: it was cut short")
    result = Result(
        status=outcome.status,
        success=outcome.success,
        message=outcome.message,
        method=outcome.method,
        reason=outcome.reason,
        backend=instance.backend,
        objective=outcome.objective,
        values=instance.binding.unpack(outcome.x),
        iterations=outcome.iterations,
        evaluations=outcome.evaluations,
        seconds=outcome.seconds,
        check=written,
        warnings=[*instance.notes, *outcome.warnings, *(fitted.warnings if fitted else ()), *notes],
        x=outcome.x.copy(),
        fit=fitted and fitted.statistics,
        _analysis=fitted and fitted.analysis,
    )
    return Solution(result, request, fitted.analysis if fitted else None)


def task_of(instance: Instance, request: Request) -> Task:
    """A variable is fixed by equal bounds, which the solvers take out and put back."""
    (start, fix), objective = request.points(instance.binding), instance.objective
    x0 = finite_vector(instance.binding, start, "the start")
    if fix:
        objective = objective.within(*hold_fixed(instance.binding, x0, fix))
    settings = request.settings
    if isinstance(start, Result) and start.multipliers and objective.constrained and not instance.is_sharded:
        from fodsl.run.multipliers import multipliers_of_rows

        settings = replace(settings, multipliers=multipliers_of_rows(objective, start.multipliers))
    return Task(objective, np.minimum(np.maximum(x0, objective.lower), objective.upper), settings)


def _minimise(instance: Instance, task: Task) -> Outcome:
    def fast_or_in_full(task: Task) -> Outcome:
        return task.objective.solve_fast_path(task.x0, task.settings) or _minimise_in_full(instance, task)

    return _through(minimise_negative, task, fast_or_in_full)


def _minimise_in_full(instance: Instance, task: Task) -> Outcome:
    """With what the fast path can do without, and so doesn't wait for."""
    from fodsl.run.cone import solve_either_way, starts_in_cone_form
    from fodsl.run.reductions.whiten import whiten
    from fodsl.solvers.driver.solve import solve

    def by_driver(task: Task) -> Outcome:
        return _through(lift_kinks, task, lambda lifted: solve(*lifted))

    if not starts_in_cone_form(task):  # which needs no start, and no compiled code
        instance.require_solvable(task.x0, task.settings)
    return _through(whiten, task, lambda whitened: solve_either_way(whitened, by_driver))


def _through(reduction: Reduction, task: Task, solver: Callable[[Task], Outcome]) -> Outcome:
    if (found := reduction(task)) is None:
        return solver(task)
    reduced, inverse = found
    return inverse(solver(reduced))


def certified(instance: Instance, solution: Solution) -> Solution:
    from fodsl.run.certified import certified_check

    result, fix = solution.result, solution.request.points(instance.binding)[1]
    check = certified_check(result.check, instance.binding, result.x, fix)
    warnings = result.warnings if check.certified else [*result.warnings, f"not certified: {check.certificate}"]
    return solution._replace(
        result=replace(result, check=check, success=result.success and check.success, warnings=warnings)
    )


def check(instance: Instance, point: PointLike, certify: bool = False, tol: float | None = None) -> PointCheck:
    """What kind of point this is; by default, the start."""
    return instance.interruptibly(_check, instance, point, certify, tol, with_matrices=True)


def _check(instance: Instance, point: PointLike, certify: bool, tol: float | None) -> PointCheck:
    from fodsl.run.cone import check_given

    binding, x = instance.binding, finite_vector(instance.binding, point, "the point")
    if is_inside := bool(np.all((binding.lower <= x) & (x <= binding.upper))):
        instance.require_finite(x, "at the start" if point is None else "at this point")
    found = check_given(instance.objective, x, Settings(tol=tol).tol)
    written = _as_written(instance, x, found.mirrored() if binding.model.maximize else found, is_inside)
    if not certify:
        return written
    from fodsl.run.certified import certified_check

    return certified_check(written, binding, x)


def _as_written(instance: Instance, x: Vector, check: Check, is_inside: bool, in_haste: bool = False) -> PointCheck:
    binding, multipliers, note = instance.binding, None, None
    has_constraints, violation = bool(binding.model.constraints), 0.0
    if has_constraints or not is_inside:
        violation = if_quick(lambda: binding.violation(x)) if in_haste else instance.violation(x)
    if has_constraints and not in_haste:
        from fodsl.run.multipliers import multipliers_as_written

        multipliers, note = multipliers_as_written(instance.objective, x, check)
    return PointCheck(
        verdict=check.verdict,
        reason=check.why.words(check.maximizing),
        proved_global=check.proved_global,
        stationarity=check.stationarity,
        active_bounds=binding.element_names(check.active),
        violation=violation,
        multipliers=multipliers,
        multipliers_note=note,
        success=check.success,
        direction=check.direction,
        has_constraints=has_constraints,
        **_eigenvalues(check),
    )


def _eigenvalues(check: Check) -> dict[str, Any]:
    """Those that the verdict did without are worked out when they are first read."""
    names = "min_eigenvalue", "max_eigenvalue", "eigenvalues_estimated"
    if (spectrum := check.spectrum) is None:
        return {name: getattr(check, name) for name in names}
    found, sign = list[Spectrum](), -1 if check.maximizing else 1

    def figure(k: int) -> float | bool | None:
        found[:] = found or [spectrum()]
        *ends, settled = found[0]
        return not settled if k == 2 else None if (end := ends[::sign][k]) is None else 0.0 + sign * end

    return {name: partial(figure, k) for k, name in enumerate(names)}

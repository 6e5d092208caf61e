"""Finds all stationary points: the symbolic work in a child process, and kinks by the numeric check."""

import time
from collections.abc import Callable

import numpy as np

from fodsl.analysis.stationary.child import INTERRUPTED, last_result
from fodsl.analysis.stationary.results import (
    StationaryPoint,
    StationaryPoints,
    Survey,
    by_name,
    has_all_params,
    too_large,
)
from fodsl.base.errors import Error, ModelError
from fodsl.compiler.backends.choice import choose_backend
from fodsl.language.data.load import Loaded
from fodsl.language.model.binding import Binding
from fodsl.language.model.parsed import ParsedModel
from fodsl.run import pipeline
from fodsl.run.instance import Instance, Params
from fodsl.run.request import Request
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.options import Option, Positive

VARIABLES = 30
_SOLVE_SHARE = 0.1  # of the time limit


def stationary_points(parsed: ParsedModel, data: Loaded, params: Params, time_limit: float) -> StationaryPoints:
    seconds = time_limit if time_limit == np.inf else Option("time_limit", Positive).convert(time_limit)
    deadline = time.monotonic() + seconds
    binding = parsed.bind(params, data, symbolic=True)
    _require_suitable(binding)
    survey, cut_short = last_result(
        "fodsl.analysis.stationary.survey:survey", (parsed, binding.params, data, seconds), seconds
    )
    survey = survey or Survey(StationaryPoints())
    result = survey.result
    if cut_short:
        result.interrupted = cut_short == INTERRUPTED
        result.notes.append(f"Cut short: {cut_short}.")
    if survey.doubtful or not (result.complete or result.families or (result.points and not survey.kinked)):
        if has_all_params(binding) and not result.interrupted:
            instance = Instance(parsed, data, params, choose_backend("numpy"))
            _add_numeric_findings(survey, instance, max(deadline - time.monotonic(), 0.0) * _SOLVE_SHARE)
        else:
            result.complete = False
    result.points.sort(key=_order(result.points))
    result.notes = [*data.notes, *dict.fromkeys(result.notes)]
    return result


def _require_suitable(binding: Binding) -> None:
    for constraint in binding.model.constraints:
        if not constraint.bound:
            hint = "it takes bounds on variables; to use multipliers, write the Lagrangian as the objective"
            raise ModelError("`stationary` can't take general constraints (subject to)", constraint.span, hint)
    if binding.size > VARIABLES:
        raise too_large(binding, f"it has {binding.size:,} variables, and the limit is {VARIABLES}")


def _order(points: list[StationaryPoint]) -> Callable[[StationaryPoint], tuple[float, ...]]:
    """By objective, then by place. Values that differ only by rounding count as equal."""
    has_numbers = all(point.objective is not None for point in points)
    return lambda point: (float(f"{point.objective:.13e}"), *point.x) if has_numbers else ()


def _add_numeric_findings(survey: Survey, instance: Instance, seconds: float) -> None:
    result = survey.result
    for point in survey.doubtful:
        if not _add_checked(result, instance, point):
            result.complete = False
            result.notes.append("A point where the objective is not smooth was left out on the numeric check alone.")
    if not result.complete and not result.families:
        _add_solved(result, instance, seconds)


def _add_solved(result: StationaryPoints, instance: Instance, seconds: float) -> None:
    try:
        found = pipeline.run(instance, Request(Settings(time_limit=min(seconds, 1e6)))).result
    except Error:  # such as a start outside the domain
        return
    is_new = not any(np.allclose(found.x, point.x, rtol=1e-4, atol=1e-6) for point in result.points)
    if found.success and is_new and not found.check.active_bounds:
        _add_checked(result, instance, StationaryPoint(by_name(instance.binding, found.x.tolist()), None, None, ""))


def _add_checked(result: StationaryPoints, instance: Instance, point: StationaryPoint) -> bool:
    try:
        check = pipeline.check(instance, point.x)
    except Error:
        return False
    # A point that a slope holds against a bound passes the check, but it is not what this list is of.
    active = (point.x <= instance.binding.lower) != (point.x >= instance.binding.upper)
    is_vague = check.verdict == "degenerate" and not point.exact
    if check.verdict == "not_stationary" or is_vague or instance.objective.value_and_gradient(point.x)[1][active].any():
        return False
    point.verdict, point.objective, point.proved = (
        check.verdict,
        instance.signed(instance.objective.value(point.x)),
        False,
    )
    point.reasons = [f"by the numeric check, without a proof: {check.reason}"]
    result.points.append(point)
    return True

"""Chooses the route to a model's stationary points. This runs in the child process."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import sympy

from fodsl.analysis.certify.derivatives import NotEnclosed
from fodsl.analysis.stationary.algebraic import Undecided
from fodsl.analysis.stationary.bounded import bounded_below
from fodsl.analysis.stationary.by_algebra import by_algebra
from fodsl.analysis.stationary.by_formulas import by_formulas, by_solve
from fodsl.analysis.stationary.by_intervals import IntervalSurvey
from fodsl.analysis.stationary.child import within
from fodsl.analysis.stationary.lifting import NotAlgebraic
from fodsl.analysis.stationary.results import StationaryPoints, Survey, has_all_params
from fodsl.analysis.stationary.subject import Subject, short
from fodsl.analysis.structure.structure import Structure
from fodsl.base.errors import ModelError
from fodsl.language.data.load import Loaded
from fodsl.language.model.parsed import ParsedModel

# Shares of the time limit.
_FIRST_TRY, _INTERVALS, _EXTRA = 0.3, 0.25, 0.1
_LONG = 400  # operations of an objective whose gradient is not shown


def survey(parsed: ParsedModel, params: Mapping[str, object], data: Loaded, seconds: float) -> Iterator[Survey]:
    """Yields ever better findings, since it may be stopped at any moment."""
    deadline = time.monotonic() + seconds
    subject = Subject(parsed.bind(params, data, symbolic=True))
    if not subject.model.variables:
        raise ModelError("every variable is fixed, so there is nothing to find", hint="`fodsl eval` gives the value")
    extras: dict[str, Any] = {}

    def with_extras(found: Survey) -> Survey:
        return replace(
            found, result=replace(found.result, **{name: each for name, each in extras.items() if each is not None})
        )

    for found in _findings(subject, seconds, deadline):
        yield with_extras(found)
        for name in [each for each in _EXTRAS if each not in extras]:
            extras[name] = getattr(found.result, name) or within(seconds * _EXTRA, _EXTRAS[name], subject)
            yield with_extras(found)


def _findings(subject: Subject, seconds: float, deadline: float) -> Iterator[Survey]:
    if not has_all_params(subject.binding):
        yield Survey(StationaryPoints())
        yield _exactly(subject) or _with_note(by_solve(subject), "Give the params values for a wider search.")
        return
    exact = within(seconds * _FIRST_TRY, _exactly, subject)
    if exact:
        within(seconds * _EXTRA, _use_convexity, subject, exact)
        yield exact
        if exact.result.complete or exact.result.families:
            return
    try:
        found = IntervalSurvey(subject, seconds).run(_INTERVALS if exact is None else _INTERVALS + _FIRST_TRY)
    except NotEnclosed as failure:
        found = _with_note(Survey(StationaryPoints()), f"There was no search by intervals: {failure}.")
    within(seconds * _EXTRA, _use_convexity, subject, found)
    if not exact or found.result.complete or len(found.result.points) > len(exact.result.points):
        yield found
    if exact is None and not found.result.complete:  # algebra ran out of time: it may have what is left
        late = within(deadline - time.monotonic() - seconds / 20, _exactly, subject)
        yield late or _with_note(found, f"Exact solving did not finish within the limits ({seconds:g} s, and memory).")


def _exactly(subject: Subject) -> Survey | Literal[False]:
    """A survey, or False if the model is not algebraic."""
    routes = [] if subject.kinked else [by_formulas] if subject.model.params else [by_algebra, by_formulas]
    for route in routes:
        try:
            return route(subject)
        except (NotAlgebraic, Undecided):
            continue
    return False


def _use_convexity(subject: Subject, found: Survey) -> None:
    """The stationary points of a convex objective are its global minima, so a strict one is the only one."""
    result, binding = found.result, subject.binding
    points = [each for each in (*result.points, *(family.example for family in result.families)) if each]
    if not points or not Structure(binding, binding.lower, binding.upper).facts.convex:
        return
    kind, shape, side = ("maximum", "concave", "above") if binding.model.maximize else ("minimum", "convex", "below")
    setattr(result, f"bounded_{side}", True)
    for point in (each for each in points if each.verdict == "degenerate"):
        point.verdict, point.reasons[-1] = f"local_{kind}", f"the objective is {shape}"
    reach = 1e-6 * abs(x := points[0].x) + 1e-9  # a point within rounding of a bound may lie outside
    is_inner = np.all(((binding.lower < x - reach) & (x + reach < binding.upper))[subject.moving])
    if not result.complete and points[0].verdict == f"strict_local_{kind}" and is_inner:
        result.complete, result.method, result.notes, found.doubtful = True, "convexity", [], []


def _with_note(found: Survey, note: str) -> Survey:
    found.result.notes.append(note)
    return found


def _gradient(subject: Subject) -> dict[str, str] | None:
    model = subject.model
    if sympy.count_ops(model.objective) > _LONG:
        return None
    formulas = {str(x): short(slope) or "" for x, slope in zip(model.variables, model.gradient)}
    return formulas if all(formulas.values()) and not subject.kinked else None


def _is_bounded(subject: Subject, side: int) -> bool | None:
    """From below for 1, from above for −1."""
    if has_all_params(subject.binding):
        box, free = subject.box, np.eye(len(subject.moving))[:, subject.moving]
        with suppress(NotEnclosed):
            value = subject.derivatives.over(box.lo[None], box.hi[None], free[:, :1], second=False).value
            if np.isfinite(value.lo if side > 0 else value.hi).all():
                return True
    return bounded_below(replace(subject.model, objective=side * subject.model.objective))


_EXTRAS: dict[str, Callable[[Subject], object]] = {
    "gradient": _gradient,
    "bounded_below": lambda subject: _is_bounded(subject, 1),
    "bounded_above": lambda subject: _is_bounded(subject, -1),
}

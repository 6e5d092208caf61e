"""Solving: run a method, check the point that it reached, and say what happened."""

from dataclasses import replace
from functools import partial

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.checks.examination import Examination, in_all_variables
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.auto import run_auto
from fodsl.solvers.driver.outcome import INTERRUPTED, Ending, Outcome
from fodsl.solvers.driver.runner import Runner
from fodsl.solvers.driver.session import Session
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.oracle import OutOfTime
from fodsl.solvers.methods.registry import constrained_method, find_method
from fodsl.solvers.objective import Objective
from fodsl.solvers.system import is_constrained


def solve(objective: Objective, x0: Vector, settings: Settings | None = None) -> Outcome:
    """Minimises from x0, which is moved inside the bounds. Ctrl-C ends the run with the best point so far."""
    session = Session(objective, x0, settings or Settings())
    if method := constrained_method(objective, session.settings.method):
        from fodsl.solvers.nlp.solve import solve_nlp

        relaxed = partial(run_auto, session) if session.settings.method == "auto" else None
        return solve_nlp(session, method, objective, relaxed)
    if is_constrained(objective):
        from fodsl.solvers.driver.projected import solve_projected

        return solve_projected(session, find_method(session.settings.method), objective)
    with np.errstate(all="ignore"):
        try:
            ending = _run(session)
            check = _final_check(ending)
        except (OutOfTime, KeyboardInterrupt) as cause:
            ending = _cut_short(session, cause)
            check = ending.point.unfinished
        x, check = session.whole(ending.point.x), in_all_variables(check, session.space)
        outcome = session.outcome(ending.status, ending.stop, ending.method, x, ending.value, check)
        model, session.examined.linearization = session.examined.linearization, None  # a session may linger
        return replace(outcome, plan=model.plan) if model and model.is_sparse else outcome


def _final_check(ending: Ending) -> Check:
    point, verdict = ending.point, ending.point.verdict
    try:
        return verdict if ending.status == "interrupted" and point.is_far else point.check
    except OutOfTime:
        return verdict


def _cut_short(session: Session, cause: BaseException) -> Ending:
    """The best point, where the time ran out or Ctrl-C came during a check."""
    _, x, method = session.best
    is_late = isinstance(cause, OutOfTime) and session.examined.deadline == session.deadline
    point = Examination(session.objective, x)
    return (
        Ending(*session.out_of_time(), point, method) if is_late else Ending("interrupted", INTERRUPTED, point, method)
    )


def _run(session: Session) -> Ending:
    settings = session.settings
    if settings.method == "auto":
        if settings.options or settings.step is not None:
            what = "options" if settings.options else "step rule"
            raise ModelError(f"auto takes no {what}, since it may run any method", hint="name one, as in --method gd")
        return run_auto(session, session.start)
    method = find_method(settings.method)
    options, step = method.read_options(settings.options), method.read_step(settings.step)
    method.require_fit(session.objective)
    return Runner(session, method, session.start, options, step).run()

"""Solves a model as a cone programme, under a session's limits and for those who watch it."""

import math

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.point import check_point
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.cone.clarabel import Clarabel, ConeRun
from fodsl.solvers.cone.optimum import ITERATIONS, NoOptimum, Shown, optimum_of
from fodsl.solvers.cone.programme import Pair
from fodsl.solvers.driver.outcome import INTERRUPTED, UNBOUNDED, Outcome, Status
from fodsl.solvers.driver.session import Session
from fodsl.solvers.linalg import norm
from fodsl.solvers.methods.registry import CONE_METHOD
from fodsl.solvers.system import ModelObjective
from fodsl.solvers.wording import Phrase

SHOWN_IN_FULL = 10**5  # entries of a programme, up to which a callback sees every iteration


class _Spent(Exception):
    def __init__(self, status: Status, stop: Phrase) -> None:
        self.status, self.stop = status, stop


@np.errstate(all="ignore")
def solve_cone(session: Session, objective: ModelObjective) -> Outcome:
    """It has stalled if it finds no evidence, and then another method may."""
    return _ConeSolve(session, objective).outcome()


class _ConeSolve:
    def __init__(self, session: Session, objective: ModelObjective) -> None:
        assert objective.cone is not None
        self.session, self.objective, self.form = session, objective, objective.cone
        self.start = self.x = session.whole(session.start)
        self.stationarity = math.nan

    def outcome(self) -> Outcome:
        try:
            if self.session.settings.callback or self.session.settings.observer:
                self._show(self.start, norm(self.objective.value_and_gradient(self.start)[1]), None)
            return self._solved()
        except _Spent as spent:
            return self._unfinished(spent.status, spent.stop, Reason.OPEN_GAP)
        except KeyboardInterrupt:
            return self._unfinished("interrupted", INTERRUPTED, Reason.CUT_SHORT)

    def _solved(self) -> Outcome:
        form, session = self.form, self.session
        may_break = np.zeros(len(form.programme.b), bool)
        may_break[: len(form.places)] = (form.places != 0) & (np.abs(form.places) <= form.starts[-1])
        found = optimum_of(form.programme, self._run, may_break)
        if isinstance(found, NoOptimum):
            return self._without_optimum(found)
        if found is not None:
            x = self._inside(found.pair.x)
            if (check := check_point(self.objective, x, tol=session.settings.tol, optimum=found)).success:
                session.iterations += 1  # the polish
                self._show(x, check.stationarity, norm(x - self.x))
                figures = {"slope": check.stationarity, "gap": found.evidence.gap / found.units.weight**2}
                return self._ended(
                    "converged", Phrase("stationarity {slope:.3g}, duality gap {gap:.3g}", figures), x, check
                )
        return self._unfinished("stalled", Phrase.of(Reason.OPEN_GAP), Reason.OPEN_GAP)

    def _run(self, library: Clarabel, tolerance: float, is_careful: bool, shown: Shown) -> ConeRun:
        """The library shows no point while it runs. So for a callback it is run again, and stopped later each time."""
        session, settings, first = self.session, self.session.settings, self.session.iterations
        most = ITERATIONS if settings.max_iter is None else min(ITERATIONS, settings.max_iter - 1 - first)
        limit = 0 if settings.callback or settings.observer else most

        def watch(iterations: int) -> bool:
            session.iterations = max(session.iterations, first + iterations)
            if session.watched and not (settings.callback or settings.observer):
                self._show(self.x, self.stationarity, None)
            return session.exhausted() is not None

        while True:
            self._require_room()
            limit = min(limit + (1 if self.form.programme.entries <= SHOWN_IN_FULL else limit or 1), max(most, 1))
            run = library.run(tolerance, limit, is_careful, watch)
            session.iterations = max(session.iterations, first + run.iterations)
            if run.claim in (None, "solved"):
                self._reached(shown(run.pair))
            if run.iterations < limit or limit >= most:
                self._require_room()
                return run

    def _require_room(self) -> None:
        if spent := self.session.exhausted():
            raise _Spent(*spent)

    def _reached(self, pair: Pair) -> None:
        if np.isfinite(pair.x).all():
            x, before = self._inside(pair.x), self.x
            self.x, self.stationarity, session = x, norm(self.form.programme.slope(pair)), self.session
            if session.watched or self.form.programme.entries > SHOWN_IN_FULL:  # whose polish may be given up
                self._show(x, self.stationarity, norm(x - before))

    def _show(self, x: Vector, stationarity: float, step: float | None) -> None:
        session, self.x, self.stationarity = self.session, x, stationarity
        free, value = x if session.space is None else x[session.space.free], self.form.value(x)
        if self.objective.constrained:  # a lower point may be one that is not feasible
            session.best = value, free, CONE_METHOD
        session.note_point(value, free, CONE_METHOD)
        if session.watched:
            session.show(free, value, stationarity, step, CONE_METHOD)

    def _inside(self, x: Vector) -> Vector:
        return np.clip(self.form.point(x), self.objective.lower, self.objective.upper) + 0.0

    def _without_optimum(self, found: NoOptimum) -> Outcome:
        x = self._inside(found.x)
        if found.status == "diverged":
            return self._ended("diverged", UNBOUNDED, x, Check("not_stationary", Reason.ON_A_RAY))
        p = self.form.programme
        owner = int(np.searchsorted(self.form.starts, abs(self.form.places[found.row]))) - 1
        violation = abs((p.b - p.A @ found.x)[found.row])
        details = {"constraint": self.form.names[owner], "violation": violation}
        check = Check("not_stationary", Reason.INFEASIBLE, details, feasible=False)
        return self._ended("infeasible", Phrase.of("no feasible point exists: {why}", why=check.why), x, check)

    def _unfinished(self, status: Status, stop: Phrase, reason: Reason) -> Outcome:
        x = self.x if self.objective.constrained else min(self.x, self.start, key=self.form.value)
        return self._ended(status, stop, x, Check("not_stationary", reason, stationarity=self.stationarity))

    def _ended(self, status: Status, stop: Phrase, x: Vector, check: Check) -> Outcome:
        return self.session.outcome(status, stop, CONE_METHOD, x, self.form.value(x), check)

"""A proximal method under general constraints: their projection is part of its proximal map."""

import math
from typing import Any, NamedTuple

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.point import check_point
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.outcome import INTERRUPTED, KEEPS_FALLING, Outcome, Status
from fodsl.solvers.driver.runner import HUGE
from fodsl.solvers.driver.session import Session, out_of_iterations
from fodsl.solvers.linalg import norm
from fodsl.solvers.methods.iterate import Iterate
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import CONSTANTS, Method
from fodsl.solvers.objective import Differentiable
from fodsl.solvers.projection import Projection
from fodsl.solvers.restricted import without_fixed
from fodsl.solvers.system import ModelObjective
from fodsl.solvers.wording import Phrase

ITERATIONS = 100_000
SETTLED = 1e-11  # a move beside the point's size that calls for the first check: far below the check's accuracy
FIRST_LOOK = 1024  # iterations, after which the point is checked whatever its moves are, and again at twice as many
VANISHED = 1e-9  # of its largest size: a variable this near to 0 may be on its way there, where it has no digits


class _OnSets:
    """The objective, with the sets as a part of its prox term."""

    def __init__(self, objective: ModelObjective, projection: Projection) -> None:
        self._objective, self._projection, self.composite = objective, projection, self
        self.smooth: Differentiable = objective.composite.smooth if objective.composite else objective
        self._multipliers = np.zeros(len(projection.sets.rows))  # the last ones, at a step of 1: a search starts there

    def __getattr__(self, name: str) -> Any:
        return getattr(self._objective, name)

    def penalty(self, x: Vector) -> float:
        return self._objective.composite.penalty(x) if self._objective.composite else 0.0

    def prox(self, v: Vector, step: float) -> Vector:
        sets, x = self._projection.sets, self._projection.outside(v, step)
        x[sets.members], found = sets.search(v[sets.members], step * sets.weights, step * self._multipliers)
        if step and np.isfinite(found / step).all():
            self._multipliers = found / step
        return x


class _Ending(NamedTuple):
    status: Status
    stop: Phrase
    x: Vector  # with the fixed variables
    check: Check


@np.errstate(all="ignore")
def solve_projected(session: Session, method: Method, objective: ModelObjective) -> Outcome:
    """The method must fit the objective."""
    projection = objective.projection
    assert isinstance(projection, Projection)
    status, stop, x, check = _Run(session, method, objective, projection).run()
    return session.outcome(status, stop, method.name, x, objective.value(x), check)


class _Run:
    def __init__(self, session: Session, method: Method, objective: ModelObjective, projection: Projection) -> None:
        self.session, self.method, self.objective, self.projection = session, method, objective, projection
        settings = session.settings
        self.tol, self.options = settings.tol, method.read_options(settings.options)
        constants = {name: self.options.pop(name) for name in CONSTANTS if name in self.options}
        on_sets, _ = without_fixed(_OnSets(objective, projection))
        self.f = Oracle(on_sets, split=True, step=method.read_step(settings.step), counts=session.counts, **constants)
        self.budget = ITERATIONS if settings.max_iter is None else math.inf
        self.x, self.extent = session.start, np.abs(session.start)
        self.gate, self.next_look = SETTLED if self.tol is None else self.tol, FIRST_LOOK

    def run(self) -> _Ending:
        if why := self._emptiness():
            return self._end("infeasible", why)
        self.x = self.f.prox(self.x, 0.0)
        try:
            return self._iterate()
        except KeyboardInterrupt:
            return self._end("interrupted", INTERRUPTED)

    def _emptiness(self) -> Phrase | None:
        sets = self.projection.sets
        if sets.has_crossed_bounds:
            return Phrase.of("the constraints leave a variable no value between its bounds")
        if not len(sets.empty_rows):
            return None
        span = self.projection.span_of(int(sets.empty_rows[0]))
        return Phrase.of("no point inside the bounds meets `{text}` (line {line})", text=span.text[:60], line=span.line)

    def _iterate(self) -> _Ending:
        session, f = self.session, self.f
        first_value, far = f.value(self.x) + f.penalty(self.x), HUGE * max(norm(self.x), 1.0)
        if not math.isfinite(first_value):
            return self._end("non_finite", Phrase.of("the objective is not finite at the start's projection"))
        self._show(Iterate(self.x, first_value))
        iterates = self.method.run(f, self.x, **self.options)
        while not (limit := session.exhausted()) and session.iterations < self.budget:
            try:
                iterate = next(iterates)
            except StopIteration as stop:
                return self._converged() or self._stalled(stop.value)
            if not norm(iterate.x) <= far:
                is_lower = f.value(iterate.x) + f.penalty(iterate.x) < first_value
                return self._end(
                    "diverged", KEEPS_FALLING if is_lower else Phrase.of("the iterates grow without limit")
                )
            move, self.x = iterate.x - self.x, iterate.x
            session.iterations += 1
            self._show(iterate)
            if self._check_is_due(move, iterate) and (ending := self._converged()):
                return ending
        status, why = limit or out_of_iterations(session.iterations)
        return (status == "max_iter" and self._converged()) or self._end(status, why)

    def _show(self, iterate: Iterate) -> None:
        session, x, composite = self.session, iterate.x, self.f.composite
        assert composite is not None
        value = iterate.objective
        if session.watched or (value is None and session.iterations & (session.iterations - 1) == 0):
            smooth_value, gradient = composite.smooth.value_and_gradient(x)
            value = smooth_value + composite.penalty(x)
            if session.watched:  # with a map of its own, so that watching changes no later search
                prox = without_fixed(_OnSets(self.objective, self.projection))[0].composite.prox  # type: ignore[union-attr]
                session.show(x, value, norm(x - prox(x - gradient, 1.0)), iterate.step, self.method.name)
        if value is not None:
            session.note_point(value, x, self.method.name)

    def _check_is_due(self, move: Vector, iterate: Iterate) -> bool:
        """A check costs as much as many iterations, so each that fails makes the next wait for a far shorter move."""
        np.maximum(self.extent, np.abs(self.x), out=self.extent)
        if self.tol == 0 or not iterate.step:
            return False
        size = max(norm(self.x), VANISHED * norm(self.extent)) if self.tol is None else iterate.step
        if norm(move) <= self.gate * size:
            self.gate = norm(move) / size / (10 if self.tol is None else 2) if move.any() else -1.0
        elif self.session.iterations < self.next_look:
            return False
        self.next_look = max(self.next_look, 2 * self.session.iterations)
        return True

    def _converged(self) -> _Ending | None:
        snapped = self.f.project(np.where(np.abs(self.x) <= VANISHED * self.extent, 0.0, self.x))
        for x in [self.x] if np.array_equal(snapped, self.x) else [self.x, self.f.prox(snapped, 0.0)]:
            whole, check = self._checked(x)
            if check.stationary:
                return _Ending(
                    "converged", Phrase.of("stationarity {slope:.3g}", slope=check.stationarity), whole, check
                )
        return None

    def _stalled(self, why: str) -> _Ending:
        x, check = self._checked(self.x)
        return _Ending("stalled", Phrase.of(why + ", but {reason}", reason=check.why), x, check)

    def _end(self, status: Status, why: Phrase) -> _Ending:
        return _Ending(status, why, *self._checked(self.x))

    def _checked(self, x: Vector) -> tuple[Vector, Check]:
        whole = self.session.whole(x)
        return whole, check_point(self.objective, whole, tol=self.tol, is_projection=True)

"""One method, driven from its start to its end."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.examination import Examination
from fodsl.solvers.checks.face import gradient_mapping
from fodsl.solvers.checks.reasons import DEAD_ENDS, Reason
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.driver.escape import step_inside
from fodsl.solvers.driver.outcome import INTERRUPTED, KEEPS_FALLING, UNBOUNDED, Ending, Status, by_newton_step
from fodsl.solvers.driver.session import Session, out_of_iterations
from fodsl.solvers.driver.stopping import Convergence, RunOff, falls_for_ever
from fodsl.solvers.linalg import norm
from fodsl.solvers.methods.iterate import Iterate
from fodsl.solvers.methods.oracle import Oracle, OutOfTime
from fodsl.solvers.methods.registry import CONSTANTS, Method
from fodsl.solvers.wording import Phrase

HUGE = 1e100
RUNAWAY = 1e9  # growth of x, relative to the start and the first step, after which the way ahead is examined


class Runner:
    def __init__(
        self,
        session: Session,
        method: Method,
        x: Vector,
        options: Mapping[str, Any] | None = None,
        step: str | float | None = None,
        budget: int | None = None,
    ) -> None:
        self.session, self.method, self.f, self.tol = session, method, session.examined, session.settings.tol
        self.options = dict(options or {})
        constants = {name: self.options.pop(name) for name in CONSTANTS if name in self.options}
        split, seed = "prox" in method.takes, session.settings.seed or 0
        self.oracle = Oracle(
            session.objective,
            split=split,
            step=step,
            seed=seed,
            counts=session.counts,
            deadline=session.deadline,
            **constants,
        )
        default = method.max_iter or max(10_000 if "hessian" in method.needs else 100_000, 10 * x.size)
        self.budget = budget or (default if session.settings.max_iter is None else math.inf)
        self.count, self.move, self.size = 0, 0.0, norm(x)
        self.x = self.best_x = self.earlier = x
        self.exploring = "finite_bounds" in method.needs  # it searches the whole box, wherever it starts
        self.value: float | None = self.oracle.value(x) if method.by_values else self.oracle.value_and_gradient(x)[0]
        self.value += self.oracle.penalty(x)
        self.first_value = self.best_value = self.value
        session.note_point(self.value, x, method.name)
        self.slope: float | None = self._slope(self.oracle.remembered(x)[1])
        self.first_size, self.first_change = self.size, 0.0
        self.next_look, self.next_ray, self.ray_size = 1, 128, math.inf
        session.extent = np.maximum(session.extent, np.abs(x))
        self.run_off = RunOff()
        self.convergence = Convergence(self.f, method, self.value, self.slope, session.extent)

    def run(self) -> Ending:
        try:
            return self._iterate()
        except OutOfTime:
            return self._out_of_budget(*self.session.out_of_time())
        except KeyboardInterrupt:
            self.f.deadline = time.perf_counter()
            return self._end("interrupted", INTERRUPTED, self._best())

    def _iterate(self) -> Ending:
        if not math.isfinite(self.first_value):
            return self._end("non_finite", Phrase.of("the objective is not finite at the start"), self.x)
        self._show(None)
        if ending := self._at_start():
            return ending
        twin = self.session.compiled_run and self.session.compiled_run(
            self.method.name, self.oracle, self.x, self.options
        )
        iterates = twin or self.method.run(self.oracle, self.x, **self.options)
        while not (limit := self._limit()):
            try:
                iterate = next(iterates)
            except StopIteration as stop:
                return self._stuck(stop.value or "the method can do no more")
            self._record(iterate)
            if ending := self._astray() or self._runs_off(iterate) or self._converged():
                return ending
        return self._out_of_budget(*limit)

    def _at_start(self) -> Ending | None:
        if not self.x.size:
            return Ending("converged", Phrase.of("every variable is fixed"), self._examine(self.x), self.method.name)
        if self.slope is not None and not math.isfinite(self.slope) and "squares" not in self.method.needs:
            if (inside := step_inside(self.f, self.x)) is None:
                return self._end("non_finite", Phrase.of("the gradient is not finite at the start"), self.x)
            self.x = inside
        return self._converged() if self.tol is not None or self.slope == 0 else None

    def _limit(self) -> tuple[Status, Phrase] | None:
        if self.count >= self.budget:
            return out_of_iterations(self.session.iterations)
        return self.session.exhausted()

    def _record(self, iterate: Iterate) -> None:
        self.count += 1
        self.session.iterations += 1
        x = iterate.x
        self.move, self.size = norm(x - self.x), norm(x)
        self.x, self.exploring, self.value = x, iterate.exploring, iterate.objective
        self.slope, self.f.linearization = self._slope(iterate.gradient), iterate.linearization
        if self.tol and self.slope is None and not self.method.by_values and "rows" not in self.method.needs:
            self._evaluate()
        if self.count >= self.next_look:  # a value that the method has no use for is worked out only now and then
            self.next_look = self.count + 1 + self.count // 4
            self.value = self.f.value(x) if self.value is None else self.value
            np.fmax(self.convergence.extent, np.abs(x), out=self.convergence.extent)
        self._show(iterate.step)
        self.slope = iterate.stationarity if self.slope is None else self.slope
        if self.value is not None and -math.inf < self.value <= self.best_value:
            self.best_x, self.best_value = x, self.value
            self.session.note_point(self.value, x, self.method.name)
        if not self.first_change and self.value is not None:
            self.first_change, self.first_size = abs(self.value - self.first_value), max(self.first_size, self.size)
            self.ray_size = RUNAWAY * self.first_size

    def _slope(self, gradient: Vector | None) -> float | None:
        if gradient is None or (self.f.composite is not None and self.oracle.composite is None):
            return None
        plain = not self.oracle.bounded and self.f.composite is None
        return norm(gradient if plain else gradient_mapping(self.f, self.x, gradient))

    def _evaluate(self) -> None:
        self.value, self.slope = self._figures()

    def _figures(self) -> tuple[float, float]:
        composite = self.f.composite
        value, gradient = (self.f if composite is None else composite.smooth).value_and_gradient(self.x)
        penalty = 0.0 if composite is None else composite.penalty(self.x)
        return value + penalty, norm(gradient_mapping(self.f, self.x, gradient))

    def _show(self, step: float | None) -> None:
        """Watching changes nothing: what is worked out for the watchers is not kept."""
        if self.session.watched:
            value, slope = self._figures() if self.value is None or self.slope is None else (self.value, self.slope)
            self.session.show(self.x, value, slope, step, self.method.name)

    def _astray(self) -> Ending | None:
        value = self.first_value if self.value is None else self.value
        if value == -math.inf or (self.size > HUGE * max(self.first_size, 1.0) and value < self.first_value):
            return self._end("diverged", self._how_it_falls(value), self.best_x)
        if not (math.isfinite(value) and math.isfinite(self.size)):
            if self.exploring or self.count == 1 or (math.isnan(value) and self.size < self.ray_size):
                return self._end("non_finite", Phrase.of("the method reached a point that is not finite"), self.best_x)
            return self._blown_up()
        if value - self.first_value > 1e30 * self.first_change > 0:
            return self._blown_up()
        if self.size > self.ray_size or self.count >= self.next_ray:
            self.ray_size, self.next_ray = max(self.ray_size, 1e3 * self.size), max(self.next_ray, 2 * self.count)
            # Early on, a way down may be one that this method won't take. If f is convex, that doesn't matter.
            ending = self._unbounded()
            if ending and (self.count >= 1024 or self.size > RUNAWAY * self.first_size or self.f.facts.convex):
                return ending
            self.earlier = self.x
        return None

    def _runs_off(self, iterate: Iterate) -> Ending | None:
        model = iterate.linearization
        if self.tol is not None or not (model and model.is_sparse):
            return None
        if not self.run_off.is_seen(self.size, model.cost, self.first_size):
            return None
        point = self._examine(self.x).running_off(self.x - self.earlier)
        return Ending("diverged", KEEPS_FALLING, point, self.method.name)

    def _how_it_falls(self, value: float) -> Phrase:
        return UNBOUNDED if self.first_value - value > RUNAWAY * self.first_change else KEEPS_FALLING

    def _blown_up(self) -> Ending:
        message = "the iterates grow without limit: the step is too long; the values are those of the best iterate"
        return self._end("diverged", Phrase.of(message), self.best_x)

    def _unbounded(self) -> Ending | None:
        if self.size <= norm(self.earlier) or self.tol == 0:
            return None
        words = falls_for_ever(self.f, self.x, self.x - self.earlier)
        return self._end("diverged", words, self._best()) if words else None

    def _converged(self) -> Ending | None:
        if self.exploring or self.tol == 0:
            return None
        if self.tol is not None:
            # At a kink the gradient stays large, and only an examination shows the stationarity.
            kink = self.f.nonsmooth and self.count > 0 and self.count & (self.count - 1) == 0
            if not (kink or (self.slope is not None and self.slope <= self.tol)):
                return None
            return self._settled(self._examine(self.x))
        if point := self.convergence.proved(self.x, self.value, self.slope):
            return self._stationary(point)
        if not self.convergence.due(self.count, self.slope, self.move):
            return None
        if (excess := self.convergence.plainly_unsettled(self.x)) > 1:
            self.convergence.postpone(self.count, self.slope, self.move, excess)
            return None
        point = self.convergence.test(self.x)
        if point.distance.stationary and point.kind.reason in DEAD_ENDS | {Reason.NOT_SETTLED}:  # doubles see no way on
            return self._dead_end(point, point.kind.why)
        self.convergence.postpone(self.count, self.slope, self.move, point.distance.excess)
        return self._settled(point)

    def _settled(self, point: Examination) -> Ending | None:
        if not point.stationary or ("saddles" in self.method.takes and self._can_leave(point)):
            return None
        return self._stationary(point)

    def _can_leave(self, point: Examination) -> bool:
        curvature = point.face.curvature
        return point.x is self.x and curvature is not None and curvature.downward is not None and not point.kind.success

    def _stationary(self, point: Examination) -> Ending:
        figures = {"slope": point.stationarity, "tol": self.tol}
        if self.tol is not None:
            stop = Phrase("stationarity {slope:.3g} is within the tolerance {tol:.3g}", figures)
        elif point.kind.reason is Reason.ROOT:
            stop = point.kind.why
        elif point.is_proved:
            template = "stationarity {slope:.3g}: by strong {convexity} the {minimum} lies within {radius:.1g}"
            stop = Phrase.of(template, radius=point.radius, **figures)
        else:
            stop = by_newton_step(point.stationarity, point.distance.excess, point.standard.accuracy)
        if point.kind.verdict in ("degenerate", "local_minimum") and (words := self._no_minimum(point)):
            return Ending("diverged", words, point, self.method.name)
        return Ending("converged", stop, point, self.method.name)

    def _no_minimum(self, point: Examination) -> Phrase | None:
        """Why the objective is level here, if that is only because the run went too far for floating point."""
        start = self.session.start
        size = max(norm(start), 1.0)
        if (grown := np.abs(point.x) > RUNAWAY * size).any():
            if point.face.value - self.best_value > ACCURACY * (abs(self.best_value) + self.first_change):
                return UNBOUNDED  # rounding has taken over
            way = grown * point.x * (size / norm(point.x))
            if words := falls_for_ever(self.f, np.where(grown, start, point.x), way):
                return words
        descended = self.best_value < self.first_value
        return point.kind.why if descended and point.kind.plateau and self.f.facts.convex else None

    def _stuck(self, why: str) -> Ending:
        x = self._best() if "kinks" in self.method.takes or "rows" in self.method.needs else self.x
        point = self.convergence.final(x) if self.tol is None else self._examine(x)
        if point.stationary:
            return self._stationary(point)
        self.session.look_closer(point)
        stop = Phrase.of(why + ", but {reason}", reason=point.kind.why)
        return self._dead_end(point, stop)

    def _dead_end(self, point: Examination, why: Phrase) -> Ending:
        is_far = norm(point.x) > RUNAWAY * max(norm(self.session.start), 1.0) and point.face.value < self.first_value
        if is_far and point.kind.reason in (Reason.SLOPE_IN_VALLEY, Reason.NOT_SETTLED) and self.f.facts.convex:
            return Ending("diverged", KEEPS_FALLING, point, self.method.name)
        return self._went_far() or Ending("stalled", why, point, self.method.name)

    def _went_far(self) -> Ending | None:
        """The ending of a run that never settled because there was nothing to settle on."""
        if self.size > RUNAWAY * self.first_size and self.best_value < -RUNAWAY * self.first_change < 0:
            return self._end("diverged", UNBOUNDED, self._best())
        if self.f.value(self.convergence.limit(self.x, 1e-30)) == -math.inf:
            return self._end("diverged", UNBOUNDED, self._best())
        value = self.f.value(self.x)
        if value - self.first_value > 1e3 * self.first_change > 0 and self.count >= 1000:
            return self._blown_up()
        return self._unbounded()

    def _out_of_budget(self, status: Status, why: Phrase) -> Ending:
        wanders = "kinks" in self.method.takes or "rows" in self.method.needs
        x = self.x if status == "max_iter" and not wanders else self._best()
        if status == "max_iter" and self.tol is None and not self.exploring:
            if (point := self.convergence.test(x)).stationary:
                return self._stationary(point)
            if self.count >= self.budget and (ending := self._went_far()):
                return ending
        point = self._examine(x)
        if self.session.settings.method == "auto" and not self.session.exhausted():  # its turn is over
            self.session.look_closer(point)
            if point.kind.reason in DEAD_ENDS:
                return Ending("stalled", point.kind.why, point, self.method.name)
        if self.tol == 0 and status == "max_iter" and point.stationary:
            return self._stationary(point)
        stop = why if point.stationary else Phrase.of("{why}; {reason}", why=why, reason=point.kind.why)
        return Ending(status, stop, point, self.method.name)

    def _best(self) -> Vector:
        return self.x if -math.inf < self.f.value(self.x) <= self.best_value else self.best_x

    def _examine(self, x: Vector) -> Examination:
        return Examination(self.f, x, tol=self.tol)

    def _end(self, status: Status, stop: Phrase, x: Vector) -> Ending:
        return Ending(status, stop, self._examine(x), self.method.name)

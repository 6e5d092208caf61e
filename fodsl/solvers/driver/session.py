"""What the runs within one solve share: the budgets, the counts, and those who watch."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fodsl.base import halting
from fodsl.base.arrays import Indices, Vector
from fodsl.solvers.checks.examination import Examination
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.outcome import INTERRUPTED, Outcome, Status, out_of_time
from fodsl.solvers.driver.settings import Progress, Reached, Settings
from fodsl.solvers.driver.timed import TimedObjective
from fodsl.solvers.objective import Objective
from fodsl.solvers.restricted import without_fixed
from fodsl.solvers.wording import Phrase

HEARTBEAT = 0.25  # seconds
CLOSER_LOOKS = 4  # in many digits, at the ends of runs that failed: each costs as much as hundreds of iterations


class Session:
    def __init__(self, objective: Objective, x0: Vector, settings: Settings) -> None:
        self.started = time.perf_counter()
        self.objective, self.space = without_fixed(objective)
        inside = np.minimum(np.maximum(x0, objective.lower), objective.upper)
        self.start = inside if self.space is None else inside[self.space.free]
        self.settings = settings
        self.compiled_run = getattr(objective, "compiled_run", None)  # may give a method's twin in C
        limit = settings.time_limit
        self.deadline = math.inf if limit is None else min(self.started + limit, halting.deadline())
        self.examined = TimedObjective(self.objective, self.deadline)
        self.best = math.inf, self.start, settings.method  # the lowest value so far, its point and its method
        self.next_beat = 2 * HEARTBEAT
        self.counts: Counter[str] = Counter()
        self.iterations = 0
        self.shown = -1
        self.stopped = False
        self.extent = np.abs(self.start)  # the largest size that each variable has had
        self.closer_looks = CLOSER_LOOKS  # that are left
        self.region: Callable[[Vector], bool] | None = None  # outside it, `auto` tries no further method
        self.notes: list[str] = []  # the decisions of `auto`
        if settings.follower:
            settings.follower(self._reached)

    def _reached(self) -> Reached:
        value, x, method = self.best
        return Reached(self.whole(x), value, method, self.iterations, dict(+self.counts.copy()))

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def watched(self) -> bool:
        """Whether anyone wants to see this iteration."""
        return self.settings.callback is not None or self.settings.observer is not None or self._beat_is_due()

    def _beat_is_due(self) -> bool:
        return self.settings.heartbeat is not None and self.seconds >= self.next_beat

    def whole(self, x: Vector) -> Vector:
        """A copy of the point, with the fixed variables."""
        return x.copy() if self.space is None else self.space.point(x)

    def show(self, x: Vector, value: float, stationarity: float, step: float | None, method: str) -> None:
        if self.shown == self.iterations:  # one run starts where another has ended
            return
        self.shown, settings = self.iterations, self.settings
        figures = (value, stationarity, step, method, self.counts.total(), self.seconds)
        progress = Progress(self.iterations, self.whole(x), *figures)
        if settings.heartbeat is not None and self._beat_is_due():
            self.next_beat = self.seconds + HEARTBEAT
            settings.heartbeat(progress)
        if settings.observer is not None:
            settings.observer(progress)
        if settings.callback is not None and settings.callback(progress):
            self.stopped = True

    def look_closer(self, point: Examination) -> None:
        if self.closer_looks and not self.exhausted():
            self.closer_looks -= point.look_closer()

    def inner(self, objective: Objective, x0: Vector, method: str, own: Indices) -> "Session":
        """For a run on another form of the problem, in which this one's variables lie at `own`. It goes on counting."""

        def show(progress: Progress) -> bool:
            self.iterations, x = progress.iteration, progress.x[own]
            self.show(x, self.objective.value(x), progress.stationarity, progress.step, progress.method)
            return self.stopped

        is_watched = self.settings.callback or self.settings.observer or self.settings.heartbeat
        settings = replace(self.settings, method=method, callback=show if is_watched else None)
        inner = Session(objective, x0, replace(settings, observer=None, heartbeat=None, follower=None))
        inner.iterations, inner.counts, inner.deadline = self.iterations, self.counts, self.deadline
        return inner

    def resumed(self, outcome: Outcome) -> Outcome:
        """Takes over from an inner session."""
        self.iterations = outcome.iterations
        if outcome.stop == INTERRUPTED:
            raise KeyboardInterrupt
        return outcome

    def exhausted(self) -> tuple[Status, Phrase] | None:
        """Why no further iteration may be taken, if so."""
        max_iter = self.settings.max_iter
        halting.heed()
        if halting.is_interrupted():
            return "interrupted", INTERRUPTED
        if self.stopped:
            return "interrupted", Phrase.of("the callback asked to stop")
        if max_iter is not None and self.iterations >= max_iter:
            return out_of_iterations(max_iter)
        return self.out_of_time() if time.perf_counter() >= self.deadline else None

    def note_point(self, value: float, x: Vector, method: str) -> None:
        if -math.inf < value <= self.best[0]:
            self.best = value, x, method

    def out_of_time(self) -> tuple[Status, Phrase]:
        return out_of_time(self.settings.time_limit)

    def outcome(self, status: Status, stop: Phrase, method: str, x: Vector, value: float, check: Check) -> Outcome:
        """The point and its check are in all the variables."""
        check = replace(check, proved_global=False) if status == "diverged" else check
        counts = {kind: count for kind, count in self.counts.items() if count}
        return Outcome(x, value, status, stop, method, tuple(self.notes), self.iterations, counts, self.seconds, check)


def out_of_iterations(limit: int) -> tuple[Status, Phrase]:
    return "max_iter", Phrase.of("reached the limit of {limit} iterations", limit=limit)

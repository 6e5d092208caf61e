"""What is reported of a solve that the time limit or Ctrl-C has cut short."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fodsl.base.halting import Overdue, Watch
from fodsl.run.instance import Instance
from fodsl.run.reductions import Task
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.outcome import INTERRUPTED, Outcome, out_of_time
from fodsl.solvers.driver.settings import Reached

_LAST_LOOK = 0.1  # seconds for a figure of the report


class SoFar:
    """How far a solve has come. Another thread reads it."""

    def __init__(self) -> None:
        self.started = time.perf_counter()
        self.reached: Callable[[], Reached] | None = None  # once a method runs
        self.outcome: Outcome | None = None  # once its point is checked

    def follow(self, reached: Callable[[], Reached]) -> None:
        self.reached = reached

    def cut_short(self, instance: Instance, task: Task, *, is_late: bool) -> Outcome:
        status, stop = out_of_time(task.settings.time_limit) if is_late else ("interrupted", INTERRUPTED)
        return replace(self.outcome or self._unchecked(instance, task), status=status, stop=stop, reduced=None)

    def _unchecked(self, instance: Instance, task: Task) -> Outcome:
        at = self.reached() if self.reached else Reached(task.x0, math.inf, task.settings.method, 0, {})
        binding, seconds = instance.binding, time.perf_counter() - self.started
        x, value = at.x[: binding.size], instance.signed(at.value)
        if len(at.x) > len(x) or not math.isfinite(value):  # that of an epigraph form is not the model's
            value = if_quick(lambda: float(binding.at(x).node(binding.model.objective)))
        active = np.flatnonzero(
            ((x <= binding.lower) | (x >= binding.upper)) & (task.objective.lower < task.objective.upper)
        )
        check = Check(
            "not_stationary", Reason.CUT_SHORT, active=tuple(active.tolist()), maximizing=binding.model.maximize
        )
        return Outcome(
            x, value, "interrupted", INTERRUPTED, at.method, (), at.iterations, at.evaluations, seconds, check
        )


def if_quick(figure: Callable[[], float]) -> float:
    """Or else NaN."""
    try:
        return Watch(_LAST_LOOK, grace=0).run(figure)
    except Overdue:
        return math.nan

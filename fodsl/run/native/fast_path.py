"""The fast path, in C alone: a default run of `lm`, the trust region or `lbfgs` that ends at a clear strict minimum.

Anything else is left to the driver, which runs the same steps again and looks closer.
"""

import math
import time
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.halting import deadline, flag_address, heed, is_interrupted
from fodsl.compiler.backends.c.threads import thread_count
from fodsl.run.native.library import Memory, RunRecord
from fodsl.run.native.squares import SquaresJob
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.outcome import Outcome, by_newton_step
from fodsl.solvers.driver.settings import Progress, Reached, Settings

if TYPE_CHECKING:
    from fodsl.run.native.smooth import SmoothJob

_WORK_A_CALL = 20_000_000  # entries of Jacobians, or steps of loops: a call ends within a blink, so that Ctrl-C is seen
_SHARE_OF_TIME = 0.1  # under a time limit: a run that is declined later would leave the driver too little
_QUIET = 0.5  # seconds before the first heartbeat


class Stopped(NamedTuple):
    """Ctrl-C came at this point."""

    x: Vector
    iterations: int


def suits_fast_path(settings: Settings) -> bool:
    return (
        settings.method in ("auto", "lm", "trust-region", "lbfgs")
        and not (settings.options or settings.callback or settings.observer)
        and settings.step is settings.tol is settings.max_iter is None
    )


class FastPath:
    def __init__(self, job: "SquaresJob | SmoothJob") -> None:
        self.job, self._steps = job, max(_WORK_A_CALL // job.step_work, 1)
        self._spare: list[tuple[int, Memory, Vector, int]] = []

    def solve_fast_path(self, x0: Vector, settings: Settings) -> Vector | Stopped | None:
        """The record of the run, if it was conclusive."""
        job, threads, started = self.job, thread_count(), time.perf_counter()
        allowed = _SHARE_OF_TIME * (deadline() - started)
        if allowed <= 0 or (allowed < math.inf and self._steps == 1):
            return None
        _, memory, record, address = own = self._take(threads)
        record[RunRecord.X : RunRecord.X + job.n], record[RunRecord.ITERATIONS] = x0, 0
        try:
            job.library.start(job.address, memory.address, address + 8 * RunRecord.X, threads, flag_address())
            while not job.library.solve_fast_path(memory.address, self._steps, address, 1):
                heed()
                if is_interrupted():
                    raise KeyboardInterrupt
                if time.perf_counter() - started > allowed:
                    return None
                at, iterations = memory.iterate, int(record[RunRecord.ITERATIONS])
                if settings.follower:
                    x = memory.copy_of(at.x, job.n)
                    settings.follower(partial(Reached, x, at.objective, job.method, iterations, {}))
                if settings.heartbeat and (seconds := time.perf_counter() - started) > _QUIET:
                    settings.heartbeat(self._progress(memory, iterations, seconds))
        except KeyboardInterrupt:
            iterations = int(record[RunRecord.ITERATIONS])
            return Stopped(memory.copy_of(memory.iterate.x, job.n) if iterations else x0, iterations)
        heed()
        result = record.copy() if record[RunRecord.IS_CONCLUSIVE] else None
        self._spare.append(own)
        return result

    def _take(self, threads: int) -> tuple[int, Memory, Vector, int]:
        try:
            if (spare := self._spare.pop())[0] >= threads:
                return spare
        except IndexError:
            pass
        record = np.empty(self.job.record_size)
        return threads, self.job.memory(threads), record, record.ctypes.data

    def _progress(self, memory: Memory, iteration: int, seconds: float) -> Progress:
        at, binding = memory.iterate, self.job.binding
        x, gradient = (memory.copy_of(each, self.job.n) for each in (at.x, at.gradient))
        slope = float(np.linalg.norm(np.clip(gradient, x - binding.upper, x - binding.lower)))
        return Progress(
            iteration, x, at.objective, slope, at.step, self.job.method, at.values + at.derivatives, seconds
        )

    def outcome(self, record: Vector, convex: bool, seconds: float, notes: tuple[str, ...]) -> Outcome:
        """What the driver would have reported."""
        job, lower, upper = self.job, self.job.binding.lower, self.job.binding.upper
        figures, x = record[: RunRecord.X].tolist(), record[RunRecord.X : RunRecord.X + job.n].copy()
        active: tuple[int, ...] = ()
        if figures[RunRecord.IS_ACTIVE]:
            active = tuple(np.flatnonzero(((x <= lower) | (x >= upper)) & (lower < upper)).tolist())
        stationarity, reason = figures[RunRecord.STATIONARITY], Reason.DEFINITE
        least, greatest = figures[RunRecord.LEAST], figures[RunRecord.GREATEST]
        if math.isnan(least):
            reason, least, greatest = Reason.ALL_ACTIVE, None, None
        counts = {kind: int(count) for kind, count in zip(job.kinds, figures[RunRecord.VALUES :]) if count}
        return Outcome(
            x=x,
            objective=figures[RunRecord.OBJECTIVE],
            status="converged",
            stop=by_newton_step(stationarity, figures[RunRecord.EXCESS], figures[RunRecord.ACCURACY]),
            method=job.method,
            notes=notes,
            iterations=int(figures[RunRecord.ITERATIONS]),
            evaluations={"objective": 1, "gradient": 1} | counts,
            seconds=seconds,
            check=Check("strict_local_minimum", reason, {}, stationarity, convex, least, greatest, active=active),
        )

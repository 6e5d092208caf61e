"""The fast path, in C alone: a default `lm` run that ends at a clear strict minimum.

Anything else is left to the driver, which runs the same steps again and looks closer.
"""

import time
from functools import partial
from typing import NamedTuple

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.halting import flag_address, heed, is_interrupted
from fodsl.compiler.backends.c.threads import thread_count
from fodsl.language.model.binding import Binding
from fodsl.run.native.library import Memory
from fodsl.run.native.squares import RunRecord, SquaresJob
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.outcome import SUM_OF_SQUARES, Outcome, by_newton_step
from fodsl.solvers.driver.settings import Progress, Reached, Settings
from fodsl.solvers.methods.least_squares.dense import ReducedSquares

_ENTRIES_A_CALL = 20_000_000  # of the Jacobian: a call ends within a blink, so that Ctrl-C is seen
_QUIET = 0.5  # seconds before the first heartbeat
_KINDS = (("residuals", RunRecord.VALUES), ("jacobian", RunRecord.DERIVATIVES), ("second_derivative", RunRecord.BENDS))


class Stopped(NamedTuple):
    """Ctrl-C came at this point."""

    x: Vector
    iterations: int


def suits_fast_path(settings: Settings) -> bool:
    return (
        settings.method in ("auto", "lm")
        and not (settings.options or settings.callback or settings.observer)
        and settings.step is settings.tol is settings.max_iter is settings.time_limit is None
    )


class FastPath:
    def __init__(self, job: SquaresJob) -> None:
        self.job, self.size = job, RunRecord.size(job.n)
        self._steps = max(_ENTRIES_A_CALL // ((job.rows + 100 * job.n) * (job.n + 1)), 1)
        self._spare: list[tuple[int, Memory, Vector, int]] = []

    def solve_fast_path(self, x0: Vector, settings: Settings) -> Vector | Stopped | None:
        """The record of the run, if it was conclusive."""
        job, threads, started = self.job, thread_count(), time.perf_counter()
        _, memory, record, address = own = self._take(threads)
        record[RunRecord.X : RunRecord.X + job.n], record[RunRecord.ITERATIONS] = x0, 0
        try:
            job.library.start(job.address, memory.address, address + 8 * RunRecord.X, threads, flag_address())
            while not job.library.solve_fast_path(memory.address, self._steps, address, 1):
                heed()
                if is_interrupted():
                    raise KeyboardInterrupt
                if settings.follower:
                    at, iterations = memory.iterate, int(record[RunRecord.ITERATIONS])
                    settings.follower(partial(Reached, memory.copy_of(at.x, job.n), at.objective, "lm", iterations, {}))
                if settings.heartbeat and (seconds := time.perf_counter() - started) > _QUIET:
                    settings.heartbeat(self._progress(memory, int(record[RunRecord.ITERATIONS]), seconds))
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
        record = np.empty(self.size)
        return threads, self.job.memory(threads), record, record.ctypes.data

    def _progress(self, memory: Memory, iteration: int, seconds: float) -> Progress:
        at, binding = memory.iterate, self.job.binding
        x, gradient = (memory.copy_of(each, self.job.n) for each in (at.x, at.gradient))
        slope = float(np.linalg.norm(np.clip(gradient, x - binding.upper, x - binding.lower)))
        return Progress(iteration, x, at.objective, slope, at.step, "lm", at.values + at.derivatives, seconds)


def outcome_of(
    record: Vector, binding: Binding, method: str, convex: bool, seconds: float, reduced: ReducedSquares | None
) -> Outcome:
    """What the driver would have reported."""
    figures, x = record[: RunRecord.X].tolist(), record[RunRecord.X : RunRecord.X + binding.size].copy()
    active: tuple[int, ...] = ()
    if figures[RunRecord.IS_ACTIVE]:
        active = tuple(np.flatnonzero((x <= binding.lower) | (x >= binding.upper)).tolist())
    stationarity, least, greatest = (
        figures[RunRecord.STATIONARITY],
        figures[RunRecord.LEAST],
        figures[RunRecord.GREATEST],
    )
    return Outcome(
        x=x,
        objective=figures[RunRecord.OBJECTIVE],
        status="converged",
        stop=by_newton_step(stationarity, figures[RunRecord.EXCESS], ACCURACY),
        method="lm",
        notes=(SUM_OF_SQUARES,) if method == "auto" else (),
        iterations=int(figures[RunRecord.ITERATIONS]),
        evaluations={"objective": 1, "gradient": 1} | {kind: int(figures[k]) for kind, k in _KINDS if figures[k]},
        seconds=seconds,
        check=Check("strict_local_minimum", Reason.DEFINITE, {}, stationarity, convex, least, greatest, active=active),
        reduced=reduced,
    )

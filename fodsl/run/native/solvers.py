"""The solvers that are written in C, for a problem on the C back end."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fodsl.base.arrays import Vector
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.walk import arrays_behind, arrays_read
from fodsl.run.compiled import CompiledFunctions
from fodsl.run.native.fast_path import FastPath, Stopped, suits_fast_path
from fodsl.run.native.library import RunRecord
from fodsl.run.native.squares import SquaresJob, squares_job
from fodsl.solvers.driver.outcome import INTERRUPTED, SUM_OF_SQUARES, Outcome
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.iterate import Run
from fodsl.solvers.methods.least_squares.dense import ReducedSquares
from fodsl.solvers.methods.oracle import Oracle

if TYPE_CHECKING:
    from fodsl.run.fitting.uncertainty import Losses
    from fodsl.run.native.smooth import SmoothJob

_WHOLE_ENTRIES = 100_000  # a smaller Jacobian is not worth compiling anything to avoid


class Native:
    def __init__(self, objective: CompiledFunctions) -> None:
        self.objective, self.binding = objective, objective.binding
        self._smooth_jobs: dict[str, SmoothJob | None] = {}
        self._fast_paths: dict[str, tuple[FastPath | None, tuple[str, ...]]] = {}

    @cached_property
    def job(self) -> SquaresJob | None:
        residuals = self.objective.residual_arrays
        return squares_job(self.objective.function, residuals) if residuals.is_whole_objective else None

    @cached_property
    def checked_job(self) -> SquaresJob | None:
        """That of `lm`, if it can check its own end. For a fit's statistics, no variable may be fixed."""
        is_free = not self.binding.model.fits or (self.binding.lower < self.binding.upper).all()
        return self.job if is_free and self.job and self.job.can_check else None

    def smooth_job(self, method: str) -> "SmoothJob | None":
        from fodsl.run.native.smooth import SmoothJob, is_light

        if method not in self._smooth_jobs:
            self._smooth_jobs[method] = SmoothJob(self.objective, method) if is_light(self.objective) else None
        return self._smooth_jobs[method]

    def fast_path(self, method: str) -> tuple[FastPath | None, tuple[str, ...]]:
        """That for a method or for `auto`, with the reason for its choice."""
        if method not in self._fast_paths:
            job, reason = self._job_for(method)
            self._fast_paths[method] = FastPath(job) if job else None, (reason,) if method == "auto" else ()
        return self._fast_paths[method]

    def _job_for(self, method: str) -> "tuple[SquaresJob | SmoothJob | None, str]":
        f: Any = self.objective
        if method == "lm" or (method == "auto" and f.residual_arrays.is_whole_objective):
            return self.checked_job, SUM_OF_SQUARES
        from fodsl.run.native.smooth import is_light
        from fodsl.solvers.driver.auto import choose

        if not is_light(f) or f.nonsmooth or f.composite is not None:
            return None, ""
        method, reason = choose(f) if method == "auto" else (method, "")
        return self.smooth_job(method) if method in ("trust-region", "lbfgs") else None, reason

    def steps(
        self, method: str, f: Oracle, x: Vector, options: Mapping[str, object], whole: CompiledFunctions
    ) -> Run | None:
        """The method's run in C, if there is one. `whole` is the objective with any fixed variables."""
        from fodsl.run.native.stepping import first_order_steps, job_steps

        if options or f.step is not None:
            return None
        if method in ("lm", "trust-region"):
            job = self.job if method == "lm" else self.smooth_job(method)
            return job_steps(job, f, x, whole) if job else None
        if method not in ("lbfgs", "nesterov", "fista") or len(x) < self.binding.size:
            return None
        smooth: Any = whole.function if f.composite is None else f.composite.smooth
        penalty = None if f.composite is None else whole.structure.split.penalty
        return first_order_steps(method, smooth.kernel("value and gradient"), penalty, f, x)

    def solve_fast_path(self, x0: Vector, settings: Settings) -> Outcome | None:
        """A whole solve with its check, if it ends at a clear strict minimum."""
        path, notes = self.fast_path(settings.method) if suits_fast_path(settings) else (None, ())
        if path is None:
            return None
        started = time.perf_counter()
        record, job = path.solve_fast_path(x0, settings), path.job
        if isinstance(record, Stopped):
            return self._interrupted(record, settings, started)
        if record is None or not (isinstance(job, SquaresJob) or job.is_twice_differentiable(record)):
            return None
        outcome = path.outcome(record, self._is_convex, time.perf_counter() - started, notes)
        if isinstance(job, SquaresJob) and self._is_enough(record, settings):
            return replace(outcome, reduced=job.recorded(record))
        return outcome

    def _interrupted(self, stopped: Stopped, settings: Settings, started: float) -> Outcome:
        """The driver reports on the point, and takes no step from it."""
        from fodsl.solvers.driver.solve import solve

        outcome = solve(self.objective, stopped.x, replace(settings, callback=lambda _: True))
        return replace(outcome, stop=INTERRUPTED, iterations=stopped.iterations, seconds=time.perf_counter() - started)

    def _is_enough(self, record: Vector, settings: Settings) -> bool:
        """Whether the record of `lm` holds all that the statistics of a fit need."""
        if settings.absolute_sigma and any(fit.sigma is None for fit in self.binding.model.fits):
            return False
        return self._has_lazy_statistics and not record[RunRecord.IS_FAINT]

    def reduced(self, x: Vector) -> "tuple[ReducedSquares | None, Losses | None]":
        """For the statistics of the `fit` lines, in place of their whole Jacobian."""
        squares = self.objective.fit_squares
        is_large = squares.count * len(x) > _WHOLE_ENTRIES
        if self._is_only_fits and (is_large or "job" in vars(self)) and self.job:
            return self.job.reduced(x), None
        if not (is_large and self.job):
            return None, None
        from fodsl.run.fitting.blockwise import from_blocks

        return from_blocks(squares, x, self.job.jacobian_blocks(x, len(self.binding.model.fits)))

    @cached_property
    def _is_convex(self) -> bool:
        return self.objective.facts.convex

    @cached_property
    def _is_only_fits(self) -> bool:
        model = self.binding.model
        return not model.stated.varies and all(fit.loss == "linear" for fit in model.fits)

    @cached_property
    def _has_lazy_statistics(self) -> bool:
        """They may wait only if they need no data, which the caller could change in the meantime."""
        squares, lets = self.objective.squares, self.binding.model.lets.values()
        behind = arrays_behind(arrays_read(value.body for value in lets if not value.rank))
        reads_data = any(isinstance(array, Input) and array.role == "data" for array in behind)
        return self._is_only_fits and not reads_data and squares is not None and squares.count > self.binding.size

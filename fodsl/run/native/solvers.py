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
from fodsl.run.native.fast_path import FastPath, Stopped, outcome_of, suits_fast_path
from fodsl.run.native.squares import RunRecord, SquaresJob, squares_job
from fodsl.solvers.driver.outcome import INTERRUPTED, Outcome
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.iterate import Run
from fodsl.solvers.methods.least_squares.dense import ReducedSquares
from fodsl.solvers.methods.oracle import Oracle

if TYPE_CHECKING:
    from fodsl.run.fitting.uncertainty import Losses

_WHOLE_ENTRIES = 100_000  # a smaller Jacobian is not worth compiling anything to avoid


class Native:
    def __init__(self, objective: CompiledFunctions) -> None:
        self.objective, self.binding = objective, objective.binding

    @cached_property
    def job(self) -> SquaresJob | None:
        residuals = self.objective.residual_arrays
        return squares_job(self.objective.function, residuals) if residuals.is_whole_objective else None

    @cached_property
    def fast_path(self) -> FastPath | None:
        is_free = (self.binding.lower < self.binding.upper).all()
        return FastPath(self.job) if is_free and self.job and self.job.can_check else None

    def steps(
        self, method: str, f: Oracle, x: Vector, options: Mapping[str, object], whole: CompiledFunctions
    ) -> Run | None:
        """The method's run in C, if there is one. `whole` is the objective with any fixed variables."""
        from fodsl.run.native.stepping import first_order_steps, lm_steps

        if options or f.step is not None:
            return None
        if method == "lm":
            return lm_steps(self.job, f, x, whole) if self.job else None
        if method not in ("lbfgs", "nesterov", "fista") or len(x) < self.binding.size:
            return None
        smooth: Any = whole.function if f.composite is None else f.composite.smooth
        penalty = None if f.composite is None else whole.structure.split.penalty
        return first_order_steps(method, smooth.kernel("value and gradient"), penalty, f, x)

    def solve_fast_path(self, x0: Vector, settings: Settings) -> Outcome | None:
        """A whole solve with its check, if it ends at a clear strict minimum."""
        if not suits_fast_path(settings) or self.fast_path is None:
            return None
        started = time.perf_counter()
        record = self.fast_path.solve_fast_path(x0, settings)
        if isinstance(record, Stopped):
            from fodsl.solvers.driver.solve import solve

            outcome = solve(self.objective, record.x, replace(settings, callback=lambda _: True))
            seconds = time.perf_counter() - started
            return replace(outcome, stop=INTERRUPTED, iterations=record.iterations, seconds=seconds)
        if record is None:
            return None
        seconds = time.perf_counter() - started
        is_enough = self._has_lazy_statistics and not record[RunRecord.IS_FAINT]
        if settings.absolute_sigma and any(fit.sigma is None for fit in self.binding.model.fits):
            is_enough = False
        reduced = RunRecord.reduced(record, self.binding.size) if is_enough else None
        return outcome_of(record, self.binding, settings.method, self._is_convex, seconds, reduced)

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

"""The C solvers as methods for the driver, which keeps the budgets, the watchers and the verdict."""

import ctypes
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fodsl.analysis.structure.prox import Penalty
from fodsl.base.arrays import Vector
from fodsl.base.halting import flag_address, heed
from fodsl.base.toolchain import find_toolchain
from fodsl.compiler.backends.c.library import CKernel
from fodsl.compiler.backends.c.threads import thread_count
from fodsl.run.native import library
from fodsl.run.native.library import CFirstOrderJob, CProblem, Memory, address_of
from fodsl.run.native.smooth import SmoothJob
from fodsl.run.native.squares import SquaresJob
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.least_squares.progress import FINISHED
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.steps.proximal import NO_STEP, ProximalStep
from fodsl.solvers.methods.steps.rules import NO_LOWER_POINT
from fodsl.solvers.methods.trust_region import NO_PROMISE
from fodsl.solvers.objective import Objective


def job_steps(job: SquaresJob | SmoothJob, f: Oracle, x: Vector, whole: Objective) -> Run:
    """The run is in all the variables, of which `f` lacks those that the bounds of `whole` fix."""
    own, free, start = type(job.job).from_buffer_copy(job.job), whole.lower < whole.upper, whole.lower.copy()
    kept = _point_to(own.problem, {"lower": whole.lower, "upper": whole.upper})
    start[free] = x
    is_known = job.method != "lm" and f.remembered(x)[1] is not None  # to the driver, which has counted it
    for at in _steps(job.library, ctypes.addressof(own), f, start, job.kinds, uncounted=int(is_known)):
        yield at if len(x) == len(start) else replace(at, x=at.x[free], gradient=at.gradient[free])
    del kept
    return FINISHED if job.method == "lm" else NO_PROMISE


def first_order_steps(method: str, kernel: CKernel, penalty: Penalty | None, f: Oracle, x: Vector) -> Run:
    """The kernel gives the gradient and the value of the smooth part."""
    job = CFirstOrderJob(function=address_of(kernel.function), kernel_work=kernel.work_size)
    job.sizes, job.constants, job.problem.n = kernel.sizes.ctypes.data, kernel.constants.ctypes.data, len(x)
    arrays = {"lower": f.lower, "upper": f.upper} | (_prox_arrays(penalty) if penalty else {})
    kept = _point_to(job.problem, arrays)
    if method == "lbfgs":
        job.problem.kinks = f.objective.nonsmooth
    else:
        step = ProximalStep(f)
        job.options.L, job.options.proved, job.options.mu = step.L, step.proved, f.mu if method == "nesterov" else 0
        job.problem.groups = len(penalty.group_weights) if penalty else 0
    loaded = library.load("lbfgs" if method == "lbfgs" else "nesterov", find_toolchain(), "first_order")
    is_known = f.remembered(x)[1] is not None  # to the driver, which has counted it
    yield from _steps(loaded, ctypes.addressof(job), f, x, ("objective", "gradient"), uncounted=int(is_known))
    del kept
    return NO_LOWER_POINT if method == "lbfgs" else NO_STEP


def _prox_arrays(penalty: Penalty) -> dict[str, Any]:
    sizes = np.bincount(penalty.groups, minlength=len(penalty.group_weights))
    return {
        **{name: getattr(penalty, name) for name in ("weights", "centre", "group_weights")},
        "group_starts": np.concatenate([[0], np.cumsum(sizes)]).astype(np.intp),
        "members": penalty.members[np.argsort(penalty.groups, kind="stable")].astype(np.intp),
    }


def _point_to(problem: CProblem, arrays: Mapping[str, Any]) -> list[Any]:
    """Gives the arrays that must outlive the struct."""
    kept = [np.ascontiguousarray(array) for array in arrays.values()]
    for name, array in zip(arrays, kept):
        setattr(problem, name, array.ctypes.data)
    return kept


def _steps(loaded: Any, job: int, f: Oracle, x: Vector, kinds: Sequence[str], uncounted: int) -> Any:
    threads, n, start = thread_count(), len(x), np.ascontiguousarray(x, float)
    memory = Memory(loaded.memory_size(job, threads))
    loaded.start(job, memory.address, start.ctypes.data, threads, flag_address())
    at, counted = memory.iterate, (uncounted, uncounted, 0)
    while True:
        moved = loaded.step(memory.address)
        heed()
        before, counted = counted, (at.values, at.derivatives, at.bends)
        for kind, old, new in zip(kinds, before, counted):
            f.counts[kind] += new - old
        if not moved:
            return
        gradient = memory.copy_of(at.gradient, n) if at.gradient else None
        objective = None if gradient is None else at.objective
        yield Iterate(memory.copy_of(at.x, n), objective, gradient, _known(at.stationarity), _known(at.step))


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value

"""A small smooth objective, made ready for the trust region and the `lbfgs` that are written in C."""

import ctypes
from functools import partial
from typing import Any

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.toolchain import find_toolchain
from fodsl.run.compiled import CompiledFunctions
from fodsl.run.native import library
from fodsl.run.native.library import CBoundKernel, CSmoothJob, Memory, RunRecord, address_of
from fodsl.run.workload import loop_steps
from fodsl.solvers.checks.kinks import no_scale
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.driver.stopping import run_accuracy
from fodsl.solvers.methods.registry import find_method

_MOST_VARIABLES = 200  # FO_SMALL
# Steps of loops in one Hessian. A longer one takes more time than Python adds to an iteration, so little is to be won,
# and a run that is declined would have cost much.
_LIGHT = 2_000_000
_BUDGETS = {"trust-region": 200, "lbfgs": 1000}  # after which `auto` turns to another method


class SmoothJob:
    """Safe to use from several threads: each run has memory of its own."""

    kinds = ("objective", "gradient", "hessian")

    def __init__(self, objective: CompiledFunctions, method: str) -> None:
        self.method, self.binding, self.n = method, objective.binding, objective.binding.size
        self._objective, function = objective, objective.function
        self.record_size = RunRecord.X + 2 * self.n
        self.step_work = (loop_steps(self.binding) + self.n**2) * self.n
        second = "gradient matrix" if function.has_own_matrix("gradient") else "hvp"
        tasks = [partial(function.code, task) for task in ("value and gradient", second)]
        self.library, *_ = library.side_by_side([partial(library.load, method, find_toolchain(), "smooth"), *tasks])
        kernels: list[Any] = [function.kernel(task) for task in ("value and gradient", second)]
        gradient, matrix = (
            CBoundKernel(address_of(each.function), each.sizes.ctypes.data, each.constants.ctypes.data)
            for each in kernels
        )
        self.job = CSmoothJob(
            gradient=gradient,
            second=matrix,
            gives_products=second == "hvp",
            kernel_work=max(each.work_size for each in kernels),
            budget=_BUDGETS[method],
            accuracy=run_accuracy(find_method(method), objective),
        )
        problem = self.job.problem
        problem.n, problem.lower, problem.upper = self.n, self.binding.lower.ctypes.data, self.binding.upper.ctypes.data
        self.address = ctypes.addressof(self.job)

    def memory(self, threads: int) -> Memory:
        return Memory(self.library.memory_size(self.address, threads))

    def is_twice_differentiable(self, record: Vector) -> bool:
        """All around the point at which a run has ended, inside the bounds. C has no intervals to tell."""
        f, (x, step) = self._objective, record[RunRecord.X :].reshape(2, self.n)
        reach = np.maximum(ACCURACY * np.abs(x), 2 * np.abs(step)) + no_scale(x)
        return not f.kink_between(np.maximum(x - reach, f.lower), np.minimum(x + reach, f.upper))


def is_light(objective: CompiledFunctions) -> bool:
    n = objective.binding.size
    return 0 < n <= _MOST_VARIABLES and loop_steps(objective.binding) * n <= _LIGHT and objective.large_data is None

"""A sum of squares, made ready for the `lm` that is written in C."""

import ctypes
from collections.abc import Iterator
from typing import Any

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.base.halting import flag_address, heed
from fodsl.compiler.backends.c.library import CCode, CKernel
from fodsl.compiler.backends.c.threads import thread_count
from fodsl.compiler.backends.engine import ScalarFunction
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array
from fodsl.language.model.binding import Binding
from fodsl.language.model.squares import Residuals
from fodsl.run.native.blocks import FIRST, STEPS, ResidualGroup
from fodsl.run.native.code import SquaresCode, squares_code
from fodsl.run.native.library import CKernelEntry, CPart, CSquaresJob, Memory, RunRecord, address_of
from fodsl.solvers.methods.least_squares.dense import ReducedSquares
from fodsl.solvers.methods.least_squares.linearization import DENSE_COLUMNS, SPARSE_DENSITY

LOSSES = ("linear", "huber", "soft_l1", "cauchy")  # as fo_loss numbers them
_CHECKED_COLUMNS = 100  # with more, the Hessian's kernel is seldom worth its compilation
_LITTLE_WORK = 3e6  # m·n²: a dense step of this size takes less time than Python adds to any step
_MOST_COLUMNS, _TALL = 200, 100  # LAPACK factors more columns faster, unless there are this many rows for each
_BLOCK_ENTRIES = 3072  # a block stays in the nearest cache
_PYTHON_BLOCKS = 32  # at a time, where Python loops over them
_SHARE_ENTRIES, _MOST_SHARES = 60_000, 32
_HESSIAN_WORK = 30_000_000  # doubles


class SquaresJob:
    """Safe to use from several threads: each run has memory of its own."""

    method, kinds = "lm", ("residuals", "jacobian", "second_derivative")

    def __init__(self, code: SquaresCode, binding: Binding, offset: float) -> None:
        self.library, self.binding, self.n = code.library, binding, binding.size
        self._code = code
        self.constants: list[Array] = []  # those of the kernels, end to end
        self._bound: list[CKernel] = []
        self._sizes: list[Any] = []  # the structs point to these
        self._most_work = 0
        self._entries: list[CKernelEntry] = []
        self._parts = (CPart * len(code.parts))(*(self._add_part(code, k) for k in range(len(code.parts))))
        self.rows = sum(part.rows for part in self._parts)
        self.record_size = RunRecord.X + self.n * (self.n + 2)
        self.step_work = (self.rows + 100 * self.n) * (self.n + 1)
        self.job = CSquaresJob(
            block_rows=max(part.block_rows for part in self._parts),
            block_work=self._most_work,
            lacks_products=code.lacks_products,
        )
        self.can_check = False
        if code.hessian and (hessian := code.hessian.bind(binding.constants)).work_size <= _HESSIAN_WORK:
            self._add_kernel(code.hessian, hessian, first_slot=-1, width=1)
            self.can_check, self.job.hessian_work = True, hessian.work_size
            if code.sides:
                self._add_kernel(code.sides, sides := code.sides.bind(binding.constants), first_slot=-1, width=1)
                self.job.has_sides, self.job.hessian_work = True, max(hessian.work_size, sides.work_size)
        self._table = (CKernelEntry * len(self._entries))(*self._entries)
        self.pointers = np.concatenate([kernel.constants for kernel in self._bound])
        self.job.kernels, self.job.constants = ctypes.addressof(self._table), self.pointers.ctypes.data
        problem = self.job.problem
        problem.n, problem.offset, problem.kinks = self.n, offset, code.kinks
        problem.lower, problem.upper = binding.lower.ctypes.data, binding.upper.ctypes.data
        problem.parts, problem.part_count = ctypes.addressof(self._parts), len(self._parts)
        pairs = min(self.rows * (self.n + 1) // _SHARE_ENTRIES, _MOST_SHARES) // 2
        problem.shares = max(2 * pairs, 1)
        self.address = ctypes.addressof(self.job)

    def _add_part(self, code: SquaresCode, k: int) -> CPart:
        part, constants = code.parts[k], self.binding.constants
        height, width = max(constants.size(part.height), 0), max(constants.size(part.width), 0)
        steps = max(min(_block_steps(part, constants, self.n, width), height), 1)
        for each in code.kernels[2 * k : 2 * k + 2]:
            sizes = list(each.sizes)
            full, last = (each.bind(_at_block(constants, count)) for count in (steps, height % steps or steps))
            self._add_kernel(
                each, full, last, first_slot=sizes.index(FIRST) if FIRST in sizes else -1, width=width or 1
            )
        loss, scale = (part.fit.loss, constants.node(part.fit.scale)) if part.fit else ("linear", 1.0)
        return CPart(height * width, max(steps * width, 1), LOSSES.index(loss), scale)

    def _add_kernel(self, code: CCode, *kernels: CKernel, first_slot: int, width: int) -> None:
        first, sizes = kernels[0], np.concatenate([each.sizes for each in kernels])
        entry = address_of(first.function), sizes.ctypes.data, len(first.sizes), first_slot, width, len(self.constants)
        self._entries.append(CKernelEntry(*entry))
        self.constants += code.constants
        self._bound.append(first)
        self._sizes.append(sizes)
        self._most_work = max(self._most_work, *(each.work_size for each in kernels))

    def memory(self, threads: int) -> Memory:
        return Memory(self.library.memory_size(self.address, threads))

    def reduced(self, x: Vector) -> ReducedSquares | None:
        """In one pass, without the whole Jacobian. None where that is not finite."""
        threads, record, point = thread_count(), np.empty(self.record_size), np.ascontiguousarray(x, float)
        memory = self.memory(threads)
        self.library.start(self.address, memory.address, point.ctypes.data, threads, flag_address())
        heed()
        return self.recorded(record) if self.library.reduce(memory.address, record.ctypes.data) else None

    def recorded(self, record: Vector) -> ReducedSquares:
        rows = record[RunRecord.X :].reshape(self.n + 2, self.n)
        return ReducedSquares(2 * float(record[RunRecord.COST]), rows[2:].T * rows[1])

    def jacobian_blocks(self, x: Vector, part_count: int) -> Iterator[Matrix]:
        """The rows of the first parts, in order."""
        constants = self.binding.constants
        for part, code in zip(self._code.parts[:part_count], self._code.kernels[::2]):
            height, width = constants.size(part.height), constants.size(part.width)
            steps = _PYTHON_BLOCKS * _block_steps(part, constants, self.n, width)
            for first in range(0, height, steps):
                kernel = code.bind(_at_block(constants, min(steps, height - first), first))
                yield kernel(x).reshape(self.n + 1, -1)[:-1].T

    def first_block_is_dense(self) -> bool:
        return bool(np.mean(self._bound[0](self.binding.x0 + 0.1) != 0) > SPARSE_DENSITY)


def squares_job(objective: ScalarFunction, residuals: Residuals) -> SquaresJob | None:
    """None where the Python method does better: for many variables, or a large sparse Jacobian."""
    binding, n = objective.binding, objective.binding.size
    if not 0 < n <= _MOST_COLUMNS:
        return None
    is_small = n <= DENSE_COLUMNS or max(_count(binding, residuals), n) * n * n <= _LITTLE_WORK
    if not is_small and _count(binding, residuals) < _TALL * n:
        return None
    code = squares_code(objective, residuals.arrays, checked=n <= _CHECKED_COLUMNS)
    if code is None or not (is_small or code.parts[0].windowed):
        return None
    job = SquaresJob(code, binding, residuals.offset)
    return job if is_small or job.first_block_is_dense() else None


def _count(binding: Binding, residuals: Residuals) -> int:
    return sum(int(np.prod(binding.constants.shape(array))) for array in residuals.arrays)


def _block_steps(part: ResidualGroup, constants: Evaluator, n: int, width: int) -> int:
    rows = max(_BLOCK_ENTRIES // (n + 1) // 64, 2) * 64
    return max(max(rows, 4 * constants.size(part.repeated)) // max(width, 1), 1)


def _at_block(constants: Evaluator, steps: int, first: int = 0) -> Evaluator:
    evaluator = Evaluator(constants.same, constants)
    evaluator.sizes = {**constants.sizes, FIRST: first, STEPS: steps}
    return evaluator

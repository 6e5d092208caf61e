"""Linear least squares with a large sparse matrix."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from fodsl.base.arrays import Mask, SparseMatrix, Vector
from fodsl.solvers.linalg import Operator
from fodsl.solvers.linalg.krylov import Descent, conjugate_gradients
from fodsl.solvers.methods.least_squares.normal import (
    REGULAR,
    NormalEquations,
    SparsePlan,
    UnitColumns,
    least_singular_value,
)

SINGULAR = 1e-12  # a least singular value with which even the augmented system has few digits left
ITERATIONS = 100  # of conjugate gradients, before a factor takes over
LAST_ITERATIONS = 2000  # where there is none; fewer than they need still give a step that descends
FULL_ACCURACY = 1e-10
REUSE_ITERATIONS, REUSE_ACCURACY = 5, 1e-3  # with an earlier factor: a Gauss-Newton step seldom gains more digits
AUGMENTED_WORK = 2e7  # of the normal equations' factor. SuperLU takes a hundred times as long on the augmented system.

Solver = Callable[[Vector | None, Vector], Vector]  # (b, g) ↦ (AᵀA + ridge)⁻¹ (Aᵀb + g)


class SparseSteps:
    """The steps of `DenseSteps` for a sparse J, in its `free` columns.

    It works with the matrix A in which those have length 1 and the others are 0, so that the pattern stays the same.
    """

    def __init__(self, plan: SparsePlan, J: SparseMatrix, b: Vector, free: Mask, norms: Vector, scale: Vector) -> None:
        self._plan, self._b, self._free = plan, b, free
        self._A = UnitColumns(J, self._spread(1 / norms[free]))
        self._scale = self._spread(scale[free] / norms[free])
        self._factored: tuple[float, Solver] | None = None

    @cached_property
    def newton(self) -> Vector:
        return self.damped(0.0)

    def damped(self, damping: float) -> Vector:
        return -(self._solve(damping, self._b, np.zeros_like(self._A.units)) * self._A.units)[self._free]

    def solve(self, damping: float, g: Vector) -> Vector:
        return (self._solve(damping, None, self._spread(g) * self._A.units) * self._A.units)[self._free]

    def _spread(self, part: Vector) -> Vector:
        whole = np.zeros(len(self._free))
        whole[self._free] = part
        return whole

    def _solve(self, damping: float, b: Vector | None, g: Vector) -> Vector:
        plan, ridge = self._plan, np.where(self._free, damping * self._scale**2, 1.0)
        if self._factored is not None and self._factored[0] == damping:
            return self._factored[1](b, g)
        if plan.iterates:
            has_factor = plan.cholesky or plan.has_dense_rows
            most = ITERATIONS if has_factor else LAST_ITERATIONS
            end = self._iterate(ridge, b, g, lambda v: v / (1 + ridge), FULL_ACCURACY, most)
            if end.converged or not has_factor:
                return end.solution
            plan.iterates = False
        if damping == 0 and (earlier := plan.earlier(self._A)) and earlier.factor:
            end = self._iterate(ridge, b, g, earlier.factor.solve, REUSE_ACCURACY, REUSE_ITERATIONS)
            if end.converged:
                return end.solution
        self._factored = None  # frees its memory first
        self._factored = damping, _direct_solver(plan, self._A, ridge, is_damped=damping > 0)
        return self._factored[1](b, g)

    def _iterate(self, ridge: Vector, b: Vector | None, g: Vector, near: Operator, rtol: float, most: int) -> Descent:
        A = self._A
        return conjugate_gradients(
            lambda v: _right_side(A, A.times(v), ridge * v), _right_side(A, b, g), rtol, most, precondition=near
        )


def _right_side(A: UnitColumns, b: Vector | None, g: Vector) -> Vector:
    return g if b is None else A.transposed_times(b) + g


def _direct_solver(plan: SparsePlan, A: UnitColumns, ridge: Vector, *, is_damped: bool) -> Solver:
    """By the normal equations where they have the digits, else by the augmented system where that is affordable."""
    normal = plan.equations(A) if plan.cholesky else None
    plain = _normal_solver(normal, ridge if is_damped else None) if normal else _augmented_solver(A, ridge + plan.shift)
    plan.shift = normal.shift if normal else plan.shift
    if ridge.min(initial=1.0) > REGULAR**2:
        return plain
    if plan.work <= AUGMENTED_WORK or plan.has_dense_rows:
        if normal and not is_damped:
            sigma = normal.least_singular_value
        else:
            sigma = least_singular_value(A, ridge, partial(plain, None))
        if sigma > REGULAR:
            return plain
        if sigma > SINGULAR:
            with suppress(RuntimeError):  # a pivot of exactly 0
                exact = _augmented_solver(A, ridge)
                if least_singular_value(A, ridge, partial(exact, None)) > SINGULAR:
                    return exact
    shift = plan.shift

    def filtered(b: Vector | None, g: Vector) -> Vector:
        # The shift has magnified the rounding along the null space. This takes it out, or the point would drift.
        s = plain(b, g)
        return s - shift * plain(None, s)

    return filtered


def _normal_solver(normal: NormalEquations, ridge: Vector | None) -> Solver:
    A, factor = normal.A, normal.factor if ridge is None else normal.damped(ridge)
    return lambda b, g: factor.solve(_right_side(A, b, g)) if factor else np.full_like(g, np.nan)


def _augmented_solver(columns: UnitColumns, ridge: Vector) -> Solver:
    """By [αI A; Aᵀ −ridge/α], which does not square the condition number."""
    from scipy.sparse.linalg import splu

    A, m, alpha = columns.J @ sparse.diags_array(columns.units), columns.J.shape[0], 1e-4
    system = sparse.block_array([[alpha * sparse.eye_array(m), A], [A.T, sparse.diags_array(-ridge / alpha)]])
    factor = splu(system.tocsc())
    return lambda b, g: factor.solve(np.concatenate([np.zeros(m) if b is None else b, -g / alpha]))[m:]

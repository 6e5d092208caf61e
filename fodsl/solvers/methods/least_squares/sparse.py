"""Linear least squares with a large sparse matrix."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from fodsl.base.arrays import Mask, SparseMatrix, Vector
from fodsl.solvers.linalg import norm, pseudo_random, supernodes
from fodsl.solvers.linalg.cholesky import Cholesky, CholeskyFactor, Factoriser

SHIFT = 1e-13  # keeps a singular AᵀA, whose diagonal is 1, factorable
WELL_CONDITIONED, SINGULAR = 3e-6, 1e-12  # limits on the smallest singular value
NORMAL_FILL = 200  # products for each entry of A that forming AᵀA may take
ALWAYS_FACTOR = 1000  # with up to this many columns even a full factor is cheap
ITERATIONS = 100  # of conjugate gradients, before a factor takes over
LAST_ITERATIONS = 2000  # where there is none; fewer than they need still give a step that descends
ITERATED_WORK = 10_000  # operations of a factor for each entry of A, which take as long as those iterations
AUGMENTED_WORK = 2e7  # of the normal equations' factor. SuperLU takes a hundred times as long on the augmented system.

Solver = Callable[[Vector, Vector], Vector]  # (b, g) ↦ (AᵀA + shift)⁻¹ (Aᵀb + g)


class SparsePlan:
    """How to solve with matrices of one pattern. The steps of a run share it, and so the ordering."""

    def __init__(self, A: SparseMatrix) -> None:
        self._pattern = A.indptr, A.indices
        self.has_dense_rows = has_dense_rows(A)
        found = None if self.has_dense_rows else supernodes.of_gram(A)
        self.cholesky, self.work = found and Cholesky(found), found.work if found else np.inf
        # Matrices that fill in when factored are mostly well-conditioned, and the reverse.
        self.iterates = A.shape[1] > ALWAYS_FACTOR and self.work > ITERATED_WORK * A.nnz
        self.shift = SHIFT

    def fits(self, A: SparseMatrix) -> bool:
        return all(map(np.array_equal, self._pattern, (A.indptr, A.indices)))


class _UnitColumns:
    """The matrix A = J·diag(units). Solvers hold this and not their `SparseSteps`, which a cycle would keep alive."""

    def __init__(self, J: SparseMatrix, units: Vector) -> None:
        self.J, self._transposed, self.units, self.no_rows = J, J.T, units, np.zeros(J.shape[0])

    def times(self, v: Vector) -> Vector:
        return self.J @ (self.units * v)

    def right_side(self, b: Vector, g: Vector) -> Vector:
        """Aᵀb + g."""
        return g if b is self.no_rows else self.units * (self._transposed @ b) + g


class SparseSteps:
    """The steps of `DenseSteps` for a sparse J, in its `free` columns.

    It works with the matrix A in which those have length 1 and the others are 0, so that the pattern stays the same.
    """

    def __init__(self, plan: SparsePlan, J: SparseMatrix, b: Vector, free: Mask, norms: Vector, scale: Vector) -> None:
        self._plan, self._b, self._free = plan, b, free
        self._A = _UnitColumns(J, self._spread(1 / norms[free]))
        self._scale = self._spread(scale[free] / norms[free])
        self._factored: tuple[float, Solver] | None = None

    @cached_property
    def newton(self) -> Vector:
        return self.damped(0.0)

    def damped(self, damping: float) -> Vector:
        return -self._solve(damping, self._b, np.zeros_like(self._A.units))

    def solve(self, damping: float, g: Vector) -> Vector:
        return self._solve(damping, self._A.no_rows, self._spread(g) * self._A.units)

    def _spread(self, part: Vector) -> Vector:
        whole = np.zeros(len(self._free))
        whole[self._free] = part
        return whole

    def _solve(self, damping: float, b: Vector, g: Vector) -> Vector:
        plan, ridge = self._plan, np.where(self._free, damping * self._scale**2, 1.0)
        if plan.iterates:
            has_factor = plan.cholesky or plan.has_dense_rows
            solution, failed = self._iterate(ridge, b, g, ITERATIONS if has_factor else LAST_ITERATIONS)
            if not (failed and has_factor):
                return (solution * self._A.units)[self._free]
            plan.iterates = False
        if self._factored is None or self._factored[0] != damping:
            self._factored = None  # frees its memory first
            self._factored = damping, self._direct_solver(ridge)
        return (self._factored[1](b, g) * self._A.units)[self._free]

    def _iterate(self, ridge: Vector, b: Vector, g: Vector, most: int) -> tuple[Vector, int]:
        A = self._A
        normal = LinearOperator((len(g), len(g)), lambda v: A.right_side(A.times(v), ridge * v), dtype=float)
        return cg(normal, A.right_side(b, g), rtol=1e-10, maxiter=most, M=sparse.diags_array(1 / (1 + ridge)))

    def _direct_solver(self, ridge: Vector) -> Solver:
        plan = self._plan
        plain = self._normal_solver(ridge) if plan.cholesky else self._augmented_solver(ridge + plan.shift)
        if ridge.min(initial=1.0) > WELL_CONDITIONED**2:
            return plain
        if plan.work <= AUGMENTED_WORK or plan.has_dense_rows:
            sigma = self._smallest_singular_value(ridge, plain)
            if sigma > WELL_CONDITIONED:
                return plain
            if sigma > SINGULAR:
                with suppress(RuntimeError):  # a pivot of exactly 0
                    exact = self._augmented_solver(ridge)
                    if self._smallest_singular_value(ridge, exact) > SINGULAR:
                        return exact
        shift, no_rows = plan.shift, self._A.no_rows

        def filtered(b: Vector, g: Vector) -> Vector:
            # The shift has magnified the rounding along the null space. This takes it out, or the point would drift.
            s = plain(b, g)
            return s - shift * plain(no_rows, s)

        return filtered

    def _smallest_singular_value(self, ridge: Vector, solver: Solver) -> float:
        """An estimate from above, by inverse iteration."""
        v = pseudo_random(len(ridge), 0)
        for _ in range(3):
            v = solver(self._A.no_rows, v)
            v /= norm(v)
        return float(np.hypot(norm(self._A.times(v)), norm(np.sqrt(ridge) * v)))

    @cached_property
    def _gram(self) -> Factoriser:
        assert self._plan.cholesky
        return self._plan.cholesky.of_gram(self._A.J, self._A.units)

    def _normal_solver(self, ridge: Vector) -> Solver:
        factor, self._plan.shift = factor_shifted(self._gram, ridge, self._plan.shift)
        A = self._A
        return lambda b, g: factor.solve(A.right_side(b, g)) if factor else np.full_like(g, np.nan)

    def _augmented_solver(self, shift: Vector) -> Solver:
        """By [αI A; Aᵀ −shift/α], which does not square the condition number."""
        A, m, alpha = self._A.J @ sparse.diags_array(self._A.units), len(self._b), 1e-4
        system = sparse.block_array([[alpha * sparse.eye_array(m), A], [A.T, sparse.diags_array(-shift / alpha)]])
        factor = splu(system.tocsc())
        return lambda b, g: factor.solve(np.concatenate([b, -g / alpha]))[m:]


def factor_shifted(gram: Factoriser, ridge: Vector | float, shift: float) -> tuple[CholeskyFactor | None, float]:
    """Of a semidefinite matrix with a diagonal of 1. The shift grows until it outweighs the rounding."""
    while (factor := gram(ridge + shift)) is None and shift < 1:
        shift *= 10
    return factor, shift if factor else SHIFT


def has_dense_rows(A: SparseMatrix) -> bool:
    """Whether AᵀA is out of reach."""
    products = np.sum(np.diff(A.indptr).astype(float) ** 2)
    return bool(products > NORMAL_FILL * A.nnz and A.shape[1] > ALWAYS_FACTOR)

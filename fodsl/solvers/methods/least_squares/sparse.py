"""Linear least squares with a large sparse matrix."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, cg, splu

from fodsl.base.arrays import Vector
from fodsl.solvers.linalg.symmetric import factor_symmetric

SHIFT = 1e-13  # keeps a singular AᵀA, whose diagonal is 1, factorable
WELL_CONDITIONED, SINGULAR = 3e-6, 1e-12  # limits on the smallest singular value
NORMAL_FILL = 200  # products for each entry of A that forming AᵀA may take
ALWAYS_FACTOR = 1000  # with up to this many columns even a full factor is cheap
ITERATIONS = 100

Solver = Callable[[Vector, Vector], Vector]  # (b, g) ↦ (AᵀA + shift)⁻¹ (Aᵀb + g)


class SparseSteps:
    """The steps of `DenseSteps` for a sparse A.

    Matrices that fill in when factored are mostly well-conditioned, and the reverse, so iteration is tried first.
    """

    def __init__(self, A: sparse.csr_array, b: Vector, norms: Vector, scale: Vector) -> None:
        self._A = (A @ sparse.diags_array(1 / norms)).tocsr()
        self._b, self._norms, self._scale = b, norms, scale
        self._iterative = len(norms) > ALWAYS_FACTOR
        self._factored: tuple[float, Solver] | None = None
        self.newton = self.damped(0.0)

    def damped(self, damping: float) -> Vector:
        return -self._solve(damping, self._b, np.zeros_like(self._norms))

    def solve(self, damping: float, g: Vector) -> Vector:
        return self._solve(damping, np.zeros_like(self._b), g / self._norms)

    def _solve(self, damping: float, b: Vector, g: Vector) -> Vector:
        ridge = np.sqrt(damping) * self._scale / self._norms
        if self._iterative:
            solution = _iterate(self._A, ridge, b, g)
            if solution is not None:
                return solution / self._norms
            self._iterative = False
        if self._factored is None or self._factored[0] != damping:
            self._factored = damping, _direct_solver(self._A, ridge)
        return self._factored[1](b, g) / self._norms


def _iterate(A: sparse.csr_array, ridge: Vector, b: Vector, g: Vector) -> Vector | None:
    """The solution by conjugate gradients, or None if they are slow."""
    diagonal, At = 1 + ridge**2, A.T
    normal = LinearOperator((len(g), len(g)), lambda v: At @ (A @ v) + ridge**2 * v, dtype=float)
    solution, failed = cg(normal, At @ b + g, rtol=1e-10, maxiter=ITERATIONS, M=sparse.diags_array(1 / diagonal))
    return None if failed else solution


def _direct_solver(A: sparse.csr_array, ridge: Vector) -> Solver:
    plain = (_augmented_solver if has_dense_rows(A) else _normal_solver)(A, ridge**2 + SHIFT)
    sigma = _smallest_singular_value(A, ridge, plain)
    if sigma > WELL_CONDITIONED:
        return plain
    if sigma > SINGULAR:
        with suppress(RuntimeError):  # a pivot of exactly 0
            exact = _augmented_solver(A, ridge**2)
            if _smallest_singular_value(A, ridge, exact) > SINGULAR:
                return exact

    def filtered(b: Vector, g: Vector) -> Vector:
        # The shift has magnified the rounding along the null space. This takes it out, or the point would drift.
        s = plain(b, g)
        return s - SHIFT * plain(np.zeros_like(b), s)

    return filtered


def _smallest_singular_value(A: sparse.csr_array, ridge: Vector, solver: Solver) -> float:
    """An estimate from above, by inverse iteration."""
    v = np.random.default_rng(0).standard_normal(A.shape[1])
    for _ in range(3):
        v = solver(np.zeros(A.shape[0]), v)
        v /= norm(v)
    return float(np.hypot(norm(A @ v), norm(ridge * v)))


def has_dense_rows(A: sparse.csr_array) -> bool:
    """Whether AᵀA is out of reach."""
    products = np.sum(np.diff(A.indptr).astype(float) ** 2)
    return bool(products > NORMAL_FILL * A.nnz and A.shape[1] > ALWAYS_FACTOR)


def factor_gram(gram: sparse.csr_array, shift: Vector) -> SuperLU:
    """Of a semidefinite matrix, which the shift of its diagonal makes definite."""
    if (factor := factor_symmetric(gram + sparse.diags_array(shift), "MMD_AT_PLUS_A")) is None:
        raise RuntimeError("the shifted normal equations are singular")
    return factor


def _normal_solver(A: sparse.csr_array, shift: Vector) -> Solver:
    factor = factor_gram(A.T @ A, shift)
    return lambda b, g: factor.solve(A.T @ b + g)


def _augmented_solver(A: sparse.csr_array, shift: Vector) -> Solver:
    """By [αI A; Aᵀ −shift/α], which does not square the condition number."""
    m, alpha = A.shape[0], 1e-4
    system = sparse.block_array([[alpha * sparse.eye_array(m), A], [A.T, sparse.diags_array(-shift / alpha)]])
    factor = splu(system.tocsc())
    return lambda b, g: factor.solve(np.concatenate([b, -g / alpha]))[m:]

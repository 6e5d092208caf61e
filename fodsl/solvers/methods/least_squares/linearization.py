"""The linear model of the residuals at a point. Nothing else in the methods sees the Jacobian."""

from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from fodsl.base.arrays import DenseOrSparse, Mask, Matrix, Vector
from fodsl.solvers.methods.least_squares.dense import DenseSteps, triangular_factor
from fodsl.solvers.methods.least_squares.losses import cost, is_robust, loss_weights
from fodsl.solvers.objective import Squares

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from fodsl.solvers.methods.least_squares.normal import NormalEquations, SparsePlan

DENSE_COLUMNS = 40
DENSE_WORK = 3e7  # m·n²: a dense factorisation of this size is over before SciPy is imported
SPARSE_DENSITY = 0.2
KEPT_ZEROS = 0.5  # the share of the entries that may be 0, for the sake of a pattern that stays the same


class Steps(Protocol):
    @property
    def newton(self) -> Vector: ...

    def damped(self, damping: float) -> Vector: ...

    def solve(self, damping: float, g: Vector) -> Vector: ...


class HasJacobian(Protocol):
    @property
    def count(self) -> int: ...

    def jacobian(self, x: Vector) -> Matrix: ...

    def sparse_jacobian(self, x: Vector) -> "csr_array | None": ...


def jacobian(squares: HasJacobian, x: Vector) -> "Matrix | csr_array":
    """The Jacobian in the form that is cheaper to factor."""
    if (J := _stored_sparsely(squares, x)) is None:
        return squares.jacobian(x)
    return J if _is_sparse(J) else J.toarray()


def _stored_sparsely(squares: HasJacobian, x: Vector) -> "csr_array | None":
    m, n = squares.count, len(x)
    J = squares.sparse_jacobian(x) if n > DENSE_COLUMNS and m * n * min(m, n) > DENSE_WORK else None
    if J is not None and np.count_nonzero(J.data) < (1 - KEPT_ZEROS) * J.nnz:
        J.eliminate_zeros()
    return J


def _is_sparse(J: "csr_array") -> bool:
    return bool(J.nnz <= SPARSE_DENSITY * J.shape[0] * J.shape[1])


def scale_rows(J: DenseOrSparse, weights: Vector) -> DenseOrSparse:
    if isinstance(J, np.ndarray):
        return J * weights[:, None]
    return type(J)((J.data * weights.repeat(np.diff(J.indptr)), J.indices, J.indptr), shape=J.shape)


def column_norms(A: DenseOrSparse) -> Vector:
    if isinstance(A, np.ndarray):
        return np.hypot.reduce(A, axis=0, initial=0.0)
    return np.sqrt(np.ones(A.shape[0]) @ type(A)((A.data**2, A.indices, A.indptr), shape=A.shape))


def finite_part(J: DenseOrSparse) -> DenseOrSparse:
    """J with zeros for the entries that are not finite."""
    if isinstance(J, np.ndarray):
        return np.where(np.isfinite(J), J, 0.0)
    return type(J)((finite_part(J.data), J.indices, J.indptr), shape=J.shape)


class Linearization:
    """The model ½‖As + b‖² of the objective at x + s, up to a constant. For a dense J, [A b] is triangular.

    Under a robust loss each row is weighted by the loss's curvature, but by at least `caution` times the weight
    that reweighted least squares would give it: 1 is safe and slow, and 0 is Newton's method.
    """

    norms: Vector  # of the columns
    gradient: Vector

    def __init__(
        self,
        squares: Squares,
        x: Vector,
        r: Vector,
        caution: float = 1.0,
        earlier: "Linearization | None" = None,
        J: "DenseOrSparse | None" = None,
    ) -> None:
        """An `earlier` one may lend its plan."""
        self.known_plan: SparsePlan | None = earlier.known_plan if earlier else None
        self.x, self.cost, self._squares = x, cost(squares, r), squares
        J = jacobian(squares, x) if J is None else J
        self._weights: Vector | float = 1.0
        if is_robust(squares):
            slope, curvature = loss_weights(squares, r)
            self._weights = np.sqrt(np.maximum(curvature, caution * slope))
            J, r = scale_rows(J, self._weights), r * slope / self._weights
        self._reduce(J, r)
        self.singular = np.zeros(len(x), dtype=bool)  # the variables with a derivative that is not finite
        if not np.isfinite(self.norms).all():
            self.singular = ~np.isfinite(column_norms(J))
            gradient = r @ J
            self._reduce(finite_part(J), r)
            self.gradient = np.where(self.singular, gradient, self.gradient)

    @staticmethod
    def if_sparse(squares: Squares, x: Vector, earlier: "Linearization | None") -> "Linearization | None":
        """It never makes a dense Jacobian."""
        if earlier and earlier.is_sparse and np.array_equal(earlier.x, x):
            return earlier
        J = _stored_sparsely(squares, x)
        if J is None or not _is_sparse(J):
            return None
        return Linearization(squares, x, squares.residuals(x), earlier=earlier, J=J)

    def _reduce(self, J: DenseOrSparse, r: Vector) -> None:
        self._J = self.A = J
        self.b = r
        if isinstance(J, np.ndarray):
            R = triangular_factor(J, r)
            self.A, self.b = R[:, :-1], R[:, -1]
        self.norms = column_norms(self.A)
        self.gradient = self.b @ self.A

    @property
    def is_sparse(self) -> bool:
        """Then each damping takes a factorisation of its own."""
        return not isinstance(self.A, np.ndarray)

    def slope(self, s: Vector) -> float:
        """The objective's derivative along s."""
        return np.float64(self.b @ (self.A @ s))

    def decrease(self, s: Vector) -> float:
        """How far the model falls over the step s."""
        change = self.A @ s
        return -np.float64(change @ (self.b + change / 2))  # a division by it must not raise

    @cached_property
    def term_sizes(self) -> Vector:
        """For each variable, the value at which it would match all the terms of the residuals that it is in."""
        size, norms = abs(self.A), np.where(self.norms > 0, self.norms, np.inf)
        return size @ np.abs(self.x) @ size / norms / norms

    def bend(self, v: Vector) -> Vector:
        """Jᵀ times the residuals' second derivative along v."""
        return (self._weights * self._squares.second_derivative(self.x, v)) @ self._J

    def steps(self, free: Mask, scale: Vector) -> Steps:
        """The model's minimisers over the variables in the mask `free`."""
        if isinstance(self.A, np.ndarray):
            return DenseSteps(self.A[:, free], self.b, self.norms[free], scale[free])
        from fodsl.solvers.methods.least_squares.sparse import SparseSteps

        return SparseSteps(self.plan, self.A, self.b, free, self.norms, scale)

    @cached_property
    def plan(self) -> "SparsePlan":
        """Of a sparse model."""
        from fodsl.solvers.methods.least_squares.normal import SparsePlan

        if self.known_plan is None or not self.known_plan.fits(self.A):
            self.known_plan = SparsePlan(self.A)
        return self.known_plan

    def normal_equations(self, *, own: bool = False) -> "NormalEquations | None":
        """A sparse model's `own`, or else regular ones that are nearly the same. None where no factor pays."""
        from fodsl.solvers.methods.least_squares.normal import UnitColumns

        plan, A = self.plan, UnitColumns.of(self.A, self.norms)
        if plan.iterates or not plan.cholesky:
            return None
        found = (not own and plan.earlier(A)) or plan.equations(A)
        return found if found.factor else None

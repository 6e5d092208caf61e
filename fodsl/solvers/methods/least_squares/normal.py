"""The normal equations of a large sparse Jacobian: one ordering for all its factors, and what a factor shows."""

from functools import cached_property

import numpy as np

from fodsl.base.arrays import Floats, Mask, Matrix, SparseMatrix, Vector
from fodsl.solvers.linalg import Operator, norm, pseudo_random, supernodes
from fodsl.solvers.linalg.cholesky import Cholesky, CholeskyFactor, Factoriser

SHIFT = 1e-13  # keeps a singular AᵀA, whose diagonal is 1, factorable
REGULAR = 3e-6  # a least singular value whose square stands well clear of that shift
NULL = 1e-12  # |Av|/|v| for a v in the null space: the rounding of A's entries
UNMOVED = 1e-6  # of a row's entries: far more than such a v leaves of one that ignores it
NORMAL_FILL = 200  # products for each entry of A that forming AᵀA may take
ALWAYS_FACTOR = 1000  # with up to this many columns even a full factor is cheap
ITERATED_WORK = 10_000  # operations of a factor for each entry of A, which take as long as conjugate gradients
NEARLY_SAME = 1e-3  # a change in the entries of A, up to which an earlier factor is a good preconditioner
REFINEMENTS = 8  # each gains one or two digits on a null vector, and none on a singular value near the shift's root


class UnitColumns:
    """The matrix A = J·diag(units), whose columns have length 1 or 0. It keeps J's pattern."""

    def __init__(self, J: SparseMatrix, units: Vector) -> None:
        self.J, self._transposed, self.units = J, J.T, units
        self.is_out = units == 0

    @staticmethod
    def of(J: SparseMatrix, norms: Vector) -> "UnitColumns":
        return UnitColumns(J, 1 / np.where(norms > 0, norms, np.inf))

    def times(self, v: Vector) -> Vector:
        return self.J @ (self.units * v)

    def transposed_times(self, b: Vector) -> Vector:
        return self.units * (self._transposed @ b)

    def faint_rows(self, v: Vector) -> Mask:
        """For a v in the null space: the rows that change along it all the same, as they are tiny beside the others."""
        return np.abs(self.times(v)) > UNMOVED * np.abs(v).max() * (abs(self.J) @ self.units)

    def is_near(self, other: "UnitColumns") -> bool:
        """For matrices of one pattern."""
        if not np.allclose(self.units, other.units, NEARLY_SAME, 0):
            return False
        change = 0.0 if self.J is other.J else np.abs(self.J.data - other.J.data) * self.units[self.J.indices]
        return bool(np.max(change, initial=0.0) <= NEARLY_SAME)


class SparsePlan:
    """How to solve with matrices of one pattern. The steps of a run share it, and so do its check and its errors."""

    def __init__(self, A: SparseMatrix) -> None:
        self._pattern = A.indptr, A.indices
        self.has_dense_rows = has_dense_rows(A)
        found = None if self.has_dense_rows else supernodes.of_gram(A)
        self.cholesky, self.work = found and Cholesky(found), found.work if found else np.inf
        # Matrices that fill in when factored are mostly well-conditioned, and the reverse.
        self.iterates = A.shape[1] > ALWAYS_FACTOR and self.work > ITERATED_WORK * A.nnz
        self.shift = SHIFT
        self._last: NormalEquations | None = None

    def fits(self, A: SparseMatrix) -> bool:
        return all(map(np.array_equal, self._pattern, (A.indptr, A.indices)))

    def equations(self, A: UnitColumns) -> "NormalEquations":
        """It must have a `cholesky`."""
        assert self.cholesky
        last = self._last
        if not (last and last.A.J is A.J and np.array_equal(last.A.units, A.units)):
            self._last = last = None  # frees its memory first
            self._last = last = NormalEquations(A, self.cholesky.of_gram(A.J, A.units), self.shift)
        return last

    def earlier(self, A: UnitColumns) -> "NormalEquations | None":
        """Regular equations that are already factored, and nearly those of A."""
        last = self._last
        return last if last and last.is_factored and last.A.is_near(A) and last.is_regular else None


class NormalEquations:
    """AᵀA, with 1 on the diagonal for the columns that are left out."""

    def __init__(self, A: UnitColumns, gram: Factoriser, shift: float) -> None:
        self.A, self._gram, self.shift = A, gram, shift

    def damped(self, ridge: Vector | float) -> CholeskyFactor | None:
        """The factor with this added to the diagonal. None if an entry is not finite."""
        factor, self.shift = factor_shifted(self._gram, np.where(self.A.is_out, 1.0, ridge), self.shift)
        return factor

    @cached_property
    def factor(self) -> CholeskyFactor | None:
        return self.damped(0.0)

    @property
    def is_factored(self) -> bool:
        return vars(self).get("factor") is not None

    @cached_property
    def least_singular_value(self) -> float:
        return least_singular_value(self.A, 1.0 * self.A.is_out, self.factor.solve) if self.factor else 0.0

    @property
    def is_regular(self) -> bool:
        return self.least_singular_value > REGULAR * (self.shift / SHIFT) ** 0.5

    @cached_property
    def nullity(self) -> int | None:
        """Among the columns that are not left out. Only singular equations take a second factor for it."""
        if self.is_regular:
            return 0
        if not (self.factor and (shifted := self.damped(100 * self.shift))):
            return None
        return int(np.count_nonzero(shifted.pivots() > 10 * self.factor.pivots()))  # such a pivot follows the shift

    def towards_null_space(self, V: Floats) -> Floats:
        """A step of inverse iteration, which leaves the null space as it is."""
        assert self.factor
        return self.shift * self.factor.solve(V)

    def null_space(self, count: int) -> Matrix | None:
        """So many orthonormal columns that A takes to 0. None if it only nearly does, as when A is ill conditioned."""
        assert self.factor
        A, V = self.A, np.array([pseudo_random(len(self.A.units), k) * ~self.A.is_out for k in range(count)]).T
        V = self.towards_null_space(V)
        for _ in range(REFINEMENTS):
            V = np.linalg.qr(V)[0]
            images = [A.times(v) for v in V.T]
            if max(map(norm, images)) <= NULL:
                return V
            V = V - self.factor.solve(np.array([A.transposed_times(each) for each in images]).T)
        return None


def least_singular_value(A: UnitColumns, ridge: Vector, inverse: Operator) -> float:
    """Of A with the root of the ridge below it: an estimate from above, by inverse iteration."""
    v = pseudo_random(len(ridge), 0)
    for _ in range(3):
        v = inverse(v)
        v /= norm(v)
    return float(np.hypot(norm(A.times(v)), norm(np.sqrt(ridge) * v)))


def factor_shifted(gram: Factoriser, ridge: Vector | float, shift: float) -> tuple[CholeskyFactor | None, float]:
    """Of a semidefinite matrix with a diagonal of 1. The shift grows until it outweighs the rounding."""
    while (factor := gram(ridge + shift)) is None and shift < 1:
        shift *= 10
    return factor, shift if factor else SHIFT


def has_dense_rows(A: SparseMatrix) -> bool:
    """Whether AᵀA is out of reach."""
    products = np.sum(np.diff(A.indptr).astype(float) ** 2)
    return bool(products > NORMAL_FILL * A.nnz and A.shape[1] > ALWAYS_FACTOR)

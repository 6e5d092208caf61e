"""Standard errors of a fit with too many variables for a dense matrix, from a sparse factorisation."""

import numpy as np
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from fodsl.base.arrays import Matrix, Vector
from fodsl.run.fitting.covariance import UNSEEN, Robust
from fodsl.solvers.linalg import supernodes
from fodsl.solvers.linalg.cholesky import Cholesky, CholeskyFactor
from fodsl.solvers.methods.least_squares.linearization import scale_rows
from fodsl.solvers.methods.least_squares.sparse import SHIFT, factor_shifted, has_dense_rows

# The errors should not take far longer than the fit did. These are counts of operations, a few seconds' worth.
FACTOR_WORK = 5e10
SOLVE_WORK = 1e9
BLOCK_ENTRIES = 1_000_000


class SparseCovariance:
    """A `Covariance` that is never formed. Past the limits above it gives no errors, and then only a likely rank."""

    def __init__(self, J: sparse.csr_array, robust: Robust | None) -> None:
        n = J.shape[1]
        self._meat = None if robust is None else scale_rows(J, robust.score)
        self.undetermined, self.errors = np.zeros(n, dtype=bool), np.full(n, np.nan)
        self._factor: CholeskyFactor | None = None
        found = None if has_dense_rows(J) else supernodes.of_gram(J)
        if found is None or found.work > FACTOR_WORK:
            self.rank = int(structural_rank(J != 0))
            return
        cholesky, self._entries = Cholesky(found), found.entries
        factor, shift = factor_shifted(gram := cholesky.of_gram(J, np.ones(n)), 0.0, SHIFT)
        shifted = gram(100 * shift)
        if not (factor and shifted):
            self.rank = int(structural_rank(J != 0))
            return
        # A pivot that stands for a zero eigenvalue follows the shift.
        self.rank = int(np.count_nonzero(shifted.pivots() < 10 * factor.pivots()))
        del gram, shifted
        if robust is not None and not (factor := cholesky.of_gram(J, np.ones(n), robust.curvature)(shift)):
            return
        self._factor = factor
        self._null = np.random.default_rng(0).standard_normal((n, 3))
        for _ in range(4):  # inverse iteration leaves random vectors of the null space
            self._null = shift * factor.solve(self._null)
        self.undetermined = norm(self._null, axis=1) > UNSEEN
        # With a null space, the inverse's huge entries would drown the others in rounding.
        if robust is None and self.rank == n and (variances := factor.inverse_diagonal()) is not None:
            self.errors = np.where(self.undetermined, np.nan, np.sqrt(variances))
        else:
            seen = np.flatnonzero(~self.undetermined)
            self.errors[seen] = self.propagate(sparse.eye_array(n, format="csr")[seen])

    def propagate(self, G: "Matrix | sparse.csr_array") -> Vector:
        count, n = G.shape
        errors = np.full(count, np.nan)
        if self._factor is None or count * (2 * self._entries + getattr(self._meat, "nnz", 0)) > SOLVE_WORK:
            return errors
        size = max(1, BLOCK_ENTRIES // (n if self._meat is None else max(self._meat.shape)))
        for first in range(0, count, size):
            block = G[first : first + size]
            block = block if isinstance(block, np.ndarray) else block.toarray()
            X = self._factor.solve(block.T)
            found = np.sqrt(np.sum(block.T * X, axis=0)) if self._meat is None else norm(self._meat @ X, axis=0)
            unseen = norm(block @ self._null, axis=1) > UNSEEN * norm(block, axis=1)
            errors[first : first + size] = np.where(unseen, np.nan, found)
        return errors

    def correlation(self) -> None:
        return None

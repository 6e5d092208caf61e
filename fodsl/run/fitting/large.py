"""Standard errors of a fit with too many variables for a dense matrix, from a sparse factorisation."""

import numpy as np
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee, structural_rank

from fodsl.base.arrays import Matrix, Vector
from fodsl.run.fitting.covariance import UNSEEN, Robust
from fodsl.solvers.methods.least_squares.linearization import scale_rows
from fodsl.solvers.methods.least_squares.sparse import SHIFT, factor_gram, has_dense_rows

# The errors should not take far longer than the fit did. These are counts of operations, a few seconds' worth.
FACTOR_WORK = 2e10
SOLVE_WORK = 1e9
BLOCK_ENTRIES = 1_000_000


class SparseCovariance:
    """A `Covariance` that is never formed. Past the limits above it gives no errors, and then only a likely rank."""

    def __init__(self, J: sparse.csr_array, robust: Robust | None) -> None:
        J, n = J.copy(), J.shape[1]
        J.eliminate_zeros()
        self._meat = None if robust is None else scale_rows(J, robust.score)
        self.undetermined, self.errors = np.zeros(n, dtype=bool), np.full(n, np.nan)
        self._factor = None
        if has_dense_rows(J) or _factor_work(gram := (J.T @ J).tocsr()) > FACTOR_WORK:
            self.rank = int(structural_rank(J))
            return
        shift = np.full(n, SHIFT)
        factor = factor_gram(gram, shift)
        # A pivot that stands for a zero eigenvalue follows the shift.
        shifted = factor_gram(gram, 100 * shift)
        self.rank = int(np.count_nonzero(shifted.U.diagonal() < 10 * factor.U.diagonal()))
        if robust is not None:
            factor = factor_gram(J.T @ scale_rows(J, robust.curvature), shift)
        if (factor.U.diagonal() <= 0).any():
            return
        self._factor = factor
        self._null = np.random.default_rng(0).standard_normal((n, 3))
        for _ in range(4):  # inverse iteration leaves random vectors of the null space
            self._null = SHIFT * factor.solve(self._null)
        self.undetermined = norm(self._null, axis=1) > UNSEEN
        self.errors = self.propagate(sparse.eye_array(n, format="csr"))

    def propagate(self, G: "Matrix | sparse.csr_array") -> Vector:
        count, n = G.shape
        errors = np.full(count, np.nan)
        if self._factor is None or count * (self._factor.nnz + getattr(self._meat, "nnz", 0)) > SOLVE_WORK:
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


def _factor_work(gram: sparse.csr_array) -> float:
    """A bound on the work of factoring, from a narrow ordering with the variables that many rows share put last."""
    local = np.diff(gram.indptr) < 10 * np.sqrt(gram.shape[0])
    if not local.any():
        return float(gram.shape[0]) ** 3
    gram = gram[local][:, local].tocsr()
    position = np.argsort(reverse_cuthill_mckee(gram, symmetric_mode=True))
    widths = position - np.minimum.reduceat(position[gram.indices], gram.indptr[:-1])
    shared = float(np.count_nonzero(~local))
    return float(np.sum((widths + shared) ** 2) + shared**3)

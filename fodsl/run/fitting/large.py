"""Standard errors of a fit with too many variables for a dense matrix, from a sparse factorisation."""

from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from fodsl.base.arrays import Matrix, Vector
from fodsl.run.fitting.covariance import UNSEEN, Robust
from fodsl.solvers.linalg.cholesky import CholeskyFactor
from fodsl.solvers.methods.least_squares.linearization import scale_rows
from fodsl.solvers.methods.least_squares.normal import NormalEquations, SparsePlan, UnitColumns

# The errors should not take far longer than the fit did. These are counts of operations, a few seconds' worth.
FACTOR_WORK = 5e10
SOLVE_WORK = 1e9
BLOCK_ENTRIES = 1_000_000


class SparseCovariance:
    """A `Covariance` that is never formed. Past the limits above it gives no errors, and then only a likely rank."""

    def __init__(self, J: sparse.csr_array, robust: Robust | None, plan: SparsePlan | None) -> None:
        """The `plan` is that of the run, which may have ordered this pattern."""
        n, plan = J.shape[1], plan if plan and plan.fits(J) else SparsePlan(J)
        self._J, self._robust, self._meat = J, robust, None if robust is None else scale_rows(J, robust.score)
        self.undetermined, self._null = np.zeros(n, dtype=bool), np.zeros((n, 0))
        normal = self._equations(plan) if plan.work <= FACTOR_WORK else None
        if normal is None or normal.nullity is None:
            from scipy.sparse.csgraph import structural_rank

            self.rank, self._factor = int(structural_rank(J != 0)), None
            return
        assert plan.cholesky
        self.rank, self._entries = n - normal.nullity, plan.cholesky.supernodes.entries
        self._factor = self._weighted_factor(plan, normal)
        if not normal.is_regular:
            self._null = np.random.default_rng(0).standard_normal((n, 3))
            for _ in range(4):  # leaves random vectors of the null space
                self._null = normal.towards_null_space(self._null)
            self.undetermined = norm(self._null, axis=1) > UNSEEN

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_factor" or value is None}

    @cached_property
    def _factor(self) -> CholeskyFactor | None:
        """Made again after pickling."""
        plan = SparsePlan(self._J)
        return self._weighted_factor(plan, self._equations(plan))

    def _equations(self, plan: SparsePlan) -> NormalEquations:
        return plan.equations(UnitColumns(self._J, np.ones(self._J.shape[1])))

    def _weighted_factor(self, plan: SparsePlan, normal: NormalEquations) -> CholeskyFactor | None:
        assert plan.cholesky
        if self._robust is None:
            return normal.factor
        return plan.cholesky.of_gram(self._J, normal.A.units, self._robust.curvature)(normal.shift)

    @cached_property
    def errors(self) -> Vector:
        n = len(self.undetermined)
        # With a null space, the inverse's huge entries would drown the others in rounding.
        is_plain = self._robust is None and self.rank == n
        if is_plain and self._factor and (variances := self._factor.inverse_diagonal()) is not None:
            return np.where(self.undetermined, np.nan, np.sqrt(variances))
        errors, seen = np.full(n, np.nan), np.flatnonzero(~self.undetermined)
        errors[seen] = self.propagate(sparse.eye_array(n, format="csr")[seen])
        return errors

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

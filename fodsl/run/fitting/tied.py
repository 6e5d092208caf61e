"""The covariance of a fit under constraints: that of the fit which is left when they are eliminated."""

import numpy as np
from numpy.linalg import norm

from fodsl.base.arrays import DenseOrSparse, Mask, Matrix, Vector
from fodsl.run.fitting.covariance import DenseCovariance, Robust, correlation_of
from fodsl.solvers.linalg.elimination import null_basis, without_rounding


def borrowed_norms(constraints: Matrix, norms: Vector) -> Vector:
    """A variable of norm 0, which the curve ignores, gets that of the variables it is tied to, in its own units."""
    sizes, norms = np.abs(constraints), norms.copy()
    while not (known := norms > 0).all() and (reached := sizes[:, known].any(axis=1)).any():
        rows, sizes = sizes[reached], sizes[~reached]
        lent = (rows / (rows[:, known] / norms[known]).max(axis=1, keepdims=True)).max(axis=0)
        norms = np.where(known, norms, np.nan_to_num(lent, posinf=0.0))
    return np.where(norms > 0, norms, 1.0)


class TiedCovariance:
    """The rows of `constraints` are directions held fixed. Its columns beyond J's are of variables that nobody sees."""

    def __init__(self, J: DenseOrSparse, robust: Robust | None, constraints: Matrix, in_curve: Mask) -> None:
        Z = null_basis(constraints)[: J.shape[1]]
        lengths = norm(Z[in_curve], axis=0)  # not those of J Z, whose columns may be all rounding
        self._basis, self._unseen = Z[:, lengths > 0] / lengths[lengths > 0], Z[:, lengths == 0]
        if isinstance(J, np.ndarray):
            self._reduced = DenseCovariance(J @ self._basis, robust)
        else:
            from scipy.sparse import csr_array

            self._reduced = DenseCovariance(J @ csr_array(self._basis), robust)
        self.rank = self._reduced.rank
        errors = self._reduced.propagate(self._basis)
        self.undetermined = np.isnan(errors) | self._unseen.any(axis=1)
        self.errors = np.where(self.undetermined | ~Z.any(axis=1), np.nan, errors)

    def propagate(self, G: Matrix) -> Vector:
        along, unseen = (without_rounding(G @ Z, abs(G) @ np.abs(Z)) for Z in (self._basis, self._unseen))
        return np.where(unseen.any(axis=1), np.nan, self._reduced.propagate(along))

    def correlation(self) -> Matrix:
        return correlation_of(self._reduced.factor_of(self._basis), self.errors)

"""The covariance of a least-squares estimate, for a Jacobian whose columns have length 1."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.linalg import norm

from fodsl.base.arrays import DenseOrSparse, Matrix, Vector
from fodsl.solvers.methods.least_squares.dense import triangular_factor
from fodsl.solvers.methods.least_squares.linearization import scale_rows

RANK_TOLERANCE = 1e-12  # of the largest singular value
GRAM_TOLERANCE = 3e-7  # the same where only JᵀJ is formed
QR_WORK = 2e9  # m·n², up to which a sparse Jacobian is factored as a dense one
UNSEEN = 1e-6  # the share of a gradient that may lie in the null space


@dataclass(frozen=True)
class Robust:
    """For each residual, the first and second derivative of its loss."""

    score: Vector
    curvature: Vector


class Covariance(Protocol):
    """For residuals of variance 1, or the sandwich estimate under a robust loss."""

    rank: int
    undetermined: np.ndarray

    @property
    def errors(self) -> Vector:
        """NaN where there is none."""

    def propagate(self, G: Matrix) -> Vector:
        """The standard error of each quantity whose gradient is a row of G; NaN if it is not determined."""

    def correlation(self) -> Matrix | None: ...


class DenseCovariance:
    """As F Fᵀ, from the singular value decomposition."""

    def __init__(self, J: DenseOrSparse, robust: Robust | None) -> None:
        R, tolerance = _square_root(J)
        _, sigma, Vt = np.linalg.svd(R, full_matrices=False)
        self.rank = int(np.count_nonzero(sigma > tolerance * sigma.max(initial=1.0)))
        self._seen = Vt[: self.rank]
        self._whiten = self._factor = Vt[: self.rank].T / sigma[: self.rank]
        self._flat = np.empty((self.rank, 0))
        if robust is not None:
            self._sandwich(J, robust)
        self.undetermined = self._is_undetermined(1.0, self._seen.T, self._whiten)
        self.errors = np.where(self.undetermined, np.nan, norm(self._factor, axis=1))

    def _sandwich(self, J: DenseOrSparse, robust: Robust) -> None:
        """H⁻¹ (Σ score² JᵢᵀJᵢ) H⁻¹ for H = Σ curvature JᵢᵀJᵢ, in the basis where JᵀJ is the identity."""
        if isinstance(J, np.ndarray):
            basis = J @ self._whiten
            bread = basis.T @ scale_rows(basis, robust.curvature)
        else:
            bread = self._whiten.T @ (J.T @ scale_rows(J, robust.curvature)) @ self._whiten
        meat = _square_root(scale_rows(J, robust.score))[0] @ self._whiten
        values, vectors = np.linalg.eigh(bread)
        curved = values > 1e-10 * max(values.max(initial=0.0), 1e-3)
        self._flat = vectors[:, ~curved]
        self._factor = self._whiten @ (vectors[:, curved] / values[curved]) @ (meat @ vectors[:, curved]).T

    def _is_undetermined(self, squared_lengths: Vector | float, seen: Matrix, whitened: Matrix) -> np.ndarray:
        unseen = squared_lengths - np.sum(seen**2, axis=1) > UNSEEN**2 * squared_lengths
        return unseen | (norm(whitened @ self._flat, axis=1) > UNSEEN * norm(whitened, axis=1))

    def propagate(self, G: Matrix) -> Vector:
        undetermined = self._is_undetermined(np.sum(G**2, axis=1), G @ self._seen.T, G @ self._whiten)
        return np.where(undetermined, np.nan, norm(self.factor_of(G), axis=1))

    def factor_of(self, G: Matrix) -> Matrix:
        return G @ self._factor

    def correlation(self) -> Matrix:
        return correlation_of(self._factor, self.errors)


def correlation_of(factor: Matrix, errors: Vector) -> Matrix:
    rows = factor / errors[:, None]
    correlation = np.clip(rows @ rows.T, -1, 1)
    np.fill_diagonal(correlation, np.where(errors > 0, 1.0, np.nan))
    return correlation


def _square_root(J: DenseOrSparse) -> tuple[Matrix, float]:
    """An R with RᵀR = JᵀJ, and the relative size below which its singular values mean nothing."""
    m, n = J.shape
    if isinstance(J, np.ndarray) or m * n * min(m, n) <= QR_WORK:
        dense = J if isinstance(J, np.ndarray) else J.toarray()
        return (dense if m <= n else triangular_factor(dense, np.zeros(m))[:, :n]), RANK_TOLERANCE
    values, vectors = np.linalg.eigh((J.T @ J).toarray())
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T, GRAM_TOLERANCE

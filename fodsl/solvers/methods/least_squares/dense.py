"""Linear least squares with a dense matrix, in NumPy alone."""

from typing import Any, NamedTuple

import numpy as np

from fodsl.base.arrays import Matrix, Vector

RANK_TOLERANCE = 1e-14  # of the largest singular value, once the columns have length 1
BLOCK_ENTRIES = 32_768  # a block of this size is factored inside the cache


class ReducedSquares(NamedTuple):
    """All that the errors of a fit need of its residuals and its Jacobian J."""

    rss: float
    root: Matrix  # an R with RᵀR = JᵀJ


def triangular_factor(J: Matrix, r: Vector) -> Matrix:
    """The first n rows of R in [J r] = QR. All that a step needs of the data is in them."""
    m, n = J.shape
    rows = max(BLOCK_ENTRIES // (n + 1), 8 * n)
    R: Any = np.empty((0, n + 1))
    for first in range(0, m, rows):
        block = np.column_stack([J[first : first + rows], r[first : first + rows]])
        R = np.linalg.qr(np.vstack([R, block]) if first else block, mode="r")
    return R[:n]


class DenseSteps:
    """The steps s that make ‖As + b‖ small, for columns of the given, nonzero norms.

    The rank is decided with columns of length 1, so neither the units nor the damping's scale have a say in it.
    """

    def __init__(self, A: Matrix, b: Vector, norms: Vector, scale: Vector) -> None:
        U, sigma, Vt = np.linalg.svd(A / norms, full_matrices=False)
        rank = np.count_nonzero(sigma > RANK_TOLERANCE * sigma[:1])
        sigma, Vt = sigma[:rank], Vt[:rank]
        self._b = b @ U[:, :rank]
        self._scaled = sigma[:, None] * Vt * (norms / scale)
        self._scale = scale
        self._spectrum: tuple[Matrix, Vector, Matrix] | None = None
        self.newton: Vector = -(self._b / sigma) @ Vt / norms

    def damped(self, damping: float) -> Vector:
        """The minimiser of ‖As + b‖² + damping·‖scale·s‖²."""
        U, sigma, Vt = self._decomposed()
        return -(self._b @ U * sigma / (sigma**2 + damping)) @ Vt / self._scale

    def solve(self, damping: float, g: Vector) -> Vector:
        """(AᵀA + damping·scale²)⁻¹ g."""
        _, sigma, Vt = self._decomposed()
        return (Vt @ (g / self._scale) / (sigma**2 + damping)) @ Vt / self._scale

    def _decomposed(self) -> tuple[Matrix, Vector, Matrix]:
        if self._spectrum is None:  # an easy fit never damps
            self._spectrum = np.linalg.svd(self._scaled, full_matrices=False)
        return self._spectrum

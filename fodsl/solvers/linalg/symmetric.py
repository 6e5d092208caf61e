"""Factorisations of sparse symmetric matrices. SciPy is imported when the first one is made."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from fodsl.base.arrays import Indices, Matrix, SparseMatrix, Vector
from fodsl.solvers.linalg import Operator

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

MAX_FACTOR_ENTRIES = 3e7


def factor_symmetric(
    matrix: SparseMatrix, ordering: Literal["COLAMD", "MMD_AT_PLUS_A"], pivot_threshold: float = 0.0
) -> "SuperLU | None":
    """LDLᵀ in the form of LU; None if the matrix is singular. A pivot below the threshold's share leaves the diagonal.

    Minimum degree mostly fills in less than COLAMD, but is slow to order a matrix with a dense row.
    """
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), ordering, diag_pivot_thresh=pivot_threshold, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def positive_eigenvalues(factor: "SuperLU") -> int | None:
    """Their number. The pivots have the signs of the eigenvalues if all of them are on the diagonal; else None."""
    return int(np.count_nonzero(factor.U.diagonal() > 0)) if (factor.perm_r == factor.perm_c).all() else None


def lower_band(rows: Indices, columns: Indices, values: Vector, size: int) -> Matrix:
    """The entries of a symmetric matrix in LAPACK's banded form."""
    depth, below = rows - columns, rows >= columns
    band = np.zeros((int(depth.max(initial=0)) + 1, size), order="F")
    band[depth[below], columns[below]] = values[below]
    return band


def factor_band(band: Matrix, shift: float | Vector) -> Operator | None:
    """The inverse of a banded matrix with the shift added to its diagonal, or None if that is not positive definite."""
    from scipy.linalg.lapack import dpbtrf, dpbtrs

    shifted = band.copy(order="F")
    shifted[0] += shift
    factor, failure = dpbtrf(shifted, lower=1, overwrite_ab=1)
    return None if failure else lambda r: dpbtrs(factor, r, lower=1)[0]


class SparseSymmetric:
    """A sparse symmetric matrix, ordered for factorisation."""

    def __init__(self, matrix: SparseMatrix) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self.matrix, size = matrix, matrix.shape[0]
        entries = matrix.tocoo()
        rows, columns = entries.row, entries.col
        self.order = np.arange(size)
        self.width = int(np.abs(rows - columns).max(initial=0))
        if self.width > 8:
            order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
            place = np.argsort(order)
            if (width := int(np.abs(place[rows] - place[columns]).max())) < self.width:
                self.order, self.width, rows, columns = order, width, place[rows], place[columns]
        self.band: Matrix | None = None
        thin = matrix.nnz <= 3 * size  # a tree or an arrow: wide, but with next to no fill
        if size * (self.width + 1) <= MAX_FACTOR_ENTRIES and (self.width <= 200 or not thin):
            self.band = lower_band(rows, columns, entries.data, size)
        self.affordable = self.band is not None or thin

    def factor(self, shift: float) -> Operator | None:
        """The inverse of the matrix plus `shift·I`, or None if that is not positive definite."""
        from scipy.sparse import eye_array

        size = len(self.order)
        if self.band is None:
            factor = factor_symmetric(self.matrix + shift * eye_array(size), "COLAMD")
            return factor.solve if factor and positive_eigenvalues(factor) == size else None
        if (inverse := factor_band(self.band, shift)) is None:
            return None

        def solve(r: Vector) -> Vector:
            solution = np.empty_like(r)
            solution[self.order] = inverse(r[self.order])
            return solution

        return solve

    def factor_shifted(self, first: float) -> tuple[Operator, float]:
        """The inverse with the least shift out of first, 4·first, 16·first, ... that makes it positive definite."""
        shift = first
        while (inverse := self.factor(shift)) is None:
            shift *= 4
        return inverse, shift

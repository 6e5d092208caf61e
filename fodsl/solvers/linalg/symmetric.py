"""Cholesky factors of one sparse symmetric matrix, with any shift. SciPy is imported when the first one is made."""

from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import Indices, Matrix, SparseMatrix, Vector
from fodsl.base.limits import FACTOR_ENTRIES
from fodsl.solvers.linalg import Operator

if TYPE_CHECKING:
    from fodsl.solvers.linalg.cholesky import Factoriser

NARROW = 32  # a band up to this width is factored in less time than it takes to find a better order
MAX_FACTOR_WORK = 1e11  # operations: some seconds, which buy thousands of products with the matrix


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
        self.matrix = matrix = matrix.tocsr()
        self.order = np.arange(matrix.shape[0])
        self.band = self._narrow_band() if np.diff(matrix.indptr).max(initial=0) <= 2 * NARROW + 1 else None
        self._factoriser: Factoriser | None = None
        if self.band is None:
            from fodsl.solvers.linalg import cholesky, supernodes

            if (found := supernodes.of_symmetric(matrix)) and found.work <= MAX_FACTOR_WORK:
                self._factoriser = cholesky.Cholesky(found).of_symmetric(matrix)
        self.affordable = self.band is not None or self._factoriser is not None

    def _narrow_band(self) -> Matrix | None:
        """Sets the order, if one makes the band narrow."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        entries, size = self.matrix.tocoo(), len(self.order)
        rows, columns = entries.row, entries.col
        width = int(np.abs(rows - columns).max(initial=0))
        if width > 8:
            order = reverse_cuthill_mckee(self.matrix, symmetric_mode=True)
            place = np.argsort(order)
            if (reordered := int(np.abs(place[rows] - place[columns]).max())) < width:
                self.order, width, rows, columns = order, reordered, place[rows], place[columns]
        is_narrow = width <= NARROW and size * (width + 1) <= FACTOR_ENTRIES
        return lower_band(rows, columns, entries.data, size) if is_narrow else None

    def factor(self, shift: float) -> Operator | None:
        """The inverse of the matrix plus `shift·I`, or None if that is not positive definite. It must be affordable."""
        if self.band is None:
            assert self._factoriser
            factor = self._factoriser(shift)
            return factor.solve if factor else None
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

"""Affine functions as lists of entries, whose number of columns is left open; and quadratic forms as squares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fodsl.analysis.structure.linear import Unknown, is_dense
from fodsl.base.arrays import DenseOrSparse, Indices, Mask, Matrix, SparseMatrix, Vector
from fodsl.solvers.linalg import EPS

MAX_FACTORED = 2000  # variables of a quadratic form that is taken apart by its eigenvalues
TALL = 4  # rows for each column, from which a dense block of squares is replaced by its triangular factor
MIN_LONG = 100  # variables of a quadratic form, below which its full matrix costs nothing
MAX_SPARSER = 10  # entries of its full rows, for each that a product's operands have: beyond, its matrix is sparse too


class AffineRows(NamedTuple):
    """`offset[row] + Σ value·x[column]`."""

    row: Indices
    column: Indices
    value: Vector
    offset: Vector

    @staticmethod
    def of(matrix: DenseOrSparse, offset: Vector, columns: Indices | None = None) -> "AffineRows":
        if is_dense(matrix):
            row, column = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1] or 1)
            value = matrix[row, column]
        else:
            entries = matrix.tocoo()
            row, column, value = (each[entries.data != 0] for each in (entries.row, entries.col, entries.data))
        return AffineRows(row, column if columns is None else columns[column], value, offset)

    @staticmethod
    def variables(columns: Indices) -> "AffineRows":
        return AffineRows(np.arange(len(columns)), columns, np.ones(len(columns)), np.zeros(len(columns)))

    @staticmethod
    def constants(offset: Vector) -> "AffineRows":
        return AffineRows(np.zeros(0, int), np.zeros(0, int), np.zeros(0), offset)

    @staticmethod
    def stack(parts: Sequence["AffineRows"]) -> "AffineRows":
        parts = [AffineRows.constants(np.zeros(0)), *parts]
        starts = np.cumsum([0, *(len(each.offset) for each in parts)])
        moved = (each._replace(row=each.row + start) for each, start in zip(parts, starts))
        return AffineRows(*map(np.concatenate, zip(*moved)))

    def plus(self, other: "AffineRows") -> "AffineRows":
        row, column, value = (np.concatenate(pair) for pair in zip(self[:3], other[:3]))
        return AffineRows(row, column, value, self.offset + other.offset)

    def times(self, factors: Vector | float) -> "AffineRows":
        each = factors[self.row] if isinstance(factors, np.ndarray) else factors
        return self._replace(value=self.value * each, offset=self.offset * factors)

    def shifted(self, by: Vector) -> "AffineRows":
        return self._replace(offset=self.offset + by)

    def entries(self, kept: Mask) -> "AffineRows":
        return self if kept.all() else AffineRows(self.row[kept], self.column[kept], self.value[kept], self.offset)

    def only(self, kept: Mask) -> "AffineRows":
        """Without the other rows."""
        if kept.all():
            return self
        row, column, value, _ = self.entries(kept[self.row])
        return AffineRows((np.cumsum(kept) - 1)[row], column, value, self.offset[kept])

    def placed(self, places: Indices, count: int) -> "AffineRows":
        """Among further rows, which are 0."""
        return self._replace(row=places[self.row], offset=np.bincount(places, self.offset, count).astype(float))

    def matrix(self, width: int) -> SparseMatrix:
        return sparse.csr_array((self.value, (self.row, self.column)), (len(self.offset), width))


def compressed_squares(rows: AffineRows) -> AffineRows:
    """Fewer rows with the same sum of squares, where they are many and dense."""
    touched, count = np.bincount(rows.column) > 0, len(rows.offset)
    columns = np.flatnonzero(touched)
    if count < TALL * (len(columns) + 1) or 2 * len(rows.value) < count * len(columns) or len(columns) < 2:
        return rows
    block = np.zeros((count, len(columns) + 1), order="F")
    block[rows.row, (np.cumsum(touched) - 1)[rows.column]], block[:, -1] = rows.value, rows.offset
    R = np.asarray(np.linalg.qr(block, "r"))
    return AffineRows.of(R[:, :-1], R[:, -1], columns)


def products_as_squares(u: AffineRows, v: AffineRows) -> AffineRows | None:
    """Rows whose squares add up to `Σ u·v`, where those are few and long, as in `f @ S @ f` with `f = F.T @ w`.

    The matrix of that form would be full. None unless it is semidefinite.
    """
    both, count = AffineRows.stack([u, v]), len(u.offset)
    columns, places = np.unique(both.column, return_inverse=True)
    if len(columns) < max(TALL * count, MIN_LONG) or len(both.value) < len(columns) * count / MAX_SPARSER:
        return None
    block = np.c_[both._replace(column=places).matrix(len(columns)).toarray(), both.offset]
    if not np.isfinite(block).all():
        return None
    sizes = _or_one(np.abs(block).max(axis=1))
    units = _or_one(np.abs(block / sizes[:, None]).max(axis=0))
    block /= sizes[:, None] * units
    _, values, basis = np.linalg.svd(block, full_matrices=False)
    basis = basis[values > _rounding(len(block)) * values[0]]
    of_u, of_v = np.split(sizes[:, None] * (block @ basis.T), 2)
    if (R := _factor((of_u.T @ of_v + of_v.T @ of_u) / 2)) is None:
        return None
    roots = R @ basis * units
    return AffineRows.of(roots[:, :-1], roots[:, -1], columns)


def _or_one(sizes: Vector) -> Vector:
    return np.where(sizes > 0, sizes, 1.0)


def as_squares(form: SparseMatrix) -> tuple[AffineRows, AffineRows]:
    """`[x; 1]ᵀ form [x; 1]` as the sum of the squares of some rows, plus one row. Unknown unless it is convex."""
    last = form.shape[0] - 1
    columns = np.flatnonzero(np.diff(form.indptr)[:last])
    if len(columns) > MAX_FACTORED:
        raise Unknown("a quadratic form has too many variables")
    own = np.append(columns, last)
    M = form[own][:, own].toarray()
    if (R := _factor(M)) is not None:
        return AffineRows.of(R[:, :-1], R[:, -1], columns), AffineRows.constants(np.zeros(1))
    if (R := _factor(M[:-1, :-1])) is None:
        raise Unknown("a quadratic form is not semidefinite")
    return AffineRows.of(R, np.zeros(len(R)), columns), AffineRows.of(2 * M[-1:, :-1], M[-1:, -1], columns)


def _rounding(size: int) -> float:
    """How far rounding may push the least eigenvalue of a semidefinite matrix with a unit diagonal below 0."""
    return 8 * size * EPS


def _factor(M: Matrix) -> Matrix | None:
    """R with RᵀR = M, and as many rows as M has rank. None if M is not semidefinite."""
    if (M.diagonal() < 0).any() or M[M.diagonal() == 0].any():
        return None
    scale = np.sqrt(M.diagonal())
    safe = _or_one(scale)
    values, vectors = np.linalg.eigh(M / safe / safe[:, None])
    kept = values > _rounding(len(M))
    return None if (values < -_rounding(len(M))).any() else (vectors[:, kept] * np.sqrt(values[kept])).T * scale


def is_semidefinite(P: SparseMatrix) -> bool:
    from fodsl.solvers.linalg.superlu import factor_symmetric, positive_eigenvalues

    own = np.flatnonzero(abs(P).sum(axis=1))
    if not (P.diagonal()[own] > 0).all():
        return False
    unit = sparse.diags_array(P.diagonal()[own] ** -0.5)
    shifted = unit @ P[own][:, own] @ unit + _rounding(np.diff(P.indptr).max()) * sparse.eye_array(len(own))
    if 10 * shifted.nnz < len(own) ** 2:
        factor = factor_symmetric(shifted, "COLAMD")
        return factor is not None and positive_eigenvalues(factor) == len(own)
    try:
        np.linalg.cholesky(shifted.toarray())
    except np.linalg.LinAlgError:
        return False
    return True

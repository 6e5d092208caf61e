"""Scaling the rows and columns of matrices."""

import numpy as np
from numpy.typing import NDArray

from fodsl.base.arrays import DenseOrSparse, Floats, SparseMatrix, Vector


def equilibration(hessian: DenseOrSparse) -> Vector:
    """A scale D such that the largest entry in each row of H/DDᵀ is near 1; it is 0 for a row of zeros.

    For a semidefinite matrix D is the root of the diagonal, so H/DDᵀ does not depend on the units of the variables.
    """
    size = abs(hessian)
    scale = np.sqrt(size.diagonal())
    scale[scale == 0] = 1.0
    for _ in range(30):
        columns = size / scale if isinstance(size, np.ndarray) else size.multiply(1 / scale).tocsr()
        largest = columns.max(axis=1)
        largest = (largest if isinstance(largest, np.ndarray) else largest.toarray().ravel()) / scale
        if ((largest == 0) | (np.abs(largest - 1.25) < 0.75)).all():
            break
        scale *= np.sqrt(np.where(largest > 0, largest, 1.0))
    return np.where(largest > 0, scale, 0.0)


def scaled(matrix: SparseMatrix, scale: Vector) -> SparseMatrix:
    """H/DDᵀ."""
    result = matrix.tocsr(copy=True)
    result.sum_duplicates()
    result.data /= scale[result.indices]
    result.data /= np.repeat(scale, np.diff(result.indptr))
    return result


def rescaled(matrix: SparseMatrix, rows: Vector, columns: Vector) -> SparseMatrix:
    result = matrix.tocsr(copy=True)
    result.data *= np.repeat(rows, np.diff(result.indptr)) * columns[result.indices]
    return result


def row_maxima(matrix: SparseMatrix) -> Vector:
    """Of the absolute values."""
    matrix, largest = matrix.tocsr(), np.zeros(matrix.shape[0])
    np.maximum.at(largest, np.repeat(np.arange(len(largest)), np.diff(matrix.indptr)), np.abs(matrix.data))
    return largest


def unit_rows(A: SparseMatrix) -> tuple[SparseMatrix, Vector]:
    """The matrix with rows whose largest entry is 1, and the factors that made them so."""
    largest = row_maxima(A)
    factors = 1 / np.where(largest > 1e-300, largest, 1.0)
    return rescaled(A, factors, np.ones(A.shape[1])), factors


def ratio(top: NDArray[np.floating], bottom: Floats) -> Floats:
    """With 0/0 as 0."""
    return np.where(top == 0, 0.0, top / bottom)

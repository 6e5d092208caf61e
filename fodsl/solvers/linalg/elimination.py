"""A null space whose dimension and zeros don't depend on the units of the rows or of the columns."""

import numpy as np

from fodsl.base.arrays import Floats, Matrix

LONG_ROW = 250  # entries, from which on whole rows in place are faster than one gathered block
CANCELLED = 1e-12  # a sum this small beside its terms is their rounding, gathered over thousands of steps


def without_rounding(sums: Floats, terms: Floats, share: float = CANCELLED) -> Floats:
    return np.where(np.abs(sums) <= share * terms, 0.0, sums)


def null_basis(A: Matrix, share: float = CANCELLED) -> Matrix:
    """Columns Z with A Z = 0, by Gaussian elimination. Each is 1 at a place of its own, where the others are 0.

    An entry counts as 0 if it is this share of the terms that made it. The scale of the columns only picks the pivots.
    """
    A, terms, pivots = np.array(A, float, order="C"), np.abs(A, order="C"), dict[int, int]()
    for i, row in enumerate(A):
        if len(pivots) == A.shape[1]:
            break
        row[:] = without_rounding(row, terms[i], share)
        if not row.any():
            continue
        pivot = pivots[i] = int(np.abs(row).argmax())
        row /= row[pivot]
        below, used = i + 1 + np.flatnonzero(A[i + 1 :, pivot]), np.flatnonzero(row)
        factors, sizes = without_rounding(A[below, pivot], terms[below, pivot], share), terms[below, pivot]
        if used.size < LONG_ROW:
            block = np.ix_(below, used)
            A[block] -= np.outer(factors, row[used])
            terms[block] = np.maximum(terms[block], np.outer(sizes, np.abs(row[used])))
        else:
            magnitudes = np.abs(row)
            for k, factor, size in zip(below, factors, sizes):
                A[k] -= factor * row
                np.maximum(terms[k], size * magnitudes, out=terms[k])
        A[below, pivot] = 0.0
    Z = np.delete(np.eye(A.shape[1]), list(pivots.values()), axis=1)
    for i, pivot in reversed(pivots.items()):
        used = np.flatnonzero(A[i])
        Z[pivot] = without_rounding(-A[i, used] @ Z[used], np.abs(A[i, used]) @ np.abs(Z[used]), share)
    return Z

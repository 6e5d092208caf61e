"""SuperLU on symmetric matrices, which may be indefinite. SciPy is imported when the first factor is made."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from fodsl.base.arrays import SparseMatrix

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU


def factor_symmetric(
    matrix: SparseMatrix, ordering: Literal["COLAMD", "NATURAL"], pivot_threshold: float = 0.0
) -> "SuperLU | None":
    """LDLᵀ in the form of LU; None if the matrix is singular. A pivot below the threshold leaves the diagonal."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), ordering, diag_pivot_thresh=pivot_threshold, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def positive_eigenvalues(factor: "SuperLU") -> int | None:
    """Their number. The pivots have the signs of the eigenvalues if all of them are on the diagonal; else None."""
    return int(np.count_nonzero(factor.U.diagonal() > 0)) if (factor.perm_r == factor.perm_c).all() else None

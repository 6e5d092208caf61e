"""Names for the kinds of array. SciPy is not imported for them."""

from decimal import Decimal
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Floats: TypeAlias = NDArray[np.float64]  # of any rank
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Places: TypeAlias = NDArray[np.signedinteger]  # indices that may have 32 bits, to save memory
Signs: TypeAlias = NDArray[np.intp]  # each is −1, 0 or 1
Decimals: TypeAlias = NDArray[np.object_]  # of `Decimal`, of any rank
SparseMatrix: TypeAlias = "csr_array"
DenseOrSparse: TypeAlias = "Matrix | csr_array"


def as_decimals(values: ArrayLike | Decimal) -> Decimals:
    """Exactly the same numbers."""
    return np.asarray(np.frompyfunc(Decimal, 1, 1)(np.asarray(values).astype(object)), object)

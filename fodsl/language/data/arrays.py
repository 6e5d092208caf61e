"""Checking arrays, and putting them in the one layout that the back ends take."""

import sys
import warnings
from decimal import Decimal
from numbers import Real
from typing import TypeGuard

import numpy as np

from fodsl.base.arrays import DenseOrSparse, Floats, Mask, SparseMatrix
from fodsl.base.errors import DataError
from fodsl.language.data.origin import RowSource, SourceArray
from fodsl.language.data.request import Wanted

MAX_COLUMNS = np.iinfo(np.int32).max
KINDS = {"c": "complex numbers", "U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations", "V": "records"}


def is_sparse(value: object) -> TypeGuard[SparseMatrix]:
    # Whoever holds a sparse matrix has imported SciPy already.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def checked(value: object, wanted: Wanted, name: str, file: str | None = None) -> SourceArray:
    """The value as an array of real numbers with the declared rank. Errors call it `name`."""
    if is_sparse(value):
        _check_shape(value.shape, wanted, name)
        array = canonical(value.reshape(1, -1) if value.ndim == 1 else value, name)
        array = array.toarray()[0] if value.ndim == 1 else array
    else:
        array = _dense(value, name)
        _check_shape(array.shape, wanted, name)
    part = RowSource(name, array.shape[0], file=file)
    if has_nan(entries(array)):
        row, *others = first_where(array, np.isnan(entries(array)))
        place = "".join(f", column {index}" for index in others[:1])
        raise part.error(row, f"{place}: the value is missing (NaN)", "remove that row, or fill it in")
    return SourceArray(array, part, is_boolean=array.ndim == 1 and np.asarray(value).dtype == bool)


def entries(array: DenseOrSparse) -> Floats:
    return array.data if is_sparse(array) else array


def has_nan(values: Floats) -> bool:
    return values.size > 0 and bool(np.isnan(values.min()))


def first_where(array: DenseOrSparse, marks: Mask) -> tuple[int, ...]:
    """The index of the first of `entries(array)` that is marked."""
    first = int(marks.argmax())
    if is_sparse(array):
        return int(np.searchsorted(array.indptr, first, side="right")) - 1, int(array.indices[first])
    return tuple(int(index) for index in np.unravel_index(first, array.shape))


def canonical(matrix: SparseMatrix, name: str) -> SparseMatrix:
    """A CSR matrix with sorted, distinct, valid indices of its own: generated C trusts them."""
    _check_kind(matrix.dtype, name)
    if matrix.shape[1] > MAX_COLUMNS:
        raise DataError(f"{name} has {matrix.shape[1]} columns, and a sparse matrix may have {MAX_COLUMNS}")
    try:
        result = _validated(matrix)
    except (ValueError, TypeError, IndexError) as error:
        raise DataError(f"{name} is a damaged sparse matrix: {error}") from None
    if not result.has_canonical_format:
        result.data = result.data.copy()
        result.sum_duplicates()
    result.indices = result.indices.astype(np.int32, copy=False)
    result.indptr = result.indptr.astype(np.int64, copy=False)
    return result


def _validated(matrix: SparseMatrix) -> SparseMatrix:
    """Built again from its parts, since SciPy's conversions trust indices too, and so do its cached flags."""
    from scipy import sparse

    if matrix.format not in ("csr", "csc", "bsr"):
        triplets = matrix.tocoo()
        parts = (_floats(triplets.data), (triplets.row, triplets.col))
        return sparse.coo_array(parts, shape=matrix.shape).tocsr()
    layout = getattr(sparse, f"{matrix.format}_array")
    result = layout((_floats(matrix.data), matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)
    if (result.indptr[1:] < result.indptr[:-1]).any():
        raise ValueError("its index pointers decrease")
    result.check_format(full_check=True)
    return result.tocsr()


def _dense(value: object, name: str) -> Floats:
    if hasattr(value, "mask") and isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise DataError(f"{name} has masked values", hint="leave those rows out of every array, or fill them in")
    try:
        with warnings.catch_warnings(action="ignore"):
            array = np.asarray(value)
        if array.dtype.kind == "O":
            _check_objects(array, name)
        else:
            _check_kind(array.dtype, name)
        return _floats(array)
    except (ValueError, TypeError, OverflowError, RuntimeError) as error:
        hint = "give numbers, in rows of equal length"
        raise DataError(f"{name} is not an array of numbers: {error}", hint=hint) from None


def _floats(array: np.ndarray) -> Floats:
    with np.errstate(over="ignore"):
        return np.require(array, np.float64, ["C", "A", "E"])


def _check_kind(dtype: np.dtype, name: str) -> None:
    if dtype.kind not in "biuf":
        raise DataError(f"{name} holds {KINDS.get(dtype.kind, 'objects')}", hint="data must be real numbers")


def _check_objects(array: np.ndarray, name: str) -> None:
    for position, entry in enumerate(array.flat):
        if not isinstance(entry, Real | Decimal | np.bool_):
            place = f" at index {position // (array.size // len(array))}" if array.ndim else ""
            raise DataError(f"{name} holds {entry!r:.40}{place}, which is not a real number")


def _check_shape(shape: tuple[int, ...], wanted: Wanted, name: str) -> None:
    if len(shape) != wanted.rank:
        kind = {1: "a vector", 2: "a matrix"}.get(wanted.rank, f"an array with {wanted.rank} axes")
        if not shape:
            hint = "a single number is a param, not data"
        elif wanted.rank == 1 and sum(size != 1 for size in shape) <= 1:
            hint = "flatten it with .ravel()"
        else:
            hint = f"a vector is declared as {wanted.name} or {wanted.name}[m], a matrix as {wanted.name}[m, n]"
        raise DataError(f"{wanted.name} is declared as {kind}, but {name} has shape {shape}", wanted.span, hint)
    if 0 in shape:
        raise DataError(f"{name} has no {'columns' if shape[0] else 'rows'}", wanted.span)

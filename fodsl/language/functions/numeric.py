"""Operations on arrays that NumPy lacks. Exported modules carry copies of these, so each stands alone."""

import numpy as np

from fodsl.base.arrays import DenseOrSparse, Floats, Indices, SparseMatrix


def scale(a: Floats, b: Floats) -> Floats:
    """a*b, but 0 where either is 0, whatever the other is."""
    product = np.multiply(a, b)
    return np.where((a == 0) | (b == 0), 0.0, product) if np.isnan(product).any() else product


def whole(u: Floats | Indices) -> Indices:
    """A number as an index; 0 if it can't be one."""
    given: np.ndarray = np.asarray(u)
    return given if given.dtype.kind == "i" else np.where(abs(given) <= 2**53, np.rint(given), 0).astype(np.int64)


def clamp(index: Indices, size: Indices) -> Indices:
    """An index that is out of range only where its value is not used, moved into range."""
    return np.maximum(np.minimum(index, size - 1), 0)


def lookup(matrix: SparseMatrix, rows: Indices, columns: Indices) -> Floats:
    """Elements of a sparse matrix."""
    shape = np.broadcast(rows, columns).shape
    rows, columns = np.broadcast_to(rows, shape).flatten(), np.broadcast_to(columns, shape).flatten()
    return np.asarray(matrix[rows, columns] if rows.size else np.zeros(0)).reshape(shape)


def span(start: int, count: int, step: int = 1) -> slice:
    """The slice of `count` elements from `start` on."""
    stop = start + count * step
    return slice(start, stop if stop >= 0 else None, step) if count > 0 else slice(0, 0)


def ragged(counts: Indices, length: int) -> tuple[Indices, Indices]:
    """The outer and the inner step, for an inner loop that runs `counts` times at each of `length` outer steps."""
    counts = np.maximum(np.broadcast_to(counts, length), 0)
    outer = np.repeat(np.arange(length), counts)
    return outer, np.arange(len(outer)) - (np.cumsum(counts) - counts)[outer]


def scatter_add(target: Floats, position: tuple[Indices, ...], values: Floats, shape: tuple[int, ...]) -> None:
    """`target[position] += values` over a grid of this shape, with repeated positions adding up."""
    if target.size and 0 not in shape:
        place = np.broadcast_to(np.ravel_multi_index(position, target.shape), shape).ravel()
        np.add.at(target.reshape(-1), place, np.broadcast_to(values, shape).ravel())


def scatter_max(target: Floats, position: tuple[Indices, ...], values: Floats, shape: tuple[int, ...]) -> None:
    """Like scatter_add, but it keeps the largest."""
    if target.size and 0 not in shape:
        place = np.broadcast_to(np.ravel_multi_index(position, target.shape), shape).ravel()
        np.maximum.at(target.reshape(-1), place, np.broadcast_to(values, shape).ravel())


def take(array: Floats, position: tuple[Indices, ...]) -> Floats:
    """Elements at clamped indices, of an array that may be empty."""
    return array[position] if array.size else np.zeros(np.broadcast(*position).shape)


def product(a: DenseOrSparse, b: DenseOrSparse) -> Floats:
    """a @ b, where a term with a factor of 0 is 0 whatever its other factor is. Either side may be sparse."""
    plain = a @ b
    if not np.isnan(plain).any():
        return plain

    def parts(side: DenseOrSparse) -> list[DenseOrSparse]:
        values = side if isinstance(side, np.ndarray) else side.data
        finite = np.isfinite(values)
        found = [np.where(finite, values, 0.0), 1.0 * ~finite, 1.0 * (values != 0)]
        if isinstance(side, np.ndarray):
            return found
        return [type(side)((each, side.indices, side.indptr), side.shape) for each in found]

    (a_finite, a_wild, a_used), (b_finite, b_wild, b_used) = parts(a), parts(b)
    return np.where(a_wild @ b_used + a_used @ b_wild > 0, plain, a_finite @ b_finite)


def scan(source: Floats, factor: Floats | None, axis: int, backward: bool) -> Floats:
    """y[k + 1] = factor[k]*y[k] + source[k + 1] along an axis, or y[k] = factor[k]*y[k + 1] + source[k]."""
    order = slice(None, None, -1 if backward else 1)
    result = source.copy()
    y = np.moveaxis(result, axis, 0)[order]
    if factor is None:
        y[...] = np.cumsum(y, axis=0)
        return result
    links = np.moveaxis(factor.reshape(factor.shape + (1,) * (source.ndim - factor.ndim)), axis, 0)[:-1][order]
    for k, link in enumerate(links):
        y[k + 1] += np.where((link == 0) | (y[k] == 0), 0.0, link * y[k])
    return result


def blocks(rows: int, steps_per_row: int) -> list[tuple[int, int]]:
    """The first row and the number of rows, for blocks small enough that their temporary arrays stay in the cache."""
    size = max(1, 2**17 // max(1, steps_per_row))
    return [(first, min(size, rows - first)) for first in range(0, rows, size)]

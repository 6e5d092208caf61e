"""Operations that NumPy lacks. Generated NumPy modules carry copies of these, so each stands alone."""

from typing import Any

import numpy as np


def scale(a: Any, b: Any) -> Any:
    """a*b, but 0 where either is 0, whatever the other is."""
    product = np.multiply(a, b)
    return np.where((a == 0) | (b == 0), 0.0, product) if np.isnan(product).any() else product


def erf(u: Any) -> Any:
    from scipy import special

    return special.erf(u)


def erfc(u: Any) -> Any:
    from scipy import special

    return special.erfc(u)


def lgamma(u: Any) -> Any:
    from scipy import special

    return special.gammaln(u)


def digamma(u: Any) -> Any:
    from scipy import special

    return special.digamma(u)


def trigamma(u: Any) -> Any:
    from scipy import special

    return np.where(u > 0, special.zeta(2, abs(u)), (np.pi / np.sin(np.pi * u)) ** 2 - special.zeta(2, 1 + abs(u)))


def whole(u: Any) -> Any:
    """A number as an index; 0 if it can't be one."""
    u = np.asarray(u)
    return u if u.dtype.kind == "i" else np.where(abs(u) <= 2**53, np.rint(u), 0).astype(np.int64)


def clamp(index: Any, size: Any) -> Any:
    """An index that is out of range only where its value is not used, moved into range."""
    return np.maximum(np.minimum(index, size - 1), 0)


def lookup(matrix: Any, rows: Any, columns: Any) -> Any:
    """Elements of a sparse matrix."""
    rows, columns = np.broadcast_arrays(rows, columns)
    found = matrix[rows.ravel(), columns.ravel()] if rows.size else np.zeros(0)
    return np.asarray(found).reshape(rows.shape)


def span(start: Any, count: Any, step: int = 1) -> slice:
    """The slice of `count` elements from `start` on."""
    stop = start + count * step
    return slice(start, stop if stop >= 0 else None, step) if count > 0 else slice(0, 0)


def ragged(counts: Any, length: int) -> tuple[Any, Any]:
    """All steps of an inner loop that runs `counts` times at each of `length` outer steps: the outer step, the inner."""
    counts = np.maximum(np.broadcast_to(counts, length), 0)
    outer = np.repeat(np.arange(length), counts)
    return outer, np.arange(len(outer)) - (np.cumsum(counts) - counts)[outer]


def scatter_add(target: Any, position: tuple[Any, ...], values: Any, shape: tuple[int, ...]) -> None:
    """`target[position] += values` over a grid of this shape, with repeated positions adding up."""
    if 0 not in shape:
        place = np.broadcast_to(np.ravel_multi_index(position, target.shape), shape).ravel()
        np.add.at(target.reshape(-1), place, np.broadcast_to(values, shape).ravel())

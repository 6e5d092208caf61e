"""Where a sparse matrix has entries. A matrix that changes is one pattern, and a vector of entries for each point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fodsl.base.arrays import Places, SparseMatrix, Vector


@dataclass(frozen=True, eq=False)
class Sparsity:
    """In compressed rows, each in the order of its columns and with none twice."""

    indptr: Places
    indices: Places
    shape: tuple[int, int]

    @staticmethod
    def of(parts: Sequence[tuple[Places, Places]], shape: tuple[int, int]) -> tuple["Sparsity", list[Places]]:
        """The pattern of some lists of rows and columns, and for each list the entries that it stands for."""
        cuts = np.cumsum([0, *(len(rows) for rows, _ in parts)])
        keys = np.empty(cuts[-1], np.int64)
        for (rows, columns), part in zip(parts, np.split(keys, cuts[1:-1])):
            np.multiply(rows, shape[1], out=part, dtype=np.int64)
            part += columns
        order = _sort(keys, int(shape[0]) * int(shape[1]))
        is_new = np.ones(len(keys), bool)
        np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
        places = np.empty(len(keys), np.int32)
        places[order] = np.cumsum(is_new, dtype=np.int32)
        places -= 1
        keys, starts = keys[is_new], np.arange(shape[0] + 1) * shape[1]
        indptr = np.searchsorted(keys, starts).astype(np.int32)
        keys -= starts[:-1].repeat(np.diff(indptr))
        return Sparsity(indptr, keys.astype(np.int32), shape), np.split(places, cuts[1:-1])[: len(parts)]

    @staticmethod
    def full(shape: tuple[int, int], *, upper: bool = False) -> "Sparsity":
        rows, columns = np.nonzero(np.triu(np.ones(shape, bool)) if upper else np.ones(shape, bool))
        return Sparsity(
            np.searchsorted(rows, np.arange(shape[0] + 1)).astype(np.int32), columns.astype(np.int32), shape
        )

    @property
    def size(self) -> int:
        return len(self.indices)

    @cached_property
    def rows(self) -> Places:
        return np.arange(self.shape[0], dtype=np.int32).repeat(np.diff(self.indptr))

    def of_rows(self, rows: Places) -> tuple["Sparsity", Places]:
        """The pattern of these rows, and the entries that it takes."""
        counts = np.diff(self.indptr)[rows]
        indptr = np.r_[0, np.cumsum(counts)].astype(np.int32)
        taken = np.arange(indptr[-1]) + (self.indptr[rows] - indptr[:-1]).repeat(counts)
        return Sparsity(indptr, self.indices[taken], (len(rows), self.shape[1])), taken

    @cached_property
    def transposed(self) -> tuple["Sparsity", Places]:
        """With the entries that it takes."""
        return self._taking([(self.indices, self.rows)], self.shape[::-1])

    @cached_property
    def _mirrored(self) -> tuple["Sparsity", Places]:
        return self._taking([(self.indices, self.rows), (self.rows, self.indices)], self.shape)

    def _taking(self, parts: Sequence[tuple[Places, Places]], shape: tuple[int, int]) -> tuple["Sparsity", Places]:
        pattern, places = Sparsity.of(parts, shape)
        taken = np.empty(pattern.size, np.intp)
        for place in places:
            taken[place] = np.arange(self.size)
        return pattern, taken

    def matrix(self, entries: Vector, *, zeros: bool = False) -> SparseMatrix:
        """It shares nothing with the pattern, and keeps the entries that are 0 only with `zeros`."""
        from scipy.sparse import csr_array

        matrix = csr_array((entries if zeros else entries.copy(), self.indices.copy(), self.indptr.copy()), self.shape)
        if not zeros:
            matrix.eliminate_zeros()
        return matrix

    def symmetric_matrix(self, entries: Vector) -> SparseMatrix:
        """The one that this is a triangle of."""
        whole, taken = self._mirrored
        return whole.matrix(entries[taken])


def _sort(keys: Places, beyond: int) -> Places:
    """Sorts in place, and gives the order. With that in their low bits, it takes far less time than `argsort`."""
    bits = len(keys).bit_length()
    if beyond.bit_length() + bits > 63:
        order: Places = np.argsort(keys)
        keys[:] = keys[order]
        return order
    order = np.arange(len(keys), dtype=np.int32)
    keys <<= bits
    keys |= order
    keys.sort()
    np.bitwise_and(keys, (1 << bits) - 1, out=order, casting="unsafe")
    keys >>= bits
    return order

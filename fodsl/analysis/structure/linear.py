"""The matrices of affine formulas: NumPy arrays where they are small or full, else SciPy's compressed rows."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import DenseOrSparse, Indices, Matrix, SparseMatrix, Vector
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Cumulative, Formula, Gathered, Input
from fodsl.language.graph.calculus import pull_back
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array, Loop, Node, Read
from fodsl.language.graph.sparse import is_sparse, reads_sparse, restrict
from fodsl.language.graph.walk import arrays_behind

if TYPE_CHECKING:
    from typing_extensions import TypeIs

_SMALL = 1 << 18
_MAX_STEPS = 3 * 10**7  # of a formula that is taken apart into entries
_MAX_FILL = 4 * 10**6  # entries of a product, unless its factors have as many


class Unknown(Exception):
    """No bound follows. The message, if any, says why."""


class MatrixTooLarge(Unknown):
    pass


def is_dense(matrix: object) -> "TypeIs[Matrix]":
    return isinstance(matrix, np.ndarray)


def dense(matrix: DenseOrSparse) -> Matrix:
    return matrix if is_dense(matrix) else matrix.toarray()


def compressed(matrix: DenseOrSparse) -> SparseMatrix:
    from scipy.sparse import csr_array

    return csr_array(matrix)


def is_formed(matrix: DenseOrSparse) -> bool:
    """Whether it has entries. Else it is an operator that bounds their sizes."""
    return not hasattr(matrix, "matvec")


def row_counts(matrix: DenseOrSparse) -> Indices:
    return np.count_nonzero(matrix, axis=1) if is_dense(matrix) else np.diff(matrix.indptr)


def scale_rows(factors: Vector, matrix: DenseOrSparse) -> DenseOrSparse:
    if is_dense(matrix):
        return factors[:, None] * matrix
    data = matrix.data * np.repeat(factors, row_counts(matrix))
    return type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def stack(matrices: Sequence[DenseOrSparse]) -> DenseOrSparse:
    if all(map(is_dense, matrices)):
        return np.vstack(matrices) if len(matrices) > 1 else matrices[0]
    from scipy.sparse import vstack

    return vstack([compressed(each) for each in matrices], format="csr")


def from_entries(rows: Indices, columns: Indices, values: Vector, shape: tuple[int, int]) -> DenseOrSparse:
    size = shape[0] * shape[1]
    if size <= max(_SMALL, 4 * len(values)):
        return np.bincount(rows * np.int64(shape[1]) + columns, values, size).astype(float, copy=False).reshape(shape)
    from scipy.sparse import csr_array

    kind = np.int32 if max(*shape, len(values)) < 2**31 else np.int64
    return csr_array((values, (rows.astype(kind, copy=False), columns.astype(kind, copy=False))), shape=shape)


def _afford(entries: float, *operands: DenseOrSparse, limit: float = _MAX_FILL) -> None:
    if entries > max([limit, *(8 * each.size for each in operands)]):
        raise MatrixTooLarge("its matrix is too large to form")


def _product(left: DenseOrSparse, right: DenseOrSparse) -> DenseOrSparse:
    if is_dense(right):
        _afford(left.shape[0] * right.shape[1], left, right)
        return left @ right
    entries = compressed(left)
    _afford(row_counts(right)[entries.indices].sum(), entries, right)
    return entries @ right


class LinearMaps:
    """Matrices with a column for each variable that is free."""

    def __init__(self, constants: Evaluator, columns: Mapping[Array, Indices], width: int) -> None:
        """`columns` gives each element of a variable its column, or −1."""
        self.constants, self.columns, self.width = constants, columns, width
        self._arrays: dict[Array, DenseOrSparse] = {}
        self._spare: set[Array] = set()  # copies of data, which are used up rather than copied once more

    def rows(self, loops: Sequence[Loop], node: Node) -> DenseOrSparse:
        """A row for each step of the loops."""
        count = self.constants.steps(loops)
        _afford(count, limit=_MAX_STEPS)
        return self._sum(count, self._parts(loops, np.arange(count), count, node))

    def array(self, array: Array) -> DenseOrSparse:
        """A row for each element."""
        for each in arrays_behind([array], self._is_missing):
            if self._is_missing(each):
                self._arrays[each] = self._compute(each)
        return self._arrays[array]

    def _is_missing(self, array: Array) -> bool:
        return array.varies and array not in self._arrays and not isinstance(array, Input)

    def _compute(self, array: Array) -> DenseOrSparse:
        shape = self.constants.shape(array)
        size = math.prod(shape)
        match array:
            case Gathered(is_sum=True):
                product = self._matrix_product(array) if isinstance(array, Formula) else None
                return self._filled(array) if product is None else product
            case Cumulative():
                _afford(size * self.width)
                return (
                    dense(self._filled(array)).reshape(*shape, self.width).cumsum(array.axis).reshape(size, self.width)
                )
        raise Unknown(f"no matrix is known for {array.kind}")

    def _matrix_product(self, array: Formula) -> "DenseOrSparse | None":
        """For `A @ v`, where A is then not taken apart into entries."""
        loops = array.axes + array.over
        if len(array.axes) != 1 or len(loops) != 2 or not ix.is_box(loops):
            return None
        (read, factor), *others = pull_back([(array.body, build.ONE)]).items() or [(None, build.ZERO)]
        shape = tuple(self.constants.size(loop.count) for loop in loops)
        if not read or others or read.index != array.over or min(shape) < 1:
            return None
        if self.constants.shape(read.array) != shape[1:] or (matrix := self.matrix(loops, shape, factor)) is None:
            return None
        if read.array not in self.columns:
            return _product(matrix, self.array(read.array))
        columns = self.columns[read.array]
        if (columns < 0).any() or (is_dense(matrix) and self.width > 2 * len(columns) + 16):
            return None
        if not is_dense(matrix):
            return type(matrix)((matrix.data, matrix.indices + columns[0], matrix.indptr), (shape[0], self.width))
        if len(columns) == self.width:
            return matrix
        placed = np.zeros((len(matrix), self.width))
        placed[:, columns[0] : columns[-1] + 1] = matrix
        self._spare.add(array)
        return placed

    def matrix(self, loops: tuple[Loop, ...], shape: tuple[int, ...], entry: Node) -> "DenseOrSparse | None":
        """A constant on a box of loops, uncopied where it is data. None for a formula in sparse data."""
        if reads_sparse(entry):
            stored = self.constants.array(entry.array) if isinstance(entry, Read) and entry.index == loops else None
            return stored if is_sparse(entry) and stored is not None and stored.shape == shape else None
        _afford(math.prod(shape) * (not isinstance(entry, Read)), limit=_MAX_STEPS)
        return np.broadcast_to(self.constants.node(entry, next(self.constants.grids(loops, math.inf))), shape)

    def _filled(self, array: Array) -> DenseOrSparse:
        size, parts = math.prod(self.constants.shape(array)), []
        for own, position, value in array.pieces:
            loops, (value, row) = restrict(own, [value], [ix.flatten(position, array.shape)], self.constants.same)
            _afford(self.constants.steps(loops), limit=_MAX_STEPS)
            parts += self._parts(loops, self.constants.tabulate(loops, row), size, value)
        return self._sum(size, parts)

    def _parts(self, loops: Sequence[Loop], rows: Indices, count: int, node: Node) -> list[DenseOrSparse]:
        """What each read adds to the given rows."""
        parts = []
        for read, factor in pull_back([(node, build.ONE)]).items() if len(rows) else ():
            if 0 not in self.constants.shape(read.array):
                places = self.constants.tabulate(loops, ix.flatten(read.index, read.array.shape))
                parts.append(self._part(read.array, rows, places, self.constants.tabulate(loops, factor), count))
        return parts

    def _part(self, array: Array, rows: Indices, places: Indices, factors: Vector, count: int) -> DenseOrSparse:
        """Multiples of an array's elements, added to these rows. A dense result that can be written is not shared."""
        if array in self.columns:
            columns = self.columns[array][places]
            if not (kept := (columns >= 0) & (factors != 0)).all():
                rows, columns, factors = rows[kept], columns[kept], factors[kept]
            return from_entries(rows, columns, factors, (count, self.width))
        source = self.array(array)
        if len(rows) != count or (rows != np.arange(count)).any():
            return _product(from_entries(rows, places, factors, (count, source.shape[0])), source)
        if source.shape[0] != count or (places != rows).any():
            _afford(count * self.width if is_dense(source) else row_counts(source)[places].sum(), source)
            source = source[places]
        elif array in self._spare:
            return np.multiply(self._arrays.pop(array), factors[:, None], out=source)
        elif is_dense(source):
            source = np.broadcast_to(source, source.shape)
        return source if (factors == 1).all() else scale_rows(factors, source)

    def _sum(self, count: int, parts: Sequence[DenseOrSparse]) -> DenseOrSparse:
        none = np.zeros(0, int)
        total, *others = sorted(parts, key=is_dense)[::-1] or [from_entries(none, none, none, (count, self.width))]
        for part in others:
            if not (is_dense(total) and total.flags.writeable):
                total = total + part
            elif is_dense(part):
                total += part
            else:
                entries = part.tocoo()
                np.add.at(total, (entries.row, entries.col), entries.data)
        return total

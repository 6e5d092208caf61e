"""The matrices of affine formulas: NumPy arrays where they are small or full, else SciPy's compressed rows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fodsl.graph import build
from fodsl.graph import index as ix
from fodsl.graph.arrays import Cumulative, Formula, Input, Piece, Pieces
from fodsl.graph.calculus import pull_back
from fodsl.graph.evaluate import Evaluator
from fodsl.graph.nodes import Array, Loop, Node, Read
from fodsl.graph.sparse import reads_sparse, restrict
from fodsl.graph.walk import arrays_behind

_SMALL = 1 << 18
_MAX_STEPS = 3 * 10**7  # of a formula that is taken apart into entries
_MAX_FILL = 4 * 10**6  # entries of a product, unless its factors have as many


class Unknown(Exception):
    """No bound follows. The message, if any, says why."""


def is_dense(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Any) -> Any:
    return matrix if is_dense(matrix) else matrix.toarray()


def compressed(matrix: Any) -> Any:
    from scipy.sparse import csr_array

    return csr_array(matrix)


def row_counts(matrix: Any) -> Any:
    return np.count_nonzero(matrix, axis=1) if is_dense(matrix) else np.diff(matrix.indptr)


def scale_rows(factors: Any, matrix: Any) -> Any:
    if is_dense(matrix):
        return factors[:, None] * matrix
    data = matrix.data * np.repeat(factors, row_counts(matrix))
    return type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def stack(matrices: Sequence[Any]) -> Any:
    if all(map(is_dense, matrices)):
        return np.vstack(matrices) if len(matrices) > 1 else matrices[0]
    from scipy.sparse import vstack

    return vstack([compressed(each) for each in matrices], format="csr")


def from_entries(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> Any:
    size = shape[0] * shape[1]
    if size <= max(_SMALL, 4 * len(values)):
        return np.bincount(rows * shape[1] + columns, values, size).astype(float, copy=False).reshape(shape)
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)


def _afford(entries: float, *operands: Any, limit: float = _MAX_FILL) -> None:
    if entries > max([limit, *(8 * each.size for each in operands)]):
        raise Unknown("its matrix is too large to form")


def _product(left: Any, right: Any) -> Any:
    if is_dense(left) and not is_dense(right):
        left = compressed(left)
    is_full = is_dense(right)
    _afford(left.shape[0] * right.shape[1] if is_full else row_counts(right)[left.indices].sum(), left, right)
    return left @ right


class LinearMaps:
    """Matrices with a column for each variable that is free."""

    def __init__(self, constants: Evaluator, columns: Mapping[Array, Any], width: int) -> None:
        """`columns` gives each element of a variable its column, or −1."""
        self._constants, self._columns, self.width = constants, columns, width
        self._arrays: dict[Array, Any] = {}

    def rows(self, loops: Sequence[Loop], node: Node) -> Any:
        """A row for each step of the loops."""
        count = step_count(self._constants, loops)
        _afford(count, limit=_MAX_STEPS)
        return self._sum(count, self._parts(loops, np.arange(count), count, node))

    def array(self, array: Array) -> Any:
        """A row for each element."""
        for each in arrays_behind([array], self._is_missing):
            if self._is_missing(each):
                self._arrays[each] = self._compute(each)
        return self._arrays[array]

    def _is_missing(self, array: Array) -> bool:
        return array.varies and array not in self._arrays and not isinstance(array, Input)

    def _compute(self, array: Array) -> Any:
        shape = self._constants.shape(array)
        size = math.prod(shape)
        match array:
            case Formula(_, _, axes, over, body):
                product = self._dense_product(array)
                return self._filled(array, [Piece(axes + over, axes, body)]) if product is None else product
            case Cumulative(_, axes, axis, body):
                _afford(size * self.width)
                steps = dense(self._filled(array, [Piece(axes, axes, body)])).reshape(*shape, self.width)
                return steps.cumsum(axis).reshape(size, self.width)
        assert isinstance(array, Pieces)
        return self._filled(array, array.pieces)

    def _dense_product(self, array: Formula) -> Any:
        """For `A @ v` with a dense A, which is then not taken apart into entries."""
        loops = array.axes + array.over
        if len(array.axes) != 1 or len(loops) != 2 or not ix.is_box(loops) or reads_sparse(array.body):
            return None
        (read, factor), *others = pull_back([(array.body, build.ONE)]).items() or [(None, build.ZERO)]
        grid = next(self._constants.grids(loops, math.inf), None) if read and read.index == array.over else None
        if not read or others or not grid or self._constants.shape(read.array) != grid.shape[1:]:
            return None
        _afford(math.prod(grid.shape) * (not isinstance(factor, Read)), limit=_MAX_STEPS)
        matrix = np.broadcast_to(self._constants.node(factor, grid), grid.shape)
        if read.array not in self._columns:
            return _product(matrix, self.array(read.array))
        columns = self._columns[read.array]
        if len(columns) == self.width and (columns >= 0).all():
            return matrix
        if self.width > 2 * len(columns) + 16:
            return None
        placed = np.zeros((len(matrix), self.width + 1))
        placed[:, columns] = matrix
        return placed[:, :-1]

    def _filled(self, array: Array, pieces: Sequence[Piece]) -> Any:
        size, parts = math.prod(self._constants.shape(array)), []
        for own, position, value in pieces:
            loops, (value, row) = restrict(own, [value], [ix.flatten(position, array.shape)], self._constants.same)
            _afford(step_count(self._constants, loops), limit=_MAX_STEPS)
            parts += self._parts(loops, self._constants.tabulate(loops, row), size, value)
        return self._sum(size, parts)

    def _parts(self, loops: Sequence[Loop], rows: Any, count: int, node: Node) -> list[Any]:
        """What each read adds to the given rows."""
        parts = []
        for read, factor in pull_back([(node, build.ONE)]).items() if len(rows) else ():
            if 0 in self._constants.shape(read.array):
                continue
            places = self._constants.tabulate(loops, ix.flatten(read.index, read.array.shape))
            factors = self._constants.tabulate(loops, factor)
            if read.array in self._columns:
                columns = self._columns[read.array][places]
                kept = (columns >= 0) & (factors != 0)
                parts.append(from_entries(rows[kept], columns[kept], factors[kept], (count, self.width)))
                continue
            source = self.array(read.array)
            if len(rows) == count and (rows == np.arange(count)).all():
                _afford(count * self.width if is_dense(source) else row_counts(source)[places].sum(), source)
                is_same = source.shape[0] == count and (places == rows).all()
                picked = source if is_same else source[places]
                parts.append(picked if (factors == 1).all() else scale_rows(factors, picked))
            else:
                parts.append(_product(from_entries(rows, places, factors, (count, source.shape[0])), source))
        return parts

    def _sum(self, count: int, parts: Sequence[Any]) -> Any:
        none = np.zeros(0, int)
        return sum(parts[1:], parts[0]) if parts else from_entries(none, none, np.zeros(0), (count, self.width))


def step_count(constants: Evaluator, loops: Sequence[Loop]) -> int:
    if ix.is_box(loops):
        return math.prod(max(0, constants.size(loop.count)) for loop in loops)
    return sum(math.prod(grid.shape) for grid in constants.grids(loops))

"""Affine maps that fill in, such as `cumsum(x)`, as operators that bound the sizes of their entries."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from fodsl.analysis.structure.linear import LinearMaps, from_entries
from fodsl.base.arrays import DenseOrSparse, Indices, Vector
from fodsl.language.graph.arrays import Cumulative, Formula
from fodsl.language.graph.nodes import Array


class EntrySizes(LinearMaps):
    """Sums and products are left unformed, so entries of opposite signs don't cancel."""

    def _matrix_product(self, array: Formula) -> None:
        return None

    def _compute(self, array: Array) -> LinearOperator:
        if not isinstance(array, Cumulative):
            return super()._compute(array)
        shape, axis = self.constants.shape(array), array.axis
        running = LinearOperator(
            (math.prod(shape),) * 2,
            lambda v: v.reshape(shape).cumsum(axis).ravel(),
            lambda v: np.flip(np.flip(v.reshape(shape), axis).cumsum(axis), axis).ravel(),
            dtype=float,
        )
        return running @ self._filled(array)

    def _part(self, array: Array, rows: Indices, places: Indices, factors: Vector, count: int) -> LinearOperator:
        if array in self.columns:
            return aslinearoperator(super()._part(array, rows, places, abs(factors), count))
        source = self.array(array)
        return aslinearoperator(from_entries(rows, places, abs(factors), (count, source.shape[0]))) @ source

    def _sum(self, count: int, parts: Sequence[DenseOrSparse]) -> LinearOperator:
        return aslinearoperator(super()._sum(count, parts))

"""The Hessian of a model of much data, as a sum of products `Aᵀ diag(d) B` with the matrices of its affine parts."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fodsl.analysis.structure.curvature import CurvatureBounds
from fodsl.analysis.structure.linear import Unknown, compressed, dense, is_dense, row_counts, scale_rows
from fodsl.analysis.structure.parts import Composed, CurvedPart, argument, compose, replaced, stripped
from fodsl.analysis.structure.structure import Structure, quiet
from fodsl.base.arrays import DenseOrSparse, Indices, Matrix, SparseMatrix, Vector
from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.language.graph import build
from fodsl.language.graph.nodes import Node
from fodsl.language.graph.walk import arrays_behind, arrays_read
from fodsl.language.model.binding import Binding

_MANY_ENTRIES = 200_000  # of the data's matrices
_MUCH_WORK = 5e7  # those entries times the variables: the cost of a Hessian made column by column
_BLOCK = 1 << 17  # entries of a matrix that are scaled at once, which then stay in the cache


def matrix_entries(binding: Binding) -> int:
    """Those stored in the data's matrices, or 0 if they are too few for passes over them to be worth saving."""
    entries = sum(array.size for array in binding.data.arrays.values() if np.ndim(array) > 1)
    return entries if entries >= max(_MANY_ENTRIES, 8 * binding.size) and entries * binding.size >= _MUCH_WORK else 0


class Gram:
    """It speaks of the smooth part, and the structure must hold no variable fixed."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._space = structure, structure.space
        self.entries = matrix_entries(structure.binding)

    @cached_property
    @quiet
    def ridge(self) -> float:
        known = self._structure
        own = [part for part in known.parts if self._space.degree(part.core) == 2 and not self._reads_matrix(part)]
        if not own or not known.everywhere.follows_rules(1):
            return 0.0
        return max(CurvatureBounds(own, known.everywhere.region).least(1).value, 0.0)

    def _reads_matrix(self, part: CurvedPart) -> bool:
        behind = arrays_behind(arrays_read([part.core]))
        return any(not array.varies and len(array.shape) > 1 for array in behind)

    @property
    def has_blocks(self) -> bool:
        return self._terms is not None

    @property
    def is_whole(self) -> bool:
        penalty = self._structure.split.penalty
        return self.has_blocks and (penalty is None or not penalty.members.size)

    @cached_property
    @quiet
    def _terms(self) -> list[Composed] | None:
        known = self._structure
        if known.nonsmooth:
            return None
        try:
            terms = [self._unscaled(term) for part in known.parts for term in compose(self._space, part)]
            return terms if all(term.matrices for term in terms) else None
        except Unknown:
            return None

    def _unscaled(self, term: Composed) -> Composed:
        """In `A @ w` rather than `y*(A @ w)`, whose matrix would be a copy of the data."""
        arguments = list(dict.fromkeys(map(stripped, term.arguments)))
        return Composed(self._space, term.loops, term.weight, term.core, arguments)

    def _factors(self, x: Vector) -> Iterator[tuple[Vector, DenseOrSparse, DenseOrSparse]]:
        """d, A and B, such that the Hessian is the symmetric part of the sum of the products."""
        at = self._space.at(x)
        for term in self._terms or ():
            originals: dict[Node, Node] = {argument(k): node for k, node in enumerate(term.arguments)}
            for (j, k), entry in term.hessian.items():
                d = term.kept(at.tabulate(term.loops, build.mul(term.weight, replaced(entry, originals))))
                yield d if j == k else 2 * d, term.matrices[j], term.matrices[k]

    @quiet
    def block(self, x: Vector, columns: NDArray[np.intp]) -> Matrix:
        total = np.zeros((columns.size, columns.size))
        kept = slice(None) if columns.size == x.size else columns
        for d, A, B in self._factors(x):
            total += _product(d, A, B, kept)
        return total / 2 + total.T / 2

    @cached_property
    def products(self) -> float:
        widths = (np.sum([_widths(matrix) for matrix in term.matrices], axis=0) for term in self._terms or ())
        return float(np.sum([each @ each for each in widths]))

    @quiet
    def sparse(self, x: Vector) -> "SparseMatrix | None":
        """None if it may have too many entries, which is known before any is worked out."""
        if min(self.products, x.size**2) > SPARSE_ENTRIES:
            return None
        total = compressed((x.size, x.size))
        for d, A, B in self._factors(x):
            total = total + compressed(_product(d, A, B, slice(None)) if is_dense(A) else A.T @ scale_rows(d, B))
        return total / 2 + total.T / 2


def _widths(matrix: DenseOrSparse) -> Vector:
    return np.full(len(matrix), float(matrix.shape[1])) if is_dense(matrix) else row_counts(matrix).astype(float)


def _product(d: Vector, A: DenseOrSparse, B: DenseOrSparse, columns: Indices | slice) -> DenseOrSparse:
    if not (is_dense(A) and is_dense(B)):
        return dense(A[:, columns].T @ scale_rows(d, B[:, columns]))
    width = A[:0, columns].shape[1]
    total, height = np.zeros((width, width)), max(_BLOCK // max(width, 1), 2 * width)
    is_square = A is B and (d >= 0).all()  # then BLAS works out only one triangle
    for rows in (slice(first, first + height) for first in range(0, len(d), height)):
        right = scale_rows(np.sqrt(d[rows]) if is_square else d[rows], B[rows][:, columns])
        total += (right if is_square else A[rows][:, columns]).T @ right
    return total

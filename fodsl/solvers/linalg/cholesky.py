"""Cholesky factors of sparse matrices that share one pattern: by supernodes in C, or without a compiler by SuperLU."""

import ctypes
from collections.abc import Callable
from functools import cache as once
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import cython_blas, cython_lapack

from fodsl.base import cache
from fodsl.base.arrays import Floats, SparseMatrix, Vector
from fodsl.base.errors import Error
from fodsl.base.resources import resource
from fodsl.base.toolchain import NoCompiler, find_toolchain
from fodsl.solvers.linalg.superlu import factor_symmetric, positive_eigenvalues
from fodsl.solvers.linalg.supernodes import Supernodes

_TOGETHER = 8  # as in cholesky.c


class CholeskyFactor(Protocol):
    def solve(self, b: Floats) -> Floats:
        """For a vector, or for the columns of a matrix."""

    def pivots(self) -> Vector:
        """In the order of the elimination."""

    def inverse_diagonal(self) -> Vector | None:
        """At about twice the cost of the factor. None if only a solve for each entry would give it."""


Factoriser = Callable[[Vector | float], CholeskyFactor | None]  # of a matrix plus a diagonal, if that is definite


class Cholesky:
    """Takes matrices in compressed rows, inside the pattern that the supernodes were found for."""

    def __init__(self, supernodes: Supernodes) -> None:
        self.supernodes, self.size = supernodes, len(supernodes.place)
        self._panels = _Panels(supernodes, library) if (library := _library()) else None

    def of_symmetric(self, matrix: SparseMatrix) -> Factoriser:
        if not (panels := self._panels):
            return self._by_superlu(matrix)
        values = np.zeros(self.supernodes.entries)
        panels.call("load", *_parts(matrix), values)
        return lambda shift: panels.factor(values, shift)

    def of_gram(self, A: SparseMatrix, scale: Vector, weights: Vector | None = None) -> Factoriser:
        """Of S Aᵀ W A S, with `scale` and `weights` on the diagonals of S and W. No row of A has a column twice."""
        if not (panels := self._panels):
            A = A @ sparse.diags_array(scale)
            return self._by_superlu(A.T @ (A if weights is None else sparse.diags_array(weights) @ A))
        values, longest = np.zeros(self.supernodes.entries), int(np.diff(A.indptr).max(initial=0))
        factors = [each if each is None else np.ascontiguousarray(each, float) for each in (scale, weights)]
        work = np.empty(2 * longest, np.int64), np.empty((_TOGETHER + 1) * longest)
        panels.call("add_gram", A.shape[0], *_parts(A), *factors, values, *work)
        return lambda shift: panels.factor(values, shift)

    def _by_superlu(self, matrix: SparseMatrix) -> Factoriser:
        place, order = self.supernodes.place, np.argsort(self.supernodes.place)
        ordered = matrix.tocsr()[order][:, order]

        def factor(shift: Vector | float) -> CholeskyFactor | None:
            lu = factor_symmetric(ordered + sparse.diags_array(np.broadcast_to(shift, self.size)[order]), "NATURAL")
            if not lu or positive_eigenvalues(lu) != self.size:
                return None
            return _Factor(lambda b: lu.solve(b[order])[place], lambda: lu.U.diagonal()[lu.perm_c], lambda: None)

        return factor


class _Factor(NamedTuple):
    solve: Callable[[Floats], Floats]
    pivots: Callable[[], Vector]
    inverse_diagonal: Callable[[], Vector | None]


def _parts(matrix: SparseMatrix) -> list[np.ndarray]:
    kinds = (matrix.indptr, np.int32), (matrix.indices, np.int32), (matrix.data, np.float64)
    return [np.ascontiguousarray(part, kind) for part, kind in kinds]


class _Library(NamedTuple):
    functions: ctypes.CDLL
    blas: np.ndarray  # the `Blas` of cholesky.c


class _Panels:
    """The `Layout` of cholesky.c, and its calls."""

    def __init__(self, supernodes: Supernodes, library: _Library) -> None:
        self.supernodes, self.library = supernodes, library
        widths, self.size = supernodes.widths, len(supernodes.place)
        self.start, self.owner = np.r_[0, np.cumsum(widths * supernodes.heights)], np.arange(len(widths)).repeat(widths)
        self.largest = int(np.diff(self.start).max(initial=0))
        parts = supernodes.first, supernodes.row_start, self.start, supernodes.rows, self.owner, supernodes.place
        self._arrays = [np.ascontiguousarray(each, np.int64) for each in parts]
        self._layout = np.array([len(widths), self.size, *(each.ctypes.data for each in self._arrays)], np.uintp)

    def call(self, name: str, *arguments: np.ndarray | int | None) -> int:
        given = (each.ctypes.data if isinstance(each, np.ndarray) else each for each in (self._layout, *arguments))
        return int(getattr(self.library.functions, name)(*map(ctypes.c_void_p, given)))

    @cached_property
    def diagonal(self) -> np.ndarray:
        own = np.arange(self.size) - self.supernodes.first[self.owner]
        return self.start[self.owner] + own * (self.supernodes.heights[self.owner] + 1)

    def factor(self, matrix: Vector, shift: Vector | float) -> CholeskyFactor | None:
        values, lists = matrix.copy(), np.empty(3 * len(self.start) + 2 * self.size, np.int64)
        values[self.diagonal[self.supernodes.place]] += shift
        if not self.call("factor", self.library.blas, values, lists, np.empty(self.largest)):
            return None
        return _Factor(
            lambda b: self._solve(values, b), lambda: values[self.diagonal] ** 2, lambda: self._invert(values)
        )

    def _solve(self, values: Vector, b: Floats) -> Floats:
        if len(b) != self.size:
            raise ValueError(f"expected {self.size} rows")
        vectors = np.array(b.T, float, order="C")
        self.call("solve", values, len(vectors) if b.ndim > 1 else 1, vectors, np.empty(2 * self.size))
        return vectors.T

    def _invert(self, values: Vector) -> Vector:
        inverse, below = values.copy(), int((self.supernodes.heights - self.supernodes.widths).max(initial=0))
        self.call("invert", self.library.blas, inverse, np.empty(below, np.int64), np.empty(below**2 + self.largest))
        return inverse[self.diagonal[self.supernodes.place]]


@once
def _library() -> _Library | None:
    """None where it can't be had, which costs only time."""
    routines = [cython_blas.__pyx_capi__[f"d{name}"] for name in ("gemm", "syrk", "trsm", "symm")]
    routines += [cython_lapack.__pyx_capi__[f"d{name}"] for name in ("potrf", "potri")]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    # A capsule's name is its signature. The C code needs BLAS with plain ints, and addresses of 64 bits.
    if ctypes.sizeof(ctypes.c_void_p) != 8 or not all(b"char *, int *" in name_of(each) for each in routines):
        return None
    source = resource("codegen", "c", "linalg", "cholesky.c").read_text("utf-8")
    try:
        toolchain = find_toolchain()
        functions = ctypes.CDLL(str(cache.file("so", [toolchain.identity, source], lambda: toolchain.build(source))))
    except (NoCompiler, Error, OSError):
        return None
    return _Library(functions, np.array([address_of(each, name_of(each)) for each in routines], np.uintp))

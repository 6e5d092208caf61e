"""Linear algebra on Hessians, for methods and checks alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import Matrix, Vector

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Operator = Callable[[Vector], Vector]

EPS = float(np.finfo(float).eps)
MAX_FACTOR_ENTRIES = 3e7
_THREADED_DOT = 8192


def dot(u: Vector, v: Vector) -> float:
    """Long vectors avoid BLAS, whose threads would go on spinning and take the cores from the compiled model."""
    return float(u @ v if len(u) < _THREADED_DOT else np.einsum("i,i", u, v))


def norm(v: Vector) -> float:
    """The 2-norm, also where its square would overflow or underflow."""
    square = dot(v, v)
    if 1e-280 < square < 1e280:
        return square**0.5
    largest = float(np.abs(v).max(initial=0.0))
    return largest * float((v / largest) @ (v / largest)) ** 0.5 if 0 < largest < np.inf else largest


def pseudo_random(size: int, seed: int) -> Vector:
    """Numbers of size ½ to 1 and either sign, with no pattern that a model could share. Always the same ones."""
    u = np.sin(np.arange(1, size + 1) * 12.9898 + seed * 78.233) * 43758.5453 % 1
    return np.where(u < 0.5, u - 1, u)


def equilibration(hessian: "Matrix | csr_array") -> Vector:
    """A scale D such that the largest entry in each row of H/DDᵀ is near 1; it is 0 for a row of zeros.

    For a semidefinite matrix D is the root of the diagonal, so H/DDᵀ does not depend on the units of the variables.
    """
    size = abs(hessian)
    scale = np.sqrt(size.diagonal())
    scale[scale == 0] = 1.0
    for _ in range(30):
        columns = size / scale if isinstance(size, np.ndarray) else size.multiply(1 / scale).tocsr()
        largest = columns.max(axis=1)
        largest = (largest if isinstance(largest, np.ndarray) else largest.toarray().ravel()) / scale
        if ((largest == 0) | (np.abs(largest - 1.25) < 0.75)).all():
            break
        scale *= np.sqrt(np.where(largest > 0, largest, 1.0))
    return np.where(largest > 0, scale, 0.0)


class SparseSymmetric:
    """A sparse symmetric matrix, ordered for factorisation."""

    def __init__(self, matrix: "csr_array") -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self.matrix, size = matrix, matrix.shape[0]
        entries = matrix.tocoo()
        rows, columns = entries.row, entries.col
        self.order = np.arange(size)
        self.width = int(np.abs(rows - columns).max(initial=0))
        if self.width > 8:
            order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
            place = np.argsort(order)
            if (width := int(np.abs(place[rows] - place[columns]).max())) < self.width:
                self.order, self.width, rows, columns = order, width, place[rows], place[columns]
        self.band: Matrix | None = None
        thin = matrix.nnz <= 3 * size  # a tree or an arrow: wide, but with next to no fill
        if size * (self.width + 1) <= MAX_FACTOR_ENTRIES and (self.width <= 200 or not thin):
            below = rows >= columns
            self.band = np.zeros((self.width + 1, size), order="F")
            self.band[(rows - columns)[below], columns[below]] = entries.data[below]
        self.affordable = self.band is not None or thin

    def factor(self, shift: float) -> Operator | None:
        """The inverse of the matrix plus `shift·I`, or None if that is not positive definite."""
        return self._factor_sparse(shift) if self.band is None else self._factor_band(self.band, shift)

    def _factor_band(self, band: Matrix, shift: float) -> Operator | None:
        from scipy.linalg.lapack import dpbtrf, dpbtrs

        shifted = band.copy(order="F")
        shifted[0] += shift
        factor, failure = dpbtrf(shifted, lower=1, overwrite_ab=1)

        def solve(r: Vector) -> Vector:
            solution = np.empty_like(r)
            solution[self.order] = dpbtrs(factor, r[self.order], lower=1)[0]
            return solution

        return None if failure else solve

    def _factor_sparse(self, shift: float) -> Operator | None:
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        shifted = (self.matrix + shift * eye_array(self.matrix.shape[0])).tocsc()
        try:
            # With every pivot on the diagonal this is LDLᵀ, and the signs of the pivots are those of the eigenvalues.
            lu = splu(shifted, "COLAMD", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        return lu.solve if (lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all() else None

    def factor_shifted(self, first: float) -> tuple[Operator, float]:
        """The inverse with the least shift out of first, 4·first, 16·first, ... that makes it positive definite."""
        shift = first
        while (inverse := self.factor(shift)) is None:
            shift *= 4
        return inverse, shift


def scaled(matrix: "csr_array", scale: Vector) -> "csr_array":
    """H/DDᵀ."""
    result = matrix.tocsr(copy=True)
    result.sum_duplicates()
    result.data /= scale[result.indices]
    result.data /= np.repeat(scale, np.diff(result.indptr))
    return result


@dataclass(frozen=True)
class Descent:
    """Where conjugate gradients ended."""

    solution: Vector
    converged: bool
    leaving: Vector | None = None  # the direction that had no positive curvature, or that left the ball


def conjugate_gradients(product: Operator, b: Vector, rtol: float, steps: int, radius: float = np.inf) -> Descent:
    """Solves Ax = b inside a ball, for as long as A looks positive definite (Steihaug 1983)."""
    size, x = norm(b), np.zeros_like(b)
    if size == 0:
        return Descent(x, True)
    r = p = b / size
    square = 1.0
    for _ in range(steps):
        Ap = product(p)
        curvature = dot(p, Ap)
        if not curvature > 0:
            return Descent(size * x, False, p)
        ahead = x + square / curvature * p
        if radius < np.inf and size * norm(ahead) >= radius:
            return Descent(size * x, False, p)
        x, r = ahead, r - square / curvature * Ap
        before, square = square, dot(r, r)
        if square <= rtol**2:
            return Descent(size * x, True)
        p = r + square / before * p
    return Descent(size * x, False)


def lanczos_extremes(product: Operator, size: int, steps: int) -> tuple[float, float, bool]:
    """The least and the greatest eigenvalue, approached from inside in linear memory, and whether both settled."""
    from scipy.linalg import eigvalsh_tridiagonal

    v = pseudo_random(size, 0)
    v, before, beta = v / norm(v), np.zeros(size), 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    ends = np.full(2, np.nan)
    for k in range(1, steps + 1):
        w = product(v) - beta * before
        diagonal.append(dot(v, w))
        w -= diagonal[-1] * v
        beta = norm(w)
        if not np.isfinite(beta):
            break
        exhausted = beta <= 1e-14 * max(abs(diagonal[0]), beside[0] if beside else 0.0)
        if exhausted or k == steps or k % (10 if k < 200 else 100) == 0:
            earlier, ends = ends, eigvalsh_tridiagonal(diagonal, beside)[[0, -1]]
            if exhausted or (np.abs(ends - earlier) <= 1e-9 * np.abs(ends) + 1e-14 * np.abs(ends).max()).all():
                return float(ends[0]), float(ends[1]), True
        beside.append(beta)
        before, v = v, w / beta
    return float(ends[0]), float(ends[1]), False

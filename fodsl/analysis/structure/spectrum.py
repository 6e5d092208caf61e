"""A lower bound on the least eigenvalue of a sum of weighted products of matrices, rounding included."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from fodsl.analysis.structure.linear import (
    Unknown,
    compressed,
    dense,
    is_dense,
    is_formed,
    row_counts,
    scale_rows,
    stack,
)
from fodsl.base.arrays import DenseOrSparse, Indices, Matrix, SparseMatrix, Vector
from fodsl.language.functions.intervals.interval import EPS
from fodsl.solvers.linalg.krylov import lanczos_extremes
from fodsl.solvers.linalg.symmetric import factor_band, lower_band

_ALL_EIGENVALUES = 600  # the order up to which they are simply computed
_FACTORED = 4000  # and up to which a full matrix is factored
_FACTORING_WORK = 3e10
_SPARSE_WORK = 3e7
_EXACT_ORDER, _EXACT_WORK = 30, 20_000
_TOLERANCE = 0.004
_POWER_STEPS = 12
_FAINT = 1e-280
_WINDOW = 2000  # rows of a submatrix, whose least eigenvalue may show that the discs are tight
_CHUNK = 1 << 17  # entries of a dense matrix that are scaled at once
_BY_SIZES = "the norm of the entries' sizes, which overshoots where signs mix"
NOT_FINITE = "its curvature is not finite"


class GramBlock(NamedTuple):
    """`Aᵀ diag(d) A`, or with a second matrix `Aᵀ diag(d) B + Bᵀ diag(d) A`."""

    d: Vector
    A: DenseOrSparse
    B: "DenseOrSparse | None" = None


class Bound(NamedTuple):
    value: float
    how: str


def least_eigenvalue(blocks: Sequence[GramBlock], n: int) -> Bound:
    blocks = [block._replace(d=np.broadcast_to(block.d, block.A.shape[0])) for block in blocks if np.any(block.d)]
    if unformed := [block for block in blocks if not is_formed(block.A)]:
        rest_value, _ = least_eigenvalue([block for block in blocks if is_formed(block.A)], n)
        return Bound(rest_value - _norm_of_sizes(_losses(unformed), n), _BY_SIZES)
    diagonal, diagonal_error, size, error = np.zeros((4, n))
    rest = []
    for block in blocks:
        matrices = [block.A] if block.B is None else [block.A, block.B]
        across = max(int(_row_widths(each).max()) for each in matrices)
        down = max(len(each) if is_dense(each) else np.bincount(each.indices).max(initial=0) for each in matrices)
        own = reduce(np.add, (_column_squares(each, abs(block.d)) for each in matrices))
        rounding = EPS * (down + len(blocks) + 16) * across * own
        faint = _FAINT * max(1.0, block.d.max(), -block.d.min())  # below it, negative curvature may have underflowed
        if own.min() < faint and (block.B is not None or block.d.min() < 0):
            rounding += faint * (sum(1.0 * (block.d != 0) @ abs(each) for each in matrices) > 0)
        size += own
        error += rounding
        if across <= 1 and block.B is None:
            diagonal += own if block.d.min() >= 0 else -own if block.d.max() <= 0 else _column_squares(block.A, block.d)
            diagonal_error += rounding
        else:
            rest.append(block)
    if not np.isfinite(size).all():
        raise Unknown(NOT_FINITE)
    are_squares = all(block.B is None and (block.d >= 0).all() for block in rest)
    floor = float((diagonal - diagonal_error).min())
    if not rest or (are_squares and sum(len(block.d) for block in rest) < n and not np.ptp(diagonal)):
        found = Bound(floor, "its diagonal part")
    else:
        found = _coupled(rest, diagonal - error, size)
        found = Bound(floor, "its diagonal part") if are_squares and floor >= found.value else found
    if -1e-9 * size.max() < found.value < 0 and _is_exactly_semidefinite(blocks, n):
        return Bound(0.0, "elimination in exact arithmetic")
    return found


def _row_widths(matrix: DenseOrSparse) -> Indices:
    """No fewer than each row's entries. A dense matrix whose first rows are mostly filled is not counted."""
    is_full = is_dense(matrix) and 2 * np.count_nonzero(matrix[:100]) > max(matrix[:100].size, 2000)
    return np.full(len(matrix), matrix.shape[1]) if is_full else row_counts(matrix)


def _column_squares(matrix: DenseOrSparse, d: Vector) -> Vector:
    if is_dense(matrix):
        return np.einsum("i,ij,ij->j", d, matrix, matrix)
    return type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape).T @ d


def _product(block: GramBlock) -> DenseOrSparse:
    d, A, B = block.d, block.A, block.A if block.B is None else block.B
    if not np.ptp(d):
        half = A.T @ B
        half *= d[0]
    elif is_dense(A) and is_dense(B):
        height = max(_CHUNK // A.shape[1], 2 * A.shape[1])
        half = np.zeros((A.shape[1], B.shape[1]))
        for k in range(0, len(d), height):
            half += A[k : k + height].T @ scale_rows(d[k : k + height], B[k : k + height])
    else:
        half = A.T @ scale_rows(d, B)
    return half if block.B is None else half + half.T


def _coupled(blocks: Sequence[GramBlock], diagonal: Vector, size: Vector) -> Bound:
    n = len(diagonal)
    counts = ((_row_widths(block.A), _row_widths(block.A if block.B is None else block.B)) for block in blocks)
    work = sum(float(first @ second.astype(float)) for first, second in counts)
    if n > _ALL_EIGENVALUES and work <= _SPARSE_WORK:
        from scipy.sparse import diags_array

        thin = [GramBlock(d, compressed(A), None if B is None else compressed(B)) for d, A, B in blocks]
        return _sparse(reduce(add, map(_product, thin)).T + diags_array(diagonal, format="csr"), size)
    is_wide = sum(len(block.d) for block in blocks) < n and all((b.d <= 0).all() and b.B is None for b in blocks)
    if n > _FACTORED or (n > _ALL_EIGENVALUES and is_wide and not np.ptp(diagonal) > 1e-6 * size.max()):
        return _unassembled(blocks, diagonal)
    return _dense(sum((dense(_product(block)) for block in blocks), np.diag(diagonal)), size)


def _dense(M: Matrix, size: Vector) -> Bound:
    n = len(M)
    if not np.isfinite(M).all():
        raise Unknown(NOT_FINITE)
    if n <= _ALL_EIGENVALUES:
        values = np.linalg.eigvalsh(M)
        error = 8 * n * EPS * abs(values).max()
        low, high = values[0] - error, min(values[0] + error, M.diagonal().min())
    else:
        low, high = _gershgorin(M), lanczos_extremes(M.__matmul__, n, 40)[0]

    def factor(shift: Vector) -> bool:
        try:
            np.linalg.cholesky(M - np.diag(shift))
        except np.linalg.LinAlgError:
            return False
        return True

    return Bound(_bisect(factor, low, high, size, n), "its eigenvalues" if n <= _ALL_EIGENVALUES else "a factorisation")


def _sparse(M: SparseMatrix, size: Vector) -> Bound:
    n = len(size)
    low, first = _gershgorin(M), int(np.clip(M.diagonal().argmin() - _WINDOW // 2, 0, max(0, n - _WINDOW)))
    window = M[first : first + _WINDOW, first : first + _WINDOW]
    high = min(lanczos_extremes(window.__matmul__, window.shape[0], 30)[0], M.diagonal().min())
    if _is_tight(low, high):
        return Bound(low, "Gershgorin's discs")
    high, entries = min(high, lanczos_extremes(M.__matmul__, n, 16)[0]), M.tocoo()
    band = int((entries.row - entries.col).max(initial=0))
    if _is_tight(low, high) or (n > _FACTORED and n * (band + 1) > _SPARSE_WORK / 2):
        return Bound(low, "Gershgorin's discs")
    if n <= _FACTORED and 4 * band > n:
        return _dense(M.toarray(), size)
    bands = lower_band(entries.row, entries.col, entries.data, n)

    def factor(shift: Vector) -> bool:
        return factor_band(bands, -shift) is not None

    return Bound(_bisect(factor, low, high, size, band + 1), "a banded factorisation")


def _is_tight(low: float, high: float) -> bool:
    return high - low <= _TOLERANCE * abs(high)


def _bisect(factor: Callable[[Vector], bool], low: float, high: float, size: Vector, band: int) -> float:
    """Raises a lower bound to shifts at which a Cholesky factorisation succeeds, with room for its rounding."""
    trial = high - 0.75 * _TOLERANCE * abs(high)
    for _ in range(int(np.clip(_FACTORING_WORK / (len(size) * (band + 30) ** 2), 3, 16))):
        if _is_tight(low, high) or not math.isfinite(trial):
            break
        if factor(trial + 4 * EPS * (band + 1) ** 2 * (size + abs(trial))):
            low = trial
        else:
            high = trial
        near, far = sorted((abs(low), abs(high)))
        trial = (
            0.0 if low < 0 < high else math.copysign(far * math.sqrt(max(near / far, 1e-24)), low + high) if far else 0
        )
    return float(low)


def _gershgorin(M: DenseOrSparse) -> float:
    diagonal, sizes = M.diagonal(), abs(M)
    top = diagonal.max()
    radius = _perron(lambda v: sizes @ v + (top - diagonal - abs(diagonal)) * v, len(diagonal))
    return float(top - radius - 4 * EPS * (row_counts(M).max() + 4) * (abs(diagonal).max() + radius))


def _perron(multiply: Callable[[Vector], Any], n: int) -> float:
    """For a matrix with no negative entry, every positive v gives `λmax ≤ max(Mv/v)` (Collatz and Wielandt)."""
    v, bound = np.ones(n), math.inf
    for _ in range(_POWER_STEPS):
        image = multiply(v)
        bound = min(bound, float((image / v).max()))
        if bound <= (1 + _TOLERANCE / 4) * (v @ image) / (v @ v):
            break
        v = image / image.max() + 0.1 * v + 1e-12
    return bound


def _losses(blocks: Sequence[GramBlock]) -> list[tuple[Vector, DenseOrSparse]]:
    """Pairs (w, S) with no negative w, such that the blocks add up to at least −Σ Sᵀ diag(w) S."""
    pairs = [(np.maximum(-d, 0.0) if B is None else abs(d), S) for d, A, B in blocks for S in (A, B) if S is not None]
    return [(w, S) for w, S in pairs if w.any()]


def _norm_of_sizes(sizes: Sequence[tuple[Vector, DenseOrSparse]], n: int) -> float:
    return _perron(lambda v: sum(S.T @ (w * (S @ v)) for w, S in sizes), n) * (1 + 1e-6) if sizes else 0.0


def _unassembled(blocks: Sequence[GramBlock], diagonal: Vector) -> Bound:
    """Drops what is positive, and bounds the rest by the norm of its rows."""
    losses = _losses(blocks)
    if not losses:
        return Bound(float(diagonal.min()), "its diagonal part")
    if sum(len(w) for w, _ in losses) > _FACTORED:
        return Bound(float(diagonal.min()) - _norm_of_sizes([(w, abs(S)) for w, S in losses], len(diagonal)), _BY_SIZES)
    roots = stack([scale_rows(np.sqrt(w), S) for w, S in losses])
    gram = dense(roots @ roots.T)
    least, how = _dense(-gram, gram.diagonal())
    return Bound(float(diagonal.min() + least * (1 + 1e-6)), how)


def _is_exactly_semidefinite(blocks: Sequence[GramBlock], n: int) -> bool:
    if (
        n > _EXACT_ORDER
        or sum(int(row_counts(b.A) @ row_counts(b.A if b.B is None else b.B)) for b in blocks) > _EXACT_WORK
    ):
        return False
    M = np.full((n, n), Fraction(0))
    for d, A, B in blocks:
        for weight, a, b in zip(d, dense(A), dense(A if B is None else B)):
            for j, k in np.argwhere(np.outer(a != 0, b != 0)):
                entry = Fraction(weight) * Fraction(a[j]) * Fraction(b[k])
                M[j, k] += entry
                M[k, j] += 0 if B is None else entry
    while len(M):
        pivot, row = M[0, 0], M[0, 1:]
        if pivot < 0 or (pivot == 0 and any(row)):
            return False
        M = M[1:, 1:] - np.outer(row, row / pivot) if pivot else M[1:, 1:]
    return True

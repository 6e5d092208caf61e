"""A lower bound on the least eigenvalue of a sum of weighted products of matrices, rounding included."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from fodsl.analysis.lanczos import lanczos
from fodsl.analysis.linear import Unknown, compressed, dense, is_dense, row_counts, scale_rows, stack
from fodsl.intervals.interval import EPS
from fodsl.objective import Vector

_ALL_EIGENVALUES = 600  # the order up to which they are simply computed
_FACTORED = 4000  # and up to which a full matrix is factored
_FACTORING_WORK = 3e10
_SPARSE_WORK = 3e7
_EXACT_ORDER, _EXACT_WORK = 30, 20_000
_TOLERANCE = 0.004
_POWER_STEPS = 12


class Block(NamedTuple):
    """`Aᵀ diag(d) A`, or with a second matrix `Aᵀ diag(d) B + Bᵀ diag(d) A`."""

    d: Vector
    A: Any
    B: Any = None


class Bound(NamedTuple):
    value: float
    how: str


def least_eigenvalue(blocks: Sequence[Block], n: int) -> Bound:
    blocks = [block._replace(d=np.broadcast_to(block.d, block.A.shape[0])) for block in blocks if np.any(block.d)]
    diagonal, diagonal_error, size, error = np.zeros((4, n))
    rest = []
    for block in blocks:
        matrices = [block.A] if block.B is None else [block.A, block.B]
        across = max(int(row_counts(each).max()) for each in matrices)
        down = max(len(each) if is_dense(each) else np.bincount(each.indices).max(initial=0) for each in matrices)
        own = sum(_column_squares(each, abs(block.d)) for each in matrices)
        rounding = EPS * (down + len(blocks) + 16) * across * own
        size, error = size + own, error + rounding
        if across <= 1 and block.B is None:
            diagonal, diagonal_error = diagonal + _column_squares(block.A, block.d), diagonal_error + rounding
        else:
            rest.append(block)
    if not np.isfinite(size).all():
        raise Unknown("its curvature is not finite")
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


def _column_squares(matrix: Any, d: Vector) -> Vector:
    return np.einsum("i,ij,ij->j", d, matrix, matrix) if is_dense(matrix) else (matrix * matrix).T @ d


def _product(block: Block) -> Any:
    half = block.A.T @ scale_rows(block.d, block.A if block.B is None else block.B)
    return half if block.B is None else half + half.T


def _coupled(blocks: Sequence[Block], diagonal: Vector, size: Vector) -> Bound:
    n = len(diagonal)
    counts = [(row_counts(block.A), row_counts(block.A if block.B is None else block.B)) for block in blocks]
    work = sum(float(first @ second.astype(float)) for first, second in counts)
    if n > _ALL_EIGENVALUES and work <= _SPARSE_WORK:
        from scipy.sparse import diags_array

        thin = [Block(d, compressed(A), None if B is None else compressed(B)) for d, A, B in blocks]
        return _sparse(compressed(sum(map(_product, thin), diags_array(diagonal))), size)
    is_wide = sum(len(block.d) for block in blocks) < n and all((b.d <= 0).all() and b.B is None for b in blocks)
    if n > _FACTORED or (n > _ALL_EIGENVALUES and is_wide and not np.ptp(diagonal) > 1e-6 * size.max()):
        return _unassembled(blocks, diagonal)
    return _dense(sum((dense(_product(block)) for block in blocks), np.diag(diagonal)), size)


def _dense(M: Any, size: Vector) -> Bound:
    n = len(M)
    if n <= _ALL_EIGENVALUES:
        values = np.linalg.eigvalsh(M)
        error = 8 * n * EPS * abs(values).max()
        low, high = values[0] - error, min(values[0] + error, M.diagonal().min())
    else:
        low, high = _gershgorin(M), lanczos(M.__matmul__, n, 40).least

    def factor(shift: Vector) -> None:
        np.linalg.cholesky(M - np.diag(shift))

    return Bound(_bisect(factor, low, high, size, n), "its eigenvalues" if n <= _ALL_EIGENVALUES else "a factorisation")


def _sparse(M: Any, size: Vector) -> Bound:
    n = len(size)
    low, high = _gershgorin(M), min(lanczos(M.__matmul__, n, 16).least, M.diagonal().min())
    entries = M.tocoo()
    band = int((entries.row - entries.col).max(initial=0))
    if _is_tight(low, high) or (n > _FACTORED and n * (band + 1) > _SPARSE_WORK / 2):
        return Bound(low, "Gershgorin's discs")
    if n <= _FACTORED and 4 * band > n:
        return _dense(M.toarray(), size)
    from scipy.linalg import cholesky_banded

    bands, below = np.zeros((band + 1, n)), entries.row >= entries.col
    bands[(entries.row - entries.col)[below], entries.col[below]] = entries.data[below]

    def factor(shift: Vector) -> None:
        cholesky_banded(np.vstack([bands[0] - shift, bands[1:]]), overwrite_ab=True, lower=True, check_finite=False)

    return Bound(_bisect(factor, low, high, size, band + 1), "a banded factorisation")


def _is_tight(low: float, high: float) -> bool:
    return high - low <= _TOLERANCE * abs(high)


def _bisect(factor: Callable[[Vector], None], low: float, high: float, size: Vector, band: int) -> float:
    """Raises a lower bound to shifts at which a Cholesky factorisation succeeds, with room for its rounding."""
    trial = high - 0.75 * _TOLERANCE * abs(high)
    for _ in range(int(np.clip(_FACTORING_WORK / (len(size) * (band + 30) ** 2), 3, 16))):
        if _is_tight(low, high):
            break
        try:
            factor(trial + 4 * EPS * (band + 1) ** 2 * (size + abs(trial)))
            low = trial
        except np.linalg.LinAlgError:
            high = trial
        near, far = sorted((abs(low), abs(high)))
        trial = (
            0.0 if low < 0 < high else math.copysign(far * math.sqrt(max(near / far, 1e-24)), low + high) if far else 0
        )
    return float(low)


def _gershgorin(M: Any) -> float:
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


def _unassembled(blocks: Sequence[Block], diagonal: Vector) -> Bound:
    """Drops what is positive, and bounds the rest by the norm of its rows."""
    roots = []
    for d, A, B in blocks:
        weights = np.sqrt(np.maximum(-d, 0.0) if B is None else abs(d))
        roots += [scale_rows(weights, each) for each in (A, B) if each is not None and weights.any()]
    if not roots:
        return Bound(float(diagonal.min()), "its diagonal part")
    if sum(each.shape[0] for each in roots) <= _FACTORED:
        S = stack(roots)
        gram = dense(S @ S.T)
        least, how = _dense(-gram, gram.diagonal())
    else:
        sizes = [abs(each) for each in roots]
        least, how = (
            -_perron(lambda v: sum(S.T @ (S @ v) for S in sizes), len(diagonal)),
            "the norm of the entries' sizes, which overshoots where signs mix",
        )
    return Bound(float(diagonal.min() + least * (1 + 1e-6)), how)


def _is_exactly_semidefinite(blocks: Sequence[Block], n: int) -> bool:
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

"""Linear algebra with the gradients of constraints, which may be dependent."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

from fodsl.base.arrays import Matrix, SparseMatrix, Vector
from fodsl.solvers.linalg import FEW_DIGITS, norm, pseudo_random
from fodsl.solvers.linalg.krylov import lanczos_extremes
from fodsl.solvers.linalg.scaling import rescaled, row_maxima, unit_rows
from fodsl.solvers.linalg.superlu import factor_symmetric, positive_eigenvalues

DENSE_SIZE = 400  # variables
RANK = 1e-10  # a singular value of unit rows that counts as 0
MANY_ROWS, WELL_POSED = 40, 1e-4  # for normal equations: where they pay, and the 1/cond that keeps 12 digits
TANGENT = 1e-3  # a projection that leaves less of a vector may have left only its own error


def null_space(A: Matrix) -> Matrix:
    _, values, rows = np.linalg.svd(np.linalg.qr(A, mode="r") if len(A) > A.shape[1] else A)
    return rows[np.count_nonzero(values > RANK) :].T


def _bordered(W: SparseMatrix, A: SparseMatrix) -> tuple[SparseMatrix, Vector]:
    """[[W, Aᵀ], [A, 0]] with its rows and columns scaled alike to a size of 1, and that scale."""
    K = sparse.block_array([[W, A.T], [A, None]], format="csr") if A.shape[0] else sparse.csr_array(W)
    scale = np.ones(K.shape[0])
    for _ in range(4):
        largest = row_maxima(K)
        factors = 1 / np.sqrt(np.where(largest > 1e-100, largest, 1.0))
        K, scale = rescaled(K, factors, factors), scale * factors
    return K, scale


def _shifted(K: SparseMatrix, n: int, primal: float, dual: float) -> SparseMatrix:
    return K + sparse.diags_array(np.where(np.arange(K.shape[0]) < n, primal, -dual))


def saddle_solver(W: SparseMatrix, A: SparseMatrix, shift: float) -> Callable[[Vector, Vector], tuple[Vector, Vector]]:
    """Solves `W d + Aᵀy = r, A d = s`. The shift keeps d and y short where they are not determined."""
    n = W.shape[0]
    K, scale = _bordered(W, A)
    # Pivots off the diagonal would let one long row fill a large matrix.
    threshold = 0.1 if n <= DENSE_SIZE else 1e-9
    lu = factor_symmetric(_shifted(K, n, shift, shift), "COLAMD", threshold) if len(scale) else None

    def solve(r: Vector, s: Vector) -> tuple[Vector, Vector]:
        both = scale * (lu.solve(scale * np.r_[r, s]) if lu else np.nan)
        return both[:n], both[n:]

    return solve


def inverse_if_definite(W: SparseMatrix, A: SparseMatrix, shift: float) -> Callable[[Vector], Vector] | None:
    """The inverse of `W + AᵀA/shift` if that is positive definite; then W is so on the null space of A."""
    n = W.shape[0]
    K, scale = _bordered(W, A)
    lu = factor_symmetric(_shifted(K, n, 0.0, shift), "COLAMD")
    if lu is None or positive_eigenvalues(lu) != n:
        return None
    return lambda r: (scale * lu.solve(scale * np.r_[r, np.zeros(A.shape[0])]))[:n]


def projector(A: SparseMatrix) -> Callable[[Vector, Vector], tuple[Vector, Vector]]:
    """For rows of size 1: the d nearest to r with `A d = s`, and the y with `d + Aᵀy = r`."""
    solve = saddle_solver(sparse.eye_array(A.shape[1]), A, 1e-12)

    def project(r: Vector, s: Vector) -> tuple[Vector, Vector]:
        d, y = solve(r, s)
        more_d, more_y = solve(r - d - A.T @ y, s - A @ d)
        return d + more_d, y + more_y

    return project


@np.errstate(all="ignore")
def reduced_extremes(W: SparseMatrix, A: SparseMatrix, units: Vector) -> tuple[float | None, float | None, bool]:
    """The extreme eigenvalues of W on a null space, and whether they settled. A has unit rows, in these units."""
    size = len(units)
    if size <= DENSE_SIZE:
        if not (tangents := null_space(A.toarray())).size:
            return None, None, True
        Z = np.linalg.qr(moves := units[:, None] * tangents)[0]
        values = np.linalg.eigvalsh(Z.T @ (W @ Z))
        if values[0] < FEW_DIGITS * values[-1]:
            with suppress(np.linalg.LinAlgError):  # if it is definite, the inverse keeps the digits of a small one
                root = np.linalg.solve(np.linalg.cholesky(moves.T @ (W @ moves)), moves.T)
                values[0] = np.linalg.norm(root, 2) ** -2.0
        return float(values[0]), float(values[-1]), True
    project = projector(unit_rows(rescaled(A, np.ones(A.shape[0]), 1 / units))[0])

    def along(v: Vector) -> Vector:
        return project(v, np.zeros(A.shape[0]))[0]

    v = along(pseudo_random(size, 2))
    if not norm(v) > TANGENT:
        return None, None, True
    middle = v @ (W @ v) / (v @ v)  # the other directions get an eigenvalue that is no extreme
    return lanczos_extremes(lambda v: along(W @ (p := along(v)) - middle * p) + middle * v, size, 40)


def shortest_solution(A: SparseMatrix, b: Vector) -> Vector:
    A, factors = unit_rows(A)
    if max(A.shape) <= DENSE_SIZE:
        dense = A.toarray()
        found = _by_gram(dense, factors * b) if len(b) >= MANY_ROWS else None
        return np.linalg.lstsq(dense, factors * b, rcond=RANK)[0] if found is None else found
    return projector(A)(np.zeros(A.shape[1]), factors * b)[0]


def _by_gram(A: Matrix, b: Vector) -> Vector | None:
    """The same from AAᵀ, at a tenth of the cost of singular values. None unless the rows are far from dependent."""
    from scipy.linalg.lapack import dpocon, dpotrf, dpotrs

    gram = A @ A.T
    factor, failure = dpotrf(gram)
    if failure or not dpocon(factor, np.abs(gram).sum(axis=0).max())[0] > WELL_POSED:
        return None
    return A.T @ dpotrs(factor, b)[0]


def signed_least_squares(A: SparseMatrix, g: Vector, signs: Vector) -> Vector:
    """The y that makes `g + Aᵀy` shortest, with `signs·y >= 0`. For a large A it is a good y, perhaps not the best."""
    from scipy.optimize import nnls

    A, factors = unit_rows(A)
    size = np.abs(g).max(initial=0.0)
    if not (size and len(signs)):
        return np.zeros(len(signs))
    if max(A.shape) <= DENSE_SIZE:
        columns, either = A.toarray().T * np.where(signs == 0, 1, signs), signs == 0
        found = nnls(np.c_[columns, -columns[:, either]], -g / size, maxiter=100 * len(signs))[0]
        y = found[: len(signs)] * np.where(signs == 0, 1, signs)
        y[either] -= found[len(signs) :]
        return y * factors * size
    used = np.ones(len(signs), bool)
    for _ in range(6):
        y = np.zeros(len(signs))
        rest, y[used] = projector(A[np.flatnonzero(used)])(-g / size, np.zeros(used.sum()))
        wrong, missed = signs * y < -1e-13, ~used & (signs * (A @ rest) > 1e-13)
        if not (wrong | missed).any():
            break
        used = used & ~wrong | missed
    else:  # dependent rows can make that cycle
        y = _least_absolute(A, g / size, signs, y)
    return np.nan_to_num(np.where(signs * y < 0, 0.0, y)) * factors * size


def _least_absolute(A: SparseMatrix, g: Vector, signs: Vector, otherwise: Vector) -> Vector:
    """The same in the 1-norm, which is a linear programme."""
    from scipy.optimize import linprog

    slack, count = sparse.eye_array(len(g)), 2 * len(g)
    limits = np.c_[np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)]
    found = linprog(
        np.r_[np.zeros(len(signs)), np.ones(count)],
        A_eq=sparse.hstack([A.T, slack, -slack]),
        b_eq=-g,
        bounds=np.r_[limits, np.tile([0, np.inf], (count, 1))],
        options={"primal_feasibility_tolerance": 1e-10, "time_limit": 30},
    )
    return found.x[: len(signs)] if found.success else otherwise

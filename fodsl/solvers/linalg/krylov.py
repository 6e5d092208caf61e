"""Conjugate gradients and Lanczos's method, which know a symmetric matrix only by its products."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.linalg import Operator, dot, norm, pseudo_random

_CLEAR = 0.002  # negative curvature beyond this share of the largest needs no more steps
_LARGEST_BASIS, _FOUR_DIGITS = 20, 1e-4  # for an eigenvalue that is reported as an estimate
_SHORT_RUN = 50  # up to this many steps, dense eigenvalues cost less than importing SciPy


@dataclass(frozen=True)
class Descent:
    """Where conjugate gradients ended."""

    solution: Vector
    converged: bool
    leaving: Vector | None = None  # the direction that had no positive curvature, or that left the ball


def conjugate_gradients(
    product: Operator, b: Vector, rtol: float, steps: int, radius: float = np.inf, precondition: Operator | None = None
) -> Descent:
    """Solves Ax = b inside a ball, for as long as A looks positive definite (Steihaug 1983).

    `precondition` is near the inverse of A, and gives the norm in which the residual is measured.
    """
    size, x = norm(b), np.zeros_like(b)
    if size == 0:
        return Descent(x, True)
    r = b / size
    p = precondition(r) if precondition else r
    square = first = dot(r, p)
    for _ in range(steps):
        Ap = product(p)
        curvature = dot(p, Ap)
        if not curvature > 0:
            return Descent(size * x, False, p)
        ahead = x + square / curvature * p
        if radius < np.inf and size * norm(ahead) >= radius:
            return Descent(size * x, False, p)
        x, r = ahead, r - square / curvature * Ap
        z = precondition(r) if precondition else r
        before, square = square, dot(r, z)
        if square <= rtol**2 * first:
            return Descent(size * x, True)
        p = z + square / before * p
    return Descent(size * x, False)


def _lanczos(product: Operator, size: int) -> Iterator[tuple[Vector, list[float], list[float], bool]]:
    """Each basis vector, the two diagonals of the tridiagonal matrix so far, and whether the space is exhausted.

    It ends early where a product is not finite.
    """
    v = pseudo_random(size, 0)
    v, before, beta = v / norm(v), np.zeros(size), 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    while True:
        w = product(v) - beta * before
        diagonal.append(dot(v, w))
        w -= diagonal[-1] * v
        beta = norm(w)
        if not np.isfinite(beta):
            return
        exhausted = beta <= 1e-14 * max(abs(diagonal[0]), beside[0] if beside else 0.0)
        yield v, diagonal, beside, exhausted
        beside.append(beta)
        before, v = v, np.divide(w, beta, out=w)


def _lower_triangle(diagonal: list[float], beside: list[float]) -> Matrix:
    return np.diag(diagonal) + np.diag(beside, -1)


def _extreme_eigenvalues(diagonal: list[float], beside: list[float]) -> Vector:
    if len(diagonal) <= _SHORT_RUN:
        return np.asarray(np.linalg.eigvalsh(_lower_triangle(diagonal, beside)), float)[[0, -1]]
    from scipy.linalg import eigvalsh_tridiagonal

    return np.array([eigvalsh_tridiagonal(diagonal, beside, "i", (k, k))[0] for k in (0, len(diagonal) - 1)])


def lanczos_extremes(product: Operator, size: int, steps: int) -> tuple[float, float, bool]:
    """The least and the greatest eigenvalue, approached from inside in linear memory, and whether both settled."""
    ends = np.full(2, np.nan)
    for k, (_, diagonal, beside, exhausted) in enumerate(islice(_lanczos(product, size), steps), 1):
        if exhausted or k == steps or k % (10 if k < 200 else 100) == 0:
            earlier, ends = ends, _extreme_eigenvalues(diagonal, beside)
            if exhausted or (np.abs(ends - earlier) <= 1e-9 * np.abs(ends) + 1e-14 * np.abs(ends).max()).all():
                return float(ends[0]), float(ends[1]), True
    return float(ends[0]), float(ends[1]), False


def least_eigenvalue(product: Operator, precondition: Operator, size: int, steps: int) -> float:
    """Of a positive definite matrix, from above, with an operator near its inverse (Davidson 1975)."""
    basis, images, value = np.zeros((0, size)), np.zeros((0, size)), np.inf
    residual = pseudo_random(size, 0)
    for _ in range(min(steps, _LARGEST_BASIS)):
        v = precondition(residual)
        for _ in range(2):
            v = v - basis @ v @ basis
        if not norm(v) > 0:
            break
        basis = np.vstack([basis, v / norm(v)])
        images = np.vstack([images, product(basis[-1])])
        values, vectors = np.linalg.eigh(basis @ images.T)
        earlier, value = value, float(values[0])
        if not earlier - value > _FOUR_DIGITS * value:
            break
        residual = vectors[:, 0] @ images - value * (vectors[:, 0] @ basis)
    return value


def negative_curvature(product: Operator, size: int, steps: int) -> Vector | None:
    """A direction v with vᵀAv < 0, if so many steps of Lanczos's method find one."""
    basis = []
    for v, diagonal, beside, exhausted in islice(_lanczos(product, size), steps):
        basis.append(v)
        values, vectors = np.linalg.eigh(_lower_triangle(diagonal, beside))
        if exhausted or values[0] < -_CLEAR * np.abs(values).max():
            break
    if not (basis and values[0] < 0):
        return None
    return sum((weight * v for weight, v in zip(vectors[:, 0], basis)), np.zeros(size))

"""Linear algebra for methods and checks alike. Here are the operations on vectors, which need NumPy alone."""

from collections.abc import Callable

import numpy as np

from fodsl.base.arrays import Vector

Operator = Callable[[Vector], Vector]

EPS = float(np.finfo(float).eps)
FEW_DIGITS = 1e-6  # of the greatest eigenvalue: a smaller one loses six digits or more to its rounding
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

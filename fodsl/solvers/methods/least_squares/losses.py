"""The robust losses ρ(z) of z = (r/scale)², as SciPy's `least_squares` defines them."""

from collections.abc import Callable

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.objective import Squares

Parts = tuple[Vector, Vector, Vector]  # ρ, ρ′ and ρ′ + 2zρ″


def _huber(z: Vector) -> Parts:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 1.0, 0.0)


def _soft_l1(z: Vector) -> Parts:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, 1 / root**3


def _cauchy(z: Vector) -> Parts:
    return np.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2


LOSSES: dict[str, Callable[[Vector], Parts]] = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy}


def is_robust(squares: Squares) -> bool:
    return any(block.loss in LOSSES for block in squares.blocks)


def cost(squares: Squares, r: Vector) -> float:
    """The objective at the residuals r, less its constant."""
    total = 0.0
    for block in squares.blocks:
        part = r[block.rows]
        if block.loss in LOSSES:
            total += block.scale**2 * LOSSES[block.loss]((part / block.scale) ** 2)[0].sum()
        else:
            total += float(part @ part)
    return float(total) / 2


def loss_weights(squares: Squares, r: Vector) -> tuple[Vector, Vector]:
    """For each residual, the objective's first derivative by it over r, and its second derivative."""
    slope, curvature = np.ones_like(r), np.ones_like(r)
    for block in squares.blocks:
        if block.loss in LOSSES:
            _, slope[block.rows], curvature[block.rows] = LOSSES[block.loss]((r[block.rows] / block.scale) ** 2)
    return slope, curvature

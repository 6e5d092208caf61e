"""Estimates of a symmetric operator's extreme eigenvalues. They lie inside the spectrum, so they are never bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fodsl.objective import Vector


class Ritz(NamedTuple):
    least: float
    greatest: float
    direction: Vector | None = None  # that goes with the least


def lanczos(multiply: Callable[[Vector], Vector], n: int, steps: int, *, with_direction: bool = False) -> Ritz:
    """NaN where the operator is not finite."""
    v, before, beta = np.random.default_rng(0).standard_normal(n), np.zeros(n), 0.0
    v /= np.linalg.norm(v)
    basis, alphas, betas = [], [], []
    for _ in range(min(steps, n)):
        basis += [v] * with_direction
        w = multiply(v) - beta * before
        alpha = float(w @ v)
        w -= alpha * v
        alphas.append(alpha)
        betas.append(beta := float(np.linalg.norm(w)))
        if not beta > 1e-10 * abs(alpha):
            break
        before, v = v, w / beta
    if not np.isfinite(alphas + betas).all():
        return Ritz(np.nan, np.nan)
    values, vectors = np.linalg.eigh(np.diag(alphas) + np.diag(betas[:-1], -1))
    direction = sum((c * each for c, each in zip(vectors[:, 0], basis)), np.zeros(n)) if with_direction else None
    return Ritz(float(values[0]), float(values[-1]), direction)

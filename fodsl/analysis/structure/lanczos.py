"""Estimates of a symmetric operator's extreme eigenvalues. They lie inside the spectrum, so they are never bounds."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.linalg import norm

_CLEAR = 0.002  # a share of the largest curvature


class Ritz(NamedTuple):
    least: float
    greatest: float
    direction: Any = None


def restricted(hvp: Callable[[Vector, Vector], Vector], x: Vector, moved: Any) -> Callable[[Vector], Vector]:
    """The Hessian at x by the variables with these indices."""
    whole = np.zeros(len(x))

    def multiply(v: Vector) -> Vector:
        whole[moved] = v
        return hvp(x, whole)[moved]

    return partial(hvp, x) if len(moved) == len(x) else multiply


def lanczos(multiply: Callable[[Vector], Vector], n: int, steps: int, *, sign: int = 0) -> Ritz:
    """NaN where the operator is not finite. With a sign, it looks for a direction of the opposite curvature."""
    v, before, beta = np.random.default_rng(0).uniform(-1, 1, n), np.zeros(n), 0.0
    v /= norm(v)
    basis, alphas, betas = [], [], []
    for _ in range(min(steps, n)):
        basis += [v] * abs(sign)
        w = multiply(v)
        w -= beta * before
        alphas.append(alpha := float(w @ v))
        w -= alpha * v
        betas.append(beta := norm(w))
        if not math.isfinite(alpha + beta):
            return Ritz(np.nan, np.nan)
        values, vectors = np.linalg.eigh(np.diag(alphas) + np.diag(betas[:-1], -1))
        if beta <= 1e-10 * abs(alpha) or (sign * values).min() < -_CLEAR * abs(values).max():
            break
        before, v = v, np.divide(w, beta, out=w)
    weights = vectors[:, (sign * values).argmin()]
    direction = sum(c * each for c, each in zip(weights, basis)) if (sign * values).min() < 0 else None
    return Ritz(float(values[0]), float(values[-1]), direction)

"""The dimension-reduced second-order method (Zhang, Ge, He, Jiang and Ye 2022)."""

import math

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import MAX_TRIALS, Line, length_scale
from fodsl.solvers.methods.trust_region import exact_step


@method("drsom", needs={"gradient", "hessian"})
def drsom(f: Oracle, x: Vector) -> Run:
    """Minimises the quadratic model over the plane of the gradient and the last step; CG on a convex quadratic."""
    value, g = f.value_and_gradient(x)
    move, radius = np.zeros_like(x), math.inf
    while g.any():
        V = _plane(g, move)
        c, Q = V @ g, V @ np.array([f.hvp(x, v) for v in V]).T
        Q = (Q + Q.T) / 2 if np.isfinite(Q).all() else np.zeros_like(Q)
        if radius == math.inf and not np.linalg.eigvalsh(Q)[0] > 1e-14 * np.abs(Q).max():
            radius = max(0.1 * length_scale(x), float(np.linalg.norm(move)))
        for _ in range(MAX_TRIALS):
            a = exact_step(Q, c, radius)
            trial, length = Line(f, x, value, g, a @ V).at(1.0), float(np.linalg.norm(a))
            if np.array_equal(trial.x, x):
                return "the trust region has closed"
            predicted = float(c @ a + a @ Q @ a / 2)
            if not trial.change <= 0.25 * predicted:
                radius = min(length / 4, 10 * length_scale(x))
            elif trial.change <= 0.75 * predicted:
                radius = max(radius, 2 * length)
            if trial.change < min(1e-4 * predicted, 0):
                break
        else:
            return "the trust region has closed"
        yield Iterate(trial.x, trial.value, trial.gradient, step=length)
        x, value, g, move = trial.x, trial.value, trial.gradient, trial.x - x
    return "the gradient has vanished"


def _plane(g: Vector, move: Vector) -> Matrix:
    """Orthonormal rows that span the gradient and the last step: one row, if they are parallel."""
    u = g / np.abs(g).max()
    u /= np.linalg.norm(u)
    across = move - (u @ move) * u
    length = np.linalg.norm(across)
    return np.array([u, across / length] if length > 1e-8 * np.linalg.norm(move) else [u])

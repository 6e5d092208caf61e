"""What strong convexity proves from one gradient, with no Hessian."""

import math

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.stationarity import UNSEEN_GAIN
from fodsl.solvers.linalg import EPS, dot, norm
from fodsl.solvers.objective import Objective, large_data

EXPENSIVE_HESSIAN = 5e8  # the data's entries times the variables; below it, exact eigenvalues are worth their cost
PENALTY_ROUNDING = 8 * EPS  # added to the gap, so that cancellation of two penalties does not shrink the bound


def ridge_of(f: Objective) -> float:
    """A proved μ, where the Hessian is so expensive that it is better done without. Else 0."""
    data = large_data(f)
    return data.ridge if data and data.entries * f.lower.size >= EXPENSIVE_HESSIAN and not f.nonsmooth else 0.0


def gap_bound(f: Objective, x: Vector, g: Vector, mu: float) -> float | None:
    """The fall of the objective's quadratic lower bound at x: ‖g‖²/2μ, where no bound or prox term is in the way."""
    term = f.composite
    if term is None:
        move, saved = np.clip(-g / mu, f.lower - x, f.upper - x), 0.0
    else:
        y = term.prox(x - g / mu, 1 / mu)
        move, saved = y - x, (1 + PENALTY_ROUNDING) * term.penalty(x) - term.penalty(y)
    gap = saved - dot(move, g + mu / 2 * move)
    return max(gap, 0.0) if math.isfinite(gap) else None


def radius_bound(f: Objective, x: Vector, g: Vector, mu: float) -> float:
    """The greatest distance that the minimum can have from x. g is the gradient of the smooth part."""
    gap = gap_bound(f, x, g, mu)
    if gap is None:
        return math.inf
    return math.sqrt(2 * gap / mu) if f.composite else min(math.sqrt(2 * gap / mu), norm(g) / mu)


def radius_allowed(x: Vector, value: float, mu: float, accuracy: float) -> float:
    """The accuracy of the largest variable, provided that the value could not show the gain that is left."""
    return min(accuracy * float(np.abs(x).max()), math.sqrt(UNSEEN_GAIN * abs(value) / mu))

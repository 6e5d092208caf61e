"""Where the runs from many starts begin."""

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.base.errors import ModelError

WIDTH = 2.0  # the standard deviation of starts around the model's own, in its size
MOST_NUMBERS = 2 * 10**8  # in all the starts
_SOBOL_DIMENSIONS = 21_201  # the most that SciPy has


def scatter(x0: Vector, lower: Vector, upper: Vector, count: int, seed: int) -> Matrix:
    """x0, then a scrambled Sobol sequence: even between two bounds, and else normal around x0 at its own scale."""
    from scipy.special import ndtri

    if count * len(x0) > MOST_NUMBERS or count > 10**7:
        raise ModelError(f"{count:,} starts of {len(x0):,} variables are too many to hold", hint="ask for fewer")
    u = np.clip(_unit_points(count - 1, len(x0), seed), 1e-9, 1 - 1e-9)
    with np.errstate(all="ignore"):
        around = x0 + WIDTH * np.where(x0 == 0, 1.0, np.abs(x0)) * ndtri(u)
        around = np.where(around < lower, 2 * lower - around, np.where(around > upper, 2 * upper - around, around))
        points = np.where(np.isfinite(lower) & np.isfinite(upper), lower * (1 - u) + upper * u, around)
    return np.vstack([x0, np.clip(points, lower, upper)])


def _unit_points(count: int, dimensions: int, seed: int) -> Matrix:
    from scipy.stats.qmc import Sobol

    random = np.random.default_rng(seed)
    if dimensions > _SOBOL_DIMENSIONS:
        return random.random((count, dimensions))
    return Sobol(dimensions, seed=random).random_base2(max(count - 1, 0).bit_length())[:count]

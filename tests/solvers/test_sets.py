"""The projections, against the conditions that make a point the nearest one."""

import numpy as np
import pytest

from fodsl.solvers.sets import Sets


def random_sets(rng, count=30):
    """Each of its own kind, length, bounds and limits, around a point that it holds."""
    row = np.repeat(np.arange(count), rng.integers(1, 12, count))
    rng.shuffle(row)
    n, kind = len(row), rng.integers(0, 4, count)[row]
    sizes = 10 ** rng.uniform(-1, 1, (3, n))
    linear = np.where(kind % 3 == 0, sizes[0] * rng.choice([-1, 1], n), 0.0)
    absolute, square = (np.where((kind == k) | (kind == 3), sizes[k], 0.0) for k in (1, 2))
    centre, held = rng.normal(size=(2, n))
    lower, upper = (held + sign * rng.choice([0, 0.5, np.inf], n) for sign in (-1, 1))
    sums = np.bincount(row, linear * held + absolute * abs(held - centre) + square * (held - centre) ** 2)
    is_linear = np.bincount(row, absolute + square) == 0
    low = np.where(is_linear, sums - rng.choice([0, 1, np.inf], count), -np.inf)
    high = sums + rng.choice([0, 1], count)
    none = np.full(n, -np.inf)
    tables = [linear, absolute, square, centre, -centre, 1.0 * row, -1.0 * row, none, none, low, high]
    return Sets(tables, lower, upper, rng.choice([0, 1.0], n), rng.normal(size=n))


def slopes(x, at, weight):
    """The least and the greatest subgradient of `weight·|x − at|`."""
    return np.where(x > at, weight, -weight), np.where(x < at, -weight, weight)


@pytest.mark.parametrize("distance", [1e-3, 1, 1e3, 1e9])
@pytest.mark.parametrize("seed", range(8))
def test_the_proximal_point_meets_the_kkt_conditions(seed, distance):
    rng = np.random.default_rng(seed)
    sets = random_sets(rng)
    assert not any(map(len, sets.flaws.values())) and not len(sets.empty_rows)
    v, threshold = distance * rng.normal(size=len(sets.members)), 0.3 * sets.weights
    guess = np.where(sets.low > -np.inf, rng.normal(size=30), rng.uniform(size=30)) * (seed % 2)
    x, multipliers = sets.search(v, threshold, guess)

    lower, upper, gap = sets.lower[sets.members], sets.upper[sets.members], x - sets.centre
    terms = sets.linear * x + sets.absolute * abs(gap) + sets.square * gap**2
    sums, rounding = sets.total(terms), 1e-10 * (1 + sets.total(abs(terms)))
    assert ((lower <= x) & (x <= upper)).all()
    assert ((sets.low - rounding <= sums) & (sums <= sets.high + rounding)).all()
    distance_to_limit = abs(sums - np.where(multipliers > 0, sets.high, sets.low))
    assert (distance_to_limit <= rounding + 1e-12 * distance)[multipliers != 0].all()

    own = sets.spread(multipliers)
    smooth = x - v + own * (sets.linear + 2 * sets.square * gap)
    least, most = smooth + np.add(slopes(x, sets.centre, own * sets.absolute), slopes(x, sets.kinks, threshold))
    allowed = 1e-9 * (1 + distance + abs(own))
    assert ((least <= allowed) | (x == lower)).all() and ((most >= -allowed) | (x == upper)).all()

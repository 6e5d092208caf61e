"""The methods that search by values: locally, and over a whole box."""

import numpy as np
import pytest

from tests.solvers.methods.problems import gaps, path, rotated, scaled
from tests.solvers.objectives import Plain, quadratic, rosenbrock, symbolic

RASTRIGIN = Plain(
    2,
    lambda x: 20 + x @ x - 10 * np.cos(2 * np.pi * x).sum(),
    lambda x: 2 * x + 20 * np.pi * np.sin(2 * np.pi * x),
    lower=-5.12,
    upper=5.12,
)


@pytest.mark.parametrize("name", ["nelder-mead", "zo-gd"])
def test_no_derivative_is_used(name):
    f = Plain(2, lambda x: np.cosh(x[0] - 1) + (x[1] - 2 * x[0]) ** 2)
    points = path(name, f, [0, 0], 10_000)
    assert len(points) < 10_000 and points[-1] == pytest.approx([1, 2], abs=1e-6)


def test_nelder_mead_follows_rosenbrocks_valley():
    assert path("nelder-mead", rosenbrock(3), [-1.2, 1, 1], 5000)[-1] == pytest.approx(np.ones(3), abs=1e-8)


def test_nelder_mead_leaves_a_bound_that_flattened_its_simplex():
    f = symbolic("(x - 0.01)^2 + Abs(y - 0.99) + (z + 1)^2", lower=0, upper=1)
    assert path("nelder-mead", f, [1, 0, 1], 5000)[-1] == pytest.approx([0.01, 0.99, 0], abs=1e-6)


@pytest.mark.parametrize("n", [5, 20])
def test_zo_gd_needs_about_n_times_the_steps_of_gd(n):
    f = quadratic(rotated(np.linspace(1, 10, n)))
    by_values, by_gradient = (
        np.argmax(gaps(f, path(name, f, np.ones(n), 150 * n), np.zeros(n)) < 1e-10) for name in ("zo-gd", "gd")
    )
    assert n / 2 < by_values / by_gradient < 2 * n


@pytest.mark.parametrize("name", ["annealing", "genetic"])
def test_global_searches_find_the_minimum_of_rastrigin(name):
    ends = [path(name, RASTRIGIN, [4, -3], 400, seed=seed)[-1] for seed in range(10)]
    assert sum(np.abs(x).max() < 1e-8 for x in ends) >= 9


@pytest.mark.parametrize("name", ["annealing", "genetic", "zo-gd"])
def test_a_seed_repeats_a_run_in_any_units(name):
    f = symbolic("x^2 + sin(5*x) + y^2", **({} if name == "zo-gd" else {"lower": -5, "upper": 5}))
    first = path(name, f, [4, 4], 10, seed=1)
    assert path(name, scaled(f, 2.0**-40), [4, 4], 10, seed=1) == pytest.approx(first)
    assert path(name, f, [4, 4], 10, seed=2) != pytest.approx(first)

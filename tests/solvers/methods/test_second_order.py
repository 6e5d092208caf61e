from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.driver.solve import solve
from fodsl.solvers.methods.bfgs import bfgs_update
from fodsl.solvers.methods.lbfgs import two_loop
from fodsl.solvers.methods.trust_region import exact_step
from tests.solvers.objectives import iterates, quadratic, rosenbrock, symbolic


def random_matrix(size, seed):
    root = np.random.default_rng(seed).normal(size=(size + 3, size))
    return root.T @ root


def test_the_two_loops_are_bfgs_and_keep_the_secant_equation():
    A, steps = random_matrix(6, 0), np.random.default_rng(1).normal(size=(4, 6))
    pairs = [(s, A @ s, s @ A @ s) for s in steps]
    s, y, sy = pairs[-1]
    H = sy / (y @ y) * np.eye(6)
    for each in pairs:
        H = bfgs_update(H, *each[:2])
    assert two_loop(y, pairs) == pytest.approx(s)
    assert two_loop(np.ones(6), pairs) == pytest.approx(H @ np.ones(6))


@pytest.mark.parametrize("size", [5, 250])
def test_newton_takes_one_step_on_a_quadratic(size):
    A, b = random_matrix(size, 2), np.arange(1.0, size + 1)
    outcome = solve(quadratic(A, b), np.zeros(size), Settings(method="newton"))
    assert (outcome.iterations, outcome.success) == (1, True)
    assert outcome.x == pytest.approx(np.linalg.solve(A, b))


@pytest.mark.parametrize("name", ["newton", "newton-cg", "trust-region"])
def test_convergence_is_quadratic(name):
    f = symbolic("exp(x) - x + exp(x + 2*y) - x - 2*y")
    errors = [error for each in iterates(name, f, [1, 0.5], 12) if 1e-15 < (error := np.linalg.norm(each.x)) < 0.1]
    assert len(errors) >= 3
    assert all(after <= 3 * before**2 for before, after in pairwise(errors))


@pytest.mark.parametrize("name", ["newton", "newton-cg"])
def test_newton_goes_downhill_where_the_hessian_is_not_positive_definite(name):
    values = [each.objective for each in iterates(name, symbolic("cos(x) + cos(y)"), [0.1, 0.3], 20)]
    assert values == sorted(values, reverse=True) and values[-1] == pytest.approx(-2)


@pytest.mark.parametrize("seed", range(20))
def test_the_exact_step_meets_the_conditions_for_a_global_minimum(seed):
    random = np.random.default_rng(seed)
    H, g, radius = random_matrix(5, seed) - seed % 4 * 3 * np.eye(5), random.normal(size=5), 10 ** random.uniform(-1, 2)
    values, vectors = np.linalg.eigh(H)
    if seed % 2:  # the hard case
        g -= (g @ vectors[:, 0]) * vectors[:, 0]
    s = exact_step(H, g, radius)
    shift = -s @ (H @ s + g) / (s @ s)
    assert H @ s + shift * s == pytest.approx(-g, abs=1e-7)
    assert shift >= max(0, -values[0]) - 1e-8 and np.linalg.norm(s) <= radius * (1 + 1e-9)
    assert shift * (radius - np.linalg.norm(s)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("size", [2, 250])
def test_the_trust_region_leaves_a_saddle_that_it_starts_on(size):
    sign = np.where(np.arange(size) == 1, -1.0, 1.0)
    f = replace(
        rosenbrock(size),
        f=lambda x: np.sum(sign * x**2 + x**4 / 2),
        g=lambda x: 2 * sign * x + 2 * x**3,
        h=lambda x: np.diag(2 * sign + 6 * x**2),
    )
    outcome = solve(f, np.zeros(size), Settings(method="trust-region"))
    assert (outcome.success, outcome.objective) == (True, pytest.approx(-0.5))


@pytest.mark.parametrize("name", ["lbfgs", "trust-region"])
@pytest.mark.parametrize(("size", "seed"), [(4, 0), (10, 1), (30, 2), (30, 3), (220, 4)])
def test_bounds_are_met_as_by_an_active_set_solver(name, size, seed):
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(size + 5, size)), 3 * random.normal(size=size + 5)
    outcome = solve(quadratic(A.T @ A, A.T @ b, lower=0, upper=0.5), np.full(size, 0.2), Settings(method=name))
    expected = lsq_linear(A, b, (0, 0.5), method="bvls", tol=1e-14)
    assert outcome.success
    assert outcome.x == pytest.approx(expected.x, abs=1e-7)
    assert outcome.check.active == tuple(np.flatnonzero(expected.active_mask))


@pytest.mark.parametrize("name", ["lbfgs", "newton", "newton-cg", "trust-region"])
def test_many_variables_need_no_dense_hessian(name):
    f = rosenbrock(3100)
    f.hessian = None
    outcome = solve(f, np.full(f.size, 1.2), Settings(method=name))
    assert outcome.success
    assert outcome.x == pytest.approx(1, abs=1e-7)

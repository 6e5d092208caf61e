from dataclasses import replace

import numpy as np
import pytest

from fodsl.solvers.objective import Facts
from tests.solvers.methods.problems import gaps, log_sum_exp, path, rotated, worst_case
from tests.solvers.objectives import iterates, quadratic, symbolic, with_one_norm

PROXIMAL = ["ista", "fista", "mfista", "nesterov", "nesterov2"]
K = np.arange(1, 301)


def lasso(**fields):
    """A lasso built from its optimality conditions, and its minimiser."""
    A = rotated(np.geomspace(0.05, 1, 8))
    minimiser = np.array([2, -1, 0.5, 0, 0, 0, 0, 0])
    subgradient = np.array([1, -1, 1, 0.5, -0.5, 0.9, 0, -0.2])
    return with_one_norm(quadratic(A, A @ minimiser + 0.1 * subgradient, **fields), 0.1), minimiser


@pytest.mark.parametrize("restart", ["none", "gradient"])
@pytest.mark.parametrize("name", ["nesterov", "nesterov2", "fista", "mfista"])
def test_the_gap_falls_as_one_over_k_squared(name, restart):
    f, minimiser = worst_case(201)
    gap = gaps(f, path(name, f, np.zeros(201), 300, restart=restart, mu=0), minimiser)[1:]
    assert (gap <= 2 * (minimiser @ minimiser) / (K + 1) ** 2).all()


def test_plain_descent_breaks_that_bound():
    f, minimiser = worst_case(201)
    assert gaps(f, path("ista", f, np.zeros(201), 300), minimiser)[-1] > 2 * (minimiser @ minimiser) / 301**2


@pytest.mark.parametrize("name", ["nesterov", "nesterov2", "fista", "mfista"])
def test_the_bound_holds_with_bounds_a_prox_term_and_backtracking(name):
    f, minimiser = lasso(facts=Facts(), lower=[-9, -9, -9, 0, -9, 0, -9, -9], upper=2)
    gap = gaps(f, path(name, f, np.ones(8), 300, restart="none"), minimiser)[1:]
    # Backtracking finds an L below twice the true one, which is 1.
    assert (gap <= 2 * 2 * np.sum((minimiser - 1) ** 2) / (K[: len(gap)] + 1) ** 2).all()


def test_with_mu_the_gap_falls_with_the_root_of_kappa():
    f = quadratic(rotated(np.geomspace(1, 400, 10)))
    gap = gaps(f, path("nesterov", f, np.ones(10), 300, restart="none"), np.zeros(10))[1:]
    assert (gap <= (1 + 400) / 2 * 10 * np.exp(-K / 20)).all()


@pytest.mark.parametrize("k", [1, 5, 20, 60])
def test_the_worst_case_holds_it_back(k):
    f, minimiser = worst_case(2 * k + 1)
    gap = gaps(f, path("nesterov", f, np.zeros(2 * k + 1), k, restart="none"), minimiser)
    assert gap[k] >= 3 * (minimiser @ minimiser) / (32 * (k + 1) ** 2)


def test_restarts_recover_the_linear_rate_without_mu():
    f = quadratic(rotated(np.geomspace(1, 400, 10)))
    restarted, plain = (path("nesterov", f, np.ones(10), 600, mu=0, restart=each)[-1] for each in ("gradient", "none"))
    assert f.value(restarted) < 1e-6 * f.value(plain)


def test_fista_is_far_ahead_of_gd_on_log_sum_exp():
    f, start = log_sum_exp(200, 100), np.full(100, 0.1)
    fast, slow = (gaps(f, path(name, f, start, 1000)[-1:], np.zeros(100))[0] for name in ("fista", "gd"))
    assert fast < slow / 1000


@pytest.mark.parametrize("restart", ["none", "gradient"])
def test_mfista_never_rises_where_fista_does(restart):
    f, _ = lasso()
    steps = iterates("mfista", f, np.ones(8), 300, restart=restart)
    reported = np.array([each.objective for each in steps])
    assert (np.diff(reported) <= 0).all()
    assert reported == pytest.approx([f.value(each.x) for each in steps], rel=2e-13)
    assert np.diff([f.value(x) for x in path("fista", f, np.ones(8), 300, restart="none")]).max() > 1e-8


@pytest.mark.parametrize("step", [None, "tracking", "armijo", 0.5])
@pytest.mark.parametrize("name", PROXIMAL)
def test_a_lasso_has_exact_zeros(name, step):
    f, minimiser = lasso()
    x = path(name, f, np.ones(8), 1500, step=step)[-1]
    assert x == pytest.approx(minimiser, abs=1e-11) and not x[3:].any()


@pytest.mark.parametrize("name", PROXIMAL)
def test_a_start_where_only_the_penalty_has_a_slope(name):
    f = with_one_norm(replace(quadratic([1e-12], [3e-12]), facts=Facts()), 1e-12)
    assert path(name, f, [3], 300)[-1] == pytest.approx([2], abs=1e-12)


@pytest.mark.parametrize("name", [*PROXIMAL, "heavy-ball", "gd"])
def test_a_constant_from_the_corner_of_a_wide_box_does_not_set_the_step(name):
    f = symbolic("exp(x) - x", lower=-30, upper=30, facts=Facts(convex=True, lipschitz=np.exp(30)))
    assert abs(path(name, f, [5], 400)[-1, 0]) < 1e-12
    assert iterates(name, f, [5], 1, step="lipschitz")[0].step <= np.exp(-30) * (1 + 1e-12)


@pytest.mark.parametrize("name", [*PROXIMAL, "heavy-ball"])
def test_a_given_step_is_shortened_to_stay_in_the_domain(name):
    f = symbolic("x - log(x)")
    points = path(name, f, [10], 5, step=50)
    assert len(points) > 1 and (points > 0).all()

from itertools import pairwise

import numpy as np
import pytest

from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.driver.solve import solve
from fodsl.solvers.methods.steps.rules import LINE_SEARCHES
from fodsl.solvers.objective import Facts
from tests.solvers.methods.problems import gaps, log_sum_exp, path, rotated, scaled
from tests.solvers.objectives import iterates, quadratic, rosenbrock, symbolic

WAVY = symbolic("x^2 + 3*sin(x)^2", facts=Facts(lipschitz=8.0, lipschitz_is_global=True))


def searched(rule, method="gd", count=40):
    """For each step on Rosenbrock: the change of f, and the slopes along the step before and after it."""
    f = rosenbrock()
    points = path(method, f, [-1.2, 1], count, step=rule)
    assert len(points) == count + 1
    rows = [(f.value(b) - f.value(a), f.g(a) @ (b - a), f.g(b) @ (b - a)) for a, b in pairwise(points)]
    return np.array(rows).T


@pytest.mark.parametrize(
    ("share", "status"), [(0.5, "converged"), (0.99, "converged"), (1.01, "diverged"), (5, "diverged")]
)
def test_a_fixed_step_converges_below_two_over_l_and_diverges_above(share, status):
    outcome = solve(quadratic(rotated([1, 10]), [1, 2]), np.zeros(2), Settings("gd", step=share * 2 / 10))
    assert outcome.status == status


def test_lipschitz_gap_falls_as_one_over_k():
    f, start = log_sum_exp(40, 10), np.ones(10)
    gap = gaps(f, path("gd", f, start, 300, step="lipschitz"), np.zeros(10))[1:]
    assert (gap <= f.facts.lipschitz * (start @ start) / (2 * np.arange(1, 301))).all()


@pytest.mark.parametrize("epsilon", [0.5, 0.1, 0.05])
def test_lipschitz_finds_a_small_gradient_without_convexity(epsilon):
    f = symbolic("log(1 + x^2) + 1 - cos(y)", facts=Facts(lipschitz=2.0, lipschitz_is_global=True))
    start = np.array([1.5, 2.5])
    steps = iterates("gd", f, start, int(2 * 2 * f.value(start) / epsilon**2), step="lipschitz")
    assert min(np.linalg.norm(each.gradient) for each in steps) <= epsilon


def test_lipschitz_is_linear_under_the_pl_condition():
    gap = gaps(WAVY, path("gd", WAVY, [10], 30, step="lipschitz"), [0])
    assert (gap[1:] <= (1 - (1 / 32) / 8) * gap[:-1]).all() and gap[-1] < 1e-20


@pytest.mark.parametrize(
    ("kappa", "for_distance", "for_gap"),
    list(zip([1.1, 2, 5, 10, 50, 100, 500, 1000], [1, 3, 6, 12, 58, 116, 576, 1152], [1, 2, 3, 6, 29, 58, 288, 576])),
)
def test_optimal_gains_a_digit_on_time(kappa, for_distance, for_gap):
    f = quadratic(rotated([1, kappa]))
    points = path("gd", f, [1, 2], for_distance, step="optimal")
    distance, gap = np.linalg.norm(points, axis=1), gaps(f, points, [0, 0])
    assert distance[for_distance] <= distance[0] / 10 < distance[for_distance - 1]
    assert gap[for_gap] <= gap[0] / 10 < gap[for_gap - 1]


def test_diminishing_converges_from_one_over_mu():
    f = symbolic("x^2 + log(1 + exp(2*x)) - x + 2*y^2", facts=Facts(True, False, 4.0, True, 2.0))
    steps = iterates("gd", f, [3, 1], 2000, step="diminishing")
    assert [each.step for each in steps[:4]] == [1 / 2, 1 / 4, 1 / 6, 1 / 8]
    assert np.abs(steps[-1].x).max() < 1e-4


def test_exact_on_a_quadratic_zigzags_at_kantorovichs_rate():
    f = quadratic(rotated([1, 3, 7, 20]))
    points = path("gd", f, [1, 2, 3, 4], 40, step="exact")
    g, gap = np.array([f.g(x) / np.linalg.norm(f.g(x)) for x in points]), gaps(f, points, np.zeros(4))
    assert np.abs((g[1:] * g[:-1]).sum(axis=1)).max() < 1e-13
    assert (gap[1:] <= (19 / 21) ** 2 * gap[:-1]).all()


@pytest.mark.parametrize("rule", ["exact", "dichotomy", "golden", "parabolic", "brent"])
def test_minimising_rules_leave_no_slope(rule):
    _, before, after = searched(rule, count=10)
    assert np.abs(after / before).max() < 1e-5


def test_armijo_decreases_sufficiently():
    change, before, _ = searched("armijo")
    assert (change <= 1e-4 * before).all() and (before < 0).all()


def test_goldstein_stays_between_its_lines():
    change, before, _ = searched("goldstein")
    assert ((0.75 * before <= change) & (change <= 0.25 * before)).all()


def test_wolfe_meets_both_conditions():
    change, before, after = searched("wolfe")
    assert (change <= 1e-4 * before).all() and (after >= 0.9 * before).all()


@pytest.mark.parametrize(("method", "c2"), [("gd", 0.9), ("cg", 0.1)])
def test_strong_wolfe_meets_both_conditions(method, c2):
    change, before, after = searched("strong-wolfe", method, 15)
    assert (change <= 1e-4 * before).all() and (np.abs(after) <= -c2 * before).all()


@pytest.mark.parametrize(("f", "start"), [(WAVY, [10]), (quadratic(rotated([1, 30, 100])), [1e-3, 2, 50])])
def test_tracking_never_steps_below_half_of_one_over_l(f, start):
    assert min(each.step for each in iterates("gd", f, start, 50, step="tracking")) >= 1 / (2 * f.facts.lipschitz)


@pytest.mark.parametrize("rule", [50.0, "lipschitz", "optimal", "diminishing", *LINE_SEARCHES])
def test_a_trial_outside_the_domain_shortens_the_step(rule):
    steps = iterates("gd", symbolic("x - log(x)"), [10], 20, step=rule, t0=50)
    assert steps and all(np.isfinite(each.objective) for each in steps)


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.parametrize("rule", ["lipschitz", "optimal", *LINE_SEARCHES])
def test_rules_reach_full_accuracy_where_values_cannot(rule, factor):
    f = scaled(symbolic("1e6 + exp(x - 1) - x + (x - y)^2 + (z + 1)^2", lower=[-5, -5, 0]), factor)
    assert path("gd", f, [3, -2, 1], 400, step=rule)[-1] == pytest.approx([1, 1, 0], abs=1e-12)


@pytest.mark.parametrize("rule", LINE_SEARCHES)
def test_rules_see_through_terms_that_cancel(rule):
    f = symbolic("x^2 - 2.2*x + 3*y^2 - 4.2*y + 2.68")
    assert path("gd", f, [3, -2], 200, step=rule)[-1] == pytest.approx([1.1, 0.7], abs=1e-12)

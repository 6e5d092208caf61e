"""The interior-point method in C, on problems whose answers are known."""

from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy import optimize

from fodsl.solvers.nlp.interior_source import whole_source
from tests.export.exported import SANITIZERS, run
from tests.solvers.nlp.core import Core

INF = np.inf
X = ca.SX.sym("x", 4)
a, b, c, d = ca.vertsplit(X)
HS71 = {"f": a * d * (a + b + c) + c, "rows": [a * b * c * d, ca.sumsqr(X)], "low": [25, 40], "high": [INF, 40]}
HS71 |= {"x": X, "lower": 1, "upper": 5}
CIRCLE = a**2 + b**2 - 1

# name: the problem, the start and the minimum
MINIMA = {
    "hs71": (HS71, [1, 5, 5, 1], [1, 4.742999637, 3.821149984, 1.379408293]),
    "rosenbrock": ({"f": 100 * (b - a**2) ** 2 + (1 - a) ** 2}, [-1.2, 1], [1, 1]),
    "maratos": ({"f": 2 * CIRCLE - a, "rows": [CIRCLE]}, [np.cos(0.5), np.sin(0.5)], [1, 0]),
    "no slope at the start": ({"f": a + b, "rows": [CIRCLE]}, [0, 0], [-(0.5**0.5)] * 2),
    "dependent rows": ({"f": a**2 + b**2, "rows": [a + b - 1, 2 * a + 2 * b - 2, a + b - 1]}, [3, 0], [0.5, 0.5]),
    "fixed at a corner": ({"f": ca.sqrt(a) + (b - 1) ** 2, "lower": [0, -INF], "upper": [0, INF]}, [3, 0], [0, 1]),
    "vertex": ({"f": -a - b, "rows": [a + 2 * b, 3 * a + b], "low": -INF, "high": [4, 7], "lower": 0}, [0, 0], [2, 1]),
    "concave": ({"f": -(a**2) - b**2, "lower": -1, "upper": 2}, [0.5, 0.7], [2, 2]),
    "weakly active": ({"f": a**2 + (b - 1) ** 2, "lower": 0}, [3, 3], [0, 1]),
    "steep": ({"f": 1e9 * (a**2 + b**2), "rows": [1e7 * (a + b - 1)]}, [3, 0], [0.5, 0.5]),
    "faint": ({"f": 1e-12 * ((a - 3) ** 2 + b), "lower": 0}, [1, 1], [3, 0]),
    "no inside": ({"f": (a - 3) ** 2 + b**2, "rows": [a + b, a + b], "low": [1, -INF], "high": [INF, 1]}, 0, [2, -1]),
    "free row": ({"f": (a - 3) ** 2 + b**2, "rows": [a * b], "low": -INF, "high": INF}, [1, 1], [3, 0]),
    "domain": ({"f": a - ca.log(a) + b**2}, [30, 1], [1, 0]),
    # Waechter and Biegler 2000: steps that only respect the bounds and the linearised rows never get there.
    "jamming": (
        {"x": X[:3], "f": a, "rows": [a**2 - b - 1, a - c - 0.5], "lower": [-INF, 0, 0]},
        [-2, 3, 1],
        [1, 0, 0.5],
    ),
}
NO_MINIMA = {
    "saddle": ({"f": a**2 - b**2}, [1, 0], "saddle"),
    "maximum on a circle": ({"f": a, "rows": [CIRCLE]}, [1, 0], "strict_local_maximum"),
    "inflection": ({"f": a**3 + b**2}, [1, 1], "degenerate"),
    "inflection on a row": ({"f": b, "rows": [b - a**3]}, [1, 1], "not_stationary"),
    "inflection at a bound": ({"f": a**3 + b**2, "lower": [-1, -INF], "upper": [0, INF]}, [0, 0], None),
    "peano": ({"f": (b - a**2) * (b - 2 * a**2)}, [0, 1], "degenerate"),
    "valley": ({"f": (a * b - 1) ** 2}, [2, 3], "degenerate"),
    "constant on the circle": ({"f": a**2 + b**2, "rows": [CIRCLE]}, [2, 3], "degenerate"),
    "asymptote": ({"f": ca.exp(-a) + b**2, "convex": True}, [0, 1], "not_stationary"),
    "a slope that rounds to 0": ({"f": ca.log(ca.cosh(a)) - a + b**2, "convex": True}, [1, 1], "not_stationary"),
    "no end along a valley": ({"f": ca.exp(-a) + (a - b) ** 2, "convex": True}, [50, 50], "degenerate"),
    "asymptote on a row": (
        {"f": b, "rows": [b - 1 / a], "high": INF, "lower": [0, -INF], "convex": True},
        [1, 1],
        "not_stationary",
    ),
}


@pytest.fixture(scope="module")
def core(tmp_path_factory):
    return Core(tmp_path_factory.mktemp("interior"))


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    return Core(tmp_path_factory.mktemp("interior"), "float")


def prepare(core, problem, **more):
    return core.prepare(**{"x": X[:2]} | problem | more)


@pytest.mark.parametrize("name", MINIMA)
def test_it_reaches_a_strict_minimum(core, name):
    problem, start, minimum = MINIMA[name]
    found = prepare(core, problem).solve(start)
    assert (found.status, found.verdict) == ("converged", "strict_local_minimum")
    assert found.x == pytest.approx(minimum, abs=1e-8)


@pytest.mark.parametrize("name", [name for name in MINIMA if name != "faint"])
def test_it_reaches_a_minimum_in_float(single, name):
    problem, start, minimum = MINIMA[name]
    found = prepare(single, problem).solve(start)
    assert found.success
    assert found.x == pytest.approx(minimum, abs=1e-3)


@pytest.mark.parametrize("tol", [-1, 1e-6])
@pytest.mark.parametrize("name", NO_MINIMA)
def test_what_is_not_shown_to_be_a_minimum_is_no_success(core, name, tol):
    problem, start, verdict = NO_MINIMA[name]
    found = prepare(core, problem).solve(start, tol=tol, max_iter=-1 if verdict else 0)
    assert not found.success
    assert tol > 0 or verdict in (None, found.verdict)


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        ({"f": a + b, "rows": [a + b], "low": 1, "high": INF, "lower": 0}, 1),
        ({"f": a + b, "rows": [a + b - 1]}, 1),
        ({"f": a + 0 * b, "rows": [a + b], "low": 1, "high": INF, "lower": 0}, 0),
        ({"f": (a - 1) ** 4 + b**4}, 0),
        ({"f": (a + b - 1) ** 2}, 0),
        ({"f": 0, "rows": [CIRCLE], "lower": 0}, 0),
    ],
)
def test_convexity_decides_where_the_matrix_is_singular(core, single, problem, value):
    for each, accuracy in (core, 1e-7), (single, 1e-3):
        found = prepare(each, problem, convex=True).solve([3, 2])
        assert (found.status, found.verdict) == ("converged", "local_minimum")
        assert found.objective == pytest.approx(value, abs=accuracy)


@pytest.mark.parametrize("convex", [False, True])
def test_a_small_solution_is_not_taken_for_0(core, single, convex):
    problem = {"f": (a - 2e-6) ** 2 + (b - 1e-6) ** 2, "rows": [a**2 + b**2 - 1e-12], "low": -INF, "convex": convex}
    exact, rough = (prepare(each, problem).solve([1, 1]) for each in (core, single))
    minimum = np.array([2e-6, 1e-6]) / 5**0.5
    assert (exact.success, exact.x) == (1, pytest.approx(minimum, rel=1e-6, abs=0))
    assert not rough.success or rough.x == pytest.approx(minimum, rel=1e-2, abs=0)


@pytest.mark.parametrize(
    "problem",
    [
        {"f": a**2 + b**2, "rows": [a + b - 1e-10, -a - b], "high": INF},
        {"f": a + b + 1e-7 * a, "rows": [a + b - 1], "high": INF},
        {"f": a + b + 1e-10 * a, "rows": [a + b - 1], "high": INF},
    ],
)
def test_a_slight_infeasibility_or_slope_is_not_overlooked(core, problem):
    assert not prepare(core, problem, convex=True).solve([1, 1]).success


def test_the_multipliers_balance_the_gradient(core):
    found = prepare(core, HS71).solve([1, 5, 5, 1])
    assert found.multipliers == pytest.approx([-0.55229366, 0.16146857, -1.08787123, 0, 0, 0], abs=1e-7)


@pytest.mark.parametrize(
    "problem",
    [
        {"f": a, "rows": [a + b, a + b], "low": [2, -INF], "high": [INF, 1], "lower": -5, "upper": 5},
        {"f": a, "rows": [CIRCLE + 2]},
        {"f": a * b, "rows": [CIRCLE], "lower": 2},
        {"f": a**2 + b**2, "rows": [a + b - 1, a + b - 2]},
    ],
)
def test_an_infeasible_problem_is_named(core, single, problem):
    for each in core, single:
        found = prepare(each, problem).solve([0.3, 3])
        assert (found.status, found.success) == ("infeasible", 0)
        assert found.violation >= 0.49


def test_a_convex_row_does_not_hide_that_there_is_no_end(core):
    assert prepare(core, {"f": -a, "rows": [a - b**2], "high": INF}).solve([1, 0]).status == "diverged"


@pytest.mark.parametrize("f", [-a, -ca.log(a), -(a**2)])
def test_an_unbounded_problem_diverges(core, f):
    assert prepare(core, {"f": f, "rows": [a - b], "lower": 0}).solve([1, 1]).status == "diverged"


def test_a_start_outside_the_domain_is_left_alone(core):
    found = prepare(core, {"f": ca.log(a) + b}).solve([-1, 2])
    assert (found.status, list(found.x)) == ("non_finite", [-1, 2])


def test_the_budget_holds_in_restoration_too(core):
    problem, start, _ = MINIMA["jamming"]
    seen = []
    prepared = prepare(core, problem, watch=lambda progress: seen.append(progress.restoring))
    total = prepared.solve(start).iterations
    assert len(seen) == total
    assert any(seen)
    assert [prepared.solve(start, max_iter=k).iterations for k in range(total)] == list(range(total))


def test_the_hook_stops_the_run(core):
    found = prepare(core, HS71, watch=lambda progress: progress.iteration == 3).solve([1, 5, 5, 1])
    assert (found.status, found.iterations) == ("stopped", 3)


def test_a_warm_start_is_shorter_and_a_check_moves_nothing(core):
    prepared = prepare(core, HS71)
    cold = prepared.solve([1, 5, 5, 1], tol=1e-6)
    warm = prepared.solve(cold.x + 1e-3, cold.multipliers, tol=1e-6)
    assert warm.success
    assert warm.iterations <= 3 < cold.iterations
    exact = prepared.solve([1, 5, 5, 1]).x
    checked = prepared.solve(exact, max_iter=0)
    assert (checked.success, list(checked.x)) == (1, list(exact))
    assert not prepared.solve(exact + 1e-3, max_iter=0).success


@pytest.mark.parametrize("seed", range(5))
def test_a_linear_programme_agrees_with_highs(core, seed):
    random = np.random.default_rng(seed)
    A = random.normal(size=(25, 40)) * (random.random((25, 40)) < 0.15)
    inside, cost, x = A @ random.random(40), random.normal(size=40), ca.SX.sym("x", 40)
    low = np.r_[inside[:10], np.full(15, -INF)]
    expected = optimize.milp(cost, constraints=(A, low, inside), bounds=(0, 2)).fun
    rows = [ca.sparsify(ca.DM(A)) @ x]
    found = core.prepare(x, ca.dot(cost, x), rows, 0, 2, low, inside, convex=True).solve(0)
    assert found.success
    assert found.objective == pytest.approx(expected, abs=1e-6)


def test_free_variables_without_curvature_keep_the_inertia(core):
    x, running = ca.SX.sym("x", 6), ca.SX.sym("running", 6)
    rows = [running - x * ca.vertcat(1, running[:-1]), ca.sum1(x) - 12]
    prepared = core.prepare(ca.vertcat(x, running), -running[-1], rows, np.repeat([0, -INF], 6))
    found = prepared.solve(np.r_[np.full(6, 1.9), 1.9 ** np.arange(1, 7)])
    assert (found.verdict, found.objective) == ("strict_local_minimum", pytest.approx(-64))


def test_a_warm_start_of_a_convex_problem_leaps_to_the_new_bounds(core):
    x = ca.SX.sym("x", 30)
    f, iterations = ca.sumsqr(x - np.linspace(-3, 3, 30)) + ca.sumsqr(ca.diff(x)), []
    for convex in (True, False):
        found = core.prepare(x, f, (), -1, 1, convex=convex).solve(np.repeat([1, -1], 15), np.repeat([1, -1], 15))
        assert found.success
        iterations.append(found.iterations)
    assert iterations[0] < iterations[1]


def test_the_ordering_keeps_a_grid_with_a_dense_row_sparse(core):
    side = 60
    u = ca.SX.sym("u", side, side)
    f = ca.sumsqr(ca.diff(u, 1, 0)) + ca.sumsqr(ca.diff(u, 1, 1))
    prepared = core.prepare(ca.vec(u), f, [ca.sum1(ca.vec(u)) - side**2])
    assert prepared.factor_size < side**3 / 3  # a band takes side^3
    assert prepared.solve(np.arange(side**2)).x == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
def test_random_matrices_are_factorised_within_their_memory(tmp_path):
    (tmp_path / "factors.c").write_text(whole_source() + Path(__file__).with_name("factors.c").read_text())
    run(["cc", "-std=c99", *SANITIZERS, "factors.c", "-o", "factors", "-lm"], tmp_path)
    assert run(["./factors", "100"], tmp_path) == ""

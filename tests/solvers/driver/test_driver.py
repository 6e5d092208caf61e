import time
from dataclasses import replace

import numpy as np
import pytest

from fodsl.base.errors import ModelError
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.driver.solve import solve
from fodsl.solvers.objective import Facts
from tests.solvers.objectives import iterates, quadratic, rescaled, rosenbrock, symbolic

START = [-1.2, 1.0]
CONVEX = Facts(convex=True)


def run(f, start, method="auto", **settings):
    return solve(f, np.array(start, dtype=float), Settings(method=method, **settings))


@pytest.mark.parametrize("method", ["gd", "nesterov", "lbfgs", "newton"])
def test_a_callback_sees_the_start_and_then_exactly_the_methods_iterates(method):
    seen = []
    outcome = run(rosenbrock(), START, method, max_iter=8, callback=seen.append)
    expected = [START, *(each.x for each in iterates(method, rosenbrock(), START, 8))]
    assert [each.iteration for each in seen] == list(range(9))
    assert np.array_equal([each.x for each in seen], expected)
    assert [each.objective for each in seen] == [rosenbrock().value(np.array(x)) for x in expected]
    assert (outcome.status, outcome.iterations, outcome.success) == ("max_iter", 8, False)
    assert np.array_equal(outcome.x, expected[-1])


def test_watching_changes_nothing():
    alone = run(rosenbrock(), START, "nesterov")
    watched = run(rosenbrock(), START, "nesterov", observer=lambda progress: progress.x.fill(0))
    assert (watched.iterations, watched.evaluations) == (alone.iterations, alone.evaluations)
    assert np.array_equal(watched.x, alone.x)


def test_a_callback_can_stop_the_run():
    outcome = run(rosenbrock(), START, callback=lambda progress: progress.iteration == 3)
    assert (outcome.status, outcome.iterations, outcome.success) == ("interrupted", 3, False)


@pytest.mark.parametrize("method", ["auto", "gd"])
def test_ctrl_c_ends_with_the_best_point(method):
    values = []

    def interrupt(progress):
        values.append(progress.objective)
        if progress.iteration == 5:
            raise KeyboardInterrupt

    outcome = run(rosenbrock(), START, method, observer=interrupt)
    assert (outcome.status, outcome.objective) == ("interrupted", min(values))


def test_the_time_limit_and_the_heartbeat_follow_the_clock(monkeypatch):
    now, beats = [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    settings = {"observer": lambda _: now.append(now.pop() + 1 / 16), "heartbeat": beats.append}
    outcome = run(rosenbrock(), START, "gd", time_limit=2, **settings)
    assert (outcome.status, outcome.iterations) == ("time_limit", 31)
    assert [each.seconds for each in beats] == [0.5, 0.75, 1.0, 1.25, 1.5, 1.75]


@pytest.mark.parametrize("method", ["gd", "nesterov"])
def test_a_tolerance_stops_at_the_first_iterate_within_it(method):
    seen = []
    outcome = run(quadratic([1, 10], [1, 1]), [5, 5], method, tol=1e-3, observer=seen.append)
    assert outcome.success
    assert [each.stationarity <= 1e-3 for each in seen] == [False] * outcome.iterations + [True]
    assert f"{outcome.check.stationarity:.3g}" in outcome.message and "0.001" in outcome.message


def test_a_tolerance_of_zero_never_stops_early():
    assert run(quadratic([1, 10]), [5, 5], "gd", step="lipschitz", tol=0, max_iter=400).iterations == 400


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.parametrize("method", ["auto", "gd", "nesterov", "bfgs", "lbfgs", "newton", "newton-cg", "trust-region"])
def test_seven_digits_whatever_the_units_of_the_objective(method, factor):
    f = rescaled(symbolic("cosh(x - 3) + (y - 1/1000)^2 + (x - 3)*(y - 1/1000)/2 + z^2"), factor)
    outcome = run(f, [1, 1, 1], method)
    assert (outcome.success, outcome.check.verdict) == (True, "strict_local_minimum")
    assert outcome.x[:2] == pytest.approx([3, 1e-3], rel=1e-7, abs=0)
    assert abs(outcome.x[2]) < 1e-7


@pytest.mark.parametrize("method", ["auto", "gd", "lbfgs", "newton"])
@pytest.mark.parametrize(
    ("text", "solution"), [("x^2", 0), ("x^4", 0), ("(x - 1e-20)^2", 1e-20), ("exp(x) - 1 - x", 0)]
)
def test_a_solution_at_or_near_zero_is_found_as_it_is(text, solution, method):
    outcome = run(symbolic(text), [1], method)
    assert outcome.success
    assert outcome.x[0] == pytest.approx(solution, rel=1e-7, abs=1e-15 * ("exp" in text))


@pytest.mark.parametrize("method", ["auto", "gd", "nesterov", "lbfgs", "newton", "trust-region", "nelder-mead"])
@pytest.mark.parametrize(
    ("text", "start", "facts"),
    [
        ("x^3", [1], Facts()),
        ("(x - 1)^3 + (y - 1)^2", [2, 0], Facts()),
        ("exp(-x)", [0], CONVEX),
        ("exp(-x) + y^2", [0, 1], CONVEX),
        ("1/(1 + x^2)", [1], Facts()),
        ("-exp(-x^2)", [100], Facts()),
        ("(x - y)^2 - x - y", [0, 1], CONVEX),
    ],
)
def test_where_there_is_no_minimum_there_is_no_success(text, start, facts, method):
    outcome = run(symbolic(text, facts=facts), start, method, max_iter=1100)
    assert not outcome.success or (text == "-exp(-x^2)" and abs(outcome.x[0]) < 1e-7)


@pytest.mark.parametrize(("text", "start"), [("x + y^2", [0, 1]), ("-log(x)", [1]), ("log(x)", [1]), ("x*y", [0, 0])])
def test_an_unbounded_objective_is_reported_with_a_finite_point(text, start):
    outcome = run(symbolic(text), start)
    assert (outcome.status, outcome.message) == ("diverged", "the objective is unbounded below")
    assert np.isfinite(outcome.x).all() and -np.inf < outcome.objective < symbolic(text).value(np.array(start))


@pytest.mark.parametrize("step", [1.01, 1.5, 1e10])
def test_a_step_that_is_too_long_diverges_and_keeps_the_best_point(step):
    outcome = run(quadratic([2]), [1], "gd", step=step)
    assert (outcome.status, outcome.x[0]) == ("diverged", 1)


def test_a_start_that_is_not_finite_is_reported():
    assert run(symbolic("log(x)"), [-1]).status == "non_finite"


def test_an_infinite_slope_at_the_start_is_stepped_away_from():
    assert run(symbolic("x - sqrt(x)", lower=0), [0], "lbfgs").x[0] == pytest.approx(0.25)


def test_fixed_variables_are_hidden_from_the_method():
    f = replace(rosenbrock(), lower=[2, -np.inf], upper=[2, np.inf])
    outcome = run(f, START, "newton")
    assert (outcome.success, outcome.x.tolist(), outcome.check.active) == (True, [2, pytest.approx(4)], ())
    assert run(replace(f, lower=2, upper=2), START, "lbfgs").success


def test_a_degenerate_point_succeeds_with_a_warning():
    outcome = run(symbolic("(x*y - 2)^2"), [1, 1])
    assert (outcome.success, outcome.check.verdict, len(outcome.warnings)) == (True, "degenerate", 1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tol": -1}, "tol must be a number of at least 0"),
        ({"tol": float("nan")}, "tol must be"),
        ({"max_iter": 1.5}, "max_iter must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"options": {"L": 4}}, "auto takes no options"),
        ({"method": None}, "must be a name"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(ModelError, match=words):
        run(rosenbrock(), START, **settings)


def test_ctrl_c_during_the_final_check_keeps_the_best_point(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    f = rosenbrock()
    reached = run(f, START, "lbfgs", max_iter=5)
    monkeypatch.setattr(f, "hessian", interrupt)
    outcome = run(f, START, "lbfgs", max_iter=5)
    assert (outcome.status, outcome.success, outcome.objective) == ("interrupted", False, reached.objective)
    assert list(outcome.x) == list(reached.x)
    assert "cut short" in outcome.check.reason


def test_the_time_limit_cuts_a_long_check_short(monkeypatch):
    f, products = quadratic(np.geomspace(1, 1e6, 400)), []
    hvp = f.hvp
    monkeypatch.setattr(f, "sparse_hessian", lambda _: None)
    monkeypatch.setattr(f, "hvp", lambda x, v: products.append(1) or hvp(x, v))
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(products)))  # each product takes a second
    outcome = run(f, np.ones(400), "lbfgs", max_iter=3, time_limit=2)
    assert (outcome.status, outcome.check.verdict) == ("time_limit", "not_stationary")
    assert outcome.objective < f.value(np.ones(400))
    assert len(products) <= 15

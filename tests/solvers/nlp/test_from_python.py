"""`interior` as a method: its clear cases, warm starts, and what it leaves to Ipopt."""

import math
import os
import pickle
import signal
from collections import Counter

import numpy as np
import pytest

import fodsl
from fodsl.compiler.sparse import filling
from fodsl.solvers.checks.kkt.clear import ClearPoint
from fodsl.solvers.nlp import interior, ipopt, solve
from tests.solvers.nlp.problems import HOCK_SCHITTKOWSKI, compiled, text

HS71 = HOCK_SCHITTKOWSKI[71][:3]
PENDULUM = """param N = 40, x0[2] = [1, 0], g = 1
var X[N + 1, 2], u[N] in [-0.4, 0.4]
minimize sumsq(X) + sumsq(u)
subject to X[0] == x0, X[1:, 0] == X[:-1, 0] + 0.1*X[:-1, 1], X[1:, 1] == X[:-1, 1] + 0.1*(u - g*sin(X[:-1, 0]))"""


@pytest.fixture
def clear_cases(monkeypatch):
    found, check = [], ClearPoint.check
    monkeypatch.setattr(ClearPoint, "check", lambda point, facts: found.append(point) or check(point, facts))
    return found


@pytest.fixture(scope="module")
def hs71():
    return fodsl.parse(text(*HS71)).compile(backend="c")


@pytest.mark.slow
@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_hock_schittkowski(number):
    *parts, least = HOCK_SCHITTKOWSKI[number]
    result = compiled(*parts).solve("interior")
    assert result.success and result.objective == pytest.approx(least, rel=1e-8, abs=1e-20)


@pytest.mark.parametrize("sense", ["minimize ", "maximize -"])
@pytest.mark.parametrize(
    ("variables", "objective", "constraints"),
    [
        HS71,
        ("x, y", "1e-9*((x - 2)^2 + 3*(1e4*y - 1)^2)", "x^2 + 1e8*y^2 <= 1"),
        ("x in [0, 9], y in [0, 9]", "x + 2*y", "x + y >= 1"),  # a vertex
        ("x = 1, y = 1", "(x - 1)^2 + exp(y) - 2*y", "x*y <= 9"),  # slack
        ("x[3]", "sumsq(x - [1, 0, 7])", "x[j] <= x[i] for i in range(3) for j in range(i) if i < 2"),
    ],
)
def test_a_clear_case_reports_what_the_full_check_does(sense, variables, objective, constraints, clear_cases):
    problem = fodsl.parse(f"var {variables}\n{sense}({objective})\nsubject to {constraints}").compile(backend="numpy")
    result = problem.solve("interior")
    assert len(clear_cases) == 1
    quick, full = pickle.loads(pickle.dumps(result)).check.to_dict(), problem.check(result.x).to_dict()
    for key in ("verdict", "proved_global", "active_bounds", "eigenvalues_estimated"):
        assert quick[key] == full[key]
    for key in ("min_eigenvalue", "max_eigenvalue"):
        assert quick[key] == (full[key] and pytest.approx(full[key], rel=1e-9))
    assert np.hstack(quick["multipliers"]) == pytest.approx(np.hstack(full["multipliers"]), rel=1e-9)


@pytest.mark.parametrize(
    ("variables", "objective", "constraints"),
    [
        ("x, y", "x*y", "x^2 + y^2 <= 2"),  # the start is a saddle
        ("x = 1, y = 1", "y", "y == x^3"),  # an inflection
        ("x = 3, y = 1", "x + y^2", "x^2 - 2*x + 1 <= 0"),  # no multipliers
        ("x = 1, y = 1", "x + y", "x^2 + y^2 == 2, 2*x^2 + 2*y^2 == 4"),  # dependent
        ("x = 1, y = 2", "x^2 + y^2", "x^2 + y^2 == 1"),  # the curvatures cancel
        ("x, y, z", "exp(-x) + y^2 + z^2", "y + z == 1"),  # no minimum
        ("x, y, z", "1e20*(x + y - 2)^2 + (x - 5)^2 + z^2", "z + x - x == 1"),  # a valley
        ("x = 1, y = 1", "1e13*(x + y) + x^2 + y^2", "x + y == 1"),  # the slopes' rounding hides the place
        ("x in [0, 1], y in [0, 1], z", "x + y - 3*sqrt(x)*sqrt(y)*(x + y < 1e-3) + z^2", "z + z == 1"),  # a corner
    ],
)
def test_no_other_case_is_clear(variables, objective, constraints):
    problem = compiled(variables, objective, constraints)
    objective, x0 = problem._instance.objective, problem.x0
    nlp = solve.Scaled.at(objective.system, x0, np.ones(x0.size), Counter())
    with np.errstate(all="ignore"):
        ended = interior.run_interior(nlp, solve.Start(x0), None, solve.Budget(200, math.inf))
        assert not (ended.clear and ended.clear.check(objective.facts))


def test_auto_takes_it_on_compiled_kernels_and_runs_no_python_on_the_way(hs71, monkeypatch):
    seen = []
    watched = hs71.solve(callback=seen.append)
    assert [each.iteration for each in seen] == list(range(watched.iterations + 1))
    monkeypatch.setattr(solve, "Attempts", None)
    monkeypatch.setattr(interior._Workspace, "guarded", None)
    result = hs71.solve()
    assert (result.method, hs71.analyze().method, result.success) == ("interior", "interior", True)
    assert result.objective == pytest.approx(HOCK_SCHITTKOWSKI[71][3], rel=1e-8)
    assert (result.x.tolist(), result.iterations) == (watched.x.tolist(), watched.iterations)
    assert (result.evaluations, result.message) == (watched.evaluations, watched.message)


def test_ipopt_is_in_reserve(hs71, monkeypatch):
    monkeypatch.setattr(solve, "FIRST_ITERATIONS", 2)
    result = hs71.solve(callback=lambda _: False)
    assert (result.method, result.success, "ipopt took over from interior" in result.reason) == ("ipopt", True, True)
    monkeypatch.setattr(solve, "HEAVY_FACTOR", 0)
    assert hs71.solve(callback=lambda _: False).iterations == hs71.solve("ipopt").iterations


def test_budgets_callbacks_and_interrupts(hs71, capfd):
    for settings, status, iterations in [
        ({"max_iter": 0}, "max_iter", 0),
        ({"max_iter": 2}, "max_iter", 2),
        ({"time_limit": 0}, "time_limit", 0),
        ({"callback": lambda each: each.iteration == 3}, "interrupted", 3),
        ({"callback": lambda each: each.iteration == 3 and os.kill(os.getpid(), signal.SIGINT)}, "interrupted", 3),
    ]:
        result = hs71.solve(**settings)
        assert (result.status, result.iterations, result.success) == (status, iterations, False)
    with pytest.raises(ZeroDivisionError):
        hs71.solve(callback=lambda each: 1 / (2 - each.iteration) < -9)
    assert hs71.solve(tol=0.1).iterations < hs71.solve().iterations
    assert capfd.readouterr() == ("", "")


def test_a_warm_start_keeps_patterns_ordering_and_multipliers(monkeypatch):
    problem = fodsl.parse(PENDULUM).compile(backend="numpy")
    result = problem.update(params={"x0": [1, 0], "g": 1.5}).solve("interior")
    changes = [{"x0": [1, 0], "g": 1.5}, {"x0": [0.99, -0.1], "g": 1.5}, {"x0": [0.98, -0.2], "g": 1.4}]
    colds = [fodsl.parse(PENDULUM).solve(params=each, backend="numpy", method="ipopt") for each in changes]
    monkeypatch.setattr(filling, "_filling", None)
    monkeypatch.setattr(interior._Workspace, "_order", None)
    for params, cold in zip(changes, colds):
        updated = problem.update(params=params)
        without, result = updated.solve("interior", start=result.x), updated.solve("interior", start=result)
        assert result.success and result.iterations < without.iterations
        assert result.x == pytest.approx(cold.x, abs=1e-12)


def test_the_multipliers_of_another_model_are_left_out():
    other = compiled("x[4] = 2", "sumsq(x - 3)", "sum(x) <= 11, x[:2]^2 + x[2:] <= 30").solve()
    assert compiled(*HS71).solve("interior", start=other).objective == pytest.approx(17.0140173)


@pytest.mark.parametrize("method", ["interior", "ipopt"])
def test_a_factor_that_would_not_fit_is_never_made(method, monkeypatch):
    """A random graph has no small separators."""
    model = "data a[m], b[m]\nvar x[3000]\nminimize sumsq(x[a] - x[b]) + sumsq(x)\nsubject to x[0]*x[1] == 1"
    data = dict(zip("ab", np.random.default_rng(0).integers(3000, size=(2, 15_000))))
    for module in (interior, ipopt, ipopt.supernodes):
        monkeypatch.setattr(module, "FACTOR_ENTRIES", 10**5)
    with pytest.raises(fodsl.ModelError, match="too many for memory"):
        fodsl.parse(model).solve(data, backend="numpy", method=method)


def test_without_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(interior, "_library", interior._library.__wrapped__)
    problem = fodsl.parse(text(*HS71)).compile()
    assert problem.solve().method == "ipopt"
    with pytest.raises(fodsl.Error, match=r"(?s)interior needs a C compiler.*--method ipopt"):
        problem.solve("interior")

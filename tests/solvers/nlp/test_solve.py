"""Solving under general constraints."""

import csv
import json
import math
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import isotonic_regression, linear_sum_assignment

import fodsl
from fodsl.cli.main import run
from fodsl.run.system import CompiledSystem
from tests.solvers.nlp.problems import HOCK_SCHITTKOWSKI, compiled, text

SUITE = Path(__file__).parents[2] / "suite"
EXPECTED = json.loads((SUITE / "expected.json").read_text())
HS71 = HOCK_SCHITTKOWSKI[71][:3]


@pytest.mark.parametrize("name", [name for name, each in EXPECTED.items() if each["kind"] == "constrained"])
def test_the_suite_is_reached(name):
    result, best = fodsl.load(SUITE / f"{name}.fo").solve(backend="numpy"), EXPECTED[name]["f_best"]
    assert result.success
    assert result.objective == pytest.approx(best, rel=1e-6, abs=1e-10)


@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_hock_schittkowski(number):
    *parts, least = HOCK_SCHITTKOWSKI[number]
    result = compiled(*parts).solve()
    assert result.success
    assert result.objective == pytest.approx(least, rel=1e-8, abs=1e-20)
    assert result.check.violation < 1e-9


@pytest.mark.parametrize(("f", "c", "u", "v"), [(1e-14, 1, 1, 1), (1e14, 1e-12, 1, 1), (1, 1e9, 1e9, 1e-9)])
def test_units_change_nothing(f, c, u, v):
    result = compiled("x, y", f"{f}*(({u}*x - 2)^2 + ({v}*y - 1)^2)", f"{c}*(({u}*x)^2 + ({v}*y)^2) <= {c}").solve()
    assert (result.check.verdict, result.check.proved_global) == ("strict_local_minimum", True)
    assert result.x * [u, v] == pytest.approx(np.array([2, 1]) / math.sqrt(5), rel=1e-12)
    assert result.multipliers[0] * c / f == pytest.approx(math.sqrt(5) - 1, rel=1e-12)


@pytest.mark.parametrize(
    ("variables", "objective", "constraints", "x", "verdict"),
    [
        ("x, y", "x^2 + y^2", "x + y == 1, 2*x + 2*y == 2", [0.5, 0.5], "strict_local_minimum"),
        ("x, y", "x + y", "x^2 + y^2 == 2, x^2 + y^2 == 2, x^2 + y^2 <= 2", [-1, -1], "strict_local_minimum"),
        ("x = 1, y = 1", "x + y", "x^2 + y^2 == 2", [-1, -1], "strict_local_minimum"),  # from the maximum
        ("x = 1, y = 2", "x^2 + y^2", "x + y >= 0", [0, 0], "strict_local_minimum"),  # weakly active
        ("x, y", "(x - 1)^4 + (y - 2)^4", "x + y == 3", [1, 2], "strict_local_minimum"),
        ("x[2] in [0, inf]", "-sum(x)", "sum(x) <= 1", [0.5, 0.5], "local_minimum"),
        ("x[3] = 0.3 in [0, 1]", "sum(sqrt(x)*[1, 2, 3])", "sum(x) == 1", [1, 0, 0], "strict_local_minimum"),
        ("x = 1", "x", "x^2 <= 0", [0], "degenerate"),  # no multipliers
        ("x = 1, y = 1", "y", "(x - 1)^2 + y^2 <= 1, (x + 1)^2 + y^2 <= 1", [0, 0], "degenerate"),
        ("x[3]", "norm1(x)", "dot([1, 2, 3], x) == 1", [0, 0, 1 / 3], "strict_local_minimum"),
        ("x[2]", "sumsq(x - [2, 0.5])", "norm1(x) <= 1", [1, 0], "strict_local_minimum"),
        ("x[3]", "max(abs(x - [1, 2, 6]))", "sum(x) == 0", [-2, -1, 3], "strict_local_minimum"),
        ("x[3]", "-min(x)", "sumsq(x) <= 3", [1, 1, 1], "strict_local_minimum"),
    ],
)
def test_awkward_minima(variables, objective, constraints, x, verdict):
    result = compiled(variables, objective, constraints).solve()
    assert (result.success, result.check.verdict) == (True, verdict)
    assert result.x == pytest.approx(x, abs=1e-12)


def test_a_tiny_variable_has_its_own_digits():
    result = compiled("x[3] = 1/3 in [0, 1]", "sum(x*log(x)) + dot([0, 1, 40], x)", "sum(x) == 1").solve()
    weights = np.exp([0, -1, -40])
    np.testing.assert_allclose(result.x, weights / weights.sum(), rtol=1e-9)


@pytest.mark.parametrize(
    ("variables", "objective", "constraints", "status"),
    [
        ("x, y", "x + y", "x + y >= 1, x + y <= 0.999999", "infeasible"),
        ("x, y", "x^2 + y^2", "1e-12*(x + y) >= 1e-12, 1e-12*(x + y) <= 0", "infeasible"),
        ("x", "x^2", "x + x == 1, 3*x == 2", "infeasible"),
        ("x", "x^2", "2 <= x^3 <= 1", "infeasible"),
        ("x, y", "-x - y", "x == y", "diverged"),
        ("x = 1, y = 1", "y", "y == x^3", "diverged"),
        ("x = 3", "x", "(x - 1)^2 >= 0", "diverged"),
        ("x, y", "exp(-x) + y^2", "x + y >= 1", "diverged"),  # convex, and without a minimum
    ],
)
def test_no_false_success(variables, objective, constraints, status):
    result = compiled(variables, objective, constraints).solve()
    assert (result.status, result.success, result.check.proved_global) == (status, False, False)
    assert result.to_dict()["multipliers"] is None


def test_only_auto_goes_on_from_a_point_that_is_no_minimum():
    problem = compiled("x, y", "x*y", "x^2 + y^2 <= 2")
    assert problem.solve("ipopt").check.verdict == "saddle"
    assert problem.solve().objective == pytest.approx(-1, rel=1e-12)


def test_multipliers_follow_the_text():
    model = """var x[3], y, z
        {}(sumsq(x - [-1, 2, 5]) + (y - 3)^2 + (z + 4)^2)
        subject to 0 <= x, x[i] <= 1 for i in range(3) if i != 0, -1 <= {}y <= 1, z >= -1, z >= -1"""
    expected = [[2, 0, 0], [2, 8], 4, -6, 0]
    for sense, sign in (("minimize ", 1), ("maximize -", -1)):
        for factor, method in (("", "lbfgs"), ("", "ipopt"), ("0*z + y/2 + 0.5*", "auto")):
            found = fodsl.parse(model.format(sense, factor)).solve(backend="numpy", method=method).to_dict()
            for entry, wanted in zip(found["multipliers"], expected, strict=True):
                assert entry == pytest.approx((sign * np.array(wanted)).tolist(), abs=1e-9)


def test_a_chain_and_a_ragged_family():
    result = compiled("x[3]", "sumsq(x - [1, 0, -1])", "x[0] <= x[1] <= x[2]").solve()
    assert result.multipliers == [pytest.approx([2, 2])]
    result = compiled("x[3]", "sumsq(x - [1, 0, 7])", "x[j] <= x[i] for i in range(3) for j in range(i)").solve()
    assert result.multipliers[0] == pytest.approx([1, 0, 0])


def test_other_methods_are_refused_by_name():
    problem = compiled(*HS71)
    with pytest.raises(fodsl.ModelError, match=r"(?s)lbfgs can't take general constraints.*auto, .*ipopt"):
        problem.solve("lbfgs")
    with pytest.raises(fodsl.ModelError, match="ipopt has no option"):
        problem.solve("ipopt", options={"L": 1})
    with pytest.raises(fodsl.ModelError, match="this constraint is nan at the start"):
        compiled("x = -1", "x^2", "sqrt(x) >= 1").solve()
    assert problem.analyze().method == "ipopt"
    assert problem.solve(certify=True).check.certified is False


def test_ipopt_without_constraints():
    result = fodsl.load(SUITE / "rosenbr.fo").solve(backend="numpy", method="ipopt")
    assert (result.success, result.method, "multipliers" in result.to_dict()) == (True, "ipopt", False)
    assert result.x == pytest.approx([1, 1], rel=1e-12)


def test_budgets_callbacks_and_interrupts(capfd):
    problem, seen = compiled(*HS71), []
    full = problem.solve(callback=seen.append)
    assert [each.iteration for each in seen] == list(range(full.iterations + 1))
    assert (seen[0].x.tolist(), seen[-1].objective) == (problem.x0.tolist(), full.objective)
    assert problem.solve(tol=0.1).iterations < full.iterations
    for settings, status, iterations in [
        ({"max_iter": 0}, "max_iter", 0),
        ({"max_iter": 2}, "max_iter", 2),
        ({"time_limit": 0}, "time_limit", 0),
        ({"callback": lambda each: each.iteration == 3}, "interrupted", 3),
        ({"callback": lambda each: each.iteration == 3 and os.kill(os.getpid(), signal.SIGINT)}, "interrupted", 3),
    ]:
        result = problem.solve(**settings)
        assert (result.status, result.iterations, result.success) == (status, iterations, False)
    with pytest.raises(ZeroDivisionError):
        problem.solve(callback=lambda each: 1 / (2 - each.iteration) < -9)
    assert capfd.readouterr() == ("", "")


def test_nothing_is_evaluated_outside_the_bounds(monkeypatch):
    points, rows = [], CompiledSystem.rows
    monkeypatch.setattr(CompiledSystem, "rows", lambda system, x: points.append(x) or rows(system, x))
    assert compiled(*HS71).solve().success
    assert (np.min(points), np.max(points)) == (1, 5)


def test_fixed_variables_and_threads():
    problem = compiled("x, y, z", "x^2 + y^2 + z^2", "x + y + z == 3")
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda z: problem.solve(fix={"z": z}), range(3)))
    assert [each.values["x"] for each in results] == pytest.approx([1.5, 1, 0.5])
    assert problem.solve(fix=["x", "y", "z"]).status == "infeasible"
    assert problem.solve(fix={"x": 3, "y": 0, "z": 0}).success


def test_the_command_line(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("model.fo").write_text(text(*HS71))
    Path("ipopt.opt").write_text("max_iter 1\nprint_level 5\n")
    assert run(["solve", "model.fo", "--backend", "numpy", "--json", "--trace", "t.csv", "-o", "r.json"]) == 0
    result, rows = json.loads(capfd.readouterr().out), list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert (len(rows), float(rows[-1]["objective"])) == (result["iterations"] + 1, result["objective"])
    assert run(["check", "model.fo", "--backend", "numpy", "--at", "r.json"]) == 0
    assert "prod(x) >= 25 -0.552293" in " ".join(capfd.readouterr().out.split())


def test_large_isotonic_regression():
    y = np.sin(np.arange(3000)) + np.arange(3000) / 300  # synthetic
    model = "data y[n]\nvar x[n]\nminimize sumsq(x - y)\nsubject to x[i] <= x[i+1] for i in range(n - 1)"
    result = fodsl.parse(model).solve({"y": y}, backend="numpy")
    assert (result.check.verdict, result.check.proved_global) == ("strict_local_minimum", True)
    np.testing.assert_allclose(result.x, isotonic_regression(y).x, rtol=1e-10)


def test_a_large_degenerate_vertex():
    cost = np.random.default_rng(0).random((25, 25))
    model = (
        "data C[n, n]\nvar P[n, n] in [0, inf]\nminimize sum(C*P)\nsubject to sum(P, axis=0) == 1, sum(P, axis=1) == 1"
    )
    problem = fodsl.parse(model).compile({"C": cost}, backend="numpy")
    result = problem.solve()
    assert result.objective == pytest.approx(cost[linear_sum_assignment(cost)].sum(), rel=1e-12)
    assert problem.check(result.x).proved_global


@pytest.mark.parametrize("relation", ["==", "<="])
def test_errors_of_a_fit_are_those_after_eliminating_the_constraint(relation):
    t = np.linspace(0, 1, 12)
    data = {"t": t, "y": 1 + 2 * t + np.cos(9 * t) / 10}  # synthetic
    held = fodsl.parse(f"data t, y\nvar a, b\nfit y ~ a + b*t\nsubject to a + 2*b {relation} 4").solve(
        data, backend="numpy"
    )
    plain = fodsl.parse("data t, y\nvar b\nfit y ~ 4 - 2*b + b*t").solve(data, backend="numpy")
    assert held.fit.dof == plain.fit.dof == 11
    assert held.fit.stderr == pytest.approx({"a": 2 * plain.fit.stderr["b"], "b": plain.fit.stderr["b"]})
    assert any("active inequalities" in each for each in held.warnings) == (relation == "<=")


@pytest.mark.parametrize(
    ("constraint", "least"),
    [("log(p) + log(q) == 0", 8**0.5), ("log(p) + log(q) >= 0", 8**0.5), ("sqrt(p*q) + log(p*q) == 1", 8**0.5)],
)
def test_a_trial_point_outside_a_constraints_domain_is_only_a_step_too_far(constraint, least):
    # In a process of its own, as the fault to guard against is a crash.
    model = f"var p = 4, q = 4 minimize p + 2*q subject to {constraint}"
    code = f"import fodsl; print(fodsl.parse({model!r}).solve(backend='numpy').objective)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(least, rel=1e-9)


def test_a_mean_of_many_terms_is_not_scaled_up():
    """The hanging chain. CasADi's own Ipopt takes 7 iterations to this value, and 343 with the objective times 16."""
    text = """param n = 100
    let t = linspace(0, 1, n + 1)
    var x[n + 1] = 8*t*(t/2 - 1/4) + 1, u[n + 1] = 8*(t - 1/4)
    def integral(f) = sum(f[:-1] + f[1:])/(2*n)
    minimize integral(x*sqrt(1 + u^2))
    subject to diff(x) == (u[:-1] + u[1:])/(2*n), integral(sqrt(1 + u^2)) == 4, x[0] == 1, x[-1] == 3"""
    result = fodsl.parse(text).compile(backend="numpy").solve(max_iter=20)
    assert result.success and result.objective == pytest.approx(5.0697846107, rel=1e-9)
    finer = fodsl.parse(text).solve(params={"n": 800}, backend="numpy", method="interior", max_iter=20)
    assert finer.success and finer.objective == pytest.approx(5.0685241756, rel=1e-9)


ROCKET = """param n = 100
let s = linspace(0, 1, n + 1)
var h[n + 1] = 1 in [1, inf], v[n + 1] = s*(1 - s) in [0, inf], m[n + 1] = 1 - 0.4*s in [0.6, 1]
var T[n + 1] = 1.75 in [0, 3.5], step = 1/n in [0, inf]
def trapezoid(f) = step*(f[:-1] + f[1:])/2
maximize h[-1]
subject to diff(h) == trapezoid(v), diff(v) == trapezoid((T - 310*v^2*exp(500 - 500*h))/m - 1/h^2),
  diff(m) == trapezoid(-2*T), h[0] == 1, v[0] == 0, m[0] == 1, m[-1] == 0.6"""


@pytest.mark.parametrize("method", ["ipopt", "interior"])
def test_limits_that_are_dependent_and_all_but_active_on_a_fine_grid(method):
    """Goddard's rocket. While it coasts, the bounds on its thrust and on its mass say the same."""
    result = fodsl.parse(ROCKET).compile(params={"n": 200}, backend="numpy").solve(method, max_iter=100)
    assert (result.success, result.check.verdict) == (True, "strict_local_maximum")
    assert result.objective == pytest.approx(1.01283, abs=1e-5)  # COPS 3
    assert (result.values["T"][:20] == 3.5).all() and not result.values["T"][-100:].any()

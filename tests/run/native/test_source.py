"""The solvers as exported code embeds them, with their own stopping test and check."""

import json
import shutil
import subprocess
from functools import cache

import numpy as np
import pytest

import fodsl
from fodsl.run.native.source import SOLVERS
from tests.run.fitting.test_nist import digits
from tests.run.native.embedded import STRICT, Embedded, source
from tests.run.native.test_stepping import DECAY, A, B, T, Y

ROSENBROCK = "var x = -1.2, y = 1\nminimize 100*(y - x^2)^2 + (1 - x)^2"


@pytest.fixture(scope="module")
def solver(tmp_path_factory):
    return cache(lambda method, real="double": Embedded(tmp_path_factory.mktemp("solver"), method, real))


def problem_of(text, **data):
    return fodsl.parse(text).compile(data, backend="numpy")


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
@pytest.mark.parametrize("method", SOLVERS)
def test_it_is_also_cpp(method):
    command = ["c++", "-x", "c++", *STRICT[1:], "-fsyntax-only", "-"]
    assert subprocess.run(command, input=source(method), text=True, capture_output=True).stderr == ""


def test_lm_reaches_the_certified_values(solver, reference_data):
    found = {}
    for name, certified in json.loads((reference_data / "nist" / "certified.json").read_text()).items():
        problem = fodsl.load(reference_data / "nist" / f"{name}.fo").compile(backend="numpy")
        for number, start in enumerate(certified["starts"], 1):
            info = solver("lm").solve(problem, start)
            assert (info.success, info.verdict) == (1, "strict_local_minimum"), (name, number)
            found[name, number] = digits(info.x, certified["values"])
    assert len(found) == 54
    assert min(found.values()) >= 6
    assert np.mean(list(found.values())) >= 10


@pytest.mark.parametrize(("real", "accuracy"), [("double", 1e-7), ("float", 2e-3)])
@pytest.mark.parametrize("method", ["lm", "lbfgs", "nesterov"])
@pytest.mark.parametrize("low", [-np.inf, 2])
def test_a_fit(solver, method, real, accuracy, low):
    problem = problem_of(DECAY, t=T[::5], y=Y[::5]).update(params={"low": low})
    info, expected = solver(method, real).solve(problem), problem.solve()
    assert (info.status, info.verdict, info.success) == ("converged", "strict_local_minimum", 1)
    assert info.x == pytest.approx(expected.x, rel=accuracy)
    figures = expected.objective, expected.check.min_eigenvalue, expected.check.max_eigenvalue
    assert (info.objective, info.min_eigenvalue, info.max_eigenvalue) == pytest.approx(figures, rel=10 * accuracy)


@pytest.mark.parametrize("real", ["double", "float"])
@pytest.mark.parametrize("penalty", ["4*sum(abs(w))", "9*sum(norm(w[3*g : 3*g + 3]) for g in range(n/3))"])
@pytest.mark.parametrize("copies", [1, 5])
def test_prox_terms_give_exact_zeros(solver, penalty, real, copies):
    wide = np.hstack([A, np.random.default_rng(0).standard_normal((len(A), 12 * (copies - 1)))])
    problem = problem_of(f"data A[m, n], b[m]\nvar w[n]\nminimize sum((A@w - b)^2)/2 + {penalty}", A=wide, b=B)
    info, expected = solver("fista", real).solve(problem), problem.solve()
    assert info.success
    assert ((info.x == 0) == (expected.x == 0)).all()
    assert info.x == pytest.approx(expected.x, abs=1e-6 if real == "double" else 2e-3)


@pytest.mark.parametrize(
    ("text", "status", "verdict"),
    [
        (ROSENBROCK, "converged", "strict_local_minimum"),
        ("var x = 3, y = -2\nminimize 1e-20*(x^2 + 10*y^2 + x*y)", "converged", "strict_local_minimum"),
        ("var x = 1 in [0, inf], y = 1\nminimize sqrt(x) + (y - 2)^2", "converged", "strict_local_minimum"),
        ("var x = 1, y = 3\nminimize (x + y - 1)^2", "converged", "local_minimum"),
        ("var x[60] = 2\nminimize sum((x^2 - 1)^2)", "converged", "unchecked"),
        ("var x = 1, y = 0\nminimize x^2 - y^2", "converged", "saddle"),
        ("var x, y\nminimize -x^2 - y^2", "converged", "strict_local_maximum"),
        ("var x = 1 + 1e-12\nminimize (x - 1)^3", None, None),
        ("var x, y = 1\nminimize x^3 + y^2", "converged", "degenerate"),
        ("var x, y = 1\nminimize x^2 - abs(x) + y^2", "converged", "degenerate"),
        ("var x in [0, 1], y = 1\nminimize y^2 - x^2", "converged", "degenerate"),
        ("var x[60]\nminimize sum((x^2 - 1)^2)", "converged", "degenerate"),
        ("var x = 800\nminimize exp(-x)", "converged", "degenerate"),
        ("var x = 1\nminimize exp(-x)", None, None),
        ("var x = 1, y\nminimize x + y^2", "diverged", "not_stationary"),
        ("var x = -1\nminimize log(x)", "non_finite", "not_stationary"),
    ],
)
def test_success_is_claimed_only_at_a_minimum(solver, text, status, verdict):
    info = solver("lbfgs").solve(problem_of(text))
    assert info.success == (verdict in ("strict_local_minimum", "local_minimum", "unchecked"))
    assert status is None or (info.status, info.verdict) == (status, verdict)


@pytest.mark.parametrize("method", ["lm", "lbfgs"])
def test_budgets_tolerances_and_warm_starts(solver, method):
    problem = problem_of(DECAY, t=T, y=Y)
    cut, loose, whole = (solver(method).solve(problem, **each) for each in ({"max_iter": 3}, {"tol": 1e-2}, {}))
    assert (cut.status, cut.iterations, cut.success) == ("max_iter", 3, 0)
    assert cut.x == pytest.approx(problem.solve(method, max_iter=3).x)
    assert loose.success and loose.stationarity <= 1e-2 and loose.iterations < whole.iterations
    warm = solver(method).solve(problem, loose.x)
    assert warm.success and warm.iterations < whole.iterations

"""Exported solvers, on problems whose answers follow from mathematics."""

import numpy as np
import pytest

import fodsl
from tests.export.exported import in_c, in_numpy, needs_compiler

STRICT_MINIMUM, STRICT_MAXIMUM, SADDLE, NOT_OPTIMAL, UNDECIDED = 1, 3, 5, 9, 10

# The model, the solver, the solution and the objective there.
SOLVED = {
    # A robust mean: three residuals are within the width, and the fourth pulls with 2.
    "robust": (
        "param y = [1, 2, 3, 50]\nvar a, b = 5 in [4, 9]\nfit y ~ a with loss = huber(2)\nminimize (b - 3)^2 + 7",
        "lm",
        [8 / 3, 4],
        (25 + 4 + 1) / 18 + 2 * (50 - 8 / 3 - 1) + 8,
    ),
    "maximum": ("var x = 1 in [0, 2], y\nmaximize -(x - 3)^2 - cosh(y - 1)", "lbfgs", [2, 1], -2),
    # Each norm's prox of c: (3, 4) shrinks by 1, (0.3, 0.4) vanishes, and 5 moves by 2 towards the centre 1.
    "norms": (
        "param c = [3, 4, 0.3, 0.4, 5], n = 2\nvar w[5]\n"
        "minimize sumsq(w - c)/2 + sum(norm(w[2*g:2*g + 2]) for g in range(n)) + abs(2*w[4] - 2)",
        "fista",
        [2.4, 3.2, 0, 0, 3],
        (1 + 0.25 + 4) / 2 + 4 + 4,
    ),
}


def compiled(text):
    model = fodsl.parse(text)
    return model, model.compile(backend="numpy")


@needs_compiler
@pytest.mark.parametrize("name", SOLVED)
def test_in_c(name, tmp_path):
    text, solver, solution, objective = SOLVED[name]
    model, problem = compiled(text)
    found = in_c(model, problem, problem.x0, tmp_path, solver=solver)
    assert found["solution"][0] == 0
    assert found["solution"][1] == pytest.approx(solution, rel=1e-7)
    assert found["info"][1][0] == pytest.approx(objective, rel=1e-12)
    assert name == "norms" or found["info"][1][1] == (STRICT_MAXIMUM if name == "maximum" else STRICT_MINIMUM)


@pytest.mark.parametrize("name", SOLVED)
def test_in_numpy(name, tmp_path):
    text, solver, solution, objective = SOLVED[name]
    result = in_numpy(*compiled(text), tmp_path, solver).solve()
    assert (result.status, result.success) == ("converged", True)
    assert result.verdict == ("strict_local_maximum" if name == "maximum" else "strict_local_minimum")
    assert result.x == pytest.approx(solution, rel=1e-7)
    assert result.objective == pytest.approx(objective, rel=1e-12)


@needs_compiler
def test_a_saddle_is_no_success(tmp_path):
    model, problem = compiled("var x = 1, y\nminimize x^2 - y^2 + y^4")
    found = in_c(model, problem, problem.x0, tmp_path, solver="nesterov", flags=[])
    assert (found["solution"][0], found["info"][1][1]) == (NOT_OPTIMAL, SADDLE)
    result = in_numpy(model, problem, tmp_path, "nesterov").solve()
    assert (result.success, result.verdict) == (False, "saddle")


@needs_compiler
def test_an_inflection_is_no_success(tmp_path):
    model, problem = compiled("var x = 1, y\nminimize x^3 + y^2")
    found = in_c(model, problem, np.array([1e-30, 0, 0, 0]), tmp_path, solver="lbfgs", flags=[])
    assert found["solution"][0] != 0 and found["second"][0] == UNDECIDED


@pytest.mark.parametrize("solver", ["lbfgs", "nesterov"])
@pytest.mark.parametrize("objective", ["x^3", "x", "exp(-x)", "log(-x)"])
def test_numpy_claims_no_minimum_where_there_is_none(objective, solver, tmp_path):
    result = in_numpy(*compiled(f"var x = 1\nminimize {objective}"), tmp_path, solver).solve(max_iter=2000)
    assert not result.success


def test_numpy_budgets_warm_starts_and_callbacks(tmp_path):
    problem = in_numpy(*compiled("var x = -1.2, y = 1\nminimize 100*(y - x^2)^2 + (1 - x)^2"), tmp_path, "lbfgs")
    early = problem.solve(max_iter=3)
    assert (early.status, early.iterations, early.success) == ("max_iter", 3, False)
    assert problem.solve(start=early.values).x == pytest.approx([1, 1], rel=1e-7)
    assert problem.solve(callback=lambda iterate: iterate.iteration == 2).status == "interrupted"
    assert 1e-9 < problem.solve(tol=1e-2).stationarity <= 1e-2
    assert np.array_equal(problem.x0, [-1.2, 1])


@pytest.mark.parametrize(
    ("text", "has_prox"),
    [
        ("data c[n]\nvar x[n]\nminimize sumsq(x) + norm1(x - c)", True),
        ("data y\nvar mu\nminimize sum(abs(y - mu))", False),
        ("var x\nminimize abs(x - 1) + abs(x + 1)", False),
        ("var x[3]\nminimize sumsq(x - 1) + norm(x[:2]) + norm(x[1:])", False),
        ("var x[2]\nminimize sumsq(x - 1) + norm([1, 2]*x)", False),
        ("var x[3]\nminimize sumsq(x - 1) + norm1(diff(x))", False),
    ],
)
def test_only_norms_that_separate_are_prox_terms(text, has_prox, tmp_path):
    (path,) = fodsl.parse(text).generate("numpy", tmp_path, solver="fista")
    assert ("class Penalty" in path.read_text()) == has_prox

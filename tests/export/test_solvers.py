"""Exported solvers, on problems whose answers follow from mathematics."""

import numpy as np
import pytest

import fodsl
from tests.analysis.structure.test_prox import NO_PROX, PENALTIES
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
    # Soft thresholds at 1, for arrays whose sizes are known only when the code runs.
    "joined": (
        "param a = [3, 0.5], b = [-2]\nvar x[len(a)], z[len(b)]\n"
        "minimize sumsq(x - a)/2 + sumsq(z - b)/2 + norm1(concat(x, z))",
        "fista",
        [2, 0, -1],
        (1 + 0.25 + 1) / 2 + 3,
    ),
    # The distance from (1, 0) shrinks from 5 to 4.
    "listed": ("var x, y\nminimize (x - 4)^2/2 + (y - 4)^2/2 + norm([x - 1, y])", "fista", [3.4, 3.2], 4.5),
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


# The model, the start, and whether the end is shown to be a minimum.
ENDS = {
    "inflection": ("var x, y\nminimize x^3 + y^2", [0, 1], False),
    "beside an inflection": ("var x, y\nminimize x^3 + y^2", [1e-30, 0], False),
    "flat and convex": ("var x, y\nminimize x^4 + y^2", [0, 1], True),
    "flat and concave": ("param c = -1\nvar x, y\nminimize c*x^4 + y^2", [0, 1], False),
    "plateau": ("var x\nminimize exp(-x)", [1000], False),
    "away from a kink": ("var x\nminimize (x - 3)^2 - abs(x)", [2], True),
    "on a kink": ("var x\nminimize (x - 1)^2 - 1e-9*abs(x - 1)", [1], False),
    # These go on past it, to the minimum at 0.
    "beside a kink": ("var x\nminimize (x - 1)^2 + x - 1 - abs(x - 1)", [1 + 1e-12], True),
    "beside the kink of a root": ("var x\nminimize (x - 1)^2 + x - 1 - ((x - 1)^2)^0.5", [1 + 1e-12], True),
    "large": ("param e = 1\nvar x[300]\nminimize sum(sqrt(e + x^2) + sin(x)/9)", [1] * 300, True),
    "large inflection": ("var x[300]\nminimize x[0]^3 + sumsq(x[1:])", [0] * 300, False),
    "large and convex": ("var x[300]\nminimize x[0]^4 + sumsq(x[1:])", [0] * 300, True),
}


@needs_compiler
@pytest.mark.parametrize("name", ENDS)
def test_both_exports_have_one_rule_of_success(name, tmp_path):
    text, start, is_minimum = ENDS[name]
    model, problem, start = *compiled(text), np.array(start, float)
    status, _ = in_c(model, problem, start, tmp_path, solver="lbfgs", flags=[])["solution"]
    assert status == (0 if is_minimum else UNDECIDED)
    assert (status == 0) == in_numpy(model, problem, tmp_path, "lbfgs").solve(start=start).success == is_minimum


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
        ("data c[n]\nvar x[n], z[2]\nminimize sumsq(x) + norm1(concat(x - c, z)[1:])", True),
        ("data c[n]\nvar x[n]\nminimize sumsq(x - c) + norm(concat(x, [1]))", False),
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


@pytest.mark.parametrize("penalty", [*PENALTIES, *NO_PROX, "norm(concat(x, [1]))", "norm([1, 0, 1]*x - 1)"])
def test_an_export_has_the_prox_terms_of_a_solve(penalty, tmp_path):
    size = 4 if penalty in PENALTIES else 3
    model, problem = compiled(f"var x[{size}]\nminimize sumsq(x - [3, -0.2, 2, -4][:{size}]) + {penalty}")
    exported = in_numpy(model, problem, tmp_path, "fista")
    assert ("class Penalty" in (tmp_path / "m.py").read_text()) == (penalty in PENALTIES)
    if penalty in PENALTIES:
        result = exported.solve()
        assert result.success
        assert result.x == pytest.approx(problem.solve().x, abs=1e-6)


def test_a_norm_with_a_constant_element_is_refused_when_the_data_show_it(tmp_path):
    model = fodsl.parse("data a[n]\nvar x[n]\nminimize sumsq(x) + norm(a*x - 1)")
    with pytest.raises(ValueError, match="no proximal map"):
        in_numpy(model, model.compile(data={"a": np.array([1.0, 0.0])}), tmp_path, "fista").solve()

"""L and μ against values that are known from mathematics, or from a dense eigenvalue routine."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from tests.analysis.structure.models import analyzed, compiled


def assert_bounds_above(constant, truth, within=0.01, scope="global"):
    assert (constant.kind, constant.scope) == ("bound", scope)
    assert truth * (1 - 1e-12) <= constant.value <= truth * (1 + within)


def assert_bounds_below(constant, truth, scope="global"):
    assert (constant.kind, constant.scope) == ("bound", scope)
    assert truth * 0.99 <= constant.value <= truth * (1 + 1e-12)


@pytest.mark.parametrize(
    ("formula", "L"),
    [
        ("u^2 + 3*sin(u)^2", 8),
        ("sin(u) + cos(u)", 2**0.5),
        ("sin(u)*cos(u)", 2),
        ("sin(u) + cos(u) + softplus(u - pi/4 - pi)", 2**0.5 + 0.25),
        ("(1 - u)^2 if u < 1 else 0", 2),
        ("0.7*(abs(u) - 0.35) if abs(u) > 0.7 else u*u/2", 1),
        ("log(1 + exp(u))", 0.25),
        ("softplus(u) + softplus(-u - 50)", 0.25),
        ("log(exp(u) + exp(-u))", 1),
        ("log(1 + u^2)", 2),
        ("sqrt(4 + u^2)", 0.5),
        ("u^2/(1 + u^2)", 2),
        ("exp(-u^2)", 2),
        ("u*atan(u)", 2),
        ("u*sigmoid(u)", 0.5),
        ("tanh(u)^2", 2),
        ("1/cosh(u)", 1),
        ("huber(u, 2)", 1),
        ("max(0, 1 - u)^2", 2),
    ],
)
def test_a_function_of_one_affine_argument(formula, L):
    assert_bounds_above(analyzed(f"var x, y; let u = 3*x - 4*y + 1; minimize {formula}").lipschitz, 25 * L)


@pytest.mark.parametrize(
    ("text", "L"),
    [
        ("var x[40]; minimize sqrt(1 + sumsq(x - 1))", 1),
        ("var x, y; minimize exp(-x^2 - 4*y^2)", 8),
        ("var x[1000]; minimize logsumexp(x)", 0.5),
        ("var x, y; minimize log(exp(x + 3*y) + exp(x - 3*y) + exp(-x))", 9),
        ("var x[30000]; minimize sumsq(x) + sum(x)^2", 60002),
        ("var x[50, 50]; minimize sumsq(x[1:] - x[:-1]) + sumsq(x[:, 1:] - x[:, :-1])", 16 * np.cos(np.pi / 100) ** 2),
        ("var x; minimize 1/(x^2 + x + 1)", 32 / 9),
        ("param p = 2; var x, y; minimize x^p - 3*y^p", 6),
        ("var x, y; maximize 1e-12*x*y", 1e-12),
        ("var x[700]; minimize 1e200*sumsq(diff(x))", 8e200 * np.cos(np.pi / 1400) ** 2),
        ("var x[700]; minimize 1e200*sumsq(cumsum(x))", 0.5e200 / np.sin(np.pi / 2802) ** 2),
        ("var x[5000]; minimize sumsq(cumsum(x)) + sumsq(x)", 0.5 / np.sin(np.pi / 20002) ** 2 + 2),
        ("var x[5000]; minimize sumsq(x - mean(x))", 2),
        ("param w = [1, 0, 3]; var x[3, 20]; minimize sum(w*sqrt(0.25 + sumsq(x, axis=1)))", 6),
        ("param c = 0; var x; minimize x^2 + c*x^4 + c*abs(x^2 - 1)", 2),
    ],
)
def test_global_constants(text, L):
    assert_bounds_above(analyzed(text).lipschitz, L)


@pytest.mark.parametrize(
    ("text", "L"),
    [
        ("var x in [1, inf]; minimize -log(x)", 1),
        ("var x in [5, 6]; minimize softplus(x)", np.exp(5) / (1 + np.exp(5)) ** 2),
        ("var x[2] in [-2, 2]; minimize sumsq([10*(x[1] - x[0]^2), 1 - x[0]])", 2901 + np.hypot(2701, 800)),
        ("var x[3] in [-1, 1]; minimize (sumsq(x) - 1)^2", 32),
        ("var x[3] in [1, 2]; minimize prod(x)", 4),
        ("var x in [2, 2], y; minimize x^3*y^2", 16),
    ],
)
def test_constants_on_a_box(text, L):
    assert_bounds_above(analyzed(text).lipschitz, L, scope="box")


@pytest.mark.parametrize(
    "formula", ["x^4", "exp(x)", "1/x", "-log(x)", "abs(x)^1.5", "abs(x^2 - 1)", "tan(x)", "x*sin(x)", "sin(x^2)"]
)
def test_no_bound_where_there_is_none(formula):
    assert analyzed(f"var x = 2; minimize {formula}").lipschitz.kind != "bound"


@pytest.mark.parametrize(
    ("text", "mu"),
    [
        ("var x; minimize x^4 - x^3 + x^2", 1.25),
        ("var x; minimize x^2 + cos(x) + abs(x)", 1),
        ("var x, y; minimize 1e12*x^2 + 1e-6*(y - x)^2", 2e-6),
        ("var x[5000]; minimize sumsq(x) - dot(x[1:], x[:-1])", 4 * np.sin(np.pi / 10002) ** 2),
    ],
)
def test_strong_convexity(text, mu):
    assert_bounds_below(analyzed(text).strong_convexity, mu)


@pytest.mark.parametrize("formula", ["(x + y)^2", "x^2", "x^4 + y^2", "exp(x) + y^2", "sqrt(1 + x^2 + y^2)"])
def test_convex_but_not_strongly(formula):
    analysis = analyzed(f"var x, y; minimize {formula}")
    assert analysis.convex
    assert (analysis.strong_convexity.value, analysis.strong_convexity.kind) == (0, "bound")
    assert analysis.condition_number is None


@pytest.mark.parametrize(("m", "n", "density"), [(80, 9, 1), (30, 900, 1), (1500, 700, 1), (3000, 800, 0.01)])
def test_losses_on_data(m, n, density):
    random = np.random.default_rng(0)
    A = random.normal(size=(m, n)) * (random.random((m, n)) < density)
    data = {"A": A if density == 1 else sparse.csr_array(A), "y": random.choice([-1.0, 1.0], m)}
    least, *_, greatest = np.linalg.eigvalsh(A.T @ A)
    head = "data A[m, n], y[m]; var w[n]; minimize"
    logistic = analyzed(f"{head} sum(log(1 + exp(-y*(A @ w)))) + sumsq(w)/2", data)
    assert_bounds_above(logistic.lipschitz, greatest / 4 + 1)
    assert_bounds_below(logistic.strong_convexity, 1)
    assert_bounds_below(analyzed(f"{head} sumsq(A @ w - y)/2 + sumsq(w)/2", data).strong_convexity, least + 1)


def test_a_held_variable_does_not_hide_curvature_across_the_radius():
    text = "var x[3] in [[-inf, -inf, 10], [inf, inf, 10]]; minimize -max(sqrt(1 + sumsq(x)), 3)"
    analysis = analyzed(text)
    assert analysis.lipschitz.value >= 101**-0.5 * (1 - 1e-9)
    assert not compiled(text.replace("-max(sqrt", "-max(log"))._objective.facts.convex


@pytest.mark.parametrize(
    "formula",
    [
        "sumsq(w*(x - mean(x)))",
        "sum(w*(x - mean(x))^2)",
        "sum(max(w, 0)*softplus(cumsum(w*x) - x))",
        "dot(cumsum(x), w*x)",
        "sumsq(cumsum(reshape(x, 3, 700), axis=1))",
    ],
)
def test_maps_that_fill_in_are_bounded_unformed(formula):
    problem = compiled(f"param n = 2100, w = sin(arange(n)); var x[n]; minimize {formula}")
    hessian = LinearOperator((2100, 2100), lambda v: problem.hvp(problem.x0, v.ravel()), dtype=float)
    L = problem.analyze().lipschitz
    assert L.kind == "bound"
    assert L.value >= abs(eigsh(hessian, 1, tol=1e-3, v0=np.cos(np.arange(2100)))[0][0])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_matrix_that_is_used_twice_beside_an_intercept(form):
    random = np.random.default_rng(0)
    A, y = random.normal(size=(3000, 90)), random.normal(size=3000)
    data = {"A": form(A), "y": y}
    text = "data A[m, n], y[m]; var b, w[n]; minimize sumsq(y*(A @ w + b)) + sumsq(A @ w - 2*b) + sumsq(3*(A @ w))"
    ones = np.ones((3000, 1))
    rows = np.vstack([y[:, None] * np.hstack([ones, A]), np.hstack([-2 * ones, A]), np.hstack([0 * ones, 3 * A])])
    least, *_, greatest = np.linalg.eigvalsh(2 * rows.T @ rows)
    analysis = analyzed(text, data)
    assert_bounds_above(analysis.lipschitz, greatest)
    assert_bounds_below(analysis.strong_convexity, least)
    assert (sparse.csr_array(data["A"]).toarray() == A).all()


def test_softmax_regression_has_bohnings_bound():
    A = np.random.default_rng(0).normal(size=(30, 4))
    analysis = analyzed("data A[m, n]; var W[n, 3]; minimize sum(logsumexp(A @ W, axis=1))", {"A": A})
    assert_bounds_above(analysis.lipschitz, np.linalg.norm(A, 2) ** 2 / 2)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_one_large_matrix_for_many_columns(form):
    random = np.random.default_rng(0)
    A = random.normal(1, size=(2000, 30))
    least, *_, greatest = np.linalg.svd(np.hstack([A, np.ones((2000, 1))]), compute_uv=False)[::-1] ** 2
    head, data = "data A[m, n]; var W[n, 8], b[8]; let Z = A @ W + b; minimize", {"A": form(A)}
    assert_bounds_above(analyzed(f"{head} sum(logsumexp(Z, axis=1))", data).lipschitz, greatest / 2)
    squares = analyzed(f"{head} sumsq(Z.T - 1)", data)
    assert_bounds_above(squares.lipschitz, 2 * greatest)
    assert_bounds_below(squares.strong_convexity, 2 * least)
    assert "diagonal part" in squares.lipschitz.how


def test_facts_are_about_the_negative_under_maximize():
    problem = compiled("var x, y; maximize 4 - (x - 1)^2 - 3*y^2")
    analysis, facts = problem.analyze(), problem._objective.facts
    assert (analysis.convex, analysis.concave, analysis.strong_convexity.kind) == (False, True, "none")
    assert (facts.convex, facts.concave, facts.quadratic, facts.lipschitz_is_global) == (True, False, True, True)
    assert (facts.lipschitz, facts.strong_convexity, analysis.condition_number) == pytest.approx((6, 2, 3))


def in_child(code):
    return subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout


def test_a_small_model_needs_neither_scipy_nor_sympy():
    text = "var x[3] in [0, 1]\nminimize sum(sin(x)) + logsumexp(x) + sumsq(diff(x)) + norm1(x)"
    compiled(text).analyze()  # fills the cache
    run = f"import fodsl, sys; fodsl.parse({text!r}).compile(backend='numpy').analyze()"
    assert in_child(f"{run}; print('scipy' in sys.modules, 'sympy' in sys.modules)") == "False False\n"


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_million_variables_are_analysed_and_checked_in_a_gigabyte():
    text = """param n = 1000000
        var x[n] = [-1.2 if i % 2 == 0 else 1 for i in range(n)]
        minimize sum(100*(x[i+1] - x[i]^2)^2 + (1 - x[i])^2 for i in range(n - 1))"""
    run = f"import fodsl; p = fodsl.parse({text!r}).compile(); print(p.analyze().convex, p.check().verdict)"
    convex, verdict, *status = in_child(f"{run}; print(open('/proc/self/status').read())").split()
    assert (convex, verdict) == ("False", "not_stationary")
    assert int(status[status.index("VmHWM:") + 1]) * 1024 < 10**9

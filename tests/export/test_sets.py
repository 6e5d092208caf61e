"""Exported solvers under constraints that have a cheap projection."""

import numpy as np
import pytest
from scipy import sparse

import fodsl
from tests.export.exported import SANITIZERS, in_c, in_numpy, needs_compiler
from tests.solvers.driver.test_projected import onto_simplex

pytestmark = needs_compiler
OK, BAD_VALUE, INFEASIBLE = 0, 3, 11

# One set of each kind, so that one compilation serves them all.
MANY = """
data V[7, n], a[n], g[n], P[m, n]
param r = 1
var X[7, n], Y[m, n] in [0, inf]
minimize sumsq(X - V)/2 + sumsq(Y - P)/2 + 0.3*norm1(X[6])
subject to X[0] >= 0, sum(X[0]) <= r, norm1(X[1] - a) <= r, norm(X[2] - a) <= r, a @ X[3] >= n*r,
    abs(X[4]) <= 0.5, sum(X[4]) == r, bincount(g, X[5], 2) == r, sumsq(X[6]) <= r^2, sum(Y, axis=0) == r
"""


def nearest(V, a, g, P, r):
    """By sorting, by formulas, and for the bounded hyperplane by bisection."""
    low, high = -50, 50
    for _ in range(100):
        shift = (low + high) / 2
        low, high = (shift, high) if np.clip(V[4] - shift, -0.5, 0.5).sum() > r else (low, shift)
    shrunk = np.sign(V[6]) * np.maximum(abs(V[6]) - 0.3, 0)
    X = [
        np.maximum(V[0] - max(onto_simplex(V[0], r)[1], 0), 0),
        a + np.sign(V[1] - a) * onto_simplex(abs(V[1] - a), r)[0],
        a + r * (V[2] - a) / np.linalg.norm(V[2] - a),
        V[3] + a * max(len(a) * r - a @ V[3], 0) / (a @ a),
        np.clip(V[4] - shift, -0.5, 0.5),
        V[5] + ((r - np.bincount(g, V[5])) / np.bincount(g))[g],
        shrunk * min(1, r / np.linalg.norm(shrunk)),
    ]
    return np.r_[np.ravel(X), np.transpose([onto_simplex(column, r)[0] for column in P.T]).ravel()]


@pytest.mark.parametrize(
    ("n", "real", "flags"),
    [
        (4, "double", []),
        pytest.param(60, "double", SANITIZERS, marks=pytest.mark.slow),
        pytest.param(60, "float", SANITIZERS, marks=pytest.mark.slow),
    ],
)
def test_both_exports_find_the_nearest_points(n, real, flags, tmp_path):
    rng = np.random.default_rng(n)
    data = {
        "V": 2 * rng.normal(size=(7, n)),
        "a": rng.normal(size=n),
        "g": np.arange(n) % 2,
        "P": rng.normal(size=(3, n)),
    }
    model = fodsl.parse(MANY)
    problem, expected = model.compile(data=data, params={"r": 0.7}, backend="numpy"), nearest(**data, r=0.7)
    result = in_numpy(model, problem, tmp_path, "fista").solve()
    status, x = in_c(model, problem, problem.x0, tmp_path, solver="nesterov", real=real, flags=flags)["solution"]
    assert result.success and status == OK
    np.testing.assert_allclose([x, result.x], [expected] * 2, atol=1e-7 if real == "double" else 1e-4)


def both(text, starts, folder, **inputs):
    """For each start, C's status and point, and NumPy's result."""
    model = fodsl.parse(text)
    problem = model.compile(backend="numpy", **inputs)
    found = in_c(model, problem, np.ravel(starts), folder, solver="fista", flags=[])
    exported = in_numpy(model, problem, folder, "fista")
    return [(*found[name], exported.solve(start)) for name, start in zip(("solution", "second"), starts)]


@pytest.mark.parametrize(
    ("text", "stationary", "other", "minimum"),
    [
        ("in [0, inf] minimize -sumsq(x) subject to sum(x) == 1", [1 / 3] * 3, [0.2, 0.5, 0.3], [0, 1, 0]),
        ("minimize -[1, 2, 3] @ x^2 subject to norm(x) <= 1", [0, 1, 0], [0.1, 0.1, 0.1], [0, 0, 1]),
        ("minimize -sumsq(x) subject to norm1(x) <= 1", [0.5, -0.5, 0], [0.2, -0.5, 0.1], [0, -1, 0]),
        # The limit touches a saddle: it is reached, but has no multiplier, and the way down leads inside.
        ("minimize (x[0]^2 - 1)^2 + sumsq(x[1:]) subject to sum(x) <= 0", [0, 0, 0], [-2, 1, 0], [-1, 0, 0]),
    ],
)
@pytest.mark.slow
def test_only_a_minimum_on_the_set_is_a_success(text, stationary, other, minimum, tmp_path):
    (status, x, result), (second, y, further) = both(f"var x[3] {text}", [stationary, other], tmp_path)
    for is_success, point in ((status == OK, x), (result.success, result.x)):
        assert not is_success and np.allclose(point, stationary)
    assert second == OK and further.success
    np.testing.assert_allclose([y, further.x], [minimum] * 2, atol=1e-7)


@pytest.mark.parametrize("weight", [0, 0.5])
@pytest.mark.slow
def test_a_vertex_at_the_origin_is_a_success(weight, tmp_path):
    """No variable has a size there, against which the rounding of the slopes would be small."""
    text = f"""var X[12, 2] minimize sum(sumsq(X[i] - [0.1, -1 - i/7])/3 for i in range(12)) + {weight}*norm1(X)
        subject to norm1(X[i] - [0, 1]) <= 1 for i in range(12)"""
    ((status, x, result),) = both(text, [np.ones(24)], tmp_path)
    assert status == OK and result.success
    np.testing.assert_allclose([x, result.x], 0, atol=1e-15)


def test_an_empty_set_is_infeasible(tmp_path):
    text = "param r = 1 var x[2] minimize sumsq(x - 3) subject to norm(x) <= r"
    ((status, _, result),) = both(text, [[1, 1]], tmp_path, params={"r": -1})
    assert (status, result.status, result.success) == (INFEASIBLE, "infeasible", False)


@pytest.mark.slow
def test_rows_that_overlap_only_in_the_callers_data_are_refused_when_it_runs(tmp_path):
    model = fodsl.parse("data A[m, n] var x[n] minimize sumsq(x) subject to A @ x == 1")
    problem = model.compile(data={"A": sparse.csr_array([[1.0, 1, 0], [0, 1, 1]])}, backend="numpy")
    assert in_c(model, problem, problem.x0, tmp_path, solver="fista", flags=[])["solution"][0] == BAD_VALUE
    with pytest.raises(ValueError, match="shares a variable"):
        in_numpy(model, problem, tmp_path, "fista").solve()


@pytest.mark.parametrize("constraint", ["A @ x <= 1", "sum(x) == 1, norm(x) <= 1", "sumsq(x) == 1", "prod(x) >= 1"])
def test_what_has_no_projection_is_not_exported(constraint, tmp_path):
    model = fodsl.parse(f"data A[m, n] var x[n] minimize sumsq(A @ x) subject to {constraint}")
    with pytest.raises(fodsl.ModelError, match=r"(?s)needs a cheap projection.*interior"):
        model.generate("c", tmp_path, solver="fista")


def test_the_numpy_export_evaluates_any_constraint(tmp_path):
    text = """param r = 2 var x[3] = [1, 2, 3] minimize sumsq(x)
        subject to x >= 0, x[0]*x[1] >= 3, -r <= x[2]^2 <= r, x[i] + x[i + 1] == i for i in range(2)"""
    model = fodsl.parse(text)
    exported = in_numpy(model, model.compile(params={"r": 4}, backend="numpy"), tmp_path)
    assert exported.constraints(exported.x0).tolist() == [-1, 9, 3, 4]
    assert (exported.constraint_lower.tolist(), exported.constraint_upper.tolist()) == (
        [0, -4, 0, 0],
        [np.inf, 4, 0, 0],
    )
    assert exported.constraint_jacobian(exported.x0).tolist() == [[2, 1, 0], [0, 0, 6], [1, 1, 0], [0, 1, 1]]
    assert exported.violation(exported.x0) == 5

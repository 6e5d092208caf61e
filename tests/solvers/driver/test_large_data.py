"""Models of much data are spared passes over it. The thresholds are lowered, so that small synthetic data counts."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

import fodsl
from fodsl.analysis.structure import gram
from fodsl.compiler.backends.engine import ScalarFunction
from fodsl.solvers.checks import convexity

DATA = "data A[m, n], y[m] var w[n] "
LOSS = "sum(softplus(-y*(A @ w)))"


@pytest.fixture(autouse=True)
def small_counts_as_large(monkeypatch):
    monkeypatch.setattr(gram, "_MANY_ENTRIES", 0)
    monkeypatch.setattr(gram, "_MUCH_WORK", 0)
    monkeypatch.setattr(gram, "_BLOCK", 1000)
    monkeypatch.setattr(convexity, "EXPENSIVE_HESSIAN", 0)


def synthetic(rows=300, columns=12, density=None):
    draw = np.random.default_rng(0)
    A = draw.normal(size=(rows, columns)) + 0.5 * draw.normal(size=(rows, 1))
    A = A if density is None else sparse.csr_array(A * (draw.random(A.shape) < density))
    return {"A": A, "y": np.sign(A[:, :4] @ draw.normal(size=4) + draw.logistic(size=rows))}


def compiled(text, data):
    return fodsl.parse(text).compile(data, backend="numpy")


def forbid(monkeypatch, owner, *names):
    for name in names:
        monkeypatch.setattr(owner, name, lambda *_, name=name: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize("density", [None, 0.3])
@pytest.mark.parametrize(
    "rest",
    [
        f"minimize {LOSS} + sumsq(w)/2 + norm1(w)",
        "var b minimize sum((y + 1)*sin(2*(A @ w) + b)) + b^2*w[0]",
        "var s maximize -sum((A @ w - y)^2*exp(-s)) - m*s",
        "var v[n] in [1, 1] minimize sum(tanh(A @ w)*(A @ v))",
        "minimize sum(cos((A @ w)[i]) for i in range(m) if y[i] > 0)",
    ],
)
def test_the_hessian_by_matrix_products_agrees_with_its_products_with_vectors(rest, density, monkeypatch):
    problem = compiled(DATA + rest, synthetic(density=density))
    x = np.random.default_rng(1).normal(size=problem.x0.size) / 3
    expected = np.array([problem.hvp(x, unit) for unit in np.eye(x.size)])
    forbid(monkeypatch, ScalarFunction, "hessian", "sparse_hessian")
    assert problem.hessian(x) == pytest.approx(expected, rel=1e-11, abs=1e-11)
    assert problem.hessian(x, sparse=True).toarray() == pytest.approx(expected, rel=1e-11, abs=1e-11)


def test_the_curvature_of_a_2_norm_is_not_left_out():
    problem, x = compiled(f"{DATA} minimize {LOSS} + 50*norm(w)", synthetic()), np.linspace(-1, 1, 12)
    assert problem.hessian(x) == pytest.approx(np.array([problem.hvp(x, unit) for unit in np.eye(12)]))


def test_a_sparse_hessian_that_is_too_full_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(gram, "SPARSE_ENTRIES", 100)
    forbid(monkeypatch, gram.Gram, "_factors")
    with pytest.raises(fodsl.ModelError, match="entries"):
        compiled(f"{DATA} minimize {LOSS}", synthetic(density=0.3)).hessian(np.zeros(12), sparse=True)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_strong_convexity_stands_in_for_the_hessian(unit, monkeypatch):
    data = synthetic()
    A, y, w = data["A"], data["y"], np.zeros(12)
    for _ in range(20):
        p = expit(-y * (A @ w))
        H = A.T @ ((p * (1 - p))[:, None] * A) + np.eye(12)
        w -= np.linalg.solve(H, w - A.T @ (y * p))
    forbid(monkeypatch, gram.Gram, "_factors")
    result = compiled(f"{DATA} minimize {unit}*({LOSS} + sumsq(w)/2)", data).solve("lbfgs")
    check, (low, *_, high) = result.check, unit * np.linalg.eigvalsh(H)
    assert result.success
    assert (check.verdict, check.proved_global) == ("strict_local_minimum", True)
    assert np.linalg.norm(result.x - w) <= 1e-6 * np.abs(w).max()
    assert result.to_dict()["check"]["eigenvalues_estimated"] is True
    assert low <= check.min_eigenvalue <= 3 * low
    assert 0.9 * high <= check.max_eigenvalue <= (1 + 1e-6) * high


def test_a_point_beside_the_minimum_is_not_proved_to_be_it():
    problem = compiled(f"{DATA} minimize {LOSS} + sumsq(w)/2", synthetic())
    assert problem.check(problem.solve().x + 1e-4).verdict == "not_stationary"


def test_a_ridge_proves_nothing_beside_a_term_that_is_not_convex():
    check = compiled(f"{DATA} minimize sum(cos(A @ w)) + sumsq(w)/2", synthetic()).check(np.zeros(12))
    assert (check.verdict, check.proved_global) == ("strict_local_maximum", False)


def test_a_faint_ridge_leaves_the_verdict_to_the_hessian():
    result = compiled(f"{DATA} minimize {LOSS} + 1e-14*sumsq(w)", synthetic()).solve("lbfgs")
    assert result.success
    assert result.check.reason == "the Hessian is positive definite"
    assert result.to_dict()["check"]["eigenvalues_estimated"] is False


@pytest.mark.parametrize("shape", [(300, 100), (40, 150)])
@pytest.mark.parametrize("loss", ["sumsq(A @ w - y)/2", LOSS])
def test_a_1_norm_takes_few_passes(loss, shape):
    data = synthetic(*shape)
    result = compiled(f"{DATA} minimize {loss} + 3*norm1(w)", data).solve()
    assert (result.success, result.method) == (True, "prox-newton")
    assert result.evaluations["gradient"] <= 15
    g, support = compiled(f"{DATA} minimize {loss}", data).gradient(result.x), result.x != 0
    assert 0 < support.sum() < shape[1]
    assert g[support] == pytest.approx(-3 * np.sign(result.x[support]), rel=1e-8)
    assert np.abs(g[~support]).max() <= 3


@pytest.mark.parametrize("spread", [1, 1e5])
def test_linear_least_squares_needs_no_jacobian(spread):
    data = synthetic()
    data["A"] = data["A"] * np.geomspace(1, spread, 12)
    result = compiled(f"{DATA} minimize sumsq(A @ w - y)", data).solve()
    assert result.success
    assert "jacobian" not in result.evaluations
    assert result.x == pytest.approx(np.linalg.lstsq(data["A"], data["y"])[0], rel=1e-6)


def test_a_hessian_that_would_fill_in_is_used_through_its_products(monkeypatch):
    forbid(monkeypatch, gram.Gram, "_factors")
    problem = compiled(f"{DATA} var b minimize sum(softplus(-y*(A @ w + b))) + sumsq(w)", synthetic(600, 320, 0.05))
    result = problem.solve()
    assert (result.success, result.check.reason) == (True, "the Hessian is positive definite")

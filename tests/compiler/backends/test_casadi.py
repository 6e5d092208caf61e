"""The CasADi back end and target. Their values on the language's cases are tested with the other back ends'."""

import casadi
import numpy as np
import pytest
from scipy import sparse, special

import fodsl

LOGISTIC = """data A[m, n], y[m]
param λ = 0.5, twice = 2*λ, x = 1, k = 2
var w[n]
minimize sum(softplus(-y*(A @ w))) + twice*sumsq(w) + x*w[k]
subject to sum(w) <= x, w[i] <= w[j] for i in range(3) for j in range(i)"""


def logistic(A, y, w, twice, x):
    margin = -y * (A @ w)
    value = np.logaddexp(0, margin).sum() + twice * w @ w + x * w[2]
    return value, A.T @ (-y * special.expit(margin)) + 2 * twice * w + x * (np.arange(len(w)) == 2)


def synthetic(m, n, density, seed=0):
    A = sparse.random_array((m, n), density=density, rng=seed, format="csr")
    return {"A": A.toarray() if density == 1 else A, "y": np.cos(np.arange(m) + seed)}


def graph_of(problem):
    return problem._objective.function.code("value and gradient").function(problem._binding.constants)


@pytest.mark.parametrize("density", [1, 0.1])
def test_the_graph_does_not_grow_with_the_data(density):
    small, large = (fodsl.parse(LOGISTIC).compile(synthetic(m, 30, density), backend="casadi") for m in (20, 900))
    assert graph_of(small).n_nodes() == graph_of(large).n_nodes() < 150
    data, w = synthetic(900, 30, density), np.sin(np.arange(30))
    for found, expected in zip(large.value_and_gradient(w), logistic(data["A"], data["y"], w, 1, 1)):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_sparse_matrix_stays_sparse():
    problem = fodsl.parse(LOGISTIC).compile(synthetic(100_000, 50_000, 1e-5), backend="casadi")
    assert problem.value(problem.x0) == pytest.approx(100_000 * np.log(2))


@pytest.mark.parametrize("formula", ["sqrt(x[0])^2", "max(sqrt(x))", "min(1, log(x[0]))"])
def test_what_is_undefined_stays_so(formula):
    assert np.isnan(fodsl.parse(f"var x[2] = 1\nminimize {formula}").compile(backend="casadi").value([-1, 1]))


def test_what_casadi_lacks_is_refused_by_name():
    with pytest.raises(fodsl.ModelError, match="CasADi has no lgamma") as caught:
        fodsl.parse("var x = 1\nminimize x + lgamma(x)").solve(backend="casadi")
    assert (caught.value.line, caught.value.column) == (2, 14)
    assert fodsl.parse("param c = 3\nvar x\nminimize x + lgamma(c)").compile(backend="casadi").value([0]) == np.log(2)


@pytest.mark.parametrize("density", [1, 0.5])
def test_the_export_takes_other_params_and_data(tmp_path, density):
    data, w = synthetic(6, 4, density), np.array([0.3, -0.2, 0.5, 0.1])
    fodsl.parse(LOGISTIC).generate("casadi", tmp_path, name="logit", data=data)
    function = casadi.Function.load(str(tmp_path / "logit.casadi"))
    assert function.name_in() == ["x", "A", "y", "λ", "x_"]
    assert function.name_out() == ["objective", "gradient", "constraints"]
    A, y = -3 * data["A"], data["y"] + 1
    found = function(x=w, A=A if density == 1 else casadi.DM(sparse.csc_matrix(A)), y=y, λ=2)
    value, gradient = logistic(A, y, w, 4, 1)
    np.testing.assert_allclose(float(found["objective"]), value, rtol=1e-12)
    np.testing.assert_allclose(found["gradient"].full().ravel(), gradient, rtol=1e-12)
    np.testing.assert_allclose(found["constraints"].full().ravel(), [-0.3, -0.5, 0.2, 0.7], rtol=1e-12)


def test_the_export_replaces_only_its_own_file(tmp_path):
    model, path = fodsl.parse("var x\nmaximize 3*x"), tmp_path / "line.casadi"
    model.generate("casadi", tmp_path, name="line")
    first = path.read_bytes()
    model.generate("casadi", tmp_path, name="line")
    assert path.read_bytes() == first
    assert [float(each) for each in casadi.Function.load(str(path))(2)] == [6, 3]
    casadi.Function.load(str(path)).save(str(path))
    with pytest.raises(fodsl.Error, match="did not write it"):
        model.generate("casadi", tmp_path, name="line")
    with pytest.raises(fodsl.ModelError, match="takes no --solver"):
        model.generate("casadi", tmp_path, solver="lbfgs")

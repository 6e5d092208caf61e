import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess_prod
from scipy.special import expit, softmax

import fodsl
from fodsl.base import toolchain
from fodsl.compiler.backends.c.threads import using_threads

CHAIN = "param n = 10 var x[n] minimize sum(100*(x[i+1] - x[i]^2)^2 + (1 - x[i])^2 for i in range(n - 1))"
LOGISTIC = "data A[m, n], y[m] var w[n] minimize sum(softplus(-y*(A @ w)))"


def random(*shape):
    return np.random.default_rng(sum(shape)).normal(size=shape)


@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_the_code_is_the_same_for_any_size(backend):
    problems = [fodsl.parse(CHAIN).compile(params={"n": n}, backend=backend) for n in (10, 10**6)]
    small, large = (each._objective.function.code("value and gradient").source for each in problems)
    assert small == large
    x = random(10**6)
    value, gradient = problems[1].value_and_gradient(x)
    assert value == pytest.approx(rosen(x), rel=1e-12)
    np.testing.assert_allclose(gradient, rosen_der(x), rtol=1e-9, atol=1e-9)


def test_a_large_sparse_hessian():
    problem, x, v = fodsl.parse(CHAIN).compile(params={"n": 10**5}, backend="numpy"), random(10**5), np.ones(10**5)
    hessian = problem.hessian(x, sparse=True)
    assert hessian.nnz == 3 * 10**5 - 2
    np.testing.assert_allclose(hessian @ v, rosen_hess_prod(x, v), rtol=1e-9, atol=1e-9)
    with pytest.raises(fodsl.ModelError, match="sparse=True"):
        problem.hessian(x)


def logistic(A):
    y, w = np.sign(random(A.shape[0])), random(A.shape[1])
    return LOGISTIC, {"A": A, "y": y}, w, A.T @ (-y * expit(-y * (A @ w)))


def stencil():
    Z = random(700, 600)
    down, across, gradient = np.diff(Z, axis=0), np.diff(Z, axis=1), np.zeros_like(Z)
    for part, sign in ((np.s_[1:], 1), (np.s_[:-1], -1)):
        gradient[part] += sign * 2 * down
        gradient[:, part] += sign * np.cos(across)
    text = "var Z[700, 600] minimize sumsq(Z[1:] - Z[:-1]) + sum(sin(Z[:, 1:] - Z[:, :-1]))"
    return text, {}, Z.ravel(), gradient.ravel()


def edges():
    a, b = np.random.default_rng(0).integers(500, size=(2, 200_000))
    x = random(500)
    slope = np.cos(x[a] - x[b])
    return (
        "data a, b var x[500] minimize sum(sin(x[a] - x[b]))",
        {"a": a, "b": b},
        x,
        np.bincount(a, slope) - np.bincount(b, slope),
    )


def pairs():
    P = random(900, 3)
    gaps = P[:, None] - P
    text = "var P[900, 3] minimize sum(exp(-sumsq(P[i] - P[j])) for i in range(900) for j in range(i))"
    return text, {}, P.ravel(), (-2 * gaps * np.exp(-(gaps**2).sum(2))[..., None]).sum(1).ravel()


def multinomial():
    A, W = random(20_000, 12), random(12, 7)
    text = "data A[m, n] var W[n, 7] minimize sum(logsumexp(A @ W, axis=1))"
    return text, {"A": A}, W.ravel(), (A.T @ softmax(A @ W, axis=1)).ravel()


SHAPES = {
    "dense": lambda: logistic(random(30_001, 37)),
    "sparse": lambda: logistic(sparse.random_array((50_000, 300), density=0.03, rng=0, format="csr")),
    **{each.__name__: each for each in (stencil, edges, pairs, multinomial)},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_large_models_are_right_and_have_the_same_bits_on_any_number_of_threads(shape):
    text, data, x, wanted = SHAPES[shape]()
    problem, found = fodsl.parse(text).compile(data, backend="c"), []
    for threads in (1, 2, 5):
        with using_threads(threads):
            found.append(np.append(*problem.value_and_gradient(x)))
    np.testing.assert_allclose(found[0][1:], wanted, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(found[1:], found[:-1])
    np.testing.assert_allclose(
        fodsl.parse(text).compile(data, backend="numpy").gradient(x), wanted, rtol=1e-9, atol=1e-9
    )


def test_data_is_read_in_place_but_indices_are_copied():
    y, k = np.array([1.0, 2.0]), np.array([0.0, 1.0])
    problem = fodsl.parse("data y, k var x[2] = 1 minimize sum(y*x[k])").compile({"y": y, "k": k}, backend="c")
    assert problem.value(problem.x0) == 3
    y[0], k[0] = 5, 1e9
    assert problem.value(problem.x0) == 7


def test_a_clamped_read_of_an_empty_array():
    text = (
        "param n = 1 var x[n] = 2 let d = diff(x) minimize sum(x[i]^2 + (d[i] if i < n - 1 else 0) for i in range(n))"
    )
    for backend in ("numpy", "c"):
        assert fodsl.parse(text).compile(backend=backend).value_and_gradient([2.0]) == (4, [4])


def test_works_without_openmp_and_vector_maths(monkeypatch, tmp_path):
    monkeypatch.setenv("FODSL_CACHE_DIR", str(tmp_path))
    compiler = tmp_path / "plain cc"
    compiler.write_text('#!/bin/sh\ncase "$*" in *openmp*|*mvec*) exit 1;; esac\nexec cc "$@"\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", str(compiler))
    assert toolchain.find_toolchain().options == ()
    text, data, x, wanted = SHAPES["dense"]()
    np.testing.assert_allclose(fodsl.parse(text).compile(data, backend="c").gradient(x), wanted, rtol=1e-9)


def test_a_compiler_that_fails(monkeypatch):
    monkeypatch.setenv("CC", "false")
    result = fodsl.parse("var x minimize (x - 1)^2").solve()
    assert (result.backend, result.success) == ("numpy", True)
    assert "NumPy" in result.warnings[0]
    with pytest.raises(fodsl.ModelError, match="failed"):
        fodsl.parse("var x minimize x").compile(backend="c")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_works_after_a_fork():
    script = f"""
import os, fodsl
problem = fodsl.parse({CHAIN!r}).compile(params={{"n": 10**6}}, backend="c")
before = problem.value(problem.x0)
if os.fork() == 0:
    os._exit(problem.value(problem.x0) != before)
raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))"""
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert subprocess.run([sys.executable, "-W", "ignore", "-c", script], env=environment, timeout=120).returncode == 0


@pytest.mark.parametrize("backend", ["c", "numpy"])
def test_a_stored_zero_keeps_an_infinite_slope_from_its_variable(backend):
    A = sparse.csr_array(([1.0, 0.0, 4.0], [0, 1, 1], [0, 2, 3]), shape=(2, 2))
    problem = fodsl.parse("data A[m, n] var w[n] minimize sum(sqrt(A @ w))").compile({"A": A}, backend=backend)
    assert problem.gradient([0.0, 1.0]).tolist() == [np.inf, 1.0]  # of sqrt(w[0]) + sqrt(4*w[1])


def test_elements_read_by_index_in_several_passes():
    """The sums by node part the passes over the edges, and each copies what it reads."""
    text = """data a[m], b[m] param n = 50 var x[n]
    let flow = x[a]*x[b]*sin(x[a] - x[b]) + exp(cos(x[a]*x[b]))
    minimize sumsq(bincount(a, flow, n)) + sum(tanh(flow))"""
    data, x = {"a": 7 * np.arange(600) % 50, "b": np.arange(600) ** 2 % 47}, random(50)
    in_c, in_numpy = (fodsl.parse(text).compile(data=data, backend=backend) for backend in ("c", "numpy"))
    assert in_c.hvp(x, x[::-1]) == pytest.approx(in_numpy.hvp(x, x[::-1]), rel=1e-10)

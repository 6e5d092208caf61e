"""Sparse derivatives against the reference interpreter and closed forms, by each of the ways that they are made."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fodsl
from fodsl.compiler.sparse import blocks, draft, filling
from tests.reference.generator import generate
from tests.reference.interpreter import evaluate

BACKENDS = ["numpy", "c", "casadi"]
GRAPH = """data a[m], b[m], z[m, 2]
var P[5, 2]
let Q = P/norm(P, axis=1)[:, None]
def turned(q, v) = [q[0]*v[0] - q[1]*v[1], q[1]*v[0] + q[0]*v[1]]
fit z ~ [turned(Q[a[k]], P[b[k]] - P[a[k]]) for k in range(m)]"""


def steps(depth):
    """Each `def` uses the one before twice, so that written out they double."""
    lines = ["var X[40, 2]", "def f0(x) = [x[0] + sin(x[1])/8, x[1] - x[0]^2/8]"]
    lines += [
        f"def g{k}(y) = [y[0] + y[0]*y[1]/8, y[1] + cos(y[0])/8]\ndef f{k}(x) = g{k}(f{k - 1}(x))"
        for k in range(1, depth + 1)
    ]
    return "\n".join([*lines, f"minimize sum(sumsq(X[i + 1] - f{depth}(X[i])) for i in range(39))"])


def graph_data(edges):
    rng = np.random.default_rng(edges)
    a, b = rng.integers(5, size=(2, edges))  # some join a node to itself
    return {"a": a, "b": b, "z": rng.normal(size=(edges, 2))}


def assert_matches(problem, x, expected):
    pairs = [(problem.hessian(x, sparse=True), expected.hessian)]
    if problem._binding.model.fits:
        pairs.append((problem.jacobian(x, sparse=True), expected.jacobian))
    for found, wanted in pairs:
        assert_allclose(found.toarray(), wanted, rtol=0, atol=1e-10 * np.abs(wanted).max(initial=1))


@pytest.mark.parametrize("backend", BACKENDS)
def test_rows_that_read_shared_elements(backend):
    data, x = graph_data(40), np.cos(np.arange(10.0))
    assert_matches(fodsl.parse(GRAPH).compile(data=data, backend=backend), x, evaluate(GRAPH, data, x))


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize(("longest", "products"), [(0, 10**6), (2, 10**6), (0, -1)])
def test_generated_models_as_if_they_were_large(monkeypatch, longest, products, seed):
    monkeypatch.setattr(blocks, "_SHORT_LOOP", longest)
    monkeypatch.setattr(filling, "_FEW_PRODUCTS", products)
    monkeypatch.setattr(filling, "_TABLED_COST", np.inf)
    model = generate(seed)
    assert_matches(fodsl.parse(model.text).compile(data=model.data, backend="numpy"), model.point, model.expected)


def test_other_data_needs_no_other_code():
    model = fodsl.parse(GRAPH)
    for edges in (40, 77):
        problem = model.compile(data=graph_data(edges), backend="numpy")
        problem.jacobian(np.arange(1.0, 11), sparse=True)
    assert len(problem._objective.squares.function._made.codes) == 1


def test_nested_functions_cost_in_step_with_their_text():
    def length(depth):
        problem = fodsl.parse(steps(depth)).compile(backend="numpy")
        hessian, v = problem.hessian(x := np.sin(np.arange(80.0)) / 4, sparse=True), np.cos(np.arange(80.0))
        assert_allclose(
            hessian @ v, (problem.gradient(x + 1e-6 * v) - problem.gradient(x - 1e-6 * v)) / 2e-6, atol=1e-6
        )
        assert hessian.nnz == 4 * (3 * 40 - 2) - 2
        return max(len(code.source) for code in problem._objective.function._made.codes.values())

    assert length(8) < 2.5 * length(4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_filtered_sum_has_only_its_own_entries(backend):
    text = """data head[m]
    var flow[m] = 2
    minimize sumsq(flow)
    subject to sum(flow[k]^3 for k in range(m) if head[k] == i) >= 1 for i in range(200)"""
    head, x, multipliers = (7 * np.arange(60)) % 200, np.arange(1.0, 61), np.arange(200.0)
    system = fodsl.parse(text).compile(data={"head": head}, backend=backend)._objective.system
    assert system.jacobian_pattern.size == 60
    assert_array_equal(
        system.jacobian(x).toarray(), sparse.coo_array((3 * x**2, (head, range(60))), (200, 60)).toarray()
    )
    lagrangian = system.hessian_pattern.symmetric_matrix(system.hessian_entries(x, 0.5, multipliers))
    assert_allclose(lagrangian.toarray(), np.diag(1 + 6 * x * head))


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_zeros_in_the_data_are_not_in_the_pattern(stored):
    A, x = np.eye(60) - np.eye(60, k=1), np.sin(np.arange(60.0))
    problem = fodsl.parse("data A[n, n] var x[n] minimize sum(exp(A @ x))").compile(data={"A": stored(A)})
    assert problem._objective.function.sparse("gradient").pattern.size == 60 + 59
    assert_allclose(problem.hessian(x, sparse=True).toarray(), A.T * np.exp(A @ x) @ A, atol=1e-14)


def test_a_dense_block_is_picked_from_the_dense_matrix():
    A, x = np.random.default_rng(0).normal(size=(200, 100)) / 10, np.sin(np.arange(150.0))
    text = "data A[m, n] var w[n], v[50] minimize sum(exp(A @ w)) + sum(v^4)"
    found = fodsl.parse(text).compile(data={"A": A}, backend="numpy")._objective.function.sparse("gradient")
    assert found.pattern.size == 100 * 101 // 2 + 50
    expected = sparse.block_diag([A.T * np.exp(A @ x[:100]) @ A, np.diag(12 * x[100:] ** 2)]).toarray()
    assert_allclose(found.pattern.symmetric_matrix(found.entries(x)).toarray(), expected, atol=1e-12)


def test_a_full_hessian_is_refused_from_its_pattern():
    problem = fodsl.parse("var x[100000] minimize exp(sum(x))").compile(backend="numpy")
    with pytest.raises(fodsl.ModelError, match="more than 50,000,000 entries"):
        problem.hessian(problem.x0, sparse=True)
    assert not problem._objective.function._made.codes


def test_too_many_partials_are_refused(monkeypatch):
    monkeypatch.setattr(draft, "SPARSE_ENTRIES", 100)
    problem = fodsl.parse(GRAPH).compile(data=graph_data(40), backend="numpy")
    assert problem._objective.squares.sparse_jacobian(problem.x0) is None

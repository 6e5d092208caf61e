"""Sums by index, against NumPy's `bincount`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fodsl

BY_NODE = """data node[m]
param n
var x[m]
minimize sum(sin((i + 1)*sum(x[k]^2 for k in range(m) if {})) for i in range(n)) + sum(x)"""
FILTERS = {"node[k] == i": 0, "i + 1 == node[k]": 1, "node[k] - 2 == i and k >= 0": 2}


def expected(place, n, x):
    counts = np.isin(place, np.arange(n))
    place, factor = np.where(counts, place, n).astype(int), np.arange(1.0, n + 2) * (np.arange(n + 1) < n)
    inner = factor * np.bincount(place, x**2, n + 1)
    return np.sin(inner).sum() + x.sum(), 2 * x * (factor * np.cos(inner))[place] + 1, place, factor, inner


@pytest.mark.parametrize("backend", ["numpy", "c"])
@pytest.mark.parametrize("condition", FILTERS)
def test_an_index_counts_only_if_it_is_whole_and_in_range(backend, condition):
    model, x = fodsl.parse(BY_NODE.format(condition)), np.cos(np.arange(12.0))
    node = np.array([0, 3, 3, 2.5, -1, 5, 4, 1e300, 2, 2, 1, 6])
    for n in (5, 1, 0):
        problem = model.compile(data={"node": node}, params={"n": n}, backend=backend)
        value, gradient, place, factor, inner = expected(node - FILTERS[condition], n, x)
        assert problem.value(x) == pytest.approx(value)
        assert_allclose(problem.gradient(x), gradient)
        hessian = -4 * np.outer(x, x) * (place[:, None] == place) * (factor**2 * np.sin(inner))[place]
        hessian += np.diag(2 * (factor * np.cos(inner))[place])
        assert_allclose(problem.hessian(x, sparse=True).toarray(), hessian, atol=1e-12)


@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_it_costs_its_terms(backend):
    """Step by step, these would be 9·10¹⁰."""
    n = 300_000
    node, x = np.random.default_rng(0).integers(n, size=n), np.cos(np.arange(n)) / n**0.5
    problem = fodsl.parse(BY_NODE.format("node[k] == i")).compile(data={"node": node}, params={"n": n}, backend=backend)
    assert_allclose(problem.gradient(x), expected(node, n, x)[1], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("backend", ["numpy", "auto", "casadi"])
def test_bincount_is_numpys(backend):
    size = 30 if backend == "casadi" else 200_000  # as a plain double sum that would take 10¹⁰ steps
    random = np.random.default_rng(0)
    node, w = random.integers(0, size // 2, size), random.normal(size=size)
    text = (
        "data node var w[len(node)] minimize sumsq(bincount(node, w^3, len(node)//2) - bincount(node, 1, len(node)//2))"
    )
    problem = fodsl.parse(text).compile({"node": node}, backend=backend)
    gap = np.bincount(node, w**3 - 1, size // 2)
    assert problem.gradient(w) == pytest.approx(6 * w**2 * gap[node], abs=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("bincount([0, 3, 1], w, 3)", "3 bins, counted from 0, but an index is 3"),
        ("bincount([0, -1, 1], w, 3)", "an index is -1"),
        ("bincount([0, 0.5, 1], w, 3)", "whole number"),
        ("bincount([0, 1], w, 3)", "one weight for each index"),
        ("bincount(w, w, 3)", "can't depend on a variable"),
    ],
)
def test_bincount_refuses_bad_indices(call, words):
    with pytest.raises(fodsl.ModelError, match=words):
        fodsl.parse(f"var w[3] minimize sumsq({call})").compile(backend="numpy")

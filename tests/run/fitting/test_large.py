"""Large sparse fits from their text to their errors."""

import numpy as np
import pytest

import fodsl

NETWORK = """data a[m], b[m], d[m], start[n, 2]
var P[n, 2] = start
fit d ~ [norm(P[a[k]] - P[b[k]]) for k in range(m)]"""


def network(side, noise):
    """A grid of points around the origin, with the distances along its edges and diagonals."""
    random, number = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    truth = np.indices((side, side)).reshape(2, -1).T - side // 2 + 0.1 * random.normal(size=(side**2, 2))
    first = number[1:], number[:, 1:], number[1:, 1:], number[1:, :-1]
    second = number[:-1], number[:, :-1], number[:-1, :-1], number[:-1, 1:]
    a, b = (np.concatenate(each, axis=None) for each in (first, second))
    d = np.linalg.norm(truth[a] - truth[b], axis=1) + noise * random.normal(size=len(a))
    return {"a": a, "b": b, "d": d, "start": truth + 0.1 * random.normal(size=truth.shape)}


def dense_jacobian(data, P):
    a, b, rows = data["a"], data["b"], np.arange(len(data["a"]))
    lengths, J = np.linalg.norm(P[a] - P[b], axis=1), np.zeros((len(a), *P.shape))
    J[rows, a] = (P[a] - P[b]) / lengths[:, None]
    J[rows, b] = -J[rows, a]
    return J.reshape(len(a), -1), lengths - data["d"]


def test_a_network_that_can_be_moved_and_turned():
    data = network(24, 0.01)
    result = fodsl.parse(NETWORK).compile(data=data, backend="numpy").solve()
    J, r = dense_jacobian(data, result.values["P"])
    assert result.success and result.iterations <= 15
    assert np.abs(r @ J).max() < 1e-7
    assert result.fit.dof == len(r) - (2 * 24**2 - 3)


def test_the_errors_of_a_network_that_is_held():
    data = network(24, 0.01)
    text = NETWORK + "\nsubject to P[0] == start[0], P[23, 0] == start[23, 0]"
    result = fodsl.parse(text).compile(data=data, backend="numpy").solve()
    J, r = dense_jacobian(data, result.values["P"])
    J = np.delete(J, [0, 1, 46], axis=1)
    expected = np.sqrt(np.linalg.inv(J.T @ J).diagonal() * (r @ r) / (J.shape[0] - J.shape[1]))
    assert result.success and result.iterations <= 15
    assert np.delete(result.fit.stderr["P"].ravel(), [0, 1, 46]) == pytest.approx(expected, rel=1e-6)

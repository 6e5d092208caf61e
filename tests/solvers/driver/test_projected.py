"""Proximal methods under constraints that have a cheap projection."""

import numpy as np
import pytest
from scipy import sparse

import fodsl

C = np.array([1, 0.2, -1, 0.6])


def onto_simplex(v, total=1.0):
    """By sorting (Held, Wolfe and Crowder 1974); and the shift."""
    ordered = np.sort(v)[::-1]
    shift = ((np.cumsum(ordered) - total) / np.arange(1, len(v) + 1)).max()
    return np.maximum(v - shift, 0), shift


def solved(constraints, c=C, more="", method="fista", data=None, **options):
    text = f"data c[n]\n{more}\nvar x[n]\nminimize sumsq(x - c)/2\nsubject to {constraints}"
    return fodsl.parse(text).compile(data={"c": c, **(data or {})}, backend="numpy").solve(method=method, **options)


SIMPLEX, BALL = onto_simplex(C)[0], C / np.linalg.norm(C)


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        ("sum(x) == 1, x >= 0", SIMPLEX),
        ("1 == sum(x[i] for i in range(n)), 0 <= x", SIMPLEX),
        ("n*mean(x) <= 1, -x <= 0", SIMPLEX),
        ("sum(x) == 1, abs(x) <= 0.5", [0.5, 0.5, -0.5, 0.5]),
        ("0.5 <= sum(x) <= 0.6", C - 0.05),
        ("c @ x >= 2*sumsq(c)", 2 * C),
        ("norm(x) <= 1", BALL),
        ("1 >= x @ x", BALL),
        ("3*norm(x) - 3 <= 0", BALL),
        ("sumsq(x + c) <= sumsq(c)", 0 * C),
        ("sumsq(x) + 2*c @ x <= 0", 0 * C),
        ("norm(x - 1) <= 0", 1 + 0 * C),
        ("norm(x) <= 5", C),
        ("norm1(x) <= 1", np.sign(C) * onto_simplex(abs(C))[0]),
        ("hypot(x[0], x[2]) <= sqrt(0.5), x[1] + x[3] == 0", [0.5, -0.2, -0.5, 0.2]),
        ("sum(x[i] for i in range(n) if i % 2 == k) == 1 for k in range(2)", [1.5, 0.3, -0.5, 0.7]),
    ],
)
def test_a_set_is_found_however_it_is_written(constraints, expected):
    result = solved(constraints)
    assert result.success and result.check.proved_global
    np.testing.assert_allclose(result.x, expected, atol=1e-9)


@pytest.mark.parametrize("method", ["ista", "nesterov", "mfista", "nesterov2"])
def test_each_proximal_method_keeps_to_the_set_and_gives_the_multiplier(method):
    seen = []
    text = "var x[3] in [0, inf]\nminimize sum([1, 2, 40]*x^2)\nsubject to sum(x) == 1"
    result = fodsl.parse(text).compile(backend="numpy").solve(method=method, callback=lambda at: seen.append(at.x))
    shares = 1 / np.array([1, 2, 40])
    np.testing.assert_allclose(result.x, shares / shares.sum(), rtol=1e-6)
    np.testing.assert_allclose(result.check.multipliers, [-2 / shares.sum()], rtol=1e-6)
    np.testing.assert_allclose(np.sum(seen, axis=1), 1, rtol=1e-14)


@pytest.mark.parametrize("axis", [0, 1])
def test_each_row_or_column_has_its_own_simplex(axis):
    V = np.random.default_rng(0).normal(size=(4, 5))
    text = f"data V[m, n]\nvar X[m, n] in [0, inf]\nminimize sumsq(X - V)\nsubject to sum(X, axis={axis}) == 1"
    result = fodsl.parse(text).compile(data={"V": V}, backend="numpy").solve(method="fista")
    np.testing.assert_allclose(
        result.values["X"], np.apply_along_axis(lambda v: onto_simplex(v)[0], axis, V), atol=1e-9
    )


def test_a_fixed_variable_takes_its_share_and_a_one_norm_shrinks_before_the_ball():
    text = "var x[3], y, z\nminimize sumsq(x - [4, -5, 0.5])/2 + norm1(x) + z^2\nsubject to norm(x) <= 1, y + z == 1"
    result = fodsl.parse(text).compile(backend="numpy").solve(method="fista", fix={"y": 0.2})
    assert result.success
    np.testing.assert_allclose(result.x, [0.6, -0.8, 0, 0.2, 0.8], atol=1e-9)


@pytest.mark.parametrize(
    "constraint", ["sum(x) == 1, x >= 0", "2*sum(x) <= 2, -x <= 0", "norm1(x) <= 1", "norm(x) <= 1"]
)
def test_a_large_point_has_its_verdict_and_multipliers(constraint):
    c = np.random.default_rng(1).normal(size=20_000)
    result = solved(constraint, c)
    (x, shift), length = onto_simplex(abs(c) if "norm1" in constraint else c), np.linalg.norm(c)
    x, multiplier = (c / length, length - 1) if "norm(" in constraint else (np.sign(c) * x, shift)
    assert result.success and result.check.proved_global
    assert result.check.reason.startswith("the KKT conditions hold")
    np.testing.assert_allclose(result.x, x, atol=1e-12)
    assert result.check.multipliers[0] == pytest.approx(multiplier / (2 if "2*" in constraint else 1))
    if "-x" in constraint:
        np.testing.assert_allclose(result.check.multipliers[1], np.maximum(shift - c, 0), atol=1e-9)


def test_groups_by_index_and_by_sparse_rows_cost_their_entries():
    c, group = np.random.default_rng(2).normal(size=60_000), np.arange(60_000) // 2
    expected = c + (1 - np.bincount(group, c))[group] / 2
    by_index = solved("bincount(g, x, n/2) == 1", c, "data g[n]", data={"g": group})
    by_rows = solved("A @ x == 1", c, "data A[m, n]", data={"A": sparse.csr_array((0 * c + 1, (group, range(60_000))))})
    np.testing.assert_allclose([by_index.x, by_rows.x], [expected] * 2, atol=1e-12)


@pytest.mark.parametrize("n", [4, 400])
def test_a_stationary_point_that_is_no_minimum_is_no_success(n):
    text = f"var x[{n}] = 1/{n} in [0, inf]\nminimize -sumsq(x)\nsubject to sum(x) == 1"
    problem = fodsl.parse(text).compile(backend="numpy")
    assert not problem.solve(method="fista").success
    result = problem.solve(method="fista", start=np.linspace(0, 1, n))
    assert result.success and not result.check.proved_global and result.x[-1] == 1


@pytest.mark.parametrize("n", [4, 400])
def test_a_run_that_is_cut_short_is_not_stationary(n):
    text = f"var x[{n}]\nminimize sum((i + 1)^3*(x[i] - 1)^2 for i in range({n}))\nsubject to sum(x) == 1"
    result = fodsl.parse(text).compile(backend="numpy").solve(method="fista", max_iter=3)
    assert (result.status, result.check.verdict, result.check.proved_global) == ("max_iter", "not_stationary", False)


@pytest.mark.parametrize(
    "constraint", ["norm(x) <= -1", "norm1(x) <= -1", "sum(x) == -1, x >= 0", "norm(x) <= 1, x >= 2", "0*sum(x) >= 1"]
)
@pytest.mark.parametrize("n", [4, 400])
def test_an_empty_set_is_infeasible(constraint, n):
    result = solved(constraint, np.ones(n))
    assert (result.status, result.success) == ("infeasible", False)
    assert f"`{constraint.split(',')[0]}`" in result.message


@pytest.mark.parametrize(
    ("constraints", "why"),
    [
        ("sumsq(x) == 1", "`sumsq.x. == 1` is not convex"),
        ("norm(x) >= 1", "is not convex"),
        ("sum(x) == 1, c @ x <= 0", "`c @ x <= 0` shares a variable"),
        ("x[0] + x[1] == 1, x[2] - x[0] == 1", "shares a variable"),
        ("norm1(x) + norm1(x - 1) <= 9", "two centres"),
        ("norm(diff(x)) <= 1", "is no simplex, ball or half-space"),
    ],
)
def test_what_has_no_cheap_projection_is_refused(constraints, why):
    with pytest.raises(fodsl.ModelError, match=f"(?s){why}.*auto, .*ipopt"):
        solved(constraints)


def test_a_two_norm_of_the_objective_must_keep_to_other_variables():
    text = "var x[2], z[2]\nminimize sumsq(x - [3, 4])/2 + norm(x) + sumsq(z)\nsubject to sum({}) == 1"
    result = fodsl.parse(text.format("z")).compile(backend="numpy").solve(method="fista")
    np.testing.assert_allclose(result.x, [2.4, 3.2, 0.5, 0.5], atol=1e-9)
    with pytest.raises(fodsl.ModelError, match="with a 2-norm"):
        fodsl.parse(text.format("x")).compile(backend="numpy").solve(method="fista")

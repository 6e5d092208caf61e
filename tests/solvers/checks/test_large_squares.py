"""Large sums of squares are checked by the Jacobian's factor, with no Hessian. What that can't show, it leaves open."""

import pickle

import numpy as np
import pytest

import fodsl
from fodsl.compiler.backends.engine import ScalarFunction
from fodsl.solvers.linalg import cholesky

N = 600
NETWORK = """
data a[m], b[m], d[m], P0[n, 2]
var P[n, 2] = P0
fit d ~ norm(P[a] - P[b], axis=1)
"""
ANCHORS = "subject to P[0] == P0[0], P[1, 0] == P0[1, 0]"


def network(text, side=24, backend="c"):
    """Noisy distances between neighbours of a grid. Without anchors it can be moved in two ways, and turned."""
    random, number = np.random.default_rng(1), np.arange(side * side).reshape(side, side)
    P = np.stack(np.divmod(number.ravel(), side), axis=1) + 0.1 * random.standard_normal((side * side, 2))
    pairs = [(number[:-1], number[1:]), (number[:, :-1], number[:, 1:]), (number[:-1, :-1], number[1:, 1:])]
    a, b = (np.concatenate([pair[k].ravel() for pair in [*pairs, (number[1:, :-1], number[:-1, 1:])]]) for k in (0, 1))
    d = np.linalg.norm(P[a] - P[b], axis=1) + 0.01 * random.standard_normal(len(a))
    return fodsl.parse(text).compile(data={"a": a, "b": b, "d": d, "P0": P}, backend=backend)


@pytest.fixture
def no_hessian(monkeypatch):
    def refuse(*_):
        raise AssertionError("the Hessian was made")

    monkeypatch.setattr(ScalarFunction, "sparse_hessian", refuse)
    monkeypatch.setattr(ScalarFunction, "hessian", refuse)


def chain(extra, start):
    """A large linear part with its minimum at 0, and a small part in u and v."""
    text = f"var x[{2 * N}], u = {start[0]}, v = {start[1]}\nminimize sumsq(diff(x)) + sumsq(x) + {extra}"
    return fodsl.parse(text).compile(backend="numpy")


@pytest.mark.parametrize("backend", ["c", "numpy"])
def test_an_anchored_network_is_a_strict_minimum(backend, no_hessian):
    problem = network(NETWORK + ANCHORS, backend=backend)
    result = problem.solve()
    assert result.success and result.check.verdict == "strict_local_minimum"
    free = np.ones(result.x.size, bool)
    free[:3] = False
    J = problem.jacobian(result.x)[:, free]
    errors = np.sqrt(np.diag(np.linalg.inv(J.T @ J)) * result.fit.reduced_chi2)
    assert result.fit.stderr["P"].ravel()[free] == pytest.approx(errors, rel=1e-5)


def test_its_eigenvalues_are_those_of_the_hessian():
    problem = network(NETWORK + ANCHORS)
    result = problem.solve()
    low, high = np.linalg.eigvalsh(problem.hessian(result.x)[3:, 3:])[[0, -1]]
    assert result.check.min_eigenvalue == pytest.approx(low, rel=1e-3)
    assert result.check.max_eigenvalue == pytest.approx(high, rel=1e-2)


def test_a_network_that_can_be_turned_is_flat(no_hessian):
    problem = network(NETWORK)
    result = problem.solve()
    assert result.success and result.check.verdict == "degenerate" and "level" in result.check.reason
    assert result.iterations < 12 and result.fit.dof == result.fit.residual_count - (result.x.size - 3)
    assert result.objective == pytest.approx(network(NETWORK + ANCHORS).solve().objective, rel=1e-12)
    assert problem.check(result.x).verdict == "degenerate"


def test_a_point_far_off_needs_no_hessian(no_hessian):
    problem = network(NETWORK)
    assert problem.check().verdict == "not_stationary"
    assert problem.solve(callback=lambda progress: progress.iteration == 1).check.verdict == "not_stationary"


@pytest.mark.parametrize("off", [1e-2, 1e-3, 1e-4])
def test_one_variable_that_is_off_is_noticed(off):
    problem = network(NETWORK)
    x = problem.solve().x
    x[700] *= 1 + off
    assert problem.check(x).verdict == "not_stationary"


@pytest.mark.parametrize(
    ("extra", "start", "verdict"),
    [
        ("u^2 + v^2 + (u^2 - 1)^2", (0, 0), "saddle"),  # J is regular
        ("(u - v)^2 + ((u + v - 2)^2 - 1)^2", (1, 1), "saddle"),  # it has lost a rank at this point alone
        ("(u - v)^2 + ((u + v - 2)^3 - 1)^2", (1, 1), "saddle"),  # the same, and the Hessian is singular
        ("(u - v)^2 + ((u + v - 2)^2 + 1)^2", (1, 1), "strict_local_minimum"),
        ("v^2 + (u^2 - 1)^2", (0, 0), "saddle"),  # a column of zeros
        ("(u*v - 1)^2 + (u*v - 3)^2", (1, 2), "degenerate"),
        ("(u + v - 1)^2 + (u + v - 3)^2", (1, 1), "local_minimum"),
        ("(u - 1)^2", (1, 5), "local_minimum"),  # v is never used
    ],
)
def test_verdicts_are_those_of_the_small_part(extra, start, verdict):
    assert chain(extra, start).check().verdict == verdict


def test_nearly_dependent_columns_are_not_called_flat():
    """The minimum is at (2 - 1e8, 1e8), and lower by 1."""
    check = chain("(u + v - 2)^2 + (u + (1 + 1e-8)*v - 3)^2", (1.25, 1.25)).check()
    assert not check.success


def test_the_last_steps_the_check_and_the_errors_take_few_factors(monkeypatch):
    calls, factor = [], cholesky._Panels.factor
    monkeypatch.setattr(cholesky._Panels, "factor", lambda *given: calls.append(1) or factor(*given))
    result = network(NETWORK + ANCHORS).solve()
    assert result.success and 0 < len(calls) < result.iterations


def test_a_large_fit_can_be_pickled():
    text = "data t, y\nvar c[1200]\nfit y ~ c[t//2]"
    result = fodsl.parse(text).compile(data={"t": np.arange(2400), "y": np.sin(np.arange(2400.0))}).solve()
    before, after = (each.predict({"t": [0, 7]}) for each in (result, pickle.loads(pickle.dumps(result))))
    assert before.stderr == pytest.approx([(result.fit.reduced_chi2 / 2) ** 0.5] * 2)
    assert after.stderr == pytest.approx(before.stderr)


def test_a_variable_that_is_best_at_infinity_ends_the_run(no_hessian):
    """1/u can't reach -1. The rest is solved all the same."""
    text = f"var x[{N * 2}] = 2, u = 1\nminimize sumsq(diff(x)) + sumsq(x - 1) + (1/u^2 + 1)^2"
    result = fodsl.parse(text).compile(backend="numpy").solve()
    assert (result.status, result.check.verdict, result.method) == ("diverged", "not_stationary", "lm")
    assert result.values["x"] == pytest.approx(1, abs=1e-3) and result.objective == pytest.approx(1)


def test_a_minimum_far_out_is_still_reached():
    text = f"var x[{N * 2}] = 2, u = 1\nminimize sumsq(diff(x)) + sumsq(x - 1) + (1/u - 1e-8)^2"
    result = fodsl.parse(text).compile(backend="numpy").solve()
    assert result.success and result.values["u"] == pytest.approx(1e8)


def test_a_term_that_fades_beside_others_is_not_called_flat():
    problem = chain("(u - v - 1)^2 + exp(-u - v)^2", (21, 20))
    assert not problem.check().success
    assert not problem.solve(start={"u": 0, "v": 0}, method="lm").success
    assert chain("(u - v - 1)^2 + (u + v - 41)^4", (21, 20)).check().success

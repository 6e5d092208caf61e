"""`solve_many`. All data are synthetic."""

import json
import pickle
from unittest import mock

import numpy as np
import pytest

import fodsl
from fodsl.run.parallel.many import Results

T = np.linspace(0, 4, 40)
RATES = np.linspace(0.5, 2, 12)
Y = 3 * np.exp(-RATES[:, None] * T) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal((12, 40))
MODEL = """data t, y
var a = max(y) in [0, 2*max(y)], k = 1, c = min(y)
fit y ~ a*exp(-k*t) + c*cumsum(y)[0]/y[0] with sigma = sqrt(y)"""


@pytest.fixture(scope="module", params=["c", "numpy"])
def problem(request):
    return fodsl.parse(MODEL).compile({"t": T[:5], "y": Y[0, :5]}, backend=request.param)


@pytest.fixture(scope="module")
def singles(problem):
    return [problem.update({"t": T, "y": y}).solve() for y in Y]


def test_each_is_the_single_solve(problem, singles):
    results = problem.solve_many({"t": T, "y": Y}, jobs=2)
    assert results.success.all() and len(results) == 12 and set(results.status) == {"converged"}
    assert not results._kept if problem.backend == "c" else len(results._kept) == 12
    np.testing.assert_allclose(results.x, [each.x for each in singles], rtol=1e-12)
    np.testing.assert_allclose(results.values["k"], RATES, rtol=0.05)
    np.testing.assert_allclose(results.objective, [each.objective for each in singles], rtol=1e-12)
    np.testing.assert_allclose(results.fit.stderr["k"], [each.fit.stderr["k"] for each in singles], rtol=1e-12)
    assert results.iterations.tolist() == [each.iterations for each in singles]
    assert results[-1].values == singles[-1].values
    assert results.check.verdict == ["strict_local_minimum"] * 12
    assert (problem.solve_many({"t": T, "y": Y}, jobs=1).x == results.x).all()
    assert (pickle.loads(pickle.dumps(results)).x == results.x).all()


def test_one_failure_does_not_stop_the_others(problem, singles):
    faulty = Y.copy()
    faulty[0, 3], faulty[4, 7], faulty[5] = np.nan, 0, 1
    results = problem.solve_many({"t": T, "y": faulty})
    assert list(results.errors) == [0, 4]
    assert "NaN" in results.message[0] and "sigma must be positive" in results.message[4]
    assert results.status[4] == "invalid" and not results.success[[0, 4]].any() and np.isnan(results.x[[0, 4]]).all()
    assert results[5].warnings
    np.testing.assert_allclose(results.x[6:], [each.x for each in singles[6:]], rtol=1e-12)
    assert np.isnan(results.fit.stderr["k"][4])
    assert json.loads(json.dumps(results.to_dict(), allow_nan=False))["results"][4]["success"] is False
    with pytest.raises(fodsl.DataError, match="sigma"):
        results[4]


def test_indices_are_checked_for_each_data_set():
    model = fodsl.parse("data g, y\nvar m[2]\nfit y ~ [m[g[i]] for i in range(len(y))]")
    problem = model.compile({"g": [0, 1, 1], "y": [1, 2, 4]}, backend="c")
    results = problem.solve_many({"g": [[0, 1, 1], [0, 1, 10**9], [0, 0, 1]]})
    assert list(results.errors) == [1]
    np.testing.assert_allclose(results.values["m"][[0, 2]], [[1, 3], [1.5, 4]])


def test_lengths_starts_and_settings_may_differ(problem, singles):
    ragged = problem.solve_many({"t": [T, T[:30]], "y": [Y[0], Y[1, :30]]})
    assert ragged[1].fit.dof == 27 and (ragged.x[0] == singles[0].x).all()
    first = problem.update({"t": T, "y": Y[0]})
    np.testing.assert_allclose(first.solve_many(start=[[1, 1, 0], [4, 3, 1]]).x, [singles[0].x] * 2, rtol=1e-9)
    unmoved = first.solve_many({"y": Y}, start={"k": 7}, max_iter=0)
    np.testing.assert_array_equal(unmoved.x, [[y.max(), 7, y.min()] for y in Y])
    assert (first.solve_many({"y": Y[:2]}, fix={"c": 0.5}).values["c"] == 0.5).all()


def test_ctrl_c_keeps_what_is_finished(problem):
    def press(results, k, settings, run=Results._run_one):
        if k == 2:
            raise KeyboardInterrupt
        if k < 2:
            run(results, k, settings)

    with mock.patch.object(Results, "_run_one", press):
        results = problem.solve_many({"t": T, "y": Y}, jobs=1, max_iter=100)
    assert results.status.tolist() == ["converged"] * 2 + ["interrupted"] * 10


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"data": {"t": T, "y": Y[0]}}, "nothing differs"),
        ({"data": {"t": np.tile(T, (3, 1)), "y": Y}}, "3 of t, 12 of y"),
        ({"data": {"t": T, "y": Y[:0]}}, "0 of y"),
        ({"data": {"y": Y}}, "40"),
        ({"data": {"z": Y}}, "no data called z"),
        ({"data": {"t": T, "y": Y}, "jobs": 0}, "jobs"),
        ({"data": {"t": T, "y": Y}, "start": np.ones((2, 3))}, "2 starts for 12"),
        ({"data": {"t": T, "y": Y}, "method": "newtn"}, "unknown method"),
    ],
)
def test_a_fault_of_the_whole_call_is_raised(problem, arguments, words):
    with pytest.raises(fodsl.Error, match=words):
        problem.solve_many(**arguments)

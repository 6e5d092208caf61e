"""A plain fit is settled in C alone, with the driver's answer; any other is left to the driver. Data are synthetic."""

import pickle
import tracemalloc
from unittest import mock

import numpy as np
import pytest

import fodsl
from fodsl.compiler.backends.c.threads import using_threads
from fodsl.compiler.backends.engine import VectorFunction
from fodsl.solvers.driver.settings import Settings
from tests.run.native.test_stepping import DECAY, T, Y
from tests.run.native.twins import in_python


@pytest.fixture(scope="module")
def decay():
    return fodsl.parse(DECAY + "\nlet life = 1/k").compile({"t": T, "y": Y}, backend="c")


def is_plain(problem, start=None):
    return (
        problem._objective.native.solve_fast_path(problem.x0 if start is None else np.array(start), Settings())
        is not None
    )


def assert_same_documents(found, expected, rel=1e-8):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected.keys() - {"seconds", "message", "stationarity"}:
            assert_same_documents(found[key], expected[key], rel)
    elif isinstance(expected, list):
        for ours, theirs in zip(found, expected, strict=True):
            assert_same_documents(ours, theirs, rel)
    else:
        assert found == (pytest.approx(expected, rel=rel) if isinstance(expected, float) else expected)


@pytest.mark.parametrize(
    ("params", "settings"), [({}, {}), ({"low": 2}, {"method": "lm"}), ({}, {"absolute_sigma": True})]
)
def test_the_result_is_the_drivers(decay, params, settings):
    problem = decay.update(params=params)
    assert is_plain(problem)
    result = problem.solve(**settings)
    with in_python():
        expected = problem.solve(**settings)
    assert_same_documents(result.to_dict(), expected.to_dict())
    assert [word for word in result.message.split() if word.isalpha()] == [
        word for word in expected.message.split() if word.isalpha()
    ]


@pytest.mark.parametrize(
    "text",
    [
        "var h[5] = 1, w = 0.5\nfit y ~ sum(h[j]*exp(-((t - j)/w)^2) for j in range(5))",
        "var a = 1, k = 1, c\nlet e = exp(-k*t)\nfit y ~ a*e + c*e^2 with sigma = 1 + t\nminimize (a - 3)^2 + c^2",
        "var a = 1, k = 1\nfit y ~ a*exp(-k*t)/mean(exp(-k*t))",
        "var a[2] = 1, k = 1\nfit [[y[i], 2*y[i]] for i in range(len(t))] ~ "
        "[[a[j]*exp(-k*t[i]) for j in range(2)] for i in range(len(t))]\nminimize sum((k*t[1:] - t[:-1])^2)",
    ],
    ids=["inner sum", "shared let and prior", "normalised", "two axes"],
)
def test_curves_of_any_shape_come_in_blocks(text):
    problem = fodsl.parse(f"data t, y\n{text}").compile({"t": T, "y": Y}, backend="c")
    assert is_plain(problem)
    assert problem._objective.native.job.job.block_rows < 2 * len(T)
    other = fodsl.parse(f"data t, y\n{text}").compile({"t": T, "y": Y}, backend="numpy")
    result, expected = problem.solve(), other.solve()
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-9)
    eigenvalues = np.linalg.eigvalsh(other.hessian(result.x))[[0, -1]]
    np.testing.assert_allclose([result.check.min_eigenvalue, result.check.max_eigenvalue], eigenvalues, rtol=1e-9)


def test_what_is_no_clear_minimum_is_left_to_the_driver():
    text = "param p[4]\nvar x, y\nminimize (p[0] + p[1]*(x - 1)^3 + p[2]*(x - 1)^2 + p[3]*(x*y - 1))^2 + (y - x)^2*p[0]"
    problem = fodsl.parse(text).compile(params={"p": [1, 0, 1, 0.1]}, backend="c")
    assert is_plain(problem, [1.1, 1.2])
    inflection, maximum, valley = [1, 1, 0, 0], [1, 0, -1, 0], [0, 0, 0, 1]
    for p, start in ((inflection, [1 + 1e-12] * 2), (maximum, [1.0, 1.0]), (valley, [2.0, 3.0])):
        assert not is_plain(problem.update(params={"p": p}), start)


def test_a_kink_that_looks_stationary_is_left_to_the_driver():
    problem = fodsl.parse("var x = 0, y = 3\nminimize (1 - abs(x))^2 + x^2 + (y - 1)^2").compile(backend="c")
    assert not is_plain(problem)
    assert is_plain(problem, [0.3, 3.0])
    assert abs(problem.solve().values["x"]) == pytest.approx(0.5)


def test_statistics_wait_but_do_not_follow_later_changes_of_the_data(decay):
    y, expected = Y.copy(), decay.solve().fit
    result = decay.update({"y": y}).solve()
    assert callable(vars(result)["fit"])
    y[:] = 0
    assert (result.fit.stderr, result.fit.derived) == (expected.stderr, expected.derived)
    assert pickle.loads(pickle.dumps(decay.solve())).fit.stderr == expected.stderr


def test_a_large_fit_has_the_same_bits_on_any_threads_and_no_whole_jacobian(decay):
    t = np.linspace(0, 4, 300_001)
    problem = decay.update({"t": t, "y": 3 * np.exp(-1.3 * t) + 0.5 + 0.05 * np.sin(1e6 * t * t)})
    problem.solve(max_iter=50)
    tracemalloc.start()
    results = []
    for threads in (1, 2, 3):
        with using_threads(threads):
            results += [problem.solve(), problem.solve(max_iter=50)]
    errors = [each.fit.stderr["k"] for each in results]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len({each.x.tobytes() for each in results}) == 1
    assert results[0].x == pytest.approx([3, 1.3, 0.5], rel=1e-2)
    assert errors == pytest.approx([errors[0]] * 6, rel=1e-12)
    assert peak < t.nbytes


@pytest.mark.parametrize("ending", [" with loss = cauchy(0.1)", "\nminimize (c - 1)^2"])
def test_other_large_fits_have_their_errors_from_blocks(ending):
    t = np.linspace(0, 4, 50_001)
    y = 3 * np.exp(-1.3 * t) + 0.5 + 0.05 * np.random.default_rng(0).standard_t(3, len(t))
    problem = fodsl.parse(DECAY + ending).compile({"t": t, "y": y}, backend="c")
    with mock.patch.object(VectorFunction, "jacobian", side_effect=AssertionError):
        found = problem.update().solve().fit
    expected = fodsl.parse(DECAY + ending).solve({"t": t, "y": y}, backend="numpy").fit
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-8)
    assert (found.rss, found.dof) == pytest.approx((expected.rss, expected.dof))


def test_a_tall_fit_with_many_variables_runs_in_c_unless_it_is_sparse():
    random = np.random.default_rng(0)
    X, y = random.standard_normal((6000, 55)), random.standard_normal(6000)
    problem = fodsl.parse("data X[m, n], y[m]\nvar w[n]\nfit y ~ X@w").compile({"X": X, "y": y}, backend="c")
    assert problem._objective.native.job
    np.testing.assert_allclose(problem.solve().x, np.linalg.lstsq(X, y)[0], rtol=1e-9)
    assert problem.update({"X": X * (X > 2)})._objective.native.job is None


def test_ctrl_c_keeps_the_point_reached(decay):
    problem = decay.update()
    solver = problem._objective.native.fast_path("auto")[0]
    library = solver.job.library

    def solve_fast_path(memory, _, *rest):
        library.solve_fast_path(memory, 2, *rest)
        raise KeyboardInterrupt

    with mock.patch.object(solver.job, "library", mock.Mock(wraps=library, solve_fast_path=solve_fast_path)):
        result = problem.solve()
    assert (result.status, result.success, result.iterations) == ("interrupted", False, 2)
    assert (result.x == problem.solve(max_iter=2).x).all()

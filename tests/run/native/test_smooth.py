"""A small smooth problem stays in C from its start to a clear verdict, with the answer of the methods in Python."""

from unittest import mock

import numpy as np
import pytest

import fodsl
from fodsl.base.halting import Watch
from fodsl.compiler.backends.engine import ScalarFunction
from fodsl.solvers.driver.settings import Settings
from tests.run.native.test_fast_path import assert_same_documents
from tests.run.native.twins import assert_twins, in_python

WAVES = """
param n = 6, low = -inf, first = -inf, last = inf, start = 1
var x[n] = start*cos(arange(n)) in [where(arange(n) == 0, first, low), where(arange(n) == 0, last, inf)]
maximize -sum(4*(x[1:] - x[:-1]^2)^2 + cos(3*x[1:]) + x[:-1]/3) - sumsq(x)
"""
BOXES = {
    "free": {},
    "bounded": {"low": -0.2},
    "fixed": {"first": 0.5, "last": 0.5},
    "all held": {"low": 3, "first": 3},
    "many": {"n": 70, "low": -0.7},
}


@pytest.fixture(scope="module")
def waves():
    return fodsl.parse(WAVES).compile(backend="c")


def without_driver():
    return mock.patch("fodsl.solvers.driver.solve.solve", side_effect=AssertionError("the fast path declined"))


@pytest.mark.parametrize("box", ["free", "bounded", "fixed", "many"])
def test_the_trust_region_takes_the_steps_of_its_twin(waves, box):
    assert_twins(waves.update(params=BOXES[box]), 4, method="trust-region")


def test_both_twins_leave_a_saddle_to_the_same_side():
    problem = fodsl.parse("var x, y, z = 1 minimize x*y + x^4 + y^4 + z^2").compile(backend="c")
    assert assert_twins(problem, 2, method="trust-region").x == pytest.approx([0.5, -0.5, 0])


@pytest.mark.parametrize("settings", [{}, {"time_limit": 1000}])
@pytest.mark.parametrize("box", BOXES)
def test_the_result_is_the_drivers(waves, box, settings):
    problem = waves.update(params=BOXES[box])
    with without_driver():
        result = problem.solve(**settings)
    with in_python():
        expected = problem.solve(**settings)
    assert result.method == ("lbfgs" if box == "many" else "trust-region")
    assert result.x == pytest.approx(expected.x, rel=1e-6)
    counts = {"iterations": None, "evaluations": None, "values": None}  # the two stop within a few steps of each other
    found, wanted = result.to_dict() | counts, expected.to_dict() | counts
    assert_same_documents(found, wanted, rel=1e-6)


def test_a_hessian_too_long_to_compile_comes_from_products(waves):
    with mock.patch.object(ScalarFunction, "has_own_matrix", return_value=False), without_driver():
        result = waves.update().solve()
    assert result.x == pytest.approx(waves.solve().x, rel=1e-9)


def test_the_least_eigenvalue_keeps_its_digits_in_any_units():
    """The Hessian is [[2e12, 1], [1, 2e-12]], with determinant 3."""
    with without_driver():
        check = fodsl.parse("var x = 1, y = 1 minimize 1e12*x^2 + x*y + 1e-12*y^2 - x").solve(backend="c").check
    assert (check.min_eigenvalue, check.max_eigenvalue) == pytest.approx((1.5e-12, 2e12), rel=1e-12, abs=0)


def test_a_jump_of_the_hessian_at_the_minimum_is_left_to_the_driver():
    problem = fodsl.parse("param c var x = 2 minimize cosh(x - 1) + 0.01*max(x - c, 0)^2")
    at, beside = (problem.compile(params={"c": c}, backend="c") for c in (1.0, 1.5))
    assert at._objective.solve_fast_path(at.x0, Settings()) is None
    assert beside._objective.solve_fast_path(beside.x0, Settings()).x == pytest.approx([1])


def test_a_run_that_would_use_up_the_time_is_left_to_the_driver(waves):
    problem = waves.update()
    problem._objective.native.fast_path("auto")[0]._steps = 2

    def outcome(seconds_left):
        with mock.patch("time.perf_counter", side_effect=np.arange(100.0)):  # a second for each look at the clock
            return Watch(seconds_left).inside(lambda: problem._objective.solve_fast_path(problem.x0, Settings()))

    assert outcome(1000) is not None
    assert outcome(10) is None


def test_ctrl_c_keeps_the_point_reached(waves):
    problem = waves.update()
    job = problem._objective.native.fast_path("auto")[0].job
    library = job.library

    def solve_fast_path(memory, _, *rest):
        library.solve_fast_path(memory, 2, *rest)
        raise KeyboardInterrupt

    with mock.patch.object(job, "library", mock.Mock(wraps=library, solve_fast_path=solve_fast_path)):
        result = problem.solve()
    assert (result.status, result.success, result.iterations) == ("interrupted", False, 2)
    assert (result.x == problem.solve(max_iter=2).x).all()


def test_squares_in_many_variables_with_a_root_at_0_stay_in_c():
    text = "var x[60] = 0.4 minimize sumsq(3*x[1:] - x[:-1]^2 - sin(x[:-1])) + expm1(x[0])^2"
    with without_driver():
        result = fodsl.parse(text).solve(backend="c")
    assert (result.method, result.check.verdict) == ("lm", "strict_local_minimum")
    assert np.abs(result.x).max() < 1e-20

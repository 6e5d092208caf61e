"""The methods in C follow those in Python iterate by iterate. All data are synthetic."""

import numpy as np
import pytest

import fodsl
from tests.run.native.twins import assert_twins, traced

T = np.linspace(0, 4, 700)
RANDOM = np.random.default_rng(1)
Y = 3 * np.exp(-1.3 * T) + 0.5 + 0.05 * RANDOM.standard_normal(len(T))
DECAY = "data t, y\nparam low = -inf, high = inf\nvar a = 1, k = 5 in [low, high], c = 0\nfit y ~ a*exp(-k*t) + c"
A = RANDOM.standard_normal((30, 12))
B = A[:, :3] @ [2.0, -1.0, 3.0] + 0.1 * RANDOM.standard_normal(30)


@pytest.fixture(scope="module")
def decay():
    return fodsl.parse(DECAY).compile({"t": T, "y": Y}, backend="c")


@pytest.mark.parametrize(
    ("params", "settings"),
    [
        ({}, {}),
        ({}, {"start": [0, 5, 0]}),  # a column of zeros
        ({}, {"start": [1e-3, 1e-4, 7]}),  # all but dependent columns
        ({"low": 2}, {"start": [0.2, 9, -1]}),
        ({"low": 0, "high": 1}, {"start": [9, 0.1, -3]}),
        ({}, {"fix": {"c": 0.4}}),
    ],
)
def test_lm(decay, params, settings):
    assert assert_twins(decay.update(params=params), 3, method="lm", **settings).success


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_lm_under_a_robust_loss(loss):
    y = Y + 4 * (np.arange(len(T)) % 17 == 0)
    problem = fodsl.parse(f"{DECAY} with loss = {loss}(0.1)").compile({"t": T, "y": y}, backend="c")
    assert assert_twins(problem, 6).values["k"] == pytest.approx(1.3, rel=0.03)


def test_lm_starts_again_when_a_column_dies(decay):
    problem = decay.update({"t": T + 1})
    result = assert_twins(problem, 2, method="lm", start=[1, 30, 0])
    assert result.iterations > 2


def test_lm_leaves_a_start_with_an_infinite_derivative():
    model = fodsl.parse("data t, y\nvar k = 0 in [0, inf], c\nfit y ~ 3*exp(-sqrt(k)*t) + c")
    result = assert_twins(model.compile({"t": T, "y": Y}, backend="c"), 5, method="lm")
    assert result.values["k"] == pytest.approx(1.3**2, rel=0.03)


@pytest.mark.parametrize("high", [np.inf, 0.8])
def test_lbfgs(high):
    text = """param high
        var x[12] = -1.2 in [-inf, high]
        minimize sum(100*(x[1:] - x[:-1]^2)^2 + (1 - x[:-1])^2)"""
    assert assert_twins(fodsl.parse(text).compile(params={"high": high}, backend="c"), 20, method="lbfgs").success


def test_a_hump_beside_a_large_offset_is_not_taken_for_rounding():
    problem = fodsl.parse("var t = 1700000004\nminimize -exp(-((t - 1700000000.25)/5)^2)").compile(backend="c")
    assert assert_twins(problem, 1, method="lbfgs").values["t"] == pytest.approx(1700000000.25, abs=1e-6)


QUADRATIC, QUARTIC = "sum((A@w - b)^2)/2", "sum((A@w - b)^4 + (A@w - b)^2)/40"  # with a global L, and without
ONE_NORM, GROUPS = "2*sum(abs(w - 0.1))", "9*sum(norm(w[3*g : 3*g + 3]) for g in range(4))"


@pytest.mark.parametrize(
    ("smooth", "high", "penalty", "method", "options"),
    [
        (QUADRATIC, np.inf, ONE_NORM, "fista", {}),
        (QUADRATIC, np.inf, ONE_NORM, "nesterov", {}),
        (QUADRATIC, 1.5, ONE_NORM, "nesterov", {"L": 200, "mu": 1}),
        (QUARTIC, np.inf, GROUPS, "fista", {}),
        (QUARTIC, 1.5, GROUPS, "nesterov", {}),
    ],
)
def test_accelerated_gradient(smooth, high, penalty, method, options):
    text = f"data A[m, n], b[m]\nparam high\nvar w[n] in [-inf, high]\nminimize {smooth} + {penalty}"
    problem = fodsl.parse(text).compile({"A": A, "b": B}, {"high": high}, backend="c")
    assert assert_twins(problem, 12, method=method, options=options).success


@pytest.mark.parametrize("method", ["lm", "lbfgs", "nesterov", "trust-region"])
def test_the_driver_keeps_the_budgets_and_ctrl_c(decay, method):
    def press(iterate):
        if iterate.iteration == 2:
            raise KeyboardInterrupt

    _, path = traced(decay, method=method, max_iter=3)
    assert [each.iteration for each in path] == [0, 1, 2, 3]
    assert decay.solve(method, time_limit=0).status == "time_limit"
    stopped = decay.solve(method, callback=press)
    assert (stopped.status, stopped.iterations) == ("interrupted", 2)
    assert (stopped.x == path[2].x).all()

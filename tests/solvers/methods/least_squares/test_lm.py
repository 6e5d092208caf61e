"""lm and gauss-newton without the driver: each run goes on until the method returns."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import optimize, sparse

from fodsl.solvers.linalg import supernodes
from fodsl.solvers.objective import ResidualBlock
from tests.solvers.objectives import Plain, PlainSquares, iterates, least_squares

BOTH = pytest.mark.parametrize("name", ["lm", "gauss-newton"])
T = np.linspace(0, 4, 60)


def run(name, objective, start):
    path = iterates(name, objective, start, 1000)
    assert len(path) < 1000
    return path


def from_functions(size, residuals, jacobian, second=lambda x, v: 0.0, loss="linear", scale=1.0, **bounds):
    def inside(x):
        assert (objective.lower <= x).all() and (x <= objective.upper).all()
        return residuals(x)

    count = len(residuals(np.ones(size)))
    squares = PlainSquares(count, inside, jacobian, lambda x, v: second(x, v) + np.zeros(count))
    squares.blocks = [ResidualBlock(slice(0, count), loss, scale)]
    objective = Plain(size, None, squares=squares, **bounds)
    return objective


def linear(A, b, **options):
    return from_functions(A.shape[1], lambda x: A @ x - b, lambda x: A, **options)


def decay(y, units=(1, 1, 1), **options):
    """a·exp(−k·t) + c, with the variables measured in the given units."""

    def residuals(x):
        a, k, c = x * units
        return a * np.exp(-k * T) + c - y

    def jacobian(x):
        a, k, _ = x * units
        return np.column_stack([np.exp(-k * T), -a * T * np.exp(-k * T), np.ones_like(T)]) * units

    def second(x, v):
        (a, k, _), (da, dk, _) = x * units, v * units
        return (a * (dk * T) ** 2 - 2 * da * dk * T) * np.exp(-k * T)

    return from_functions(3, residuals, jacobian, second, **options)


def noisy_decay(outliers=0):
    random = np.random.default_rng(1)
    y = 3 * np.exp(-1.3 * T) + 0.5 + 0.05 * random.standard_normal(len(T))
    y[random.choice(len(T), outliers, replace=False)] += 4
    return y


@BOTH
def test_a_linear_problem_takes_one_step(name):
    random = np.random.default_rng(0)
    A, b = random.standard_normal((20_000, 4)) * [1, 1e8, 1e-8, 1], random.standard_normal(20_000)
    path = run(name, linear(A, b), np.zeros(4))
    assert len(path) == 1
    assert path[0].x == pytest.approx(np.linalg.lstsq(A / [1, 1e8, 1e-8, 1], b)[0] / [1, 1e8, 1e-8, 1], rel=1e-10)


@BOTH
def test_an_exact_fit_is_found_to_the_last_digits_in_few_steps(name):
    path = run(name, decay(3 * np.exp(-1.3 * T) + 0.5), [2, 1, 1])
    assert path[-1].x == pytest.approx([3, 1.3, 0.5], rel=1e-11)
    assert len(path) <= 6


def test_the_units_of_the_variables_and_of_the_data_change_no_iterate():
    y, units = noisy_decay(), 2.0 ** np.array([-40, 30, 10])
    plain = run("lm", decay(y), [100, 10, 1])
    scaled = run("lm", decay(y * 2.0**-60, units * [2.0**-60, 1, 2.0**-60]), [100, 10, 1] / units)
    assert len(plain) > 8
    assert np.array([each.x * units for each in scaled]) == pytest.approx(np.array([each.x for each in plain]))


def test_lm_descends_from_a_poor_start():
    path = run("lm", least_squares("10*(y - x^2)", "1 - x"), [-1.2, 1])
    assert all(after.objective < before.objective for before, after in pairwise(path))
    assert path[-1].x == pytest.approx([1, 1], rel=1e-11)


def test_lm_reaches_a_minimum_that_repels_gauss_newton():
    # Dennis and Schnabel's example: full steps multiply the error by −4.
    path = run("lm", least_squares("x - 3 + 1", "-4*(x - 3)^2 + (x - 3) - 1"), [5])
    assert path[-1].x == pytest.approx([3], rel=1e-11)


def test_a_step_does_not_jump_a_pole_on_a_nearly_flat_slope():
    # A time constant in nanoseconds, started at a second. Beyond 0 the fit would run off to minus infinity.
    residuals = (f"a*exp(-{k}/10^9/tau) - 3*exp(-{k}/2)" for k in range(6))
    assert run("lm", least_squares(*residuals), [1, 1])[-1].x == pytest.approx([3, 2e-9], rel=1e-9, abs=0)


@BOTH
def test_a_multiple_root_at_zero_ends(name):
    assert abs(run(name, least_squares("x^2"), [1])[-1].x[0]) < 1e-20


@BOTH
def test_a_huge_variable_does_not_end_the_work_on_another(name):
    path = run(name, least_squares("x - 10^16", "y^2 - 2"), [1e16, 30])
    assert path[-1].x[1] == pytest.approx(np.sqrt(2), rel=1e-11)


@BOTH
def test_a_zero_jacobian_ends_at_once(name):
    assert run(name, least_squares("a*b - 1", "2*a*b - 3"), [0, 0]) == []


@BOTH
def test_a_redundant_variable_does_not_drift(name):
    a, b = run(name, least_squares("a*b - 2.1", "2*a*b - 3.9", "3*a*b - 6"), [1, 1])[-1].x
    assert (a, b) == pytest.approx([np.sqrt(27.9 / 14)] * 2, rel=1e-10)


@BOTH
def test_more_variables_than_residuals(name):
    x = run(name, least_squares("x^2 + y^2 + z^2 - 1", "x + y - z"), [3, 1, 2])[-1].x
    assert (x @ x, x @ [1, 1, -1]) == pytest.approx((1, 0), abs=1e-10)


@BOTH
def test_a_step_out_of_the_domain_is_shortened(name):
    assert run(name, least_squares("log(x) + 5"), [10])[-1].x == pytest.approx([np.exp(-5)], rel=1e-10)


@BOTH
def test_an_infinite_derivative_at_the_start(name):
    path = run(name, least_squares("sqrt(k) - 2", "c + sqrt(k) - 3", lower=[-np.inf, 0]), [0, 0])
    assert path[-1].x == pytest.approx([1, 4], rel=1e-10)


@BOTH
def test_an_infinite_derivative_that_presses_on_its_bound(name):
    path = run(name, least_squares("sqrt(k) + 2", "c + sqrt(k) - 3", lower=[-np.inf, 0]), [0, 1])
    assert path[-1].x == pytest.approx([3, 0], rel=1e-10, abs=0)


@BOTH
@pytest.mark.parametrize("seed", range(20))
def test_bounds_agree_with_bvls(name, seed):
    random = np.random.default_rng(seed)
    A = random.standard_normal((15, 8)) + 3 * random.standard_normal((15, 1))
    b = 3 * random.standard_normal(15)
    path = run(name, linear(A, b, lower=0, upper=0.5), random.choice([0, 1e-20, 0.2, 0.5], 8))
    assert path[-1].x == pytest.approx(optimize.lsq_linear(A, b, (0, 0.5), "bvls", tol=1e-14).x, abs=1e-10)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@pytest.mark.parametrize("scale", [0.1, 0.003])
def test_robust_losses_agree_with_scipy(loss, scale):
    objective = decay(noisy_decay(outliers=8), loss=loss, scale=scale)
    path = run("lm", objective, [1, 1, 0])
    squares, tight = objective.squares, dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    peer = optimize.least_squares(squares.residuals, path[-1].x, squares.jacobian, loss=loss, f_scale=scale, **tight)
    assert path[-1].objective == pytest.approx(peer.cost, rel=1e-12)
    assert path[-1].x == pytest.approx(peer.x, rel=1e-7)
    assert path[-1].x == pytest.approx([3, 1.3, 0.5], rel=0.1)
    assert len(path) < 60


def second_difference(n):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


@pytest.mark.parametrize("kind", ["scattered", "banded", "ill-conditioned", "dense row", "redundant"])
def test_large_sparse_problems(kind):
    n, random = 5000, np.random.default_rng(0)
    identity = sparse.eye_array(n)
    A = {
        "scattered": lambda: sparse.vstack([sparse.random_array((3 * n, n), density=5 / n, rng=random), identity]),
        "banded": lambda: sparse.vstack([100 * second_difference(n), identity]),
        "ill-conditioned": lambda: second_difference(n),
        "dense row": lambda: sparse.vstack([100 * second_difference(n), identity, np.ones((1, n))]),
        "redundant": lambda: sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)),
    }[kind]().tocsr()
    truth = 1 + np.sin(np.linspace(0, 9, n)) / 2
    objective = from_functions(
        n, lambda x: A @ (np.sinh(x) - np.sinh(truth)), lambda x: A * np.cosh(x), lambda x, v: A @ (np.sinh(x) * v**2)
    )
    path = run("lm", objective, np.ones(n))
    assert np.abs(objective.squares.residuals(path[-1].x)).max() < 1e-8
    assert kind == "redundant" or path[-1].x == pytest.approx(truth, rel=1e-8)
    assert len(path) < 40


def test_iteration_takes_over_where_the_factor_would_not_fit(monkeypatch):
    monkeypatch.setattr(supernodes, "FACTOR_ENTRIES", 100)
    n = 1200
    A = sparse.vstack([30 * second_difference(n), sparse.eye_array(n)], format="csr")
    truth = np.sin(np.arange(n))
    assert run("lm", linear(A, A @ truth), np.ones(n))[-1].x == pytest.approx(truth, abs=1e-9)


def test_a_sparse_run_orders_once(monkeypatch):
    orderings, of_gram = [], supernodes.of_gram
    monkeypatch.setattr(supernodes, "of_gram", lambda A: orderings.append(A) or of_gram(A))
    n = 3000
    A = sparse.vstack([3 * second_difference(n), sparse.eye_array(n)], format="csr")
    path = run("lm", linear(A, np.sin(np.arange(2 * n)), lower=0), np.ones(n))
    assert len(path) > 2 and len(orderings) == 1


def test_a_sparse_problem_does_not_drift_along_its_null_space():
    # Noisy differences along a ring fix everything but a common offset.
    n = 3000
    A = sparse.diags_array([-1.0, 1.0, 1.0], offsets=[0, 1, 1 - n], shape=(n, n), format="csr")
    b = np.random.default_rng(0).standard_normal(n)
    path = run("lm", linear(A, b), np.zeros(n))
    assert A @ path[-1].x == pytest.approx(b - b.mean(), abs=1e-10)
    assert abs(path[-1].x.mean()) < 1e-4
    assert len(path) < 10


def test_many_active_bounds_in_a_sparse_problem():
    n, random = 3000, np.random.default_rng(0)
    A = sparse.vstack([3 * second_difference(n), sparse.eye_array(n)]).tocsr()
    b = np.append(np.zeros(n), random.standard_normal(n))
    path = run("lm", linear(A, b, lower=0), np.ones(n))
    x = path[-1].x
    assert np.abs(np.minimum(x, A.T @ (A @ x - b))).max() < 1e-10
    assert (x == 0).sum() > 100
    assert len(path) < 60

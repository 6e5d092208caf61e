"""The errors of linear fits, dense and sparse, against the textbook formulas."""

import numpy as np
import pytest
from scipy import sparse

from fodsl.run.fitting.uncertainty import Uncertainty
from fodsl.solvers.objective import ResidualBlock
from tests.solvers.objectives import PlainSquares


def at(A, b, x, loss="linear", **options):
    squares = PlainSquares(A.shape[0], lambda x: A @ x - b, lambda x: A, None)
    squares.blocks = [ResidualBlock(slice(0, A.shape[0]), loss, 1.0)]
    with np.errstate(all="ignore"):
        return Uncertainty(squares, x, np.zeros_like(x), (x - np.inf, x + np.inf), **options)


def random_fit(m, n):
    random = np.random.default_rng(0)
    A, b = random.standard_normal((m, n)), random.standard_normal(m)
    return A, b, np.linalg.lstsq(A, b)[0]


def test_errors_follow_the_units_of_each_variable():
    (A, b, x), units = random_fit(30, 3), np.array([1e-170, 1, 1e170])
    found = at(A * units, b, x / units)
    covariance = np.linalg.inv(A.T @ A) * np.sum((A @ x - b) ** 2) / 27
    errors = np.sqrt(np.diag(covariance))
    assert found.dof == 27
    assert found.stderr * units == pytest.approx(errors)
    assert found.correlation() == pytest.approx(covariance / np.outer(errors, errors))


def test_a_sum_of_undetermined_variables_can_be_determined():
    A, b, x = random_fit(30, 2)
    whole, found = at(A, b, x), at(A[:, [0, 0, 1]] * [1, 1e9, 1], b, np.array([x[0] / 2, x[0] / 2e9, x[1]]))
    assert (found.dof, found.undetermined.tolist()) == (28, [True, True, False])
    assert found.stderr == pytest.approx([np.nan, np.nan, whole.stderr[1]], nan_ok=True)
    both = found.propagate(np.array([[1, 1e9, 0], [1, -1e9, 0]]))
    assert both == pytest.approx([whole.stderr[0], np.nan], nan_ok=True)


def test_more_variables_than_residuals():
    A = np.array([[2.0, 0, 0], [0, 1, 1]])
    found = at(A, A @ np.ones(3), np.ones(3), absolute_sigma=True)
    assert (found.dof, found.undetermined.tolist()) == (0, [False, True, True])
    assert found.stderr[0] == pytest.approx(0.5)


def test_an_active_constraint_takes_away_a_variable():
    A, b, _ = random_fit(30, 3)
    Z = np.array([[1.0, 0], [-1, 0], [0, 1]])
    z = np.linalg.lstsq(A @ Z, b)[0]
    found, reduced = at(A, b, Z @ z, constraints=np.array([[1.0, 1, 0]])), at(A @ Z, b, z)
    assert found.dof == 28
    assert found.stderr == pytest.approx(reduced.stderr[[0, 0, 1]])


def chain(n):
    """Two readings of each variable, and one of each difference."""
    differences = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    return sparse.vstack([sparse.eye_array(n), 2 * sparse.eye_array(n), 5 * differences]).tocsr()


@pytest.mark.parametrize("n", [5, 900, 1100], ids=["dense", "by the Gram matrix", "by a sparse factor"])
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_every_way_gives_the_sandwich_formula(n, loss):
    A, x = chain(n), np.ones(n)
    r = np.random.default_rng(0).standard_normal(3 * n - 1)
    found = at(A if n > 5 else A.toarray(), A @ x - r, x, loss)
    score, curvature = (r / np.hypot(1, r), np.hypot(1, r) ** -3) if loss == "soft_l1" else (np.mean(r**2) ** 0.5, 1)
    bread = np.linalg.inv((A.T * curvature @ A).toarray())
    variances = np.sum(((A.T * score).T @ bread) ** 2, axis=0) * len(r) / (len(r) - n)
    assert found.stderr == pytest.approx(np.sqrt(variances), rel=1e-8)


def test_a_large_fit_names_what_is_undetermined():
    n = 600
    A = sparse.block_diag([chain(n), chain(n)[2 * n :]], format="csr")  # the second half has differences alone
    found = at(A, np.zeros(A.shape[0]), np.ones(2 * n), absolute_sigma=True)
    assert found.rank == 2 * n - 1
    assert found.undetermined.tolist() == [False] * n + [True] * n
    assert found.stderr[:n] == pytest.approx(np.sqrt(np.diag(np.linalg.inv((chain(n).T @ chain(n)).toarray()))))
    assert found.correlation() is None


def test_a_huge_fit_has_its_errors_from_one_factor():
    """Far from its ends, the inverse of the tridiagonal matrix (b, a, b) has 1/√(a² − 4b²) on its diagonal."""
    n, a, b = 50_000, 55, -25
    found = at(chain(n), np.zeros(3 * n - 1), np.ones(n), absolute_sigma=True)
    assert found.stderr[100:-100] == pytest.approx((a**2 - 4 * b**2) ** -0.25)


def test_a_huge_fit_has_its_degrees_of_freedom_and_no_made_up_errors(monkeypatch):
    monkeypatch.setattr("fodsl.run.fitting.large.FACTOR_WORK", 1000)
    n = 50_000
    found = at(chain(n), np.zeros(3 * n - 1), np.ones(n))
    assert found.dof == 2 * n - 1
    assert np.isnan(found.stderr).all() and not found.undetermined.any()

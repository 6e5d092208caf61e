"""The examples of structured problems, against their construction or a statement of them in NumPy and SciPy."""

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

import fodsl
from fodsl.base.resources import resource


def solved(name, method="auto", **params):
    result = fodsl.load(resource("models", f"{name}.fo")).compile(params=params, backend="numpy").solve(method=method)
    assert result.success and not result.warnings
    return result


@pytest.mark.slow
def test_the_pose_graph_in_complex_numbers():
    lap, n = 20, 40
    a, b, angle = np.r_[0 : n - 1, 0:lap], np.r_[1:n, lap:n], 2 * np.pi * np.arange(n) / lap
    truth = np.c_[5 * np.sin(angle), 5 - 5 * np.cos(angle), angle]

    def measured(P):
        place = P[:, 0] + 1j * P[:, 1]
        relative = (place[b] - place[a]) * np.exp(-1j * P[a, 2])
        return np.c_[relative.real, relative.imag, P[b, 2] - P[a, 2]].ravel()

    Z = measured(truth) + 0.02 * np.sin(np.arange(3 * len(a)) ** 2)

    def residuals(v):
        errors = measured(np.r_[0, 0, 0, v].reshape(n, 3)) - Z
        errors[2::3] = 2 * np.sin(errors[2::3] / 2)
        return errors

    best = least_squares(residuals, truth[1:].ravel(), ftol=1e-14)
    result = solved("pose_graph")
    assert result.objective == pytest.approx(best.cost, rel=1e-8)
    np.testing.assert_allclose(result.x[3:], best.x, atol=1e-5)


@pytest.mark.slow
def test_bundle_adjustment_without_noise_finds_the_true_scene():
    values, i = solved("bundle_adjustment", noise=0, points=12).values, np.arange(5)
    cameras = np.c_[0.05 + 0 * i, 0.6 * i / 5 - 0.25, 0.02 * i, 0.2 * np.sin(i), 0.2 * np.cos(i), 6 + 0 * i]
    np.testing.assert_allclose(values["C"], cameras, atol=1e-9)
    np.testing.assert_allclose(values["X"].ravel(), np.sin(np.arange(1, 37) ** 2), atol=1e-9)


def test_the_power_flow_by_ohms_law():
    a, b = np.array([0, 0, 1, 1, 2, 3]), np.array([1, 2, 2, 4, 3, 4])
    impedance = np.array([0.02 + 0.08j, 0.03 + 0.12j, 0.02 + 0.1j, 0.04 + 0.15j, 0.03 + 0.1j, 0.02 + 0.08j])
    demand = (1 + 0.3j) * np.array([0, 0.6, 0.9, 0.4, 0.5])

    def flows(v):
        voltage = v[5:10] * np.exp(1j * v[:5])
        current = (voltage[a] - voltage[b]) / impedance
        return np.r_[voltage[a] * current.conj(), -voltage[b] * current.conj()]

    def imbalance(v):
        leaving = demand.copy()
        np.add.at(leaving, np.r_[a, b, 0, 3], np.r_[flows(v), -v[10:12] - 1j * v[12:]])
        return np.r_[leaving.real, leaving.imag]

    best = minimize(
        lambda v: v[10:12] @ ([10, 25] + [2, 4] * v[10:12]),
        np.r_[np.zeros(5), np.ones(7), 0, 0],
        method="SLSQP",
        bounds=[(0, 0), *[(-1, 1)] * 4, *[(0.95, 1.05)] * 5, (0, 2.5), (0, 1.5), (-1, 1), (-1, 1)],
        constraints=[{"type": "eq", "fun": imbalance}, {"type": "ineq", "fun": lambda v: 1 - abs(flows(v)) ** 2}],
        options={"ftol": 1e-10, "maxiter": 300},
    )
    result = solved("power_flow")
    assert result.objective == pytest.approx(best.fun, rel=1e-7)
    assert abs(imbalance(result.x)).max() < 1e-9


def test_the_denoised_signal_is_the_taut_string():
    """The running sums of x − y stay within the weight, and reach it, with the jump's sign, wherever x jumps."""
    result, i = solved("denoising"), np.arange(200)
    y = np.select([i < 50, i < 100], [0, 2], 1) + 0.2 * np.sin(i**2)
    sums, jumps = np.cumsum(result.x - y), np.diff(result.x)
    is_jump = abs(jumps) > 1e-7
    assert result.check.proved_global and abs(sums).max() <= 1 + 1e-7 and abs(sums[-1]) < 1e-7
    np.testing.assert_allclose(sums[:-1][is_jump], np.sign(jumps[is_jump]), atol=1e-7)
    assert np.flatnonzero(abs(jumps) > 0.5).tolist() == [49, 99]


@pytest.mark.parametrize("method", ["auto", "fista"])
def test_the_portfolio_with_its_covariance_formed(method):
    i = np.arange(40)
    F = 0.1 + 0.1 * np.sin(np.arange(1, 121) ** 2).reshape(40, 3)
    covariance = F @ F.T + np.diag(0.02 + 0.01 * np.cos(i**2))
    expected = 0.02 + 0.2 * F.sum(axis=1) + 0.02 * np.sin(3 * i**2)
    best = minimize(
        lambda w: (2 * w @ covariance @ w - expected @ w, 4 * covariance @ w - expected),
        np.full(40, 1 / 40),
        jac=True,
        method="SLSQP",
        bounds=[(0, 0.15)] * 40,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-15, "maxiter": 300},
    )
    result = solved("portfolio", method)
    assert result.check.proved_global and result.objective == pytest.approx(-best.fun, rel=1e-9)
    np.testing.assert_allclose(result.x, best.x, atol=1e-5)

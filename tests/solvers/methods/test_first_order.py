"""The theorems of steepest descent in other norms, Barzilai–Borwein, the heavy ball, subgradient descent and SGD."""

from dataclasses import replace

import numpy as np
import pytest

from fodsl.solvers.objective import Facts
from tests.solvers.methods.problems import gaps, log_sum_exp, path, rotated, scaled
from tests.solvers.objectives import Plain, iterates, quadratic, symbolic


@pytest.mark.parametrize("step", [None, "lipschitz", "exact"])
@pytest.mark.parametrize("name", ["coordinate", "sign"])
def test_steepest_descent_in_other_norms_is_monotone_and_converges(name, step):
    f = log_sum_exp(12, 3)
    points = path(name, f, [1, -2, 1], 2500 if step == "lipschitz" else 250, step=step)
    assert np.diff(gaps(f, points, np.zeros(3))).max() < 1e-14 and np.abs(points[-1]).max() < 1e-8


def test_the_directions_of_the_other_norms():
    f = quadratic([1, 5, 2])
    assert path("coordinate", f, [1, 1, -1], 1, step="exact")[1] == pytest.approx([1, 0, -1])
    assert path("sign", f, [1, 2, -3], 1, step=0.01)[1] == pytest.approx([0.83, 1.83, -2.83])


@pytest.mark.parametrize("facts", [Facts(True, True, 50.0, True, 2.0), Facts(quadratic=True)])
@pytest.mark.parametrize("name", ["bb1", "bb2"])
def test_barzilai_borwein_steps_lie_in_the_inverse_spectrum(name, facts):
    steps = iterates(name, quadratic(rotated([2, 3, 10, 30, 50]), facts=facts), np.ones(5), 60)
    assert all(1 / 50 - 1e-12 <= each.step <= 1 / 2 + 1e-12 for each in steps)
    assert np.abs(steps[-1].x).max() < 1e-8


@pytest.mark.parametrize("kappa", [4, 100, 2500])
def test_heavy_ball_has_polyaks_rate(kappa):
    rate = (kappa**0.5 - 1) / (kappa**0.5 + 1)
    count = int(-100 / np.log(rate))
    distance = np.linalg.norm(path("heavy-ball", quadratic(rotated([1, 2, kappa])), np.ones(3), 2 * count), axis=1)
    # The error goes as k·rateᵏ, since the extreme eigenvalues are critically damped.
    assert (distance[-1] / distance[count] / 2) ** (1 / count) == pytest.approx(rate, rel=1e-4)


def test_heavy_ball_without_momentum_is_gd():
    f = quadratic(rotated([1, 4, 9]))
    assert path("heavy-ball", f, np.ones(3), 20, beta=0) == pytest.approx(path("gd", f, np.ones(3), 20), rel=1e-12)


def test_heavy_ball_converges_where_polyaks_tuning_cycles():
    # The counterexample of Lessard, Recht and Packard (2016).
    text = "Piecewise((25*x^2/2, x < 1), (x^2/2 + 24*x - 12, x < 2), (25*x^2/2 - 24*x + 36, True))"
    f = symbolic(text, facts=Facts(True, False, 25.0, True, 1.0), nonsmooth=False)
    assert abs(path("heavy-ball", f, [3.3], 300)[-1, 0]) < 1e-12
    assert np.abs(path("heavy-ball", f, [3.3], 300, step=1 / 9, beta=4 / 9)[-3:]).max() > 1


@pytest.mark.parametrize("radius", [None, 2])
def test_subgradient_best_value_falls_as_one_over_root_k(radius):
    A = np.random.default_rng(0).standard_normal((30, 4))
    f = Plain(4, lambda x: np.abs(A @ x).sum(), lambda x: np.sign(A @ x) @ A, nonsmooth=True)
    best = np.minimum.accumulate(gaps(f, path("subgradient", f, np.ones(4), 3000, radius=radius), np.zeros(4)))
    G, R = np.sqrt(30) * np.linalg.norm(A, 2), 2
    assert (best[1:] <= G * R / np.sqrt(np.arange(1, 3001))).all()


def test_subgradient_reaches_a_far_minimum_in_any_units():
    f = scaled(symbolic("Abs(x - 1000) + Abs(y + 1)", lower=[-np.inf, 0]), 1e-12)
    assert np.abs(path("subgradient", f, [0, 5], 2000) - [1000, 0]).max(axis=1).min() < 1


class Regression:
    """Least squares on synthetic rows, which counts the rows that it reads."""

    def __init__(self, count, factor=1.0):
        random = np.random.default_rng(0)
        self.A = random.standard_normal((count, 3)) * [1, 2, 0.5]
        self.b = self.A @ [10, -2, 3] + random.standard_normal(count)
        self.count, self.factor, self.read = count, factor, 0

    def gradient(self, x, rows):
        self.read += len(rows)
        return self.factor * (self.A[rows] @ x - self.b[rows]) @ self.A[rows] / len(rows)

    def value(self, x):
        self.read += self.count
        return self.factor * np.mean((self.A @ x - self.b) ** 2) / 2

    def objective(self):
        return Plain(3, self.value, lambda x: self.gradient(x, np.arange(self.count)), rows=self)


@pytest.mark.parametrize("update", ["momentum", "adam"])
def test_an_sgd_step_costs_the_batch(update):
    data = Regression(100_000)
    x = path("sgd", data.objective(), np.zeros(3), 1000, batch=16, update=update)[-1]
    assert data.read == 1000 * 16 and x == pytest.approx([10, -2, 3], abs=0.3)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("update", ["momentum", "adam"])
def test_sgd_converges_for_a_few_batches_a_step(update, factor):
    data = Regression(640, factor)
    x = path("sgd", data.objective(), np.zeros(3), 3000, update=update)[-1]
    assert x == pytest.approx(np.linalg.lstsq(data.A, data.b)[0], rel=1e-7)
    assert data.read <= 5 * 32 * 3000


def test_sgd_keeps_inside_the_bounds():
    points = path("sgd", replace(Regression(640).objective(), upper=4), np.zeros(3), 500)
    assert points.max() == points[-1, 0] == 4

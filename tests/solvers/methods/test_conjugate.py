"""The theorems of the methods that build conjugate directions: CG, DRSOM, BFGS and DFP."""

import numpy as np
import pytest

from fodsl.solvers.methods.bfgs import bfgs_update, dfp_update
from tests.solvers.methods.problems import path, rotated
from tests.solvers.objectives import quadratic, rosenbrock, symbolic


@pytest.mark.parametrize("formula", ["pr", "fr", "hs"])
def test_cg_solves_rosenbrock(formula):
    assert path("cg", rosenbrock(), [-1.2, 1], 150, formula=formula)[-1] == pytest.approx([1, 1], abs=1e-10)


@pytest.mark.parametrize("distinct", [1, 2, 5])
def test_linear_cg_takes_a_step_for_each_distinct_eigenvalue(distinct):
    A, b = rotated(np.resize([1, 3, 7, 12, 20][:distinct], 30)), np.arange(30)
    points = path("linear-cg", quadratic(A, b), np.zeros(30), distinct)
    assert points[distinct] == pytest.approx(np.linalg.solve(A, b), rel=1e-9)


def test_the_diagonal_preconditioner_undoes_the_units():
    units = np.geomspace(1, 1e4, 20)
    A = (np.eye(20) + 0.5) * np.outer(units, units)  # two distinct eigenvalues, once scaled
    x = path("linear-cg", quadratic(A, A @ (1 / units)), np.zeros(20), 2, preconditioner="diagonal")[-1]
    assert x * units == pytest.approx(np.ones(20))


def test_linear_cg_goes_downhill_on_an_indefinite_quadratic():
    f = quadratic([1, -1])
    assert f.value(path("linear-cg", f, [1, 0.5], 3)[-1]) < -1e20


def test_drsom_has_the_iterates_of_cg_on_a_convex_quadratic():
    f = quadratic(rotated(np.linspace(1, 50, 12)), 100 * np.arange(12))
    assert path("drsom", f, np.ones(12), 10) == pytest.approx(path("linear-cg", f, np.ones(12), 10), rel=1e-8)


def test_drsom_descends_where_its_model_is_not_convex():
    f = symbolic("(x^2 - 1)^2 + (y^2 - 4)^2 + (z - x)^2")
    points = path("drsom", f, [0.01, 0.02, 0], 60)
    assert np.diff([f.value(x) for x in points]).max() < 1e-20 and points[-1] == pytest.approx([1, 2, 1])


@pytest.mark.parametrize("update", [bfgs_update, dfp_update])
def test_updates_meet_the_secant_equation_and_stay_positive_definite(update):
    s = np.random.default_rng(0).standard_normal(5)
    y = rotated([1, 2, 3, 40, 500], seed=1) @ s
    H = update(rotated([1, 2, 3, 4, 5]), s, y)
    assert H @ y == pytest.approx(s) and pytest.approx(H.T) == H and np.linalg.eigvalsh(H)[0] > 0


def test_dfp_is_the_dual_of_bfgs():
    H, s, y = rotated([1, 2, 3]), np.array([1.0, 2, 3]), np.array([2.0, 1, 1])
    assert np.linalg.inv(dfp_update(H, s, y)) == pytest.approx(bfgs_update(np.linalg.inv(H), y, s))


@pytest.mark.parametrize("name", ["bfgs", "dfp"])
def test_quasi_newton_is_superlinear(name):
    f = symbolic("exp(x) - x + 10*(exp(y - x) - y + x) + (z + y)^2 + z^4")
    errors = np.linalg.norm(path(name, f, [1, -1, 2], 60), axis=1)
    errors = errors[: np.argmax(errors < 1e-13) + 1]
    over_three_steps = errors[3:] / errors[:-3]
    assert over_three_steps[-1] < 1e-4 and over_three_steps[-1] < over_three_steps[:3].min() / 100

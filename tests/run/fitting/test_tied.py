"""Standard errors under constraints, against those of the same curve written out. All data here is synthetic."""

import numpy as np
import pytest
from scipy.linalg import null_space

import fodsl
from tests.run.fitting.test_uncertainty import at

T, Y = np.arange(8), np.array([5.1, 3.6, 2.8, 1.9, 1.5, 1, 0.8, 0.55])
DATA = f"param t = arange(8), y = {Y.tolist()}\n"


def solved(text):
    result = fodsl.parse(DATA + text).solve(backend="numpy")
    assert result.success, result.message
    return result


def textbook(J, residuals):
    return np.linalg.inv(J.T @ J) * (residuals @ residuals) / (len(J) - J.shape[1])


@pytest.mark.parametrize(
    ("a", "k", "u", "row"), [(1, 1, 1, 1), (1e-9, 1, 1, 1), (1e6, 1e-7, 1, 1e-6), (1, 1e5, 1e-4, 1e5)]
)
def test_a_curve_given_as_a_constraint_has_the_same_errors_in_any_units(a, k, u, row):
    result = solved(
        f"var a = 4/{a}, k = 0.2/{k}, u = y/{u}\nlet half = log(2)/({k}*k)\nfit y ~ {u}*u\n"
        f"subject to {row}*({u}*u - {a}*a*exp(-{k}*k*t)) == 0"
    )
    height, rate, fit = a * result.values["a"], k * result.values["k"], result.fit
    J = np.exp(-rate * T)[:, None] * np.c_[np.ones(8), -height * T]
    C = textbook(J, Y - height * np.exp(-rate * T))
    assert (fit.dof, fit.undetermined) == (6, [])
    assert [a * fit.stderr["a"], k * fit.stderr["k"]] == pytest.approx(np.sqrt(np.diag(C)), rel=1e-6)
    assert u * np.array(fit.stderr["u"]) == pytest.approx(np.sqrt(np.diag(J @ C @ J.T)), rel=1e-6)
    assert fit.correlation[0][1] == pytest.approx(C[0, 1] / np.sqrt(C[0, 0] * C[1, 1]), rel=1e-6)
    assert fit.derived["half"]["stderr"] == pytest.approx(np.log(2) / rate**2 * np.sqrt(C[1, 1]), rel=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e6])
def test_the_variables_of_an_epigraph_form_have_no_units_either(unit):
    result = solved(f"var a = 3, b = -0.3\nfit y ~ a + b*t\nsubject to {unit}*abs(a) + {unit}*abs(b) <= {unit}*4")
    a, b = result.values.values()
    error = np.sqrt(textbook(1.0 + T[:, None], Y - a - b * T)[0, 0])  # with a = 4 + b
    assert list(result.fit.stderr.values()) == pytest.approx([error, error], rel=1e-6)


def test_what_constraints_fix_or_leave_open():
    fit = solved(
        "var a, b, c, p, q, u = y\nlet both = 1e9*b + c\nfit y ~ u\n"
        "subject to u == a + (1e9*b + c)*t, 3*a + u[0] == 20, p + 1e-9*q == c"
    ).fit
    slope = T @ (Y - 5) / (T @ T)
    assert (fit.dof, fit.undetermined) == (7, ["b", "c", "p", "q"])
    assert fit.derived["both"]["stderr"] == pytest.approx(np.sqrt(textbook(1.0 * T[:, None], Y - 5 - slope * T)[0, 0]))
    assert fit.stderr["a"] is None


@pytest.mark.parametrize("seed", range(40))
def test_any_units_of_rows_and_columns(seed):
    random = np.random.default_rng(seed)
    J = np.c_[random.normal(size=(20, 5)), np.zeros((20, 4))]
    A = random.normal(size=(6, 9)) * (random.random((6, 9)) < 0.4) + np.eye(9)[3:]
    A = np.vstack([A, A[0] - A[4] / 3])  # a dependent row
    b, Z = random.normal(size=20), null_space(A)
    if np.linalg.cond(J @ Z) > 1e6:
        return
    z = np.linalg.lstsq(J @ Z, b)[0]
    wanted = np.sqrt(np.diag(Z @ textbook(J @ Z, b - J @ Z @ z) @ Z.T))
    columns, rows = 10 ** random.uniform(-15, 15, 9), 10 ** random.uniform(-15, 15, (7, 1))
    found = at(J * columns, b, Z @ z / columns, constraints=rows * A * columns)
    assert found.dof == 17 and not found.undetermined.any()
    assert np.nan_to_num(found.stderr) * columns == pytest.approx(wanted, rel=1e-7, abs=1e-12)

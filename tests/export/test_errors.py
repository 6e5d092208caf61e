"""The standard errors of an exported fit, against formulas and against fodsl's own."""

import numpy as np
import pytest

import fodsl
from fodsl.base.resources import resource
from tests.export.exported import in_c, needs_compiler

pytestmark = needs_compiler
OK, NOT_OPTIMAL, UNDECIDED = 0, 9, 10
T = np.linspace(0, 4, 70)
NOISE = 0.05 * np.random.default_rng(1).standard_normal(70)


def errors_at_minimum(model, data, folder, **options):
    problem = model.compile(data=data, backend="numpy")
    result = problem.solve()
    status, errors = in_c(model, problem, result.x, folder, solver="lm", **options)["errors"]
    own = np.concatenate([np.ravel(np.nan if each is None else each) for each in result.fit.stderr.values()])
    return status, errors, own


@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-9), pytest.param("float", 1e-4, marks=pytest.mark.slow)])
def test_a_line_has_the_errors_of_the_textbook(real, tolerance, tmp_path):
    y = 1 + 2 * T + NOISE
    model = fodsl.parse("data t, y\nvar slope, level\nfit y ~ level + slope*t")
    status, errors, _ = errors_at_minimum(model, {"t": T, "y": y}, tmp_path, real=real)
    assert status == OK
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.polyfit(T, y, 1, cov=True)[1])), rtol=tolerance)


@pytest.mark.parametrize("name", ["peaks", "robust"])
@pytest.mark.slow
def test_weighted_and_robust_fits_have_fodsls_errors(name, tmp_path):
    status, errors, own = errors_at_minimum(fodsl.load(resource("models", f"{name}.fo")), None, tmp_path, flags=[])
    assert status == OK
    np.testing.assert_allclose(errors, own, rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "missing", "expected"),
    [
        ("var a = 1, b = 1, c\nfit y ~ a*b*t + c", [0, 1], UNDECIDED),
        ("var a = 1, b = 1, c\nfit y ~ a*b*t + c with loss = huber(0.05)", [0, 1], UNDECIDED),
        ("var a, c, far = 30\nfit y ~ a*t + c + exp(-(t - far)^2/2)", [2], UNDECIDED),
        ("var a = 1 in [0, 1.5], c\nfit y ~ a*t + c\nminimize 3*c^2", [0], OK),
    ],
)
@pytest.mark.slow
def test_what_the_data_do_not_determine_has_no_error(text, missing, expected, tmp_path):
    data = {"t": T, "y": 1 + 2 * T + NOISE}
    status, errors, own = errors_at_minimum(fodsl.parse(f"data t, y\n{text}"), data, tmp_path, flags=[])
    assert (status, np.flatnonzero(np.isnan(errors)).tolist()) == (expected, missing)
    np.testing.assert_allclose(errors[~np.isnan(own)], own[~np.isnan(own)], rtol=1e-7)


@pytest.mark.parametrize(("shift", "expected"), [(1e-4, OK), (0.1, NOT_OPTIMAL)])
def test_there_are_errors_only_near_the_minimum(shift, expected, tmp_path):
    model = fodsl.parse("data t, y\nvar a\nfit y ~ a*t")
    y = 2 * T + NOISE
    problem = model.compile(data={"t": T, "y": y}, backend="numpy")
    status, errors = in_c(model, problem, [T @ y / (T @ T) + shift], tmp_path, solver="lm", flags=[])["errors"]
    assert status == expected and np.isnan(errors[0]) == (expected != OK)

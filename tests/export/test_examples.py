"""The example.c of an export succeeds as it is, on the model's data or on synthetic ones."""

from pathlib import Path

import pytest

import fodsl
from tests.export.exported import STRICT, needs_compiler, run

pytestmark = needs_compiler
MODELS = sorted((Path(__file__).parents[2] / "models").glob("*.fo"))


def output_of_example(model, solver, folder, real="double"):
    model.generate("c", folder, name="m", solver=solver, real=real)
    run(["cc", *STRICT, "example.c", "m.c", "-o", "example", "-lm"], folder)
    return run(["./example"], folder)


@pytest.mark.parametrize(
    ("text", "solver", "real"),
    [
        ("data t[m], y[m]\nvar a = 1, k = 0.1 in [0, inf], c\nfit y ~ a*exp(-k*t) + c", "lm", "double"),
        ("data t, y, g\nvar a[3] = 1, k = 1\nfit y ~ a[g]*t/(k + t)", "lm", "float"),
        pytest.param(
            "data A[m, n], b[m]\nvar x[n]\nminimize sumsq(x - 1)\nsubject to A @ x <= b, sumsq(x) <= 1",
            "interior",
            "double",
            marks=pytest.mark.slow,
        ),
        (
            "data F[n, k], mu[n]\nparam r\nvar w[n] in [0, 1]\nminimize sumsq(w @ F) - mu @ w\nsubject to sum(w) == r",
            "fista",
            "double",
        ),
    ],
)
def test_synthetic_inputs_have_a_solution(text, solver, real, tmp_path):
    assert output_of_example(fodsl.parse(text), solver, tmp_path, real).endswith("status: ok\n")


@pytest.mark.slow
@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_each_shipped_model_is_evaluated_and_solved(path, tmp_path):
    """By the first of the solvers that takes it."""
    model = fodsl.load(path)
    assert output_of_example(model, None, tmp_path).endswith("status: ok\n")
    if path.stem == "denoising":  # its kinks couple the variables, which no exported solver takes
        return
    for solver in ("lm", "lbfgs", "fista", "interior"):
        try:
            output = output_of_example(model, solver, tmp_path)
        except fodsl.ModelError:
            continue
        assert output.endswith("status: ok\n")
        return
    pytest.fail("no solver takes it")

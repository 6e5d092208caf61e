"""The back ends and all derivatives against the reference interpreter, on seeded random models.

FODSL_SEEDS=1000:2000 runs those seeds on all back ends instead.
"""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fodsl
from tests.reference.generator import Generated, generate
from tests.reference.interpreter import evaluate

CASES = [("numpy", seed) for seed in range(150)] + [("c", seed) for seed in range(15)]
CASES += [("casadi", seed) for seed in range(20)]
if "FODSL_SEEDS" in os.environ:
    CASES = [
        (backend, seed)
        for seed in range(*map(int, os.environ["FODSL_SEEDS"].split(":")))
        for backend in ("numpy", "c", "casadi")
    ]


def comparisons(model, backend):
    """Triples of a name, what fodsl computes, and what the reference does."""
    problem = fodsl.parse(model.text).compile(data=model.data, backend=backend)
    x, expected = model.point, model.expected
    v = np.cos(np.arange(len(x)))
    yield "start", problem.x0, expected.start
    yield "lower", problem.lower, expected.lower
    yield "upper", problem.upper, expected.upper
    yield "value", problem.value(x), expected.value
    yield "gradient", problem.gradient(x), expected.gradient
    yield from zip(
        ("joint value", "joint gradient"), problem.value_and_gradient(x), (expected.value, expected.gradient)
    )
    yield "hvp", problem.hvp(x, v), expected.hessian @ v
    yield "hessian", problem.hessian(x), expected.hessian
    yield "sparse hessian", problem.hessian(x, sparse=True).toarray(), expected.hessian
    if model.kind == "fit":
        yield "residuals", problem.residuals(x), expected.residuals
        yield "jacobian", problem.jacobian(x), expected.jacobian
        yield "sparse jacobian", problem.jacobian(x, sparse=True).toarray(), expected.jacobian


def assert_matches_reference(model, backend):
    for name, found, expected in comparisons(model, backend):
        scale = np.max(np.abs(expected), where=np.isfinite(expected), initial=1)
        assert np.shape(found) == np.shape(expected), f"{name} of\n{model.text}"
        assert_allclose(
            found, expected, rtol=0, atol=1e-10 * scale, equal_nan=False, err_msg=f"{name} of\n{model.text}"
        )


@pytest.mark.parametrize(("backend", "seed"), CASES)
def test_generated_model(backend, seed):
    assert_matches_reference(generate(seed), backend)


def test_a_slightly_different_model_does_not_match():
    data, point = {"t": np.array([0.5, 2.0])}, np.array([0.7])
    expected = evaluate("data t\nvar a\nfit t ~ sin(a*t)", data, point)
    model = Generated("data t\nvar a\nfit t ~ sin(1.00000001*a*t)", data, point, expected, "fit")
    with pytest.raises(AssertionError, match="value of"):
        assert_matches_reference(model, "numpy")

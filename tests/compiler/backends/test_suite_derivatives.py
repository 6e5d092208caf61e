"""The classical problems against values computed with S2MPJ (Gratton and Toint)."""

import json
from pathlib import Path

import numpy as np
import pytest

import fodsl

SUITE = Path(__file__).parents[2] / "suite"
EXPECTED = json.loads((SUITE / "expected.json").read_text())


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-12 * np.abs(wanted).max())


@pytest.mark.parametrize("backend", ["numpy", "c", "casadi"])
@pytest.mark.parametrize("name", EXPECTED)
def test_start_value_gradient_and_hessian(name, backend):
    expected, problem = EXPECTED[name], fodsl.load(SUITE / f"{name}.fo").compile(backend=backend)
    probe, ones = np.array(expected["probe"]), np.ones(expected["n"])
    assert_close(problem.x0, expected["x0"])
    assert_close(problem.value_and_gradient(problem.x0)[0], expected["f0"])
    value, gradient = problem.value_and_gradient(probe)
    assert_close(value, expected["f_probe"])
    assert_close(gradient, expected["gradient_probe"])
    for hessian in (problem.hessian(probe), problem.hessian(probe, sparse=True)):
        assert_close(hessian @ ones, expected["hessian_times_ones_probe"])

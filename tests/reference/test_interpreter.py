"""The reference itself is held against independent values, and the generator against the language's built-ins."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tests.reference import interpreter, jets
from tests.reference.generator import generate
from tests.reference.interpreter import evaluate

SUITE = Path(__file__).parent.parent / "suite"
SMALL = {name: each for name, each in json.loads((SUITE / "expected.json").read_text()).items() if each["n"] <= 30}
PEERS = {"ln": np.log, "sigmoid": special.expit, "lgamma": special.gammaln, "huber": lambda u, c: special.huber(c, u)}


@pytest.mark.parametrize("name", SMALL)
def test_classical_problems(name, monkeypatch):
    monkeypatch.setattr(jets, "MARGIN", 0)
    monkeypatch.setattr(jets, "HUGE", math.inf)
    known = SMALL[name]
    found = evaluate((SUITE / f"{name}.fo").read_text(), {}, known["probe"])
    assert_allclose(found.value, known["f_probe"], rtol=1e-9)
    assert_allclose(found.gradient, known["gradient_probe"], rtol=1e-9, atol=1e-12)
    assert_allclose(found.hessian.sum(axis=1), known["hessian_times_ones_probe"], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", sorted(set(jets.FUNCTIONS) - {"where"}))
def test_functions_against_numpy_and_differences(name):
    peer = PEERS.get(name) or getattr(np, name, None) or getattr(special, name)
    binary = name.endswith(("tan2", "hypot", "huber", "imum"))
    text = f"var u, v\nminimize {name}({'u, v' if binary else 'u*v'})"
    point, h = np.array([1.7 if name == "acosh" else 0.6, 0.9]), 1e-6
    found = evaluate(text, {}, point)
    assert_allclose(found.value, peer(*point) if binary else peer(point.prod()), rtol=1e-13)
    for k, step in enumerate(h * np.eye(2)):
        ahead, behind = evaluate(text, {}, point + step), evaluate(text, {}, point - step)
        assert_allclose(found.gradient[k], (ahead.value - behind.value) / (2 * h), atol=1e-8)
        assert_allclose(found.hessian[k], (ahead.gradient - behind.gradient) / (2 * h), atol=1e-8)


def test_a_point_near_a_kink_is_undefined_unless_its_branch_is_not_taken():
    assert math.isnan(evaluate("var u\nminimize abs(u)", {}, [1e-3]).value)
    assert evaluate("var u\nminimize abs(u) if u > 1 else 2*u", {}, [1e-3]).value == 2e-3


def test_generated_models_use_every_built_in():
    used = set(re.findall(r"\w+", " ".join(generate(seed).text for seed in range(150))))
    assert {*jets.FUNCTIONS, *jets.LOSSES, *interpreter.REDUCTIONS, *interpreter.ARRAY_FUNCTIONS} - used == set()

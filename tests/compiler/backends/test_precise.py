from decimal import Decimal

import mpmath
import numpy as np
import pytest

import fodsl
from fodsl.base.arrays import as_decimals
from fodsl.compiler.backends.precise.arithmetic import ON_DECIMALS
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS, ON_ARRAYS
from fodsl.solvers.checks.precise.newton import many_digits
from tests.reference.generator import generate


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - CONDITIONS - {"where"}))
@np.errstate(all="ignore")
def test_each_function_agrees_with_doubles(name):
    arguments = [np.roll([-2.3, -0.4, 0.0, 0.3, 1.7, 3.2], 2 * k) for k in range(FUNCTIONS[name].arity)]
    with many_digits():
        found = getattr(ON_DECIMALS, name)(*map(as_decimals, arguments)).astype(float)
    np.testing.assert_allclose(found, getattr(ON_ARRAYS, name)(*arguments), rtol=1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_generated_models_agree_with_doubles(seed):
    made = generate(seed, depth=2)
    objective, x = fodsl.parse(made.text).compile(made.data, backend="numpy")._objective, made.point
    with many_digits():
        found = objective.precise.expansion(as_decimals(x), np.zeros(0, object), blurred=bool(seed % 2))
    value, gradient = objective.value_and_gradient(x)
    assert float(found.value) == pytest.approx(value, rel=1e-9, abs=1e-12)
    np.testing.assert_allclose(found.gradient.astype(float), gradient, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(found.W.astype(float), objective.hessian(x), rtol=1e-7, atol=1e-9)


def test_literals_are_exact_and_digits_are_kept():
    objective = fodsl.parse("var u minimize sin(0.1*u) + log(1 + u) - erf(u)/3").compile(backend="numpy")._objective
    with many_digits(), mpmath.workdps(120):
        exact = mpmath.sin(mpmath.mpf(3) / 10) + mpmath.log(4) - mpmath.erf(3) / 3
        assert abs(objective.precise.value(as_decimals([3.0])) - Decimal(str(exact))) < Decimal("1e-100")

"""Kinds of point at which random models once led to a false verdict."""

import pytest

import fodsl


def compiled(text):
    return fodsl.parse(text).compile(backend="numpy")


POINTS = [
    ("var x = 0 in [0, 1] minimize 1 + x/10 - sqrt(abs(x - x^2))", "not_stationary", False),
    ("var x = -2 minimize x + x^4 + sqrt(abs(x + 2))", "strict_local_minimum", True),
    ("var x = 0 var y = 0 minimize sqrt(abs(x + 0.7*y)) + x", "not_stationary", False),
    ("var x = 1 var y = 1 minimize sqrt(abs(1.3*x + 0.7*y - 2)) + x/1000", "not_stationary", False),
    ("var x = 1 var y = 2 minimize sqrt(abs(x - 1)) + (y - 1)^2", "not_stationary", False),
    ("var x = 1 var y = 0 minimize 2*hypot(x - 1, x + y - 1) - max(x + 2*y - 1, 0)^2", "degenerate", True),
    ("var x = 0 var y = 0 minimize 5*abs(x - y^2) - x", "saddle", False),
    ("var x = 3 var z = 1 minimize (z - 1)^4 + 0*x", "local_minimum", True),
    ("var x = 4e-9 minimize 1 + (x - sin(x))", "saddle", False),
    ("var x = 4e-9 var y = 1 minimize x - sin(x) + (y - 1 - x^2)^2", "saddle", False),
    ("var x = 1.275682305359017e-08 var y = 1 minimize x - tanh(x) + (y - 1)^2", "saddle", False),
    ("var x = 1e-17 minimize exp(x) - x", "strict_local_minimum", True),
    ("var x = 1e-9 var y = 1 minimize 1 + x^3 + (y - 1)^2", "saddle", False),
]


@pytest.mark.parametrize(("text", "verdict", "success"), POINTS)
def test_the_verdict(text, verdict, success):
    check = compiled(text).check()
    assert (check.verdict, check.success) == (verdict, success), check.reason


def test_slopes_that_underflow_raise_nothing():
    text = "var x = 0 var y = 0 var z = 0.3 minimize abs(y) - (1 if y > 0 else 0) - 0.2*(z - 0.3)^4*y*x"
    assert compiled(text).check().verdict == "saddle"


def test_a_solve_may_end_in_a_cusp():
    result = compiled("var x = -1 var y = 0 minimize x + x^2 + 2*sqrt(abs(1.3*x + 0.5)) + (y - 1)^2").solve()
    assert result.success, result.message
    assert result.x == pytest.approx([-5 / 13, 1], abs=1e-6)


@pytest.mark.parametrize("method", ["golden", "nelder-mead"])
def test_a_search_by_values_may_end_beside_the_kink_of_a_prox_term(method):
    result = compiled("var x = 3 in [-5, 5] minimize abs(x - 1.3) + x^2/10").solve(method)
    assert result.success, result.message
    assert result.x == pytest.approx([1.3])


def test_a_solve_goes_on_past_an_inflection_at_which_the_gradient_cancels():
    result = compiled("var x = 0 var y = 1 in [-4, 4] minimize y - sin(y) + (x - 0.3 - y^2)^2").solve()
    assert result.success, result.message
    assert result.x == pytest.approx([16.3, -4])

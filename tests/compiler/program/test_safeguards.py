"""Formulas whose plain evaluation overflows or meets 0·inf, against the same functions in a form that does not."""

import numpy as np
import pytest

import fodsl

HEADER = "param w = [1, 2, 0], c = 2, p = 2 var x[3]\n"
# Each formula, and one with the same value that stays in range.
SAME = [
    ("log(c + exp(x[0]))", "log(c) + softplus(x[0] - log(c))"),
    ("log(w @ exp(x))", "logsumexp([x[0], x[1] + log(2)])"),
    ("log10(sum(c*exp(x[i]) for i in range(3) if i != 1))", "(log(c) + logsumexp(x[::2]))/log(10)"),
    ("log(exp(-x[0]^2/100)/x[1]^2)", "-x[0]^2/100 - log(x[1]^2)"),
    ("log(c*exp(x[0]) - exp(x[1]))", "x[0] + log(c - exp(x[1] - x[0]))"),
    ("log(c*exp(x[0])*exp(x[1])/(c*exp(x[2])))", "x[0] + x[1] - x[2]"),
    ("(exp(x[0]) - 1)/(exp(x[0]) + 1)", "tanh(x[0]/2)"),
    ("(exp(x[0]) - exp(-x[0]))/(exp(x[0]) + exp(-x[0]))", "tanh(x[0])"),
    ("sum(w*exp(x))/sum(exp(x))", "w @ exp(x - logsumexp(x))"),
]


def fitted(formulas, backend):
    return fodsl.parse(HEADER + "".join(f"fit 0 ~ {each}\n" for each in formulas)).compile(backend=backend)


@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_weighted_exponentials_do_not_overflow(backend):
    written, stable = (fitted(formulas, backend) for formulas in zip(*SAME))
    for offset in (-1000, 0, 299.5, 1000):
        x = np.array([1, 0.5, -1]) + offset
        np.testing.assert_allclose(written.residuals(x), stable.residuals(x), rtol=1e-11, equal_nan=False)
        np.testing.assert_allclose(written.jacobian(x), stable.jacobian(x), rtol=1e-9, atol=1e-11, equal_nan=False)


def test_the_hessian_of_a_weighted_log_sum_exp():
    problem = fodsl.parse(HEADER + "minimize log(w @ exp(x))").compile(backend="numpy")
    shares = np.array([1, 2, 0]) / 3
    np.testing.assert_allclose(problem.hessian([900.0] * 3), np.diag(shares) - np.outer(shares, shares), atol=1e-14)


def test_a_relative_entropy_has_no_term_where_the_weight_is_zero():
    problem = fodsl.parse(HEADER + "minimize sum(2*w*log(w/x))").compile(backend="numpy")
    value, gradient = problem.value_and_gradient([1.0, 1.0, 1.0])
    assert (value, *gradient) == pytest.approx((4 * np.log(2), -2, -4, 0))


def test_a_p_norm_with_p_2_has_no_kink():
    problem = fodsl.parse(HEADER + "minimize sum(abs(x)^p)").compile(backend="numpy")
    np.testing.assert_array_equal(problem.hessian(np.zeros(3)), 2 * np.eye(3))
    assert problem.update(params={"p": 3}).value([-2.0, 0, 1]) == 9

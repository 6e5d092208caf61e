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


# Each formula, and its Hessian at 0 from its Taylor series.
FIRST, ALL = np.diag([1.0, 0, 0]), np.eye(3)
SMOOTH_THROUGH_A_KINK = {
    "(2*abs(x[0]))^2": 8 * FIRST,
    "sumsq(abs(x)/c)": ALL / 2,
    "sum((c*abs(x))^p)": 8 * ALL,
    "abs(x[0])*(c*abs(x[0]))": 4 * FIRST,
    "(abs(x[0])*abs(x[1] + 3))^2": 18 * FIRST,
    "(c*norm(x)/4)^2": ALL / 2,
    "norm(x)*c*norm(x)": 4 * ALL,
    "huber(norm(x), c)": ALL,
    "sum(huber(abs(x), c))": ALL,
    "sum(cosh(abs(x))) - cos(c*abs(x[0]))": ALL + 4 * FIRST,
    "cos(norm(w*x))": -np.diag([1, 4, 0]),
    "log(cosh(hypot(x[0], x[1])))": np.diag([1, 1, 0]),
    "hypot(c, norm(x))": ALL / 2,
    "cosh(sqrt(c*x[0]^2 + x[1]^2))": np.diag([2, 1, 0]),
    "sum(min(abs(x), c)^2)": 2 * ALL,
    "sum(abs(x)*tanh(abs(x)))": 2 * ALL,
    "(1 + sqrt(3)*norm(x)/c)*exp(-sqrt(3)*norm(x)/c)": -0.75 * ALL,  # Matérn's kernel
    "sum(c^2*(a - log(1 + a)))": ALL,  # the "fair" loss, with a = abs(x)/c
    "sum(bent) + sum(bent^2)": 3 * ALL,  # with bent = sqrt(1 + sin(a*c)^2)
    "sum(exp(abs(x))) + (norm(x) - c)^2": 0 * ALL,  # true kinks keep their convention
}


@pytest.mark.parametrize("formula", SMOOTH_THROUGH_A_KINK)
def test_a_formula_that_is_smooth_through_a_kink_has_its_derivatives_there(formula):
    lets = "let a = abs(x)/c, bent = sqrt(1 + sin(a*c)^2)\n"
    problem = fodsl.parse(f"{HEADER}{lets}minimize {formula}").compile(backend="numpy")
    np.testing.assert_array_equal(problem.gradient(np.zeros(3)), 0)
    np.testing.assert_allclose(problem.hessian(np.zeros(3)), SMOOTH_THROUGH_A_KINK[formula], atol=1e-14)


def test_a_row_on_a_smooth_kink_in_c():
    text = "param P = [[0, 0], [3, 4]] var x[2] minimize sum(huber(norm(x - P, axis=1), 1))"
    hessian = fodsl.parse(text).compile(backend="c").hessian([0.0, 0.0])
    np.testing.assert_allclose(hessian, np.eye(2) + (np.eye(2) - np.outer([3, 4], [3, 4]) / 25) / 5)


@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_a_softmax_of_huge_arguments(backend):
    shares = {
        "exp(x[0])/sum(exp(x))": 1 / 3,
        "exp(x[0])/mean(exp(x))": 1,
        "sumsq(exp(x)/sum(exp(x)))": 1 / 3,
        "2*exp(x[0])/(2*exp(x[0]) + exp(x[1]) + 5*exp(x[2]))": 1 / 4,
        "exp(x[0] - logsumexp(x))": 1 / 3,
        "log(exp(x[0])/sum(exp(x)))": -np.log(3),
    }
    problem = fitted(shares, backend)
    for size in (0, 1e8, 1e16, -1e300):
        np.testing.assert_allclose(problem.residuals(np.full(3, size)), list(shares.values()), rtol=1e-14)
        np.testing.assert_allclose(problem.jacobian(np.full(3, size))[0], np.array([2, -1, -1]) / 9, rtol=1e-14)


@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_an_exponential_less_one_keeps_its_digits(backend):
    multiples = {
        **{"exp(x[0]) - 1": 1, "1 - exp(x[0])": -1, "-1 + exp(x[0])": 1, "-exp(x[0]) + 1": -1},
        **{"c - c*exp(x[0])": -2, "(exp(x[0]) - 1)/(exp(x[0]) + 1)": 0.5, "1 - exp(-c*1e-20) + 0*x[0]": 2},
    }
    residuals = fitted(multiples, backend).residuals([1e-20, 0, 0])
    np.testing.assert_allclose(residuals, 1e-20 * np.array(list(multiples.values())), rtol=1e-14)

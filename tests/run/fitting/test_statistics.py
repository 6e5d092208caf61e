import numpy as np
import pytest
from scipy import optimize, stats

import fodsl

T = np.linspace(0, 5, 25)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(len(T))
Y = 3 * np.exp(-0.8 * T) + 0.5 + NOISE
LINE = stats.linregress(T, Y)


def solve(text, y=Y, **options):
    return fodsl.parse("data t, y\n" + text).compile(data={"t": T, "y": y}, backend="numpy").solve(**options)


def says(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("absolute", [False, True])
def test_a_weighted_fit_agrees_with_curve_fit(absolute):
    result = solve("var a = 1, k = 1, c\nfit y ~ a*exp(-k*t) + c with sigma = 0.1 + t", absolute_sigma=absolute)
    values, covariance = optimize.curve_fit(
        lambda t, a, k, c: a * np.exp(-k * t) + c, T, Y, [1, 1, 0], 0.1 + T, absolute, xtol=1e-14, ftol=1e-14
    )
    fit, errors = result.fit, np.sqrt(np.diag(covariance))
    half = (stats.norm() if absolute else stats.t(22)).ppf(0.975) * errors[1]
    assert fit.covariance == pytest.approx(covariance, rel=1e-5)
    assert fit.correlation == pytest.approx(covariance / np.outer(errors, errors), rel=1e-5)
    assert list(fit.stderr.values()) == pytest.approx(errors, rel=1e-5)
    assert fit.interval95["k"] == pytest.approx([values[1] - half, values[1] + half], rel=1e-5)
    assert (fit.dof, fit.error_kind, result.warnings) == (22, "absolute" if absolute else "scaled", [])


def test_the_information_criteria_follow_the_normal_likelihood():
    fit = solve("var a, b\nfit y ~ a + b*t").fit
    r = LINE.intercept + LINE.slope * T - Y
    deviance = -2 * stats.norm(scale=r.std()).logpdf(r).sum() - 25 * (1 + np.log(2 * np.pi))
    assert (fit.rss, fit.reduced_chi2) == pytest.approx((r @ r, r @ r / 23))
    assert (fit.aic, fit.bic) == pytest.approx((deviance + 4, deviance + 2 * np.log(25)))


def test_several_lines_share_their_variables():
    fit = solve("var a, b\nfit y[:10] ~ a + b*t[:10]\nfit y[10:] ~ a + b*t[10:]").fit
    assert fit.stderr == pytest.approx({"a": LINE.intercept_stderr, "b": LINE.stderr})


def test_array_variables_keep_their_shape():
    fit = solve("var c[3] = 1\nfit y ~ c[0] + c[1]*c[2]*t").fit
    assert fit.stderr["c"] == pytest.approx([LINE.intercept_stderr, np.nan, np.nan], nan_ok=True)
    assert (fit.interval95["c"].shape, fit.undetermined) == ((3, 2), ["c[1]", "c[2]"])


def test_undetermined_variables_are_named_and_the_rest_keep_their_errors():
    result = solve("var a, p = 1, q = 1, unused\nlet slope = p*q, ratio = p/q\nfit y ~ a + p*q*t")
    fit = result.fit
    assert (fit.undetermined, fit.dof) == (["p", "q", "unused"], 23)
    assert fit.stderr == {"a": pytest.approx(LINE.intercept_stderr), "p": None, "q": None, "unused": None}
    assert fit.derived["slope"] == pytest.approx({"value": LINE.slope, "stderr": LINE.stderr})
    assert fit.derived["ratio"].stderr is None
    assert says(result, "don't determine p, q, unused")


@pytest.mark.parametrize(("declared", "options"), [("c in [-1, 0]", {}), ("c", {"fix": {"c": 0}})])
def test_a_variable_on_a_bound_or_fixed_counts_as_a_constant(declared, options):
    fit = solve(f"var a, b, {declared}\nlet twice = 2*c\nfit y ~ a + b*t + c*t^2", **options).fit
    assert (fit.dof, fit.undetermined, fit.interval95["c"], fit.derived["twice"].stderr) == (23, [], None, None)
    assert fit.stderr == {"a": pytest.approx(LINE.intercept_stderr), "b": pytest.approx(LINE.stderr), "c": None}


def test_a_variable_whose_best_value_is_zero_keeps_its_error():
    symmetric = (T - 2.5) ** 2
    fit = solve("var a = 1, b = 1\nfit y ~ a + b*t", y=symmetric).fit
    assert fit.stderr["b"] == pytest.approx(stats.linregress(T, symmetric).stderr)


def test_the_rate_of_a_decay_of_no_height_is_undetermined():
    result = solve("var a = 1, k = 1, c\nfit y ~ a*exp(-k*t) + c", y=np.full(len(T), 0.7))
    assert "k" in result.fit.undetermined


@pytest.mark.parametrize(("centre", "method"), [(20, "lm"), (100, "auto")], ids=["a tiny slope", "no slope"])
def test_a_peak_out_of_sight_is_reported(centre, method):
    text = f"var a = 1, m = {centre}, c\nfit y ~ a*exp(-(t - m)^2) + c"
    result = solve(text, y=1 + NOISE - T**2 / 100, method=method)
    assert not result.success
    assert result.fit.undetermined == ["a", "m"]
    assert says(result, "Choose a start") and says(result, "t runs from 0 to 5")


def test_with_no_degree_of_freedom_only_absolute_errors_exist():
    text = "var a, b\nfit y[:2] ~ a + b*t[:2] with sigma = 0.1"
    result = solve(text)
    assert (result.fit.dof, result.fit.reduced_chi2, result.fit.stderr) == (0, None, {"a": None, "b": None})
    assert says(result, "no degree of freedom")
    assert solve(text, absolute_sigma=True).fit.stderr["a"] == pytest.approx(0.1)


def test_a_loss_far_narrower_than_the_noise_gives_no_errors():
    result = solve("var a, b\nfit y ~ a + b*t with loss = huber(1e-5)")
    assert result.success and result.fit.stderr == {"a": None, "b": None}
    assert says(result, "scale of the loss")


def test_a_fit_that_did_not_converge_has_no_errors():
    result = solve("var a = 1, k = 9\nfit y ~ a*exp(-k*t)", max_iter=1)
    assert result.fit.stderr == {"a": None, "k": None}
    assert says(result, "did not end at a minimum")


@pytest.mark.parametrize("penalty", ["b^2", "abs(b)", "exp(b)"])
def test_a_minimize_term_is_no_part_of_the_statistics(penalty):
    result = solve(f"var a, b\nfit y ~ a + b*t\nminimize {penalty}")
    r = result.values["a"] + result.values["b"] * T - Y
    assert (result.fit.rss, result.fit.dof) == (pytest.approx(r @ r), 23)
    assert says(result, "fit lines alone")


def test_a_model_without_a_fit_line_has_no_statistics():
    result = solve("var a\nminimize sumsq(y - a)")
    assert result.fit is None and "fit" not in result.to_dict()
    with pytest.raises(fodsl.ModelError, match="no fit line"):
        result.predict({"t": T})

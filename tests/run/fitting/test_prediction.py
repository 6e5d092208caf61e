import pickle

import numpy as np
import pytest
from scipy import sparse, stats

import fodsl

T, NEW = np.arange(12.0), np.array([-3.0, 4.5, 20.0])
Y = 1 + 2 * T + np.random.default_rng(0).standard_normal(len(T))


def solve(text, **data):
    return fodsl.parse(text).compile(data=data or {"t": T, "y": Y}, backend="numpy").solve()


def line_bands(t, y, new):
    """The textbook value and half widths for a straight line."""
    line, m = stats.linregress(t, y), len(t)
    s = np.sqrt(np.sum((line.intercept + line.slope * t - y) ** 2) / (m - 2)) * stats.t(m - 2).ppf(0.975)
    leverage = 1 / m + (new - t.mean()) ** 2 / np.sum((t - t.mean()) ** 2)
    return line.intercept + line.slope * new, s * np.sqrt(leverage), s * np.sqrt(1 + leverage)


def assert_line(prediction, t=T, y=Y):
    value, confidence, spread = line_bands(t, y, NEW)
    assert prediction.value == pytest.approx(value)
    assert prediction.confidence95 == pytest.approx(np.column_stack([value - confidence, value + confidence]))
    assert prediction.prediction95 == pytest.approx(np.column_stack([value - spread, value + spread]))


@pytest.mark.parametrize(
    "body",
    [
        "var a, b\nfit y ~ a + b*t",
        "var a, b\nfit y ~ a + b*t with sigma = 7",
        "var a, b\nfit y ~ a*mean(y) + b*(t - mean(t))/len(t)",
        "var a, b\nlet u = t - t[0]\nfit y ~ a + b*u",
        "param u = t/max(t)\nvar a, b\nfit y ~ a + b*u",
        "var c[2]\nfit y ~ sum(c[j]*t^j for j in range(2))",
        "var c[2]\nfit y ~ c @ [ones(len(t)), t]",
        "var c[2]\nfit y ~ t[:, None]^arange(2) @ c",
        "var a, b\nfit y ~ [a + b*t[i] for i in range(len(t))]",
        "var a, p = 1, q = 1\nfit y ~ a + p*q*t",
    ],
)
def test_every_spelling_of_a_line_has_the_textbook_bands(body):
    assert_line(solve("data t, y\n" + body).predict({"t": NEW}))


def test_a_fit_to_some_of_the_rows():
    assert_line(solve("data t, y\nvar a, b\nfit y[3:] ~ a + b*t[3:]").predict({"t": NEW}), T[3:], Y[3:])


def test_a_param_can_be_the_column():
    model = fodsl.parse(f"param t = arange(12), y = {Y.tolist()}\nvar a, b\nfit y ~ a + b*t")
    assert_line(model.compile(backend="numpy").solve().predict({"t": NEW}))


def test_a_result_can_be_pickled_and_still_predict():
    assert_line(pickle.loads(pickle.dumps(solve("data t, y\nvar a, b\nfit y ~ a + b*t"))).predict(NEW))


@pytest.mark.parametrize("heading", ["note,Time (s)", "note,t"])
def test_a_file_needs_only_the_columns_of_the_curve(tmp_path, heading):
    (tmp_path / "new.csv").write_text(heading + "\n" + "".join(f"text,{t}\n" for t in NEW))
    assert_line(solve('data y, "Time (s)" as t\nvar a, b\nfit y ~ a + b*t').predict(tmp_path / "new.csv"))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_matrix_of_features(form):
    result = solve("data A[m, n], y[m]\nvar w[n]\nfit y ~ A @ w", A=np.vander(T, 2), y=Y)
    assert_line(result.predict({"A": form(np.vander(NEW, 2))}))


def test_a_constant_curve():
    prediction = solve("data t, y\nvar c\nfit y ~ c").predict({"t": NEW})
    assert prediction.confidence95[0] == pytest.approx(stats.t.interval(0.95, 11, Y.mean(), stats.sem(Y)))


def test_the_prediction_band_needs_sigma_at_the_new_rows():
    result = solve("data t, y, s\nvar a, b\nfit y ~ a + b*t with sigma = s", t=T, y=Y, s=np.full(12, 3.0))
    assert_line(result.predict({"t": NEW, "s": [3, 3, 3]}))
    without = result.predict({"t": NEW})
    assert np.isfinite(without.confidence95).all() and np.isnan(without.prediction95).all()
    assert "sigma is not known" in without.warnings[0]


def test_repeated_measurements_share_one_curve():
    result = solve("data t[m], Y[r, m]\nvar a, b\nfit Y ~ a + b*t with sigma = 2 + 0*t", t=T, Y=np.array([Y, Y[::-1]]))
    assert_line(result.predict({"t": NEW}), np.tile(T, 2), np.append(Y, Y[::-1]))


def test_each_fit_line_has_its_own_prediction():
    result = solve("data t, y\nvar a, b, c\nfit y ~ a + b*t\nfit -y ~ c - b*t")
    assert result.predict({"t": NEW}, line=1).value == pytest.approx(-line_bands(T, Y, NEW)[0])
    with pytest.raises(fodsl.ModelError, match="no fit line 2"):
        result.predict({"t": NEW}, line=2)


def test_new_indices_are_checked():
    result = solve("data g, y\nvar level[2]\nfit y ~ level[g]", g=T % 2, y=Y)
    assert result.predict({"g": [1, 0]}).value == pytest.approx([Y[1::2].mean(), Y[::2].mean()])
    for bad in (2, -1, 0.5):
        with pytest.raises(fodsl.DataError, match=r"index|whole"):
            result.predict({"g": [0, bad]})


def test_there_is_no_band_where_the_data_say_nothing():
    result = solve("data g, y\nvar level[3]\nfit y ~ level[g]", g=T % 2, y=Y)
    assert np.isnan(result.predict({"g": [0, 2]}).stderr).tolist() == [False, True]


@pytest.mark.parametrize("curve", ["a*cumsum(t)", "a*arange(len(t))", "a*t + a*t[::-1]", "u*t"])
def test_a_curve_that_is_no_function_of_its_row_is_refused(curve):
    with pytest.raises(fodsl.ModelError, match="no value at the rows of another table"):
        solve(f"data t, y\nvar a, u[len(t)]\nfit y ~ {curve}").predict({"t": NEW})


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"time": NEW, "u": NEW}, "needs t"),
        ({"t": NEW, "u": [1, 2]}, "number of rows"),
        ({"t": [1, np.nan], "u": [1, 2]}, "NaN"),
    ],
)
def test_a_bad_table_is_refused(table, words):
    result = solve("data t, u, y\nvar a, b\nfit y ~ a*u + b*t", t=T, u=T**2, y=Y)
    with pytest.raises(fodsl.DataError, match=words):
        result.predict(table)

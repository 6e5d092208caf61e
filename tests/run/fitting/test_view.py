import numpy as np
import pytest

import fodsl
from fodsl.report.plots.fit import fit_figure

T = np.linspace(1, 5, 20)
Y = 1 + 2 * T + np.sin(7 * T)


def figure_of(body, t=T):
    result = fodsl.parse("data t, u, y\n" + body).compile(data={"t": t, "u": T**2, "y": Y}, backend="numpy").solve()
    return result, fit_figure(result._analysis.views())


def test_the_data_the_curve_its_bands_and_the_residuals_are_drawn():
    _, figure = figure_of("var a, b\nlet centred = t - mean(t)\nfit y[2:] ~ a + b*centred[2:] with sigma = 2")
    (top, bottom), line = figure.axes, np.poly1d(np.polyfit(T[2:], Y[2:], 1))
    data, curve = top.lines
    assert data.get_xydata() == pytest.approx(np.column_stack([T, Y])[2:])
    assert curve.get_ydata() == pytest.approx(line(curve.get_xdata()))
    assert bottom.lines[-1].get_ydata() == pytest.approx((Y - line(T))[2:] / 2)
    assert [text.get_text() for text in top.get_legend().texts] == ["data", "fit", "95% confidence", "95% prediction"]
    assert (bottom.get_xlabel(), top.get_ylabel()) == ("t", "y[2:]")


def test_a_curve_of_two_columns_is_drawn_against_its_values():
    result, figure = figure_of("var a, b\nfit y ~ a*t + b*u")
    assert figure.axes[0].lines[0].get_xdata() == pytest.approx(result.x @ [T, T**2])
    assert figure.axes[1].get_xlabel() == "fitted value"


def test_a_constant_is_drawn_along_the_rows():
    _, figure = figure_of("var c\nfit y ~ c")
    assert figure.axes[0].lines[1].get_xydata() == pytest.approx(np.array([[-0.5, Y.mean()], [19.5, Y.mean()]]))


def test_each_line_has_its_panels_and_doses_a_logarithmic_axis():
    _, figure = figure_of("var a, b\nfit y ~ a*log(t)\nfit y ~ b*u", t=np.geomspace(1e-3, 10, 20))
    assert [axes.get_xscale() for axes in figure.axes] == ["log", "log", "linear", "linear"]

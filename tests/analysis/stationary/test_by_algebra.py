"""Expected points and kinds are worked out by hand."""

import math

import pytest

import fodsl

MIN, MAX, SADDLE = "strict_local_minimum", "strict_local_maximum", "saddle"


def found(result):
    return {tuple(point.exact.values()): point.verdict for point in result.points}


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("var x minimize x^3/x", {}),
        ("var x minimize (sqrt(x)^2 + 1)^2", {}),
        ("var x minimize x + 1/x", {("1",): MIN, ("-1",): MAX}),
        ("var x minimize x^2 - 2*log(x)", {("1",): MIN}),
        ("var x minimize x - sqrt(x)", {("1/4",): MIN}),
        ("var x maximize x*exp(-x)", {("1",): MAX}),
        ("var x minimize exp(-x)", {}),
        ("var x in [0, inf] minimize x^3 - 3*x", {("1",): MIN}),
        ("var x minimize x^3 - 3*x subject to x <= -1", {("-1",): MAX}),
        ("var x in [0, 1/3] minimize (3*x - 1)^2", {("1/3",): MIN}),
        ("var x, z in [2, 2] minimize (x - z)^2", {("2", "2"): MIN}),
        ("var x minimize (x^2 - 2)^3", {("0",): MIN, ("sqrt(2)",): SADDLE, ("-sqrt(2)",): SADDLE}),
        ("var x, y minimize (x^2 + y^2 + 1)^2", {("0", "0"): MIN}),
        ("var x, y minimize x^3 - 3*x*y^2", {("0", "0"): SADDLE}),
        ("var x, y minimize (y - x^2)*(y - 2*x^2)", {("0", "0"): SADDLE}),
        ("var x, y minimize (y - x^2)^2 + x^10", {("0", "0"): MIN}),
        ("var x, y minimize (y - x^2)^2 - x^10", {("0", "0"): SADDLE}),
        ("var x, y minimize x^4 - 1.99*x^2*y^2 + y^4", {("0", "0"): MIN}),
        ("var x, y minimize x^4 - 2.0001*x^2*y^2 + y^4", {("0", "0"): SADDLE}),
        ("var x minimize x^3/(x^4 - 3)", {("0",): SADDLE}),
        ("var x minimize x^4/(x^4 - 3)", {("0",): MAX}),
        ("var x, y minimize -x^4 - y^6", {("0", "0"): MAX}),
        ("var x in [0, 1] minimize x^3", {("0",): MIN}),
        ("var x in [0, 1], y in [0, 1] minimize x*y", {("0", "0"): "local_minimum"}),
        ("var x in [1, 2], y in [0, 1] minimize (x^2 + y^2 - 1)^2", {("1", "0"): MIN}),
        ("var x in [2, 3], y in [0, 1] minimize (x^2 + y^2 - 1)^2", {}),
        ("var x minimize 1e200*(x - 1)^2 + 1e-200*(x - 1)^4", {("1",): MIN}),
    ],
)
def test_all_the_points_and_no_others(stationary, model, expected):
    result = stationary(model)
    assert (found(result), result.families, result.complete) == (expected, [], True)


def test_roots_closer_than_doubles_can_tell(stationary):
    result = stationary("var x minimize x^3/3 - (2 + 1e-30)*x^2/2 + (1 + 1e-30)*x")
    assert found(result) == {("1",): MAX, (f"{10**30 + 1}/{10**30}",): MIN}


def test_a_singular_point_with_no_formula(stationary):
    result = stationary("var x, y minimize (x^5 - x + 1)^3 + (y - x)^4")
    (point,) = [each for each in result.points if each.root_of]
    assert (point.root_of["x"], point.verdict) == ("x^5 - x + 1", SADDLE)


def test_the_six_hump_camel(stationary):
    result = stationary("var x, y minimize (4 - 2.1*x^2 + x^4/3)*x^2 + x*y + (4*y^2 - 4)*y^2")
    verdicts = [point.verdict for point in result.points]
    assert [verdicts.count(kind) for kind in (MIN, SADDLE, MAX)] == [6, 7, 2]
    best = result.points[0]
    assert best.objective == pytest.approx(-1.0316284534898774, rel=1e-15)
    residual = fodsl.parse(f"var x = {best.exact['x']} minimize {best.root_of['x']}").compile(backend="numpy")
    assert abs(residual.value(None)) < 1e-14 * abs(residual.gradient(None)[0])


def test_exact_formulas_read_back(stationary):
    for model in ("var x minimize x^4/4 - 3*x^2/2 + x", "var x minimize 2*pi*x^2 + 2/x", "var x minimize x^4/4 + 2*x"):
        for point in stationary(model).points:
            start = fodsl.parse(f"var x = {point.exact['x']} minimize x").compile(backend="numpy").x0[0]
            assert start == pytest.approx(point.values["x"], rel=1e-14)
            assert abs(fodsl.parse(model).compile(backend="numpy").gradient([start])[0]) < 1e-13


def test_data_counts_as_the_decimals_written(stationary):
    result = stationary("data t, y var a, b fit y ~ a*t + b", data={"t": [0, 1, 2], "y": [0.1, 0.3, 0.8]})
    assert found(result) == {("7/20", "1/20"): MIN}


@pytest.mark.parametrize(
    ("model", "points", "equations"),
    [
        ("var x, y minimize (x^2 + y^2 - 1)^2", {("0", "0"): MAX}, [["x^2 + y^2 == 1"]]),
        ("param a var x, y minimize (x^2 + y^2 - a)^2", {("0", "0"): "degenerate"}, [["-a + x^2 + y^2 == 0"]]),
        ("var x, y minimize (x^2 + y^2 + pi)^2", {("0", "0"): MIN}, []),
        ("var x, y minimize x^2*y^2", {}, [["x == 0"], ["y == 0"]]),
        ("var x, y minimize x^2", {}, [["x == 0"]]),
        ("var x, y, z minimize (x^2 + y^2)^2*(1 + z^2)", {}, [["x == 0", "y == 0"]]),
        ("var x, y minimize (y^2 - x^3 + x^2)^2", {("0", "0"): MIN, ("2/3", "0"): SADDLE}, [["-x^3 + x^2 + y^2 == 0"]]),
        ("var x in [0, 1], y in [0, 1] minimize (x + y - 1.99)^2", {}, [["100*x + 100*y == 199"]]),
    ],
)
def test_families_are_real_and_leave_isolated_points_apart(stationary, model, points, equations):
    result = stationary(model)
    assert (found(result), sorted(family.equations for family in result.families)) == (points, equations)
    assert result.complete


def test_the_tip_of_a_cone_is_marked_as_numeric(stationary):
    (tip,) = stationary("var x, y minimize sqrt(x^2 + y^2) + x^2").points
    assert (tip.values, tip.proved) == ({"x": 0, "y": 0}, False)


def test_a_saddle_shows_a_way_down(stationary):
    saddle = stationary("var x, y minimize x^3/3 + x^2/2 + 2*x*y + y^2/2 - y + 9").points[1]
    assert saddle.hessian == [[3, 2], [2, 1]]
    assert saddle.eigenvalues == pytest.approx([2 - math.sqrt(5), 2 + math.sqrt(5)])
    u, v = saddle.descent
    assert 3 * u * u + 4 * u * v + v * v < 0


@pytest.mark.parametrize(
    ("model", "below", "above"),
    [
        ("var x, y minimize x^4 + y^4 - 4*x*y", True, False),
        ("var x, y minimize x^2 + y", False, False),
        ("var x, y minimize (x - y)^2 + x - y", True, False),
        ("var x, y minimize (x - y)^2 + x + y", False, False),
        ("var x, y minimize (x*y - 1)^2 + x^2", True, False),
        ("var x in [0, inf] minimize x^3 - x", True, False),
        ("var x in [0, inf] minimize x + 1/x", True, False),
        ("var x in [-1, 1] minimize 1/x", False, False),
        ("var x minimize sqrt(x)^2", True, False),
        ("var x minimize x/(1 + x^2)", True, True),
        ("var x in [0, 1] minimize log(x)", False, True),
        ("var x maximize x - x^2 + sin(x)", False, True),
    ],
)
def test_boundedness(stationary, model, below, above):
    result = stationary(model)
    assert (result.bounded_below, result.bounded_above) == (below, above)


def test_params_stay_symbols_with_their_conditions(stationary):
    result = stationary("param a, b var x minimize a*x^2 + b*x")
    (point,) = result.points
    assert (point.exact, point.values, point.verdict) == ({"x": "-b/(2*a)"}, {"x": None}, "degenerate")
    assert (result.conditions, result.complete) == (["a != 0"], False)
    assert point.cases == {MIN: ["a > 0"], MAX: ["a < 0"]}


def test_points_that_are_real_for_some_params_only(stationary):
    result = stationary("param a var x minimize x^3/3 - a*x")
    assert {point.exact["x"]: point.conditions for point in result.points} == {
        "sqrt(a)": ["a >= 0"],
        "-sqrt(a)": ["a >= 0"],
    }
    assert found(stationary("param a var x, y minimize x^3 + y^3 - 3*a*x*y")).keys() == {("0", "0"), ("a", "a")}


def test_a_condition_can_settle_the_kind(stationary):
    (point,) = stationary("param V var r in [0, inf] minimize r^2 + 2*V/r").points
    assert (point.exact, point.conditions, point.verdict) == ({"r": "V^(1/3)"}, ["V > 0"], MIN)

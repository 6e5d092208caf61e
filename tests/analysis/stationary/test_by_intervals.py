import math

import numpy as np
import pytest

MIN, MAX, SADDLE = "strict_local_minimum", "strict_local_maximum", "saddle"


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("var x in [0, pi] minimize cos(x)", {("pi",): MIN, ("0",): MAX}),
        ("var x in [1e-300, 3.14159265358979] minimize cos(x)", {}),
        ("var x in [-2, 2] minimize sin(x)^3", {("-pi/2",): MIN, ("0",): SADDLE, ("pi/2",): MAX}),
        ("var x in [-4, 2], y in [0, 1] minimize sin(x) + y^2", {("-pi/2", "0"): MIN, ("pi/2", "0"): SADDLE}),
        ("var x minimize exp(x) - 2*x", {("log(2)",): MIN}),
        ("var x minimize x*log(x)", {("exp(-1)",): MIN}),
    ],
)
def test_points_are_named_and_the_list_is_complete(stationary, model, expected):
    result = stationary(model)
    assert {tuple(point.exact.values()): point.verdict for point in result.points} == expected
    assert result.complete


def test_many_points(stationary):
    result = stationary("var x in [0.1, 10] minimize sin(x^2)")
    roots = np.sqrt(np.pi * (np.arange(32) + 0.5))
    assert sorted(point.values["x"] for point in result.points) == pytest.approx(roots, rel=1e-14)
    assert result.complete


def test_periodic_families(stationary):
    result = stationary("var x, k minimize sin(2*x) + k^2")
    families = {tuple(family.equations): family.example.verdict for family in result.families}
    assert families == {("x == pi*j - pi/4", "k == 0"): MIN, ("x == pi*j + pi/4", "k == 0"): SADDLE}
    assert result.complete and not result.points


def test_an_endless_list_is_incomplete(stationary):
    result = stationary("var x minimize x*sin(x)")
    assert not result.complete and len(result.points) > 10
    assert all(abs(math.tan(x := point.values["x"]) + x) < 1e-9 for point in result.points)


def test_underflow_makes_no_points(stationary):
    result = stationary("var x in [40, 1000] minimize exp(-x^2)*(2 + sin(x))")
    assert not result.points


def test_a_curve_is_a_family_and_proves_nothing(stationary):
    result = stationary("var x, y minimize (sin(x) - y)^2")
    assert [family.equations for family in result.families] == [["y - sin(x) == 0"]]
    assert not result.points and not result.complete


@pytest.mark.parametrize("model", ["abs(x - 1) + sin(x)/2", "max(x^2, (x - 2)^2) - x^2/2", "(x if x >= 1 else 5 - x)"])
def test_a_minimum_on_a_kink_is_never_proved_away(stationary, model):
    result = stationary(f"var x in [-3, 3] minimize {model}")
    assert not result.complete
    assert result.points[0].values == {"x": 1}


def test_convexity_makes_a_strict_minimum_the_only_point(stationary):
    result = stationary("var x, y minimize logsumexp([x + y, x - y, -x])")
    assert [point.x for point in result.points] == [pytest.approx([-math.log(2) / 2, 0])]
    assert result.complete and result.bounded_below

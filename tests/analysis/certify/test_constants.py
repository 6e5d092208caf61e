"""Certificates for models whose constants round: the enclosure holds the exact answer, or there is none."""

from fractions import Fraction

import pytest

import fodsl

TENTHS = "param a = 0.1, t = 0.1*arange(11), w = [0, 0.1, 0.2, 0.3, 0.4]\n"
LOST = "((1e8 + a) - 1e8)"  # 1/10, but 6e-9 less in doubles


def solved(text, **options):
    return fodsl.parse(TENTHS + text).solve(backend="numpy", certify=True, **options).check


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("var x in [3*a, 1] minimize x", "3/10"),
        (f"var x in [{LOST}, 1] minimize x", "1/10"),
        (f"var x in [-1, {LOST}] maximize x", "1/10"),
        (f"var x in [{LOST}, {LOST}], z minimize (z - x)^2", "1/10"),
        ("var x, z in [a, a] minimize (z - x)^2", "1/10"),
        (f"var x, z in [{LOST}, 1] minimize z + (x - z)^2", "1/10"),
        (f"var x minimize x subject to x >= {LOST}, x >= 0", "1/10"),
        (f"var x, z[3] minimize sum(z) + (x - z[2])^2 subject to z[i] >= i*{LOST} for i in range(3)", "2/10"),
        (f"param b = {LOST} var x minimize (x - b)^2", "1/10"),
        ("var x minimize sumsq(x - t[t <= 0.35])", "3/20"),
        ("var x minimize sumsq(x - w[w <= 0.3])", "3/20"),
        ("var x minimize sumsq(x - w[w < 0.3])", "1/10"),
        ("var x minimize sum((x - w[i])^2 for i in range(5) if w[i] > a)", "3/10"),
        ("var x minimize (x - t[30*a])^2", "3/10"),
        ("var x minimize sumsq(x - t[arange(11) <= 3])", "3/20"),
    ],
)
def test_computed_constants_are_enclosed(text, exact):
    found = solved(text)
    assert found.certified, found.certificate
    lo, hi = found.enclosure["x"]
    assert lo <= Fraction(exact) <= hi and hi - lo < 1e-6


def test_a_variable_fixed_at_its_computed_start():
    lo, hi = solved(f"var x, z = {LOST} minimize (x - z)^2", fix=["z"]).enclosure["x"]
    assert lo <= Fraction("1/10") <= hi


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("var x minimize sumsq(x - t[t <= 0.3])", "3/20"),
        ("param kept = t <= 0.3 var x minimize sumsq(x - t[kept])", "3/20"),
        ("param u = t[t <= 0.3] var x minimize sumsq(x - u)", "3/20"),
        ("var x minimize (x - len(t[t <= 0.3]))^2", "4"),
        ("var x minimize sum((x - t[i])^2 for i in range(11) if t[i] <= 0.3)", "3/20"),
        ("var x minimize sumsq(x - [t[i] for i in range(11) if t[i] <= 0.3])", "3/20"),
        ("var x minimize (x - (1 if 3*a <= 0.3 else 2))^2", "1"),
        ("var x minimize (x - 0.3 // a)^2", "3"),
        ("var x minimize (x - t[0.3 // a])^2", "3/10"),
        ("var x minimize sumsq(x - t[:0.3 // a])", "1/10"),
        ("var x minimize sum((x - i)^2 for i in range(0.3 // a))", "1"),
        ("var x minimize sumsq(x - w[w < 0.30000000000000000001])", "3/20"),
        ("var x in [1 if 3*a <= 0.3 else 2, 3] minimize x", "1"),
        ("var x in [max(t[t <= 0.3]), 3] minimize x", "3/10"),
        ("var x in [0, 9] minimize x subject to x >= i for i in range(5) if t[i] <= 0.3", "3"),
        ("var x, z[4] minimize sumsq(z) + (x - z[3])^2 subject to z[0.3 // a] >= 1", "1"),
        ("var x, z[0.3 // a] minimize sumsq(z - 1) + (x - sum(z))^2", "3"),
        (f"var x in [{LOST}, 1] minimize (x - 0.099999997)^2", "1/10"),
        (f"var x in [{LOST}, 1] minimize (x - 0.0999999940395355224609375)^2", "1/10"),
        (f"var x in [{LOST}, 0.099999998] minimize x", None),  # no value lies between these
    ],
)
def test_what_rounding_decides_is_not_certified_wrongly(text, exact):
    found = solved(text)
    if found.certified:
        assert exact and found.enclosure["x"][0] <= Fraction(exact) <= found.enclosure["x"][1]
    else:
        assert found.certificate


def test_data_on_the_edge_of_a_mask_is_no_obstacle():
    model = fodsl.parse("data t var x minimize sumsq(x - t[t <= 0.3])")
    lo, hi = model.solve(data={"t": [0.1, 0.3, 0.7]}, backend="numpy", certify=True).check.enclosure["x"]
    assert lo <= Fraction("1/5") <= hi


def test_a_search_by_intervals_declines_too():
    found = fodsl.parse(TENTHS + "var x in [-1, 1] minimize sum(cos(x - t[t <= 0.3])) + x^3*exp(x)").stationary_points()
    assert not found.complete and "rounded" in " ".join(found.notes)

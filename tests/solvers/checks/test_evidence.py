"""Points at which doubles alone would mislead. Each answer follows from calculus, as its comment says."""

import numpy as np
import pytest

import fodsl
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.precise import newton
from fodsl.solvers.checks.redundancy import is_minimum_but_for_redundancy
from fodsl.solvers.checks.stationarity import ACCURACY, Standard
from fodsl.solvers.restricted import without_fixed


def compiled(text, **more):
    return fodsl.parse(text).compile(backend="numpy", **more)


@pytest.mark.parametrize(
    "text",
    [
        "var u = 1e8, v = 1e8 minimize 1/u + abs(v - u)",  # it falls for ever along u = v
        "var u = 1e13, v = 1e13 minimize 1/u + hypot(v - u, 2*(v - u))",
        "var u = 2, v = 2 minimize 1e-20*u + abs(v - u)",
        "var u = 1, v = 1 minimize (u - 3)^2 + (v - 5)^2 + 1e13*abs(u - v)",  # least at (4, 4)
        "var u = 1, v = 1.000004 minimize (u + 6)^2 + (v - 4)^2 + 2e6*abs(u - v)",  # least at (−1, −1)
        "var u = 20 minimize log(cosh(u)) - u",  # the slope is tanh(u) − 1
        "param s = pi/3, t = 10*s var u = 1e22, v = 1e21 minimize -u/50 + (2*s*u - 2*t*v + 1)^8 + (s*u - t*v)^2",
        "var u = 99, v = 3 minimize log(cosh(u)) - u + (v - 3)^2",
        "var u = 350, v = 3 minimize log(cosh(u)) - u + (v - 3)^2",
        "var u = 1e11, v = 3 minimize log(cosh(u)) - u + (v - 3)^2",
        "var u = 800, v = -pi/2 minimize exp(-u) + sin(v)",
        "var K in [0, 9], L in [0, 9] maximize K^0.25*L^0.25 - K - L subject to K == L",  # √K − 2K rises from 0
        "var K in [0, inf], L in [0, inf], z = 1000 maximize (K*L)^0.3 - 20*K - 20*L - (z - 1000)^2",
        "var K in [1e6, inf], L in [1e6, inf] maximize ((K - 1e6)*(L - 1e6))^0.25 - K - L",
        "var u = 831, v = 831, w = 831 minimize exp(-u) + norm([u - v, v - w])",
        "var x[12] in [0, 9] maximize prod(x)^(1/13) - sum(x)",
        "var x, y, z minimize (y - x^2)*(y - 2*x^2) + z subject to z == x^5",  # −x⁴/4 along y = 1.5x²
        "var x, y, z minimize (y - x^2)^2 + z subject to z == -x^6",
        "var u = -1e20, v = 3, s = 2 minimize (v - 3)^2 + (s - 1)^2 subject to v <= u, s + 1e-50*u == 2",
    ],
)
def test_no_minimum_is_claimed(text):
    check = compiled(text).check()
    assert not check.success and not check.proved_global, check.reason


@pytest.mark.parametrize(
    ("text", "verdict"),
    [
        ("var u = 4, v = 4 minimize (u - 3)^2 + (v - 5)^2 + 1e8*abs(u - v)", "strict_local_minimum"),
        ("var u, v minimize abs(u + v) + abs(u - v) - u^2", "strict_local_minimum"),  # not convex: multipliers show it
        ("param c = 0.1 var u = 0.3 - 0.2 minimize (u - c)^4", "strict_local_minimum"),  # off by its rounding
        ("var u = 0.5 minimize abs(0.1*u) + abs(0.2*u) + abs(0.3*(u - 1))", "local_minimum"),  # level on [0, 1]
        ("var u = 1, v = 1 minimize 1e15*(u - v)^2 + (u - 1)^2", "strict_local_minimum"),
        ("var u in [0, 9], v in [0, 9] maximize sqrt(u*v) - u - v", "local_maximum"),  # √(uv) ≤ (u + v)/2
        ("var u, v minimize u^2 + v^2 + max(0, min(u, v))^2*sin(u)", "degenerate"),  # it has no Hessian here
        ("var u = -1, v = -pi/2 minimize max(0, u)^2 + sin(v)", "degenerate"),  # truly level, beyond a kink
    ],
)
def test_a_minimum_is_kept(text, verdict):
    check = compiled(text).check()
    assert check.success and check.verdict == verdict, check.reason


@pytest.mark.parametrize(("low", "more"), [(0, "z^2"), (0, "(z - 1)^2"), (1e6, "(z - 1e6)^2")])
def test_a_solve_leaves_a_corner(low, more):
    """With K = L = s the profit is √s − 2s, which is largest at s = 1/16."""
    text = f"var K in [{low}, inf], L in [{low}, inf], z = 1 let k = K - {low}, l = L - {low}"
    result = compiled(f"{text} maximize (k*l)^0.25 - k - l - {more}").solve()
    assert result.success and result.objective == pytest.approx(1 / 8)


def test_exact_redundancy_is_proved_and_that_within_rounding_is_not():
    text = "param x = 0.1*arange(9), z = 3*x, y = sin(x) var a, b, c fit y ~ a*x + b*{} + c"
    exact, rounded = (compiled(text.format(each)).solve() for each in ("3*x", "z"))
    assert (exact.success, exact.check.proved_global) == (True, True)
    assert (rounded.success, rounded.check.proved_global, rounded.check.verdict) == (True, False, "degenerate")


@pytest.mark.parametrize(
    ("text", "verdict", "is_spared"),
    [
        ("var u = 1, v, w minimize cosh(u - v) + cosh(v - w - 1) + cosh(3*u - 3*w)", "local_minimum", True),
        ("var u = 1, v, w in [2, 5] minimize -cos(u + v/3) + w", "degenerate", True),
        ("var u = 1, v = 2, w = 1 in [1, 1] minimize cosh(u - v + w) + w^2", "local_minimum", True),
        ("var u = 1, v minimize cosh(u - v) + cosh(u - (1 + 1e-15)*v - 1)", None, False),  # least far away
        ("var u = 1, v minimize cosh(u - v) + 1e-25*u", None, False),
        ("var u = 1, v, w = 1 minimize -cos(u - v) + (w - 2)^4", "degenerate", False),
    ],
)
def test_only_exact_redundancy_is_spared_the_many_digits(text, verdict, is_spared):
    problem = compiled(text)
    result = problem.solve("trust-region")
    assert (result.check.verdict if result.success else None) == verdict
    face = Face(free := without_fixed(problem._objective)[0], result.x[: len(free.lower)], ACCURACY)
    assert is_minimum_but_for_redundancy(face, Standard()) == is_spared


def test_a_singular_root_is_reached_without_many_digits(monkeypatch):
    """Each equation doubles the error of the one before it, so the Jacobian is singular in doubles."""
    monkeypatch.setattr("fodsl.solvers.checks.evidence.limit_of", lambda *_: pytest.fail("it took many digits"))
    result = compiled("var x[50] = 3 in [-9, 100] minimize (x[0] - 1)^2 + 4*sumsq(x[1:] - x[:-1]^2)").solve()
    assert result.success and result.objective < 1e-26


SECONDS = 1.7e9 + 3600 * np.arange(24.0)
CURVE = np.sin(np.arange(24) / 4)


@pytest.mark.parametrize("method", ["auto", "lm", "newton"])
@pytest.mark.parametrize("is_affordable", [True, False])
def test_a_quartic_in_unix_seconds_fails_and_names_the_offset(method, is_affordable, monkeypatch):
    if not is_affordable:  # as for a million rows
        monkeypatch.setattr(newton, "MAX_COST", 0)
        monkeypatch.setattr("fodsl.run.whitening.MAX_COST", 0)
    text = "data t, y var a, b, c, d, e fit y ~ a + b*t + c*t^2 + d*t^3 + e*t^4"
    result = compiled(text, data={"t": SECONDS, "y": CURVE}).solve(method, max_iter=300)
    assert not result.success and not result.check.proved_global
    assert any("(t - t[0])" in each for each in result.warnings) and "redundant" not in str(result.warnings)


@pytest.mark.parametrize("more", ["", "subject to atan(a) <= 2", "subject to c[1] <= 1"])
def test_an_ill_conditioned_fit_is_solved(more):
    text = f"data t, y var a, c[2] fit y ~ a + c[0]*t + c[1]*t^2\n{more}"
    seen = []
    result = compiled(text, data={"t": SECONDS, "y": CURVE}).solve(callback=lambda at: seen.append(at.x))
    polynomial, (rss, *_) = np.polynomial.Polynomial.fit(SECONDS, CURVE, 2, full=True)
    assert result.success and 2 * result.objective == pytest.approx(rss[0], rel=1e-9)
    assert result.x == pytest.approx(polynomial.convert().coef, rel=1e-6)
    assert seen[-1] == pytest.approx(result.x, rel=1e-6)


@pytest.mark.parametrize(
    ("curve", "words"),
    [("a*(1 - exp(-t/b))", "runs off along a valley, with a, b"), ("where(t < b, 1, a)", "only in a condition")],
)
def test_the_advice_names_the_cause(curve, words):
    text = f"param t = arange(1, 7), y = [1, 2.1, 3.1, 4.3, 5.4, 6.7] var a = 1, b = 1.5 fit y ~ {curve}"
    result = compiled(text).solve()
    assert not result.success and words in str(result.warnings) and "redundant" not in str(result.warnings)


def test_rows_that_contradict_beside_a_large_offset_are_not_met():
    result = compiled(
        "var x = 1.7e9, y = 1.7e9 minimize (x - 1.7e9)^2 + (y - 1.7e9)^2 subject to y >= x + 0.1, y <= x"
    ).solve()
    assert not result.success


def test_the_edge_of_a_domain_is_reached_without_crawling():
    result = compiled("var x = 9, y = 3 minimize (x + 2)^2 + 3*y subject to sqrt(x) == y").solve()  # it rises with x
    assert result.objective == pytest.approx(4, rel=1e-4) and result.iterations < 1000


def test_a_run_that_diverged_proves_nothing():
    result = compiled("var u = 1, v = 1 minimize -log(u) + abs(v - u)").solve()
    assert not result.success and not result.check.proved_global


@pytest.mark.parametrize("limits", [["MAX_SIZE"], ["MAX_SIZE", "MAX_BASIS"]])
def test_steep_walls_hide_no_slope_past_the_limits_of_size(monkeypatch, limits):
    for name in limits:
        monkeypatch.setattr(f"fodsl.solvers.checks.kinks.{name}", 1)
    text = "var x, y\nminimize 1e18*hypot(x + y - 2, 2*(x + y - 2)) + cosh(x - 5)"
    check = fodsl.parse(text).compile(backend="numpy").check([1.0, 1.0])
    assert not check.success

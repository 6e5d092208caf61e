from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fodsl.solvers.checks.point import check_point
from fodsl.solvers.objective import Facts
from tests.solvers.objectives import quadratic, rescaled, rosenbrock, symbolic, with_one_norm

CONVEX = {"facts": Facts(convex=True)}
POSITIVE = {"lower": 0}
CUBIC = "x^3/3 + x^2/2 + 2*x*y + y^2/2 - y + 9"

# The objective, the point, its verdict, and what else is known. "flat" is `degenerate` that must not be a success.
POINTS = [
    (CUBIC, [2, -3], "strict_local_minimum", {}),
    (CUBIC, [1, -1], "saddle", {}),
    (CUBIC, [0, 0], "not_stationary", {}),
    (CUBIC, [2 + 1e-9, -3], "strict_local_minimum", {}),
    (CUBIC, [2 + 1e-4, -3], "not_stationary", {}),
    ("x*y", [0, 0], "saddle", {}),
    ("-x^2 - y^2", [0, 0], "strict_local_maximum", {}),
    ("sin(x)", [np.pi / 2], "strict_local_maximum", {}),
    ("x^2 + y^2", [0, 0], "strict_local_minimum", {}),
    ("x^2 + y^2", [0, 1e-30], "not_stationary", {}),
    ("(x - 1)^2 + y^2", [1, 1e-17], "strict_local_minimum", {}),
    ("x", [0], "not_stationary", {}),
    ("1e20 + (x - 1)^2", [0.5], "not_stationary", {}),
    ("1e15 + x^2", [1], "not_stationary", {}),
    ("(x - 1e9)^2 + (y - 1)^2", [1e9, 1.5], "not_stationary", {}),
    ("1e30*(x - 1)^2 + (y - 1)^2", [1, 2], "not_stationary", {}),
    ("1e10*(x - y)^2 + (x - 1)^2", [1.01, 1.01], "not_stationary", {}),
    ("1e10*(x - y)^2 + (x - 1)^2", [1, 1], "strict_local_minimum", {}),
    ("-exp(-(x - 1700000000)^2)", [1.7e9], "strict_local_minimum", {}),
    ("x^2 + sqrt(1 + (10000*x - 1)^2)", [-0.85], "not_stationary", CONVEX),
    ("1e13 + x^2 + sqrt(1 + (10000*x - 1)^2)", [-0.85], "not_stationary", {"lower": -2, "upper": 2}),
    ("x^2 + (x*y - 1)^2", [1e-6 * (1 + 1e-11), 1e6], "not_stationary", {}),
    # Singular Hessians
    ("x^3", [0], "saddle", {}),
    ("(x - 1)^3", [1 + 1e-8], "saddle", {}),
    ("(x - 1)^5 + 1", [1 + 1e-8], "saddle", {}),
    ("x^3 - 3*x^2 + 3*x", [1 + 1e-9], "saddle", {}),
    ("(x - 1)^3 + (y - 2)^2", [1 + 1e-8, 2 + 1e-9], "saddle", {}),
    ("sin(x)^3", [np.pi], "saddle", {}),
    ("x^4", [0], "strict_local_minimum", {}),
    ("(x - 1)^4 + 3", [1 + 1e-8], "strict_local_minimum", {}),
    ("x^4 - x^6 + y^2", [0, 0], "strict_local_minimum", {}),
    ("cos(x) - 1 + x^2/2", [0], "strict_local_minimum", {}),
    ("-x^4", [0], "strict_local_maximum", {}),
    ("-x^4 - y^2", [0, 0], "strict_local_maximum", {}),
    ("x^4 - y^2", [0, 0], "saddle", {}),
    ("x^2 - y^4", [0, 0], "saddle", {}),
    ("x^3 - 3*x*y^2", [0, 0], "saddle", {}),
    ("x*y*z", [0, 0, 0], "saddle", {}),
    ("x^4 + y^4 - 4*x^2*y^2", [0, 0], "saddle", {}),
    ("(y - x^2)*(y - 2*x^2)", [0, 0], "saddle", {}),
    ("x^4 + y^4", [0, 0], "local_minimum", CONVEX),
    ("-x^4 - y^4", [0, 0], "local_maximum", {"facts": Facts(concave=True)}),
    ("-x^4 - y^4", [0, 0], "flat", {}),
    ("(x + y - 1)^2", [0.3, 0.7], "local_minimum", CONVEX),
    ("(x + y - 1)^2", [0.3, 0.7], "degenerate", {}),
    ("(x + y - 1)^2 + x/1000000", [0.3, 0.7], "not_stationary", CONVEX),
    ("(x^2 + y^2 - 1)^2", [0.6, 0.8], "degenerate", {}),
    ("(x^2 + y^2 - 1)^2", [1 + 1e-12, 0], "degenerate", {}),
    ("(x^2 + y^2 - 1)^2", [1 - 1e-12, 0], "degenerate", {}),
    ("(x*y - 2)^2 + 1", [0.7, 2 / 0.7 - 1e-9], "degenerate", {}),
    # Asymptotes
    ("exp(-x)", [50], "not_stationary", CONVEX),
    ("1 + exp(-x)", [50], "not_stationary", CONVEX),
    ("exp(-x)", [800], "flat", CONVEX),
    ("exp(-x) + y^2", [800, 0], "flat", CONVEX),
    ("-exp(-x^2 - y^2)", [100, 100], "flat", {}),
    ("1/x", [1e12], "not_stationary", {}),
    ("exp(-x - y) + (x - y)^2", [20, 20], "not_stationary", CONVEX),
    # Poles and walls
    ("x - log(x - 1)", [1 + 1e-9], "not_stationary", CONVEX),
    ("x + 1/(x - 1)^2", [1 + 1e-9], "not_stationary", {}),
    ("log((x - 1)^2)", [1 + 1e-9], "not_stationary", {}),
    ("exp(1000000000 - x)", [1e9], "not_stationary", CONVEX),
    # Bounds
    ("x^(3/2) + (y - 1)^2", [0, 1 + 1e-9], "strict_local_minimum", POSITIVE),
    ("x + y", [0, 0], "strict_local_minimum", POSITIVE),
    ("-x", [0], "not_stationary", POSITIVE),
    ("sqrt(x) + (y - 1)^2", [0, 1], "strict_local_minimum", POSITIVE),
    ("x - y^2", [0, 0], "saddle", POSITIVE),
    ("x^2", [0], "strict_local_minimum", POSITIVE),
    ("-x^2", [0], "strict_local_maximum", POSITIVE),
    ("x^3", [0], "strict_local_minimum", POSITIVE),
    ("x^(3/2)", [0], "strict_local_minimum", POSITIVE),
    ("x^2 + 4*x*y + y^2", [0, 0], "strict_local_minimum", POSITIVE),
    ("x^2 - 4*x*y + y^2", [0, 0], "saddle", POSITIVE),
    ("x*y", [0, 0], "degenerate", POSITIVE),
    ("-x*y", [0, 0], "flat", POSITIVE),
    ("x^2", [-1], "not_stationary", POSITIVE),
    ("(x - 5)^2 + y^2", [2, 0], "strict_local_minimum", {"lower": [2, -1], "upper": [2, 1]}),
    # Kinks
    ("Abs(x)", [0], "strict_local_minimum", {}),
    ("Abs(x - 1/3)", [1 / 3 + 1e-12], "strict_local_minimum", {}),
    ("Abs(x - 1)", [1.01], "not_stationary", {}),
    ("x^2 - Abs(x)", [0], "strict_local_maximum", {}),
    ("x^2 - Abs(x)", [0.5], "strict_local_minimum", {}),
    ("y^2 - Abs(x)", [0, 0], "saddle", {}),
    ("Abs(x) + 2*x", [0], "not_stationary", {}),
    ("x*Abs(x)", [0], "saddle", {}),
    ("Piecewise((x^2, x >= 0), (x, True))", [0], "flat or saddle", {}),
    ("Piecewise((x^2, x >= 0), (x^2 - 1, True))", [0], "flat or saddle", {}),
    ("Abs(x - y) + (x + y)/10", [1, 1], "not_stationary", CONVEX),
    ("Abs(x - 1) + Abs(x + y - 3)", [1, 2], "local_minimum", CONVEX),
    ("Abs(x - 1) + (y - 1)^2", [1, 1.001], "not_stationary", CONVEX),
    ("1e9*Abs(x - 1) + Abs(y - 1)", [1, 2], "not_stationary", CONVEX),
    ("Abs(x - y) - (x + y - 2)^2", [1, 1], "saddle", {}),
    ("Abs(y - x^2) - (x - 1)^2/100", [1, 1], "saddle", {}),
    ("Abs(y - x^2) + (x - 1)^2/100", [1, 1], "degenerate", {}),
    ("Piecewise((x^2, x >= 0), (0, True))", [-5], "local_minimum", CONVEX),
]


def assert_verdict(check, expected):
    found = "flat" if check.verdict == "degenerate" and not check.success else check.verdict
    assert found in expected.split(" or "), check.reason
    assert check.success == (found == "degenerate" or found.endswith("minimum"))


@pytest.mark.parametrize(("text", "point", "expected", "known"), POINTS, ids=[f"{p[0]} at {p[1]}" for p in POINTS])
def test_the_verdict_is_right_in_any_units(text, point, expected, known):
    f, x = symbolic(text, **known), np.array(point, dtype=float)
    check = check_point(f, x)
    assert_verdict(check, expected)
    assert check.proved_global == (f.facts.convex and expected.endswith("minimum"))
    for factor, units in [(1e-12, [1, 1, 1]), (1e12, [1, 1, 1]), (1, [2**30, 2**-30, 8]), (1e5, [2**-20, 2**10, 1])]:
        units = np.array(units[: x.size], dtype=float)
        assert_verdict(check_point(rescaled(f, factor, units), x / units), expected)


def test_a_saddle_comes_with_its_eigenvalues_and_a_way_down():
    f, x = symbolic(CUBIC), np.array([1.0, -1.0])
    check = check_point(f, x)
    assert (check.min_eigenvalue, check.max_eigenvalue) == pytest.approx((2 - 5**0.5, 2 + 5**0.5))
    assert f.value(x + 1e-3 * check.direction) < f.value(x)


def test_a_tolerance_replaces_the_test_of_stationarity():
    f, x = rosenbrock(), np.array([1.001, 1.002])
    slope = np.linalg.norm(f.value_and_gradient(x)[1])
    assert check_point(f, x).verdict == check_point(f, x, tol=0.99 * slope).verdict == "not_stationary"
    assert check_point(f, x, tol=1.01 * slope).verdict == "strict_local_minimum"


def test_active_bounds_leave_out_fixed_variables():
    f = symbolic("x + y + (z - 1)^2", lower=[3, 0, 0], upper=[3, 1, 2])
    check = check_point(f, np.array([3.0, 0.0, 1.0]))
    assert (check.active, check.stationarity, check.min_eigenvalue) == ((1,), 0, pytest.approx(2))


def test_mirroring_gives_the_view_of_someone_who_maximises():
    check = check_point(quadratic([1, 3]), np.zeros(2)).mirrored()
    assert (check.verdict, check.success, check.proved_global) == ("strict_local_maximum", True, True)
    assert (check.min_eigenvalue, check.max_eigenvalue) == pytest.approx((-3, -1))
    assert check.why.words(check.maximizing) == "the Hessian is negative definite"
    assert not check_point(quadratic([-1, -3]), np.zeros(2)).mirrored().success


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("point", "expected"),
    [([0.99, 0, 0], "strict_local_minimum"), ([0.99, 0.01, 0], "not_stationary"), ([0, 0, 0], "not_stationary")],
)
def test_a_prox_term_holds_variables_at_zero(point, expected, factor):
    smooth = quadratic(factor * np.array([100, 1, 1]), factor * np.array([100, 0.5, 1]))  # the last is only just held
    assert_verdict(check_point(with_one_norm(smooth, factor), np.array(point, dtype=float)), expected)


def test_a_prox_term_makes_a_minimum_of_a_maximum():
    assert check_point(with_one_norm(quadratic([-1, -1]), 1.0), np.zeros(2)).verdict == "strict_local_minimum"


def large(size, form, first):
    """The chained Rosenbrock sum plus `first·(x[0] − 1)²/2`, which takes the diagonal entry 802 to `802 + first`."""
    from scipy.sparse import csr_array

    f, corner = rosenbrock(size), csr_array(([first], ([0], [0])), shape=(size, size))
    unit = np.eye(1, size)[0]
    f = replace(
        f,
        f=lambda x, f=f: f.f(x) + first * (x[0] - 1) ** 2 / 2,
        g=lambda x, f=f: f.g(x) + first * (x[0] - 1) * unit,
        h=lambda x, f=f: f.h(x) + corner,
    )
    at = cache(lambda key: f.h(np.frombuffer(key)))
    return f if form == "sparse" else replace(f, h=None, product=lambda x, v: at(x.tobytes()) @ v)


@pytest.mark.parametrize("form", ["sparse", "matrix-free"])
def test_large_points_are_judged_without_a_dense_hessian(form):
    from scipy.linalg import eigvalsh_tridiagonal

    ones = np.ones(900)
    for first, expected in [(0.0, "strict_local_minimum"), (-700.0, "saddle")]:
        f, hessian = large(ones.size, form, first), large(ones.size, "sparse", first).h(ones)
        f.hessian = None
        check = check_point(f, ones + 1e-12)
        assert check.verdict == expected
        assert check.min_eigenvalue == pytest.approx(eigvalsh_tridiagonal(hessian.diagonal(), hessian.diagonal(1))[0])
        assert check_point(f, ones + 1e-4 * np.eye(1, ones.size, 77)[0]).verdict == "not_stationary"


def test_an_unfinished_iteration_proves_nothing():
    # The second difference, less a little more than its least eigenvalue (π/n)²: too little for the budget to find.
    size = 50_000

    def product(x, v):
        return (2 - 2 * (np.pi / size) ** 2) * v - np.append(v[1:], 0) - np.append(0, v[:-1])

    f = replace(rosenbrock(size), f=lambda x: x @ product(x, x) / 2, g=lambda x: product(x, x), h=None, product=product)
    assert not check_point(f, np.zeros(size)).verdict.endswith("minimum")


def test_memory_grows_with_the_size_and_no_faster():
    import tracemalloc

    size = 100_000
    f, x = rosenbrock(size), np.ones(size)
    check_point(rosenbrock(400), np.ones(400))  # imports are not part of the measure
    tracemalloc.start()
    verdict = check_point(f, x).verdict
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert verdict == "strict_local_minimum"
    assert peak < 500 * size

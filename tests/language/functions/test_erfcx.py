"""erfcx, whose derivatives cancel for large arguments unless they are computed apart."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fodsl
from tests.export.exported import in_c, in_numpy, needs_compiler

MODEL = "param n = 1\nvar u[n]\nminimize sum(erfcx(u))"
IN_FLOAT = np.r_[np.linspace(-8.7, 6, 150), np.nextafter(np.float32(1.5), 0), 1.5, np.geomspace(6, 1e10, 40)]
IN_DOUBLE = np.r_[IN_FLOAT, np.linspace(-26, -9, 30), np.nextafter(1.5, 0), 1e20, 1e90]


def exact(points):
    """The value and two derivatives, by the confluent hypergeometric function where the formulas cancel."""

    def at(u, n):
        if u > 1:
            return (-1) ** n * mpmath.factorial(n) * mpmath.hyperu((n + 1) / 2, 0.5, u * u) / mpmath.sqrt(mpmath.pi)
        return mpmath.diff(lambda v: mpmath.exp(v * v) * mpmath.erfc(v), u, n)

    with mpmath.workdps(30):
        return np.array([[float(at(mpmath.mpf(float(u)), n)) for u in points] for n in range(3)])


@pytest.fixture(scope="module")
def wanted():
    return exact(IN_DOUBLE)


@pytest.mark.parametrize("way", ["numpy", "c", "export"])
def test_thirteen_digits(way, wanted, tmp_path):
    model = fodsl.parse(MODEL)
    problem = model.compile(backend="c" if way == "c" else "numpy")
    problem = in_numpy(model, problem, tmp_path) if way == "export" else problem
    found = [[problem.value(x), problem.gradient(x)[0], problem.hvp(x, np.ones(1))[0]] for x in IN_DOUBLE[:, None]]
    assert_allclose(np.transpose(found), wanted, rtol=1e-13)


@needs_compiler
@pytest.mark.parametrize(("real", "points", "rtol"), [("double", IN_DOUBLE, 1e-13), ("float", IN_FLOAT, 1e-5)])
def test_exported_to_c(real, points, rtol, tmp_path):
    points = points.astype(np.float32).astype(float) if real == "float" else points
    # The slope by w is the value.
    model = fodsl.parse("param n = 1\nvar u[n], w[n], v[n]\nminimize sum(erfcx(u)) + sum(w*erfcx(v))")
    problem = model.compile(params={"n": len(points)}, backend="numpy")
    found = in_c(model, problem, np.r_[points, 0 * points, points], tmp_path, real=real)
    first, value, _ = found["gradient"][1].reshape(3, -1)
    assert_allclose([value, first, found["hvp"][1][: len(points)] / points], exact(points), rtol=rtol)


@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_the_ends_of_the_line(backend):
    problem = fodsl.parse(MODEL).compile(backend=backend)
    found = [(problem.value([u]), problem.gradient([u])[0]) for u in (-1e308, -40.0, 1e308)]
    assert_allclose(found, [(np.inf, -np.inf), (np.inf, -np.inf), (1e-308 / np.sqrt(np.pi), 0)], rtol=1e-13)


def test_a_minimum_is_found_and_proved():
    model = fodsl.parse("var x = 3 in [-5, 50]\nminimize erfcx(x) + x/1000")
    root = float(mpmath.findroot(lambda u: mpmath.diff(lambda v: mpmath.exp(v * v) * mpmath.erfc(v), u) + 1e-3, 23))
    problem = model.compile()
    result = problem.solve()
    assert result.x == pytest.approx([root], rel=1e-6)
    assert problem.check(result.x, certify=True).proved_global
    listed = model.stationary_points(time_limit=60)
    assert listed.complete
    assert [(point.x[0], point.verdict) for point in listed.points] == [(pytest.approx(root), "strict_local_minimum")]

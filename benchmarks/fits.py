"""Whole fits of a decay and two peaks (8 parameters, synthetic data), beside MINPACK and Optimistix.

Run `python -m benchmarks.fits`. Each time is the least of several runs, after compilation, with every library free to
use all cores. The answers are compared first.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import leastsq

import fodsl
from benchmarks.timing import Row, print_table, race

MODEL = """
data t, y
var a = 97, k = 0.009, h1 = 100, c1 = 65, w1 = 20, h2 = 70, c2 = 178, w2 = 16.5
fit y ~ a*exp(-k*t) + h1*exp(-((t - c1)/w1)^2) + h2*exp(-((t - c2)/w2)^2)
"""
START = np.array([97, 0.009, 100, 65, 20, 70, 178, 16.5])
TRUTH = np.array([98.8, 0.0105, 100.5, 67.5, 23.1, 72.0, 179.0, 18.4])
NOISE = 2.5
AGREEMENT = 1e-5  # MINPACK stops at a relative change of 1.5e-8 in the sum of squares


def curve(p: Any, t: Any, exp: Any = np.exp) -> Any:
    return p[0] * exp(-p[1] * t) + p[2] * exp(-(((t - p[3]) / p[4]) ** 2)) + p[5] * exp(-(((t - p[6]) / p[7]) ** 2))


def jacobian(p: Any, t: Any, _: Any) -> Any:
    """A row for each parameter, which is the layout that MINPACK needs no copy of."""
    J = np.empty((8, len(t)))
    J[0] = np.exp(-p[1] * t)
    J[1] = -p[0] * t * J[0]
    for k in (2, 5):
        z = (t - p[k + 1]) / p[k + 2]
        J[k] = np.exp(-z * z)
        J[k + 1] = 2 * p[k] / p[k + 2] * z * J[k]
        J[k + 2] = z * J[k + 1]
    return J


def minpack(t: Any, y: Any) -> Any:
    return leastsq(lambda p, t, y: curve(p, t) - y, START, (t, y), jacobian, col_deriv=True)[0]


def optimistix(t: Any, *, many: bool) -> Callable[[Any], Any]:
    import jax
    import optimistix as optx

    jax.config.update("jax_enable_x64", True)
    solver, grid = optx.LevenbergMarquardt(rtol=1e-8, atol=1e-8), jax.numpy.asarray(t)

    def fit(y: Any) -> Any:
        return optx.least_squares(lambda p, y: curve(p, grid, jax.numpy.exp) - y, solver, START, y, throw=False).value

    compiled = jax.jit(jax.vmap(fit) if many else fit)
    return lambda y: compiled(y).block_until_ready()


def measurements(points: int, *count: int) -> tuple[Any, Any]:
    t = np.linspace(1, 250, points)
    return t, curve(TRUTH, t) + NOISE * np.random.default_rng(0).standard_normal((*count, points))


def succeeded(result: Any) -> Any:
    assert np.all(result.success)
    return result.x


def large_fit(points: int = 10**6) -> Row:
    t, y = measurements(points)
    problem = fodsl.parse(MODEL).compile({"t": t, "y": y}, backend="c")
    peers = {"leastsq": lambda: minpack(t, y)}
    return race(f"a fit to {points:,} points", 10, lambda: succeeded(problem.solve()), peers, rtol=AGREEMENT)


def small_fit(points: int = 250) -> Row:
    t, y = measurements(points)
    problem, jitted = fodsl.parse(MODEL).compile({"t": t, "y": y}, backend="c"), optimistix(t, many=False)
    peers = {"leastsq": lambda: minpack(t, y), "Optimistix": lambda: jitted(y)}
    return race(f"a fit to {points:,} points", 2, lambda: succeeded(problem.solve()), peers, rtol=AGREEMENT)


def many_fits(count: int = 5000, points: int = 250) -> Row:
    t, Y = measurements(points, count)
    problem, mapped = fodsl.parse(MODEL).compile({"t": t, "y": Y[0]}, backend="c"), optimistix(t, many=True)
    peers = {"leastsq": lambda: [minpack(t, y) for y in Y], "Optimistix": lambda: mapped(Y)}
    return race(
        f"{count:,} fits to {points} points", 5, lambda: succeeded(problem.solve_many({"y": Y})), peers, rtol=AGREEMENT
    )


def rows() -> Iterator[Row]:
    return (measure() for measure in (large_fit, small_fit, many_fits))


if __name__ == "__main__":
    print_table(rows())

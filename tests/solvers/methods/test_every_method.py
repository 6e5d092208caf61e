"""Every method on every problem that it fits, in very small and very large units of the objective."""

from functools import cache

import numpy as np
import pytest

from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.driver.solve import solve
from fodsl.solvers.methods.registry import all_methods
from tests.solvers.methods.problems import rotated, scaled
from tests.solvers.objectives import quadratic, symbolic

A = rotated([1, 3, 10])
# The objective, the start and the minimiser. `Plain` fails on any evaluation outside the bounds.
PROBLEMS = {
    "quadratic": (lambda: quadratic(A, A @ [1, -2, 3]), [0, 0, 0], [1, -2, 3]),
    "offset": (lambda: symbolic("100 + cosh(x - 1) + (x + y)^2"), [3, 2], [1, -1]),
    "valley": (lambda: symbolic("2*(y - x^2)^2 + (1 - x)^2"), [-1.2, 1], [1, 1]),
    "domain": (lambda: symbolic("x - log(x) + y - 2*log(y)"), [10, 0.01], [1, 2]),
    "concave start": (lambda: symbolic("log(1 + (x - 2)^2) + log(1 + (y - 1)^2)"), [9, -4], [2, 1]),
    "box": (lambda: symbolic("exp(x) + (x - y)^2 + (z - y)^2 + z", lower=[1, 0, -3], upper=4), [3, 4, 2], [1, 0.5, 0]),
    "infinite slope": (lambda: symbolic("sqrt(x) + (y - 1)^2", lower=0, upper=3), [1, 3], [0, 1]),
    "interval": (lambda: symbolic("exp(x - 2) - x", lower=0, upper=5), [5], [2]),
}
# Their steps shrink on a schedule, so they promise no digits; their own tests hold them to their rates.
SUBLINEAR = {"subgradient"}
# Ipopt needs a model, and is tested in tests/solvers/nlp.
DRIVEN = [each for each in all_methods() if each.name not in SUBLINEAR and "constraints" not in each.takes]
QUICK = {"annealing": {"rounds": 20}, "genetic": {"generations": 10}}


@cache
def problem(name):
    return PROBLEMS[name][0]()


@pytest.mark.parametrize("method", DRIVEN, ids=lambda m: m.name)
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_every_method_solves_every_problem_that_it_fits(method, factor):
    fitting = [name for name in PROBLEMS if not method.misfit(problem(name))]
    if not fitting:
        pytest.skip("it needs a structure that these problems lack")
    for name in fitting:
        _, start, minimiser = PROBLEMS[name]
        settings = Settings(method=method.name, options=QUICK.get(method.name, {}))
        outcome = solve(scaled(problem(name), factor), np.array(start, dtype=float), settings)
        assert outcome.success, (name, outcome.message)
        assert outcome.x == pytest.approx(minimiser, abs=1e-5 if method.by_values else 2e-7), name

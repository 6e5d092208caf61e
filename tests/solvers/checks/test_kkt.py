"""Verdicts on given points under general constraints."""

import numpy as np
import pytest

import fodsl
from fodsl.solvers.checks.precise import newton as precise
from tests.solvers.nlp.problems import compiled

MINIMUM, MAXIMUM, MOVING = "strict_local_minimum", "strict_local_maximum", "not_stationary"
# In x and y: the objective, the constraints, the point and its verdict.
POINTS = [
    ("x + y", "x^2 + y^2 <= 2", [-1.0000001, -0.99999995], MINIMUM),
    ("x + y", "x^2 + y^2 <= 2", [-1.001, -0.999], MOVING),
    ("x + y", "x^2 + y^2 <= 2", [1, 1], MOVING),  # a multiplier of the wrong sign
    ("x + y", "x^2 + y^2 == 2", [1, 1], MAXIMUM),
    ("x^2 + y^2", "x + y == 1", [0, 0], MOVING),  # infeasible
    ("(x - 2)^2 + y^2", "x + y == 2", [2, 1e-9], MINIMUM),
    ("(x - 2)^2 + y^2", "x + y == 2", [2 - 1e-4, 1e-4], MOVING),
    ("y", "y >= -x^2", [0, 0], "saddle"),
    ("y", "y == x^3", [0, 0], "saddle"),
    ("y", "y == -x^4", [0, 0], MAXIMUM),
    ("x + y", "x + y == 2 + (x - 1)^3", [1, 1], "saddle"),
    ("y", "y >= -x^2, y >= x^2", [0, 0], MINIMUM),  # only some multipliers show it
    ("y - x^2", "y == 0, y == x^2", [0, 0], MINIMUM),  # the tangent belongs to no feasible curve
    ("x^2 - y^2", "2*y <= x, -2*y <= x", [0, 0], MINIMUM),  # positive in the cone alone
    ("x*y", "x + y >= 0, x <= y", [0, 0], "saddle"),
    ("x^2 + y^2", "x^2 + y^2 == 1", [0.6, 0.8], "degenerate"),
    ("x + y^2", "(x - 1)^2 >= 0", [1 + 1e-12, 0], MOVING),  # a multiplier of 1e12 balances it
    ("x + y", "(x^2 + y^2 - 2)^2 == 0", [2**0.5, 0], MOVING),
    ("x + y^2", "x^2 <= 0", [0, 0], "degenerate"),
    ("abs(x) + 2*abs(y)", "x + y == 1", [1, 0], MINIMUM),
    ("abs(x) + 2*abs(y)", "x + y == 1", [0, 1], MOVING),
]


@pytest.mark.parametrize(("objective", "constraints", "point", "verdict"), POINTS)
@pytest.mark.parametrize(("f", "u", "v"), [(1, 1, 1), (2**-50, 2**30, 2**-20)])
def test_verdicts_in_any_units(objective, constraints, point, verdict, f, u, v):
    model = f"var a, b\nlet x = a/{u}, y = b/{v}\nminimize {f}*({objective})\nsubject to {constraints}"
    check = fodsl.parse(model).compile(backend="numpy").check(np.array(point) * [u, v])
    assert check.verdict == verdict


@pytest.mark.parametrize(
    ("objective", "constraints", "point", "is_minimum"),
    [
        ("-x", "x <= tanh(y)", [1, 1e11], False),
        ("(x - 3)^2", "x + exp(-y^2) <= 2", [2, -4e9], False),
        ("(x - 3)^2 + exp(-y^2)", "x^2 <= 4", [2, 2000], False),
        ("(x - 3)^2 + max(0, 1 - y)^3", "exp(x - 2) <= 1", [2, 2000], True),  # level from y = 1 on
        ("(x - 3)^2 + (x - 2)*tanh(y)", "exp(x - 2) <= 1", [2, 2000], True),  # y has no say at x = 2
    ],
)
def test_a_slope_that_has_underflowed_on_an_asymptote_is_no_minimum(objective, constraints, point, is_minimum):
    assert compiled("x, y", objective, constraints).check(point).success == is_minimum


def test_the_figures():
    problem = compiled("x, y", "x + y", "x^2 + y^2 == 2")
    at_maximum, away = problem.check([1, 1]), problem.check([2**0.5, 0])
    assert [*at_maximum.multipliers, at_maximum.min_eigenvalue] == pytest.approx([-0.5, -1])
    assert (away.stationarity, away.multipliers) == (pytest.approx(1), None)
    assert problem.check([3, 0]).violation == 7
    near = [-1.001, -0.999]
    assert [problem.check(near, tol=tol).verdict for tol in (1e-2, 1e-4)] == [MINIMUM, MOVING]


def test_global_only_with_a_proof():
    assert compiled("x, y", "x + y", "x^2 + y^2 == 2").check([-1, -1]).proved_global
    local = compiled("x", "(x - 0.5)^2", "x^2 >= 1").check([-1])
    assert (local.verdict, local.proved_global) == (MINIMUM, False)


@pytest.mark.parametrize(("axis", "verdict"), [(0, MINIMUM), (1, "saddle"), (1999, MAXIMUM)])
def test_eigenvectors_of_a_large_matrix(axis, verdict):
    problem = compiled("x[2000]", "sum((1 + arange(2000))*x^2)", "sumsq(x) == 1")
    assert problem.check(np.eye(1, 2000, axis)[0]).verdict == verdict


VALLEY = "1e20*(x + y - 2)^2"  # beside its walls, doubles see no slope along the floor and no multiplier


@pytest.mark.parametrize(
    ("objective", "constraints", "is_minimum"),
    [
        (f"{VALLEY} - u + (x - 5)^2", "u^2 <= 1", False),  # Newton's method crosses the limit that seems weak
        (f"{VALLEY} - u + (x - 1)^2", "u^2 <= 1", True),
        (f"{VALLEY} + u^2/2 + (x - 1)^2", "u^2 <= 1", False),  # that limit pulls
        (f"{VALLEY} - 1e20*u + (1e-9 + (x - 5)^2)^0.75", "u^2 == 1, u^4 == 1", False),  # its steps go back and forth
        (f"{VALLEY} - 1e20*u + (x - 1)^2", "u^2 == 1, u^4 == 1", True),
        ("1e20*(x + y + u - 3)^2 + (x - 2)^2 + y^2", "x <= y", True),
        ("1e20*(x + y + u - 3)^2 + (x - 5)^2 + y^2", "x <= y", False),
    ],
)
def test_a_slope_hidden_in_a_valley_is_found_beside_weak_or_dependent_limits(objective, constraints, is_minimum):
    check = compiled("x, y, u", objective, constraints).check([1, 1, 1])
    assert (check.success, check.proved_global) == (is_minimum, is_minimum)


def test_many_digits_are_not_asked_the_same_question_twice(monkeypatch):
    runs, run = [], precise._Newton.run
    monkeypatch.setattr(precise._Newton, "run", lambda *given: runs.append(1) or run(*given))
    problem = compiled("x, y", "(x - 1)^4 + (y - 2)^4", "x + y == 3, x*y <= 9")
    assert problem.check([1, 2]).success and problem.check([1, 2]).success
    assert len(runs) == 1


@pytest.mark.parametrize(("constraint", "is_feasible"), [("hypot(x, 1) <= x", False), ("hypot(x, 1) >= x", True)])
def test_a_constraint_that_rounding_meets_far_out(constraint, is_feasible):
    assert compiled("x, y", "y^2", constraint).check([2e8, 0]).success == is_feasible

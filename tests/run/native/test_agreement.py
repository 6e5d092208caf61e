"""Whatever a fast path accepts, the full check says too. That runs on the NumPy back end, and shares no C with it."""

import tomllib
from collections import Counter

import numpy as np
import pytest

import fodsl
from fodsl.solvers.checks.point import check_point
from fodsl.solvers.driver.settings import Settings
from tests.export.test_claims import FALSE_ENDS, TRUE_ENDS
from tests.solvers.checks.families import FAMILIES, generated
from tests.solvers.checks.test_hard_points import POINTS
from tests.test_cases import FOLDER

METHODS = ("auto", "trust-region", "lbfgs")
CLAIMS = tomllib.loads((FOLDER / "claims.toml").read_text("utf-8"))
# Those with `seconds` are huge.
TRAPS = {name: each["model"] for name, each in CLAIMS.items() if not ("seconds" in each or "subject" in each["model"])}
TRAPS |= {name: text for name, (text, *_) in (FALSE_ENDS | TRUE_ENDS).items()} | {text: text for text, *_ in POINTS}
# With some of its terms it has clear minima, and with others inflections, valleys, poles, asymptotes or none at all.
MIXTURE = """
param c[9, 3], A[3, 3], centre[3], unit[3], start[3], low[3], high[3], weight, constant
var x[3] = start/unit in [low/unit, high/unit]
let u = A @ (unit*x - centre)
let terms = c[0]*u + c[1]*u^2 + c[2]*u^3 + c[3]*u^4 + c[4]*exp(-u) + c[5]*(log(cosh(u)) - u) + c[6]*cos(u)
maximize -weight*(constant + sum(terms + c[7]/(1 + u^2)) + c[8, 0]*u[0]*u[1] + c[8, 1]*(u[2] - u[0]^2)^2)
"""
MIXED_SQUARES = """
param c[9, 3], A[3, 3], centre[3], unit[3], start[3], low[3], high[3], weight, constant
var x[3] = start/unit in [low/unit, high/unit]
let u = A @ (unit*x - centre)
let r = c[0] + c[1]*u + c[2]*u^2 + c[3]*u^3 + c[4]*exp(-u) + c[5]*tanh(u)
minimize weight*(constant + sumsq(r) + sumsq(c[6]*u) + (c[8, 0]*u[0]*u[1] - c[8, 1])^2)
"""


def accepted(in_c, in_numpy, start, method):
    """Whether the fast path accepts its end. If so, that is held against the full check."""
    outcome = in_c._objective.solve_fast_path(np.clip(start, in_c.lower, in_c.upper), Settings(method))
    if outcome is None:
        return False
    found, expected = outcome.check, check_point(in_numpy._objective, outcome.x)
    where = method, start, outcome.x, expected.reason
    assert (found.verdict, found.proved_global) == (expected.verdict, expected.proved_global), where
    assert found.active == expected.active, where
    if expected.min_eigenvalue is not None:
        figures = pytest.approx((expected.min_eigenvalue, expected.max_eigenvalue), rel=1e-3)
        ends = found.spectrum()[:2] if found.spectrum else (found.min_eigenvalue, found.max_eigenvalue)
        assert ends == figures, where
    return True


def mixture(seed):
    random = np.random.default_rng(seed)
    c = (random.random((9, 3)) < [[0.1], [0.6], [0.15], [0.4], *[[0.15]] * 5]) * random.choice([0.5, 1, 3], (9, 3))
    centre = random.choice([0, 0, 1, -2.3, 1000], 3)
    reaches = random.choice([np.inf, 0, 0.5, -0.25], (2, 3), p=[0.7, 0.1, 0.1, 0.1])
    low = centre - reaches[0]
    return {
        "c": c,
        "A": np.eye(3) + (random.random() < 0.5) * random.choice([0, 0, 1, -1, 0.3], (3, 3)),
        "centre": centre,
        "unit": np.pi / 3 * 10.0 ** (random.integers(-6, 7, 3) * (random.random() < 0.3)),
        "start": centre + random.choice([1e-9, 1, 1, 20]) * random.normal(size=3),
        "low": low,
        "high": np.maximum(centre + reaches[1], low),
        "weight": np.pi / 3 * 10.0 ** random.choice([0, 0, -9, 9]),
        "constant": random.choice([0, 1, 1e6]),
    }


def outcomes_on_mixtures(text, seeds):
    model, outcomes = fodsl.parse(text), Counter()
    for seed in seeds:
        in_c, in_numpy = (model.compile(params=mixture(seed), backend=each) for each in ("c", "numpy"))
        outcomes.update(accepted(in_c, in_numpy, in_c.x0, method) for method in ("auto", "lbfgs"))
    return outcomes


@pytest.mark.parametrize("text", [MIXTURE, MIXED_SQUARES], ids=["smooth", "squares"])
@pytest.mark.parametrize("count", [30, pytest.param(600, marks=pytest.mark.slow)])
def test_on_mixtures_of_hard_terms(text, count):
    outcomes = outcomes_on_mixtures(text, range(count))
    assert min(outcomes[True], outcomes[False]) > count / 5, outcomes


@pytest.mark.parametrize(("term", "start"), [(2, 1.5), (5, 25)], ids=["an inflection", "a slope that rounds to 0"])
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_small_step_and_a_definite_hessian_are_not_enough(term, start, method):
    c, ones = np.zeros((9, 3)), np.ones(3)
    c[term, 0] = c[1, 1:] = 1
    params = mixture(0) | {"c": c, "A": np.eye(3), "centre": ones, "unit": ones, "start": [start, 2, 3], "constant": 0}
    problem = fodsl.parse(MIXTURE).compile(params=params | {"low": -np.inf * ones, "high": np.inf * ones}, backend="c")
    assert problem._objective.solve_fast_path(problem.x0, Settings(method)) is None


@pytest.mark.slow
def test_on_the_traps_and_the_hard_points():
    outcomes = Counter()
    for text in TRAPS.values():
        try:
            in_c, in_numpy = (fodsl.parse(text).compile(backend=each) for each in ("c", "numpy"))
        except fodsl.Error:  # some traps are bad input
            continue
        moves = np.array([0, 1e-9, 0.01, 1, 1])[:, None] * np.random.default_rng(0).normal(size=(5, len(in_c.x0)))
        outcomes.update(accepted(in_c, in_numpy, in_c.x0 + move, method) for move in moves for method in METHODS)
    assert min(outcomes[True], outcomes[False]) > 50, outcomes


@pytest.mark.slow
def test_on_the_generated_families():
    outcomes = Counter()
    for name in sorted(FAMILIES.keys() - {"infeasible"}):
        for seed in range(25):
            in_c, in_numpy = (generated(seed, name, each)[2] for each in ("c", "numpy"))
            outcomes.update(accepted(in_c, in_numpy, in_c.x0, method) for method in METHODS)
    assert min(outcomes[True], outcomes[False]) > 20, outcomes

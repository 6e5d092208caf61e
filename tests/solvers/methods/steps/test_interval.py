import math

import numpy as np
import pytest

from fodsl.solvers.methods.steps.interval import GOLDEN, SEARCHES, Bracket
from tests.solvers.objectives import iterates, symbolic


def run(name, phi, inner=GOLDEN):
    """The brackets of a search of [0, 1], and the number of values that it had taken at each."""
    calls = []
    first = Bracket(0.0, 1.0, inner, phi(inner))
    found = [(each, len(calls)) for each in SEARCHES[name](lambda t: calls.append(t) or phi(t), first, 1e-10)]
    return [first, *(each for each, _ in found)], np.array([0, *(count for _, count in found)])


def smooth(t):
    return math.expm1(t - 0.7) - (t - 0.7)


def test_dichotomy_halves_for_at_most_two_values():
    brackets, calls = run("dichotomy", smooth, 0.5)
    assert [each.width for each in brackets] == [0.5**k for k in range(len(brackets))]
    assert set(np.diff(calls)) == {1, 2}


def test_golden_shrinks_by_the_golden_ratio_for_one_value():
    brackets, calls = run("golden", smooth)
    assert [each.width for each in brackets[:25]] == pytest.approx(((math.sqrt(5) - 1) / 2) ** np.arange(25))
    assert set(np.diff(calls)) == {1}


@pytest.mark.parametrize("name", ["parabolic", "brent"])
def test_parabolas_are_superlinear(name):
    errors = np.array([abs(each.best - 0.7) for each in run(name, smooth)[0]])
    steps_to = [int(np.argmax(errors < level)) for level in (1e-3, 1e-6, 1e-9)]
    # Golden section takes 14 steps for three digits, every time.
    assert steps_to[2] - steps_to[1] <= 3 and 0 < steps_to[2] <= 12


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize(
    "phi",
    [
        lambda t: abs(t - 0.3),
        lambda t: math.sqrt(abs(t - 0.3)),
        lambda t: (t - 0.3) ** 10,
        lambda t: max(1e6 * (0.3 - t), t - 0.3),
        lambda t: (t - 0.3) ** 2 if t < 0.55 else math.inf,
    ],
)
def test_searches_end_on_functions_that_no_parabola_fits(name, phi):
    brackets, calls = run(name, phi)
    assert brackets[-1].best == pytest.approx(0.3, abs=1e-9) and calls[-1] < 150


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize(
    ("text", "minimiser"), [("(x - 2)^2 + exp(x - 2) - x", 2), ("-x", 5), ("exp(x)", 0), ("x - log(x - 4)/2", 4.5)]
)
def test_searches_as_methods(name, text, minimiser):
    steps = iterates(name, symbolic(text, lower=0, upper=5), [4.9], 1000)
    assert len(steps) < 200 and steps[-1].x[0] == pytest.approx(minimiser, rel=1e-7, abs=0)

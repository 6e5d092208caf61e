import numpy as np
import pytest

from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.driver.theory import REDUCTION, theory_of
from tests.solvers.methods.problems import path
from tests.solvers.objectives import quadratic, rosenbrock, with_one_norm

PROBLEMS = [
    (quadratic([1, 20], [2, -20]), [2, -1]),
    (quadratic([1, 20], [2, -20], lower=0), [2, 0]),
    (with_one_norm(quadratic([1, 20], [2, -20]), 3), [0, -0.85]),
]


@pytest.mark.parametrize(("f", "minimiser"), PROBLEMS)
def test_the_gap_bound_holds_everywhere_and_vanishes_at_the_minimum(f, minimiser):
    minimiser = np.array(minimiser, dtype=float)
    for x in np.maximum(np.random.default_rng(0).normal(0, 3, (50, 2)), f.lower):
        assert f.value(x) - f.value(minimiser) <= theory_of(f, Settings(), x, x, False).gap * (1 + 1e-12)
    assert theory_of(f, Settings(), minimiser, minimiser, True).gap < 1e-13


@pytest.mark.parametrize(("f", "minimiser"), PROBLEMS)
@pytest.mark.parametrize(("name", "options"), [("ista", {}), ("nesterov", {"restart": "none"})])
def test_the_iterations_promised_after_a_short_run_suffice(f, minimiser, name, options):
    start, lowest = np.array([9.0, 4.0]), f.value(np.array(minimiser, dtype=float))
    theory = theory_of(f, Settings(name, options=options), start, path(name, f, start, 3, **options)[-1], False)
    end = path(name, f, start, theory.iterations, **options)[-1]
    assert theory.condition_number == 20 and f.value(end) - lowest <= REDUCTION * (f.value(start) - lowest)


def test_a_promise_names_what_it_takes_on_trust():
    settings = Settings("nesterov", options={"L": 5})
    promise = theory_of(PROBLEMS[0][0], settings, np.zeros(2), np.array([2.0, -1.0]), True).guarantee
    assert promise.caveat == "if restart=none and the given constants are true"


def test_nothing_is_said_without_convexity():
    theory = theory_of(rosenbrock(), Settings("gd", options={"L": 1000}), np.zeros(2), np.ones(2), True)
    assert not any(vars(theory).values())

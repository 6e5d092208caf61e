import numpy as np
import pytest

import fodsl
from fodsl.analysis.certify.derivatives import Derivatives
from fodsl.run.points import to_vector
from tests.reference.generator import generate


@pytest.mark.parametrize("seed", range(16))
def test_enclosures_hold_the_reference_and_are_tight(seed):
    case = generate(seed, depth=2, constraints=False)
    problem = fodsl.parse(case.text).compile(case.data, backend="numpy")
    x = to_vector(problem._binding, case.point)
    lo, hi = np.array([x, x - 1e-3]), np.array([x, x + 2e-3])
    found = Derivatives(problem._binding).over(lo, hi, np.eye(len(x)))
    for enclosure, expected in zip(found, (case.expected.value, case.expected.gradient, case.expected.hessian)):
        slack = 1e-9 * (1 + np.abs(expected).max())  # the reference works in doubles
        assert np.all((enclosure.lo - slack <= expected) & (expected <= enclosure.hi + slack))
        assert np.all(enclosure.hi[0] - enclosure.lo[0] <= slack)


def test_a_jump_makes_the_slope_across_it_unbounded():
    problem = fodsl.parse("var x, y minimize y + (x if x < 0 else x + 1)").compile(backend="numpy")
    found = Derivatives(problem._binding).over(np.array([[-1.0, 0]]), np.array([[1.0, 1]]), np.eye(2))
    assert (found.gradient.lo.tolist(), found.gradient.hi.tolist()) == ([[-np.inf, 1]], [[np.inf, 1]])
    assert found.value.nonsmooth.all()

import numpy as np
import pytest

from tests.analysis.structure.models import compiled

PENALTIES = [
    "2*norm1(x)",
    "sum((i + 1)*abs(x[i]) for i in range(4) if i != 2)",
    "norm1([1, 2, 0, -3]*x)/2 + abs(x[0])",
    "mean(abs(x - [1, 0, -1, 2]))",
    "sum(max(x, -x)) + sqrt(x[1]^2) + (x[2] if x[2] > 0 else -x[2])",
    "norm(x)",
    "3*sqrt(sumsq(x[:2])) + hypot(x[2], x[3])",
    "sum(norm(x[2*g:2*g + 2]) for g in range(2)) + norm1(x)/3",
    "sum([1, 2]*norm(reshape(x, 2, 2), axis=0))",
    "(x[0]^2 + x[3]^2)^0.5 + norm([x[1] - 1, x[2]])",
    "norm1(concat(x[2:], 2*x[:2] - 1))",
    "norm(concat(x[:1], x[2:])) + abs(3*x[1] - x[1])",
    "norm1([x[i] - i for i in range(4) if i != 1])",
    "sum(norm([x[i], x[i + 2]]) for i in range(2))",
]
NO_PROX = [
    *["norm1(diff(x))", "sum([1, -1, 1]*abs(x))", "norm(x[:2]) + norm(x[1:])", "abs(x[0] - 1) + abs(x[0])"],
    *["norm([1, 2, 3]*x)", "sum(abs(x[0] - [1, 2]))", "abs(x[0])*x[1]", "norm1(x)^2", "norm([x[0], x[0], x[1]])"],
]


@pytest.mark.parametrize("bounds", ["", "in [0, inf]", "in [[-1, 0.3, -inf, 0.5], [0.5, 2, 0, 0.5]]"])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_prox_minimises_its_problem(penalty, bounds):
    f = compiled(f"var x[4] {bounds}; maximize -sumsq(x) - ({penalty})")._objective
    composite, random = f.composite, np.random.default_rng(0)
    assert not f.nonsmooth
    for step in (0.1, 1.0, 5.0):
        v = 2 * random.normal(size=4)
        x = composite.prox(v, step)
        assert composite.penalty(v) == pytest.approx(f.value(v) - v @ v)
        assert composite.smooth.value(v) == pytest.approx(v @ v)
        assert (x == np.clip(x, f.lower, f.upper)).all()
        # x is the prox exactly if (v − x)/step is a subgradient there.
        moves = random.normal(size=(60, 4)) * 1e-3 * (random.random((60, 4)) < 0.5)
        for y in np.clip(x + moves, f.lower, f.upper):
            assert composite.penalty(y) >= composite.penalty(x) + (v - x) @ (y - x) / step - 1e-12


def test_zeros_are_exact():
    composite = compiled("var x[3] in [-1, 2]; minimize abs(x[0]) + norm(x[1:])")._objective.composite
    assert not composite.prox(np.array([0.9, 0.5, -0.5]), 1.0).any()


@pytest.mark.parametrize("penalty", NO_PROX)
def test_what_has_no_simple_prox_stays_whole(penalty):
    f = compiled(f"var x[3]; minimize sumsq(x) + {penalty}")._objective
    assert f.composite is None
    assert f.nonsmooth


def test_a_weight_of_zero_leaves_a_smooth_objective():
    f = compiled("param c = 0; var x[3]; minimize sumsq(x) + c*norm1(x)")._objective
    assert f.composite is None
    assert not f.nonsmooth

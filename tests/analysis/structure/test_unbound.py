"""What the formulas prove alone is a condition on the inputs."""

import pytest

import fodsl
from fodsl.analysis.derive.partial import bind_params
from fodsl.analysis.structure.unbound import convex_if, smooth_if


def holds(condition_of, objective, c):
    binding, _ = bind_params(fodsl.parse(f"param c = 1\nvar x[2], y\nminimize {objective}")._parsed, {"c": c})
    return bool(binding.constants.node(condition_of(binding.model.objective, binding.model.spans)))


@pytest.mark.parametrize(
    ("objective", "c", "is_convex"),
    [
        *[("c*sumsq(x)", 2.0, True), ("c*sumsq(x)", -2.0, False), ("sum([1, c]*x^4)", -2.0, False)],
        *[("exp(c*y^2)", 0.5, True), ("exp(c*y^2)", -0.5, False), ("sqrt(c + sumsq(x))", -0.5, False)],
        *[("sqrt(c + sumsq(x))", 0.5, True), ("sum(huber(x, c))", 0.5, True), ("logsumexp(c*x)", -0.5, True)],
        *[("y^c", 3.0, False), ("y^3", 1.0, False), ("-norm(x)", 1.0, False), ("-sqrt(x[0]*x[1])", 1.0, False)],
    ],
)
def test_convexity(objective, c, is_convex):
    assert holds(convex_if, objective, c) == is_convex


@pytest.mark.parametrize(
    ("objective", "c", "is_smooth"),
    [
        *[("sqrt(c + sumsq(x))", 0.5, True), ("sqrt(c + sumsq(x))", 0.0, False), ("sqrt(1 - cos(y))", 1.0, False)],
        *[("sumsq(x)^c", 0.5, False), ("sumsq(x)^c", 1.5, True), ("sqrt(y)", 1.0, True), ("max(x)", 1.0, False)],
        *[("(1 + exp(y))^x[0]", 1.0, True), ("y if c > 0 else y^2", 1.0, True), ("y if y > c else y^2", 1.0, False)],
    ],
)
def test_smoothness(objective, c, is_smooth):
    assert holds(lambda root, notes: smooth_if([root], notes), objective, c) == is_smooth

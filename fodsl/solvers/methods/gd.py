"""Steepest descent in the 2-norm, the 1-norm and the ∞-norm."""

from collections.abc import Callable
from typing import Annotated

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Run
from fodsl.solvers.methods.options import AllowedRange, Fraction, Positive
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import Line, blocked
from fodsl.solvers.methods.steps.rules import NO_LOWER_POINT, RULES, StepRule, usual_rule

BelowHalf = Annotated[float, AllowedRange("a number between 0 and 0.5", lambda value: 0 < value < 0.5)]


@method("gd", needs={"gradient"}, takes={"bounds", "constants"}, steps=RULES)
def gd(
    f: Oracle, x: Vector, *, c1: Fraction = 1e-4, c2: Fraction = 0.9, rho: BelowHalf = 0.25, t0: Positive | None = None
) -> Run:
    """Gradient descent, with any step rule; 1/L by default."""
    return (yield from _descend(f, x, StepRule(f, usual_rule(f), c1=c1, c2=c2, rho=rho, t0=t0), np.negative))


@method("coordinate", needs={"gradient"}, takes={"bounds", "constants"}, steps=RULES)
def coordinate(f: Oracle, x: Vector) -> Run:
    """Steepest descent in the 1-norm: moves the variable with the largest partial derivative."""
    step = StepRule(f, "tracking")
    return (yield from _descend(f, x, step, lambda g: np.where(np.arange(g.size) == np.abs(g).argmax(), -g, 0.0)))


@method("sign", needs={"gradient"}, takes={"bounds", "constants"}, steps=RULES)
def sign(f: Oracle, x: Vector) -> Run:
    """Steepest descent in the ∞-norm: moves every variable equally far, against the sign of its partial derivative."""
    return (yield from _descend(f, x, StepRule(f, "tracking"), lambda g: -np.abs(g).sum() * np.sign(g)))


def _descend(f: Oracle, x: Vector, step: StepRule, steepest: Callable[[Vector], Vector]) -> Run:
    value, g = f.value_and_gradient(x)
    while point := step(Line(f, x, value, g, steepest(np.where(blocked(f, x, -g), 0.0, g)))):
        yield point.iterate()
        x, value, g = point.x, point.value, point.gradient
    return NO_LOWER_POINT

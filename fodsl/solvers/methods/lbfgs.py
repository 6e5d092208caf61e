"""Limited-memory BFGS, with bounds."""

from collections import deque

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.linalg import norm
from fodsl.solvers.methods.iterate import Run
from fodsl.solvers.methods.options import Count, Fraction
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import Line, without_pressing_infinities
from fodsl.solvers.methods.steps.rules import LINE_SEARCHES, NO_LOWER_POINT, StepRule

Pair = tuple[Vector, Vector, float]  # a step s, the change y in the gradient, and sᵀy


@method("lbfgs", needs={"gradient"}, takes={"bounds"}, steps=LINE_SEARCHES)
def lbfgs(f: Oracle, x: Vector, *, memory: Count = 10, c2: Fraction = 0.9) -> Run:
    """Limited-memory BFGS (Nocedal 1980): quasi-Newton steps in linear memory, projected onto the bounds."""
    step = StepRule(f, "wolfe" if f.objective.nonsmooth else "strong-wolfe", c2=c2)
    value, g = f.value_and_gradient(x)
    g = without_pressing_infinities(f, x, g)
    pairs: deque[Pair] = deque(maxlen=memory)
    while True:
        line = Line(f, x, value, g, _direction(f, x, g, list(pairs)) if pairs else -g / norm(g))
        if not (point := line.descends and step(line, 1.0 if pairs else line.first_step())):
            if not pairs:
                return NO_LOWER_POINT
            pairs.clear()
            continue
        yield point.iterate()
        s, y = point.x - x, point.gradient - g
        if (sy := float(s @ y)) > 0:
            pairs.append((s, y, sy))
        x, value, g = point.x, point.value, point.gradient


def two_loop(g: Vector, pairs: list[Pair]) -> Vector:
    """The product of g with the estimate of the inverse Hessian."""
    q, alphas = g.copy(), []
    for s, y, sy in reversed(pairs):
        alphas.append(s @ q / sy)
        q -= alphas[-1] * y
    q *= _typical_step(pairs)
    for (s, y, sy), alpha in zip(pairs, reversed(alphas)):
        q += (alpha - y @ q / sy) * s
    return q


def _typical_step(pairs: list[Pair]) -> float:
    _, y, sy = pairs[-1]
    return sy / norm(y) / norm(y)


def _direction(f: Oracle, x: Vector, g: Vector, pairs: list[Pair]) -> Vector:
    """The quasi-Newton step; variables that a gradient step takes to a bound take that step (Bertsekas 1982)."""
    if not f.bounded:
        return -two_loop(g, pairs)
    # Pairs are measured in the variables that can move: the slopes of the others change, but tell nothing.
    moving = np.where(g > 0, x > f.lower, x < f.upper)
    descent = -_typical_step(_within(pairs[-1:], moving) or pairs) * g
    free = (f.lower < x + descent) & (x + descent < f.upper)
    usable = _within(pairs, free)
    return np.where(free, -two_loop(g * free, usable), descent) if usable else descent


def _within(pairs: list[Pair], free: np.ndarray) -> list[Pair]:
    if free.all():
        return pairs
    masked = ((s * free, y * free) for s, y, _ in pairs)
    return [(s, y, sy) for s, y in masked if (sy := float(s @ y)) > 0]

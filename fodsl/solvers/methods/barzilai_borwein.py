"""Gradient descent whose step is a secant estimate of the inverse curvature (Barzilai and Borwein 1988)."""

import math
from collections.abc import Callable

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Run
from fodsl.solvers.methods.options import Count
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import Line
from fodsl.solvers.methods.steps.rules import NO_LOWER_POINT, StepRule


@method("bb1", needs={"gradient"}, takes={"bounds"})
def bb1(f: Oracle, x: Vector, *, memory: Count = 10) -> Run:
    """Barzilai–Borwein, with the long step sᵀs/sᵀy and a non-monotone safeguard."""
    return (yield from _descend(f, x, memory, lambda s, y: float((s @ s) / (s @ y))))


@method("bb2", needs={"gradient"}, takes={"bounds"})
def bb2(f: Oracle, x: Vector, *, memory: Count = 10) -> Run:
    """Barzilai–Borwein, with the short step sᵀy/yᵀy and a non-monotone safeguard."""
    return (yield from _descend(f, x, memory, lambda s, y: float((s @ y) / (y @ y))))


def _descend(f: Oracle, x: Vector, memory: int, secant: Callable[[Vector, Vector], float]) -> Run:
    # On a strongly convex quadratic the plain method converges (Raydan 1993), and a safeguard only slows it.
    plain = f.facts.quadratic and f.mu > 0 and not (f.bounded or f.objective.nonsmooth)
    search = StepRule(f, "exact" if f.facts.quadratic else "strong-wolfe")
    value, g = f.value_and_gradient(x)
    t, heights = math.nan, [0.0]  # of the last few values, above the present one
    while (line := Line(f, x, value, g, -g)).descends:
        point = line.at(t) if 0 < t < math.inf and line.moves(t) else None
        allowed = math.inf if plain else max(heights)
        if not (point and point.change < allowed + 1e-4 * point.predicted):
            point = search(line, t / 2)
        if point is None:
            break
        yield point.iterate()
        s = point.x - x
        t = secant(s, (point.gradient - line.start.gradient) * (s != 0))
        x, value, g = point.x, point.value, point.gradient
        heights = [*(height - point.change for height in heights), 0.0][-memory:]
    return NO_LOWER_POINT

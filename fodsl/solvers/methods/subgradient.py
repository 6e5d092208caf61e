"""The projected subgradient method."""

import itertools
import math

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.options import Positive
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import NUMBER, method
from fodsl.solvers.methods.steps.backtracking import fixed
from fodsl.solvers.methods.steps.line import Line, length_scale


@method("subgradient", needs={"gradient"}, takes={"bounds", "kinks"}, steps=(NUMBER,), max_iter=10_000)
def subgradient(f: Oracle, x: Vector, *, radius: Positive | None = None) -> Run:
    """Steps of length R/√k against a subgradient: the best value falls as 1/√k if f is convex, smooth or not."""
    start, R = x, radius or length_scale(x)
    value, g = f.value_and_gradient(x)
    for k in itertools.count(1):
        line = Line(f, x, value, g, -g)
        if not line.descends:
            break
        if radius is None:
            # The way already come is the evidence for a minimum farther off than first guessed.
            R = max(R, float(np.linalg.norm(x - start)) / 2)
        t = f.step if isinstance(f.step, float) else R / math.sqrt(k) / math.sqrt(-line.start.slope)
        if not (point := fixed(line, t)):
            break
        x, value, g = point.x, point.value, point.gradient
        yield Iterate(x, value, g, step=point.t)
    return "the subgradient leads nowhere"

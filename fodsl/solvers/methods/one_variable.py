"""The interval searches as methods, for one variable between two bounds."""

import math

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.interval import GOLDEN, SEARCHES, Bracket
from fodsl.solvers.methods.steps.line import finite_value

TOLERANCE = 1e-10  # finer than values can place a smooth minimum, for the sake of a kink


def _register(name: str) -> None:
    def run(f: Oracle, x: Vector) -> Run:
        def phi(t: float) -> float:
            return finite_value(f, np.array([t]))

        low, high = float(f.lower[0]), float(f.upper[0])
        inner = low + (0.5 if name == "dichotomy" else GOLDEN) * (high - low)
        first = bracket = Bracket(low, high, inner, phi(inner))
        if first.value == math.inf:
            first = bracket = Bracket(low, high, float(x[0]), f.value(x))
        for bracket in SEARCHES[name](phi, first, TOLERANCE):
            x = x if x[0] == bracket.best else np.array([bracket.best])
            yield Iterate(x, bracket.value, step=bracket.width)
        # The search only ever approaches a minimum that lies on a bound.
        end = min(low, high, key=lambda end: abs(end - bracket.best))
        if (value := phi(end)) <= bracket.value:
            yield Iterate(np.array([end]), value, step=0.0)
        return "the interval has closed"

    run.__doc__ = SEARCHES[name].__doc__
    method(name, needs={"one_variable", "finite_bounds"}, takes={"bounds", "kinks"})(run)


for _name in SEARCHES:
    _register(_name)

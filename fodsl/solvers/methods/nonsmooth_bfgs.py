"""BFGS for objectives with kinks, after Lewis and Overton (2013). Each bound becomes one more kink."""

import math
from dataclasses import replace

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.linalg import norm
from fodsl.solvers.methods.bfgs import bfgs_update
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import MAX_TRIALS, blocked, length_scale
from fodsl.solvers.methods.steps.rules import NO_LOWER_POINT


class _Walled:
    """The objective at the nearest point inside the bounds, plus a multiple of the distance to that point."""

    def __init__(self, f: Oracle, steepness: float) -> None:
        self.f, self.steepness = f, steepness

    def at(self, x: Vector) -> tuple[float, Vector, Iterate]:
        inside = self.f.project(x)
        value, gradient = self.f.value_and_gradient(inside)
        walls = self.steepness * np.sign(x - inside)
        free = np.where(blocked(self.f, inside, -gradient), 0.0, gradient)
        reached = Iterate(inside, value, gradient)
        return value + float(walls @ (x - inside)), np.where(x == inside, free, walls), reached


@method("nonsmooth-bfgs", needs={"gradient"}, takes={"bounds", "kinks"})
def nonsmooth_bfgs(f: Oracle, x: Vector) -> Run:
    """BFGS with a weak Wolfe search by bisection, which goes on past kinks. It has no proof of convergence there."""
    walled = _Walled(f, float(np.abs(f.gradient(x)).max()))
    value, g, _ = walled.at(x)
    H = None
    while True:
        d = -0.1 * length_scale(x) * g / norm(g) if H is None else -H @ g
        if (t := _bisect(walled, x, value, float(g @ d), d)) is None:
            return NO_LOWER_POINT
        ahead = x + t * d
        value, slope, reached = walled.at(ahead)
        yield replace(reached, step=t)
        s, y = ahead - x, slope - g
        if s @ y > 0:
            H = bfgs_update((s @ y) / (y @ y) * np.eye(x.size) if H is None else H, s, y)
        x, g = ahead, slope


def _bisect(f: _Walled, x: Vector, value: float, slope: float, d: Vector) -> float | None:
    """A weak Wolfe step by halving and doubling. Interpolation would land on a kink, where the method jams."""
    low, high, t = 0.0, math.inf, 1.0
    for _ in range(MAX_TRIALS if slope < 0 else 0):
        there, g, _ = f.at(x + t * d)
        if not (there < value + 1e-4 * t * slope and np.isfinite(g).all()):
            high = t
        elif g @ d < 0.5 * slope:
            low = t
        else:
            return t
        t = min(2 * t, (low + high) / 2)
    return low or None

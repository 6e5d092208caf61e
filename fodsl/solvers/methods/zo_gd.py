"""Descent on a random estimate of the gradient from two values (Nesterov and Spokoiny 2017)."""

import math

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.options import Positive
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import NUMBER, method
from fodsl.solvers.methods.steps.line import ROUNDING, finite_value, length_scale

MAX_HALVINGS = 30


@method("zo-gd", takes={"constants"}, steps=(NUMBER, "lipschitz"))
def zo_gd(f: Oracle, x: Vector, *, smoothing: Positive = 1e-5) -> Run:
    """Zero-order gradient descent: the slope along a random direction, from two values. About n times gd's steps."""
    value, idle = f.value(x), 0
    least_length = min(max(length_scale(x), 1e-3), 1.0)
    while idle < 20 + 5 * x.size:
        u = f.random.standard_normal(x.size)
        u /= np.linalg.norm(u)
        length = max(float(np.abs(x).max()), least_length)
        h = smoothing * length
        ahead, behind = finite_value(f, x + h * u), finite_value(f, x - h * u)
        slope, t, idle = (ahead - behind) / (2 * h), 0.0, idle + 1
        if math.isfinite(slope) and abs(ahead - behind) > ROUNDING / 10 * abs(value):
            t = _step(f, slope, (ahead - 2 * value + behind) / h / h, length)
            for _ in range(MAX_HALVINGS):
                if abs(t * slope) <= 1e-12 * length:
                    break
                trial = x - t * slope * u
                trial_value = finite_value(f, trial)
                if trial_value <= value + ROUNDING * abs(value) or (
                    isinstance(f.step, float) and trial_value < math.inf
                ):
                    x, value, idle = trial, trial_value, 0
                    break
                t /= 2
        yield Iterate(x, value, step=0.0 if idle else t)
    return "values no longer show a slope"


def _step(f: Oracle, slope: float, curvature: float, length: float) -> float:
    """The step as given; else 1/L; else to the minimum of the parabola through the three values, within reach."""
    if isinstance(f.step, float):
        return f.step
    return 1 / (f.L or max(curvature, abs(slope) / length))

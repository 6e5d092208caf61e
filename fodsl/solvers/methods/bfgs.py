"""Quasi-Newton methods that keep a dense estimate H of the inverse Hessian."""

from collections.abc import Callable

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.methods.iterate import Run
from fodsl.solvers.methods.options import Fraction
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import Line
from fodsl.solvers.methods.steps.rules import LINE_SEARCHES, NO_LOWER_POINT, StepRule

MAX_VARIABLES = 8000  # half a gigabyte for H, and as much again for each term of its update


@method("bfgs", needs={"gradient"}, steps=LINE_SEARCHES)
def bfgs(f: Oracle, x: Vector, *, c2: Fraction = 0.9) -> Run:
    """The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno: superlinear, from gradients alone."""
    return (yield from _quasi_newton(f, x, c2, bfgs_update))


@method("dfp", needs={"gradient"}, steps=LINE_SEARCHES)
def dfp(f: Oracle, x: Vector, *, c2: Fraction = 0.1) -> Run:
    """The quasi-Newton method of Davidon, Fletcher and Powell: superlinear, given accurate line searches."""
    return (yield from _quasi_newton(f, x, c2, dfp_update))


def bfgs_update(H: Matrix, s: Vector, y: Vector) -> Matrix:
    u, Hy = s / (s @ y), H @ y
    half = np.outer(u, (s + (y @ Hy) * u) / 2 - Hy)
    return H + (half + half.T)


def dfp_update(H: Matrix, s: Vector, y: Vector) -> Matrix:
    Hy = H @ y
    return H + np.outer(s, s / (s @ y)) - np.outer(Hy, Hy / (y @ Hy))


def _quasi_newton(f: Oracle, x: Vector, c2: float, update: Callable[[Matrix, Vector, Vector], Matrix]) -> Run:
    if x.size > MAX_VARIABLES:
        raise ModelError(f"{x.size} variables are too many for a dense quasi-Newton matrix", hint="use lbfgs")
    step = StepRule(f, "strong-wolfe", c2=c2)
    value, g = f.value_and_gradient(x)
    H: Matrix | None = None
    while True:
        line = Line(f, x, value, g, -g if H is None else -H @ g)
        if not (point := line.descends and step(line, line.first_step() if H is None else 1.0)):
            if H is None:
                return NO_LOWER_POINT
            H = None
            continue
        yield point.iterate()
        s, y = point.x - x, point.gradient - g
        if s @ y > 0:
            H = update((s @ y) / (y @ y) * np.eye(x.size) if H is None else H, s, y)
        x, value, g = point.x, point.value, point.gradient

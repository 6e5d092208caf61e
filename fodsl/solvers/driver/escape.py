"""Moves away from a point at which a method can't start."""

import math

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.curvature import curvature_at
from fodsl.solvers.checks.face import gradient_mapping
from fodsl.solvers.checks.probes import distances
from fodsl.solvers.linalg import EPS, pseudo_random
from fodsl.solvers.methods.least_squares.linearization import Linearization
from fodsl.solvers.methods.least_squares.losses import cost
from fodsl.solvers.methods.least_squares.subproblem import Subproblem
from fodsl.solvers.objective import Objective
from fodsl.solvers.restricted import Restricted, Subspace

LEAP_STEPS = 40


def step_down(f: Objective, x: Vector, direction: Vector) -> Vector | None:
    """The lowest point of the first dip along a direction or against it, if that is clearly lower than x."""
    start = f.value(x)
    best, lowest = None, start - 16 * EPS * abs(start)
    for side in (direction, -direction):
        last = math.inf
        for t in distances(x, side, 1e-9 * np.abs(x)):
            y = np.clip(x + t * side, f.lower, f.upper)
            value = f.value(y)
            if not math.isfinite(value) or (value >= last and last < start - 1e3 * EPS * abs(start)):
                break
            if value < lowest:
                best, lowest = y, value
            last = value
    return best


def out_of_corner(f: Objective, x: Vector) -> Vector | None:
    """Inwards from the bounds, each variable at the same cost: a product of roots gains only if all move."""
    slopes, inward = np.abs(f.value_and_gradient(x)[1]), (x <= f.lower) * 1.0 - (x >= f.upper)
    return inward / np.where((slopes > 0) & (slopes < np.inf), slopes, 1.0) if inward.any() else None


def step_on_face(f: Objective, x: Vector) -> Vector:
    """Newton steps in the variables that are not 0. One that would change sign stops at 0 and stays, as in a lasso."""
    for _ in range(10):
        space = Subspace(x, (x != 0) & (f.lower < x) & (x < f.upper))
        face, start = Restricted(f, space), x[space.free]
        if not start.size or (curvature := curvature_at(face, start)) is None:
            break
        step = -curvature.solve(face.value_and_gradient(start)[1])
        crossing = float((-start / step)[start * step < 0].min(initial=1.0)) * (1 + 4 * EPS)
        trials = (np.clip(start + t * step, face.lower, face.upper) for t in (1.0, 0.5, 0.1, crossing))
        best = min([start, *(np.where(start * y < 0, 0.0, y) for y in trials)], key=face.value)
        x = space.point(best)
        if best.all():
            break
    return x


def leap_to_root(f: Objective, x: Vector, steps: int = LEAP_STEPS) -> Vector | None:
    """A lower point by whole Gauss-Newton steps. They may climb on the way, and so cut across a winding valley."""
    assert f.squares is not None
    best, lowest = None, cost(f.squares, r := f.squares.residuals(x)) / 2
    for _ in range(steps):
        model = Linearization(f.squares, x, r)
        before, x = x, np.clip(x + Subproblem(model, f.lower, f.upper, model.norms).newton, f.lower, f.upper)
        if (x == before).all() or not np.isfinite(r := f.squares.residuals(x)).all():
            break
        if (value := cost(f.squares, r)) < lowest:
            best, lowest = x, value
    return best


def step_inside(f: Objective, x: Vector) -> Vector | None:
    """A point near x that has a finite gradient, where x has none, as at the edge of a square root's domain."""
    gradient = f.value_and_gradient(x)[1]
    inward = np.where(x <= f.lower, 1.0, np.where(x >= f.upper, -1.0, np.sign(-np.nan_to_num(gradient, nan=-1.0))))
    size = np.minimum(np.where(x == 0, 1.0, np.abs(x)), f.upper - f.lower)
    for direction in (inward * ~np.isfinite(gradient), inward, -inward, pseudo_random(x.size, 0)):
        y = np.clip(x + 1e-6 * size * direction, f.lower, f.upper)
        value, slope = f.value_and_gradient(y)
        if math.isfinite(value) and np.isfinite(gradient_mapping(f, y, slope)).all():
            return y
    return None

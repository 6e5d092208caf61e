"""Looks at the objective on feasible points nearby, where derivatives can't decide."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fodsl.base.arrays import Signs, Vector
from fodsl.solvers.checks.kkt.newton import restored
from fodsl.solvers.checks.kkt.point import KktPoint
from fodsl.solvers.checks.stationarity import ACCURACY, LEAST_GAIN
from fodsl.solvers.linalg import pseudo_random

MAX_DIRECTIONS = 6  # followed one by one; the others only in mixtures, as each sample costs a Newton iteration
SIZED = 1e-9  # in units: a smaller variable is as good as 0, and sets no distance
NEAREST = 1e-5  # of each variable, and in units: just beyond the accuracy of the point
FARTHEST = 0.1  # in units: a change further out is no longer near the point
FARTHEST_IF_UNSIZED = 1e15  # where nothing says how far is near
MIN_MOVE, MAX_MOVE = 1e-4, 10  # of the move asked for: if restoring leaves less or more, no feasible curve leads there
BLUR_MARGIN = 30  # times the change of value from the restored point's error, which is only an estimate
FACTORS = 4.0 ** np.arange(1, 33)  # by which a variable is shrunk and grown, in search of a change


class FeasibleTrend(NamedTuple):
    sign: int  # 0: no change was seen
    move: Vector | None = None


def trend(point: KktPoint, direction: Vector, active_sign: Signs, doubt: float = 0.0) -> FeasibleTrend:
    """The first change beyond rounding and `doubt` along a feasible curve that keeps these constraints active."""
    system, x, units = point.system, point.x, point.units
    direction = direction / np.abs(direction / units).max()
    sized = (np.abs(x) > SIZED * units) & (direction != 0)
    nearest = min(NEAREST * np.abs(x / direction)[sized].min(initial=np.inf), NEAREST)
    farthest = FARTHEST if point.extent[direction != 0].any() else FARTHEST_IF_UNSIZED
    blocked = 0
    for t in np.geomspace(nearest, farthest, 1 + round(np.log10(farthest / nearest) / 2)):
        y, blur = restored(system, x + t * direction, active_sign, units) or (x, x)
        if not MIN_MOVE * t < np.abs((y - x) / units).max() <= MAX_MOVE * t:
            if (blocked := blocked + 1) == 2:
                break
            continue
        value, gradient = system.f.value_and_gradient(y)
        noise = LEAST_GAIN * abs(point.value) + BLUR_MARGIN * np.nan_to_num(np.abs(gradient), posinf=0.0) @ blur + doubt
        if value > point.value + noise or (value < point.value - noise and KktPoint(system, y).is_feasible()):
            return FeasibleTrend(1 if value > point.value else -1, y - x)
    return FeasibleTrend(0)


def survey(
    point: KktPoint, directions: Sequence[Vector], active_sign: Signs, doubt: float = 0.0
) -> list[FeasibleTrend]:
    """The trends to both sides of some of the directions and of mixtures of them all, up to the first that falls."""
    lines, trends = list(directions[:MAX_DIRECTIONS]), []
    if len(directions) > 1 and point.x.size > 1:
        lines += [np.sum(directions, axis=0), *(pseudo_random(len(directions), k) @ directions for k in range(4))]
    for direction in (sign * line for line in lines if line.any() for sign in (1, -1)):
        trends.append(trend(point, direction, active_sign, doubt))
        if trends[-1].sign < 0:
            break
    return trends


def any_directions(point: KktPoint) -> list[Vector]:
    """The steepest one, then some of the variables' own."""
    movable = point.units * (point.system.lower < point.system.upper)
    steepest = -point.gradient * movable
    own = (movable * (np.arange(movable.size) == j) for j in np.flatnonzero(movable)[: 2 * MAX_DIRECTIONS])
    return [movable * steepest / (np.abs(steepest).max(initial=0.0) or 1.0), *own]


def has_faded(point: KktPoint, multipliers: Vector) -> bool:
    """Whether a variable has gone so far along an asymptote that no number of digits shows its slope.

    A barrier pushes it there, if that makes room in a constraint.
    """
    system, x = point.system, point.x
    size = abs(point.value) + point.energy
    is_unseen = (x != 0) & (point.slope_size * np.abs(x) <= ACCURACY * size)
    is_open = np.isinf(np.where(x > 0, system.upper, system.lower))
    candidates = np.flatnonzero(is_unseen & is_open)
    farthest = candidates[np.argsort(-np.abs(x[candidates]))[:MAX_DIRECTIONS]]
    return any(_levels_off(point, multipliers[: system.m], j, ACCURACY * size) for j in farthest)


def _levels_off(point: KktPoint, multipliers: Vector, j: int, noise: float) -> bool:
    """Whether the Lagrangian changes as the variable shrinks, and never as it grows, with no kink to account for it."""
    system, x, is_pressed = point.system, point.x, multipliers != 0

    def first_change(factors: Iterable[float]) -> Vector | None:
        for factor in factors:
            y = system.clip(np.where(np.arange(x.size) == j, factor * x, x))
            moved = system.rows(y) - point.constraint_values[: system.m]
            if noise < abs(system.f.value(y) - point.value + multipliers[is_pressed] @ moved[is_pressed]) < np.inf:
                return y
        return None

    if first_change(FACTORS) is not None or (y := first_change(1 / FACTORS)) is None:
        return False
    return not system.kink_between(np.minimum(x, y), np.maximum(x, y), is_pressed)

"""Stationary points that the Hessian can't classify: convexity decides, or witnesses along the flat directions."""

from itertools import combinations

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.checks.curvature import SOFT, Curvature, Dense
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.probes import Prober, Trend, distances, value_noise
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.checks.steadiness import STEADY, around
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg import norm, pseudo_random

MAX_DIRECTIONS = 8

Sides = tuple[Trend, Trend]  # along a direction and against it

CONVEX = Check("local_minimum", Reason.CONVEX)
UNDECIDED = Check("degenerate", Reason.UNDECIDED)


def classify_singular(face: Face, curvature: Curvature, step: Vector, down: Vector | None) -> Check:
    """`down` is a direction of negative curvature, where one was found but none of positive curvature."""
    facts = face.objective.facts
    near = np.abs(step) <= 1e-3 * np.abs(face.x)  # under a loose tolerance the step may be long
    nearest = np.maximum(ACCURACY * np.abs(face.x), np.where(near, 64, 4) * np.abs(step))
    if near.all() and _is_steep_slope(face, step, nearest):
        return Check("not_stationary", Reason.NEAR_POLE, direction=step)
    if facts.convex and facts.strong_convexity > 0:
        return Check("strict_local_minimum", Reason.STRONGLY_CONVEX)
    if facts.convex and facts.quadratic:
        return CONVEX
    valley = _valley(face, curvature, step)
    if not valley.size and isinstance(curvature, Dense) and curvature.definite:
        return Check("strict_local_minimum", Reason.DEFINITE)
    if isinstance(curvature, Dense):
        nearest = np.maximum(nearest, 10 * _unresolved_move(face, curvature))
    prober = Prober(face, nearest, valley if isinstance(curvature, Dense) else None)
    lines = _survey(prober, (valley / curvature.scale[:, None]).T, mix=not facts.convex)
    if lines and not facts.convex and curvature.dead.sum() > 1:
        widest = lines[-1] if isinstance(curvature, Dense) else lines[0]
        lines += [prober.both_sides(v) for v in _suspects(face, widest)]
    trends = [trend for sides in lines for trend in sides]
    one_sign = isinstance(curvature, Dense) and not (curvature.upward and curvature.downward is not None)
    only_line = trends if one_sign and valley.shape[1] == 1 else []
    further = next((trend.move for trend in trends if trend.sign < 0), None)
    if facts.convex and (further is None or near.all()):
        changing = [sides for sides in lines if any(trend.sign for trend in sides)]
        if any(_levels_off(face, curvature, *sides) for sides in changing or lines):
            return Check("degenerate", Reason.ASYMPTOTE, plateau=True)
        if further is None:
            return _strict_minimum(only_line) or CONVEX
    stiff = down is None and curvature.upward and (valley.shape[1] < face.x.size)
    rises = face.any_active or stiff or any(trend.rises for trend in trends)
    if slope := next((trend for trend in trends if trend.falls and trend.linear), None):
        return Check("not_stationary", Reason.SLOPE_IN_VALLEY, direction=slope.move)
    if (falls := next((trend.move for trend in trends if trend.falls), down)) is not None:
        return _with_descent(falls, rises, only_line, facts.concave)
    if (strict := _strict_minimum(only_line)) and (curvature.downward is None or face.x.size == 1):
        return strict
    if not rises and (curvature.dead.all() or not any(trend.sign for trend in trends)):
        if face.gradient.any():
            return Check("not_stationary", Reason.SLOPE_ALONE, direction=-face.gradient)
        return Check("degenerate", Reason.CONSTANT, direction=further, plateau=True)
    if further is not None and (facts.convex or not near.all()):
        return Check("degenerate", Reason.FALLS_FURTHER_ON, direction=further)
    return UNDECIDED


def _unresolved_move(face: Face, curvature: Dense) -> Vector:
    """A short move that rounding hides from the gradient. No order can be read from the slopes within it."""
    soft = curvature.solve(curvature.scale * pseudo_random(face.x.size, 3))
    move = np.abs(next(around(face, face.x, 0 * soft, soft)) - face.x)
    return move * (face.x != 0) * (move.max() <= 1e-5)


def _is_steep_slope(face: Face, step: Vector, nearest: Vector) -> bool:
    """Whether the objective falls far beyond the Newton step and ever more gently, as −log(x − 1) does just above 1."""
    down = -np.sign(face.gradient @ step) * step
    t = next(distances(face.x, down, nearest), None)
    if t is None:
        return False
    y = face.project(face.x + max(t, 64.0) * down)
    value, gradient = face.f.value_and_gradient(y)
    drop = face.value - value
    if not (drop > 0.5 * abs(face.gradient @ step) and drop >= gradient @ (face.x - y) >= 0):
        return False
    return drop > 1e3 * value_noise(face.f, face.x, face.value, face.gradient)


def _with_descent(down: Vector, rises: bool, only_line: list[Trend], concave: bool) -> Check:
    if rises:
        return Check("saddle", Reason.BOTH_WAYS, direction=down)
    if only_line and all(trend.falls or trend.blocked for trend in only_line):
        return Check("strict_local_maximum", Reason.FALLS_AT_HIGH_ORDER, direction=down)
    if concave:
        return Check("local_maximum", Reason.CONCAVE, direction=down)
    return Check("degenerate", Reason.LOWER_NEARBY, direction=down)


def _strict_minimum(only_line: list[Trend]) -> Check | None:
    if any(side.rises for side in only_line) and all(side.rises or side.blocked for side in only_line):
        order = max(side.order or 0 for side in only_line)
        return Check("strict_local_minimum", Reason.RISES_AT_HIGH_ORDER, {"order": order})
    return None


def _levels_off(face: Face, curvature: Curvature, one: Trend, other: Trend) -> bool:
    """Whether a convex objective is flat to one side only. Without a kink that is an asymptote, lost in underflow."""
    f = face.f
    if one.blocked or other.blocked or (one.sign and other.sign) or f.nonsmooth or f.composite is not None:
        return False
    move = one.move if one.sign else other.move
    if move is None:
        return bool(curvature.dead.all()) and not face.any_active
    if np.isfinite(np.where(move > 0, f.lower, f.upper)[move != 0]).any():
        return False
    return not f.kink_between(np.minimum(face.x, face.x + move), np.maximum(face.x, face.x + move))


def _survey(prober: Prober, basis: Matrix, *, mix: bool) -> list[Sides]:
    """The trends along some directions of the valley, then along mixtures in which each has a like effect."""
    lines = [prober.both_sides(v) for v in basis[:MAX_DIRECTIONS]]
    if len(basis) < 2:
        return lines
    seen = [max(sides, key=lambda trend: trend.order is not None) for sides in lines]
    level = max((abs(trend.change) for trend in seen if trend.order), default=0.0)
    even = np.array([_natural_length(prober, v) * v for v in basis])
    if all(trend.order for trend in seen) and len(seen) == len(basis):
        for k, trend in enumerate(seen):
            even[k] = basis[k] * trend.distance * (level / abs(trend.change)) ** (1 / (trend.order or 1))
    mixtures = [even.sum(axis=0), pseudo_random(len(even), 0) @ even]
    if mix:
        mixtures += [a + side * b for a, b in combinations(even[:3], 2) for side in (1, -1)]
        mixtures += [
            pseudo_random(len(even), k) * np.abs(pseudo_random(len(even), -k)) ** 2 @ even for k in range(1, 5)
        ]
    return lines + [prober.both_sides(v) for v in mixtures]


def _suspects(face: Face, sides: Sides) -> list[Vector]:
    """Among many variables that make the objective rise, the few whose own slope points outwards and down."""
    moves = (trend.move for trend in sides if trend.move is not None)
    outward = (move * (move * face.f.value_and_gradient(face.project(face.x + move))[1] < 0) for move in moves)
    return [move for move in outward if move.any()]


def _natural_length(prober: Prober, v: Vector) -> float:
    """The multiple of v that moves some variable by its own size."""
    sized = (prober.nearest > 0) & (v != 0)
    return float(np.abs(prober.nearest[sized] / v[sized]).min()) / ACCURACY if sized.any() else 1.0


def _valley(face: Face, curvature: Curvature, step: Vector) -> Matrix:
    """Scaled directions, in columns, whose curvature is next to 0 or changes much around the point."""
    size, scale = face.x.size, curvature.scale
    if not isinstance(curvature, Dense):
        r = pseudo_random(size, 5)
        soft = curvature.solve(scale * r) - curvature.solve(scale * r, stiff=True)
        found = [r * curvature.dead, scale * soft * ~curvature.dead, scale * step]
        return np.array([each / norm(each) for each in found if each.any()]).reshape(-1, size).T
    flat = np.abs(curvature.values) <= SOFT
    columns = [np.eye(size)[:, curvature.dead], curvature.vectors[:, flat]]
    root = curvature.vectors[:, ~flat] / np.sqrt(np.abs(curvature.values[~flat]))
    soft = curvature.solve(scale * pseudo_random(size, 3), stiff=True)
    for y in around(face, face.x, step, soft) if root.size else ():
        change = (face.f.hessian(y) - curvature.hessian) / scale / scale[:, None]
        values, vectors = np.linalg.eigh(np.nan_to_num(root.T @ change @ root, posinf=1e100, neginf=-1e100))
        columns.append(root @ vectors[:, np.abs(values) > STEADY])
    return _orthonormal(np.hstack(columns))


def _orthonormal(columns: Matrix) -> Matrix:
    """Gram and Schmidt's basis, which keeps the first columns as they are and skips those that add little."""
    rows, count = np.zeros((len(columns), len(columns))), 0
    for column in columns.T:
        if count == len(rows):
            break
        rest = column - rows[:count] @ column @ rows[:count]
        if norm(rest) > 0.1 * norm(column):
            rows[count], count = rest / norm(rest), count + 1
    return rows[:count].T

"""Stationary points that the Hessian can't classify: convexity decides, or witnesses along the flat directions."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from fodsl.base.arrays import Mask, Matrix, Vector
from fodsl.solvers.checks.curvature import SOFT, Curvature, Dense
from fodsl.solvers.checks.evidence import precise_change
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.probes import Prober, Trend, distances, value_noise
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.roots import leaves_residuals
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.checks.steadiness import STEADY, around
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg import norm, pseudo_random
from fodsl.solvers.system import in_model

MAX_DIRECTIONS = 8
CLEARLY = 1e3  # times the rounding measured at the point: far along a line it is larger

Sides = tuple[Trend, Trend]  # along a direction and against it

CONVEX = Check("local_minimum", Reason.CONVEX)
ASYMPTOTE = Check("degenerate", Reason.ASYMPTOTE, plateau=True)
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
    trends = [trend for sides in lines for trend in sides]
    one_sign = isinstance(curvature, Dense) and not (curvature.upward and curvature.downward is not None)
    only_line = trends if one_sign and valley.shape[1] == 1 else []
    further = next((trend.move for trend in trends if trend.sign < 0), None)
    is_level = down is None and not any(trend.falls for trend in trends)
    if is_level and any(_levels_off(face, v / curvature.scale) for v in valley.T[:MAX_DIRECTIONS]):
        return ASYMPTOTE
    if facts.convex and further is None:
        is_lost = curvature.dead.all() and not (face.any_active or any(each.sign or each.blocked for each in trends))
        if is_lost and trends and not face.f.nonsmooth and face.f.composite is None:
            return ASYMPTOTE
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
    if further is not None and (facts.convex or leaves_residuals(face, curvature) or not near.all()):
        return Check("degenerate", Reason.FALLS_FURTHER_ON, direction=further)
    return _ignored(face, curvature) or UNDECIDED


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


def _changes(face: Face, ray: Vector, noise: float) -> Iterator[tuple[Vector, float]]:
    """The points along a straight line, near and far, at which the value has clearly changed, and by how much."""
    for t in distances(face.x, ray, ACCURACY * np.abs(face.x)):
        change = face.f.value(y := face.project(face.x + t * ray)) - face.value
        if not abs(change) <= noise and not abs(change := precise_change(face, y, change)) <= noise:
            yield y, change


def _unseen(face: Face, curvature: Curvature) -> tuple[Mask, list[Vector]]:
    """The variables that could double with no effect to speak of, and the axes of the first few."""
    effects = np.abs(curvature.scale * face.x) * ~curvature.dead
    unseen = curvature.dead | ((face.x != 0) & (effects < ACCURACY * max(abs(face.value) ** 0.5, effects.max())))
    return unseen, [1.0 * (np.arange(unseen.size) == j) for j in np.flatnonzero(unseen)[:MAX_DIRECTIONS]]


def has_faded(face: Face, curvature: Curvature) -> bool:
    """Whether a variable has gone so far along an asymptote that no number of digits shows its slope."""
    return any(_levels_off(face, axis) for axis in _unseen(face, curvature)[1])


def _levels_off(face: Face, v: Vector) -> bool:
    """Whether the objective is level to one side for ever. Without a kink that is an asymptote, lost in rounding."""
    f, x = face.f, face.x
    if f.composite is not None or not x[v != 0].any():
        return False
    noise = CLEARLY * value_noise(f, x, face.value, face.gradient)
    ends = [(-side, y) for side in (v, -v) for y, _ in islice(_changes(face, side, noise), 1)]
    if len(ends) != 1:
        return False
    level, y = ends[0]
    if np.isfinite(np.where(level > 0, f.upper, f.lower)[level != 0]).any():
        return False
    return not f.kink_between(np.minimum(x, y), np.maximum(x, y))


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


def _ignored(face: Face, curvature: Curvature) -> Check | None:
    """A variable with no effect here, but one further on: it stands in a condition, or its term has collapsed.

    That fails a fit that leaves residuals, and any sum of squares that is lower there.
    """
    f, x, model = face.f, face.x, in_model(face.f, face.x)
    if model is None or not leaves_residuals(face, curvature):
        return None
    noise, found = CLEARLY * value_noise(f, x, face.value, face.gradient), None
    unseen, axes = _unseen(face, curvature)
    for ray in (side * each for each in [*axes, unseen * pseudo_random(x.size, 0)] for side in (1, -1)):
        for y, change in _changes(face, ray, noise):
            if change < 0:
                return Check("degenerate", Reason.IGNORED, direction=y - x, nearest=y, plateau=True)
            if model.objective.is_fit:
                found = Check("degenerate", Reason.IGNORED, plateau=True)
    return found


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

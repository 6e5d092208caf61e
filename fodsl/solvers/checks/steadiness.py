"""Whether the Hessian at a point speaks for the stationary point beside it.

Just off an inflection or the floor of a valley it doesn't: there its least eigenvalue is as small as the distance.
"""

from collections.abc import Iterator

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.curvature import SOFT, Curvature, Dense, curvature_at
from fodsl.solvers.checks.face import TINY, Face
from fodsl.solvers.linalg import norm, pseudo_random

STEADY = 0.3  # the relative change in curvature, around a point, up to which its sign can be trusted
OVERSHOOT = 12  # this many Newton steps cross the stationary point of any power up to the 11th
REACH = 1e-7  # of the variables: a move within the accuracy, and far above their rounding
NEAR_REACH = 1e-13  # some hundreds of roundings, for a variable that is mostly offset
FOLLOWS = 0.1  # the gradient follows the Hessian if it misses the predicted change by less than this share
AGREES = 4  # the factor within which a change of a few roundings in the gradient can match its prediction
FARTHEST = 1e8  # times the first move that changes the gradient: further out, agreement would be chance
NEGLIGIBLE = 0.01  # a relative change so far below STEADY that it needs no closer look
UNCHANGED = 1e-12  # a change of the scaled Hessian that is rounding, and not worth an iterative solve


def is_steady(face: Face, curvature: Curvature, step: Vector) -> bool:
    """Whether no eigenvalue changes much around the point, or around one a few Newton steps nearer."""
    x, kind = face.x, (curvature.definite, curvature.upward)
    for _ in range(4):
        if _steady_at(face, curvature, x, step):
            return True
        if not isinstance(curvature, Dense) or not step.any():
            break
        x = face.project(x + step)
        nearer = curvature_at(face.f, x)
        if nearer is None or nearer.singular or (nearer.definite, nearer.upward) != kind:
            break
        curvature, step = nearer, -nearer.solve(face.f.value_and_gradient(x)[1])
    return False


def gradient_follows(face: Face, curvature: Curvature) -> bool:
    """Whether a move within the accuracy changes the gradient as the Hessian says: then its 0 is no rounding error."""
    x = face.x
    if not isinstance(curvature, Dense):  # a solve would cost as much as the whole test
        return True
    soft = curvature.solve(curvature.scale * pseudo_random(x.size, 3))
    for reach in (REACH, NEAR_REACH):
        move = face.project(x + soft * (reach * norm(curvature.scale * x) or TINY) / norm(curvature.scale * soft)) - x
        error = curvature.solve(face.f.value_and_gradient(x + move)[1] - face.gradient) - move
        if norm(curvature.scale * error) < STEADY * norm(curvature.scale * move):
            return True
    return False


def stays_downward(face: Face, curvature: Curvature, step: Vector, v: Vector) -> bool:
    """Whether the curvature along v is negative all around the point."""
    here, size = float(v @ curvature.product(v)), norm(curvature.scale * v)
    nearby = around(face, face.x, step, v)
    return here < -SOFT * size * size and all(v @ face.f.hvp(y, v) <= (1 - STEADY) * here for y in nearby)


def around(face: Face, x: Vector, step: Vector, direction: Vector, reach: float = REACH) -> Iterator[Vector]:
    """Two points that enclose the stationary point, whatever the step has missed of the way to it."""
    sized = (x != 0) & (direction != 0)
    t = reach * float(np.abs(x[sized] / direction[sized]).min()) if sized.any() else TINY / (norm(direction) or 1.0)
    t *= _gradient_resolution(face, x, t * direction) if reach == REACH else 1.0
    for side in (1, -1):
        y = face.project(x + OVERSHOOT * step + side * t * direction)
        yield np.where(np.isfinite(y), y, x)


def _gradient_resolution(face: Face, x: Vector, move: Vector) -> float:
    """The multiple of a move that the gradient follows. By rounding, 1 − cos(x) is 0 for all |x| < 1e-8."""
    curvature = face.curvature
    if not isinstance(curvature, Dense):
        return 1.0
    gradient = face.gradient if x is face.x else face.f.value_and_gradient(x)[1]

    def responses(y: Vector) -> Vector:
        """The changes in the gradient, as shares of the larger ones that the Hessian predicts."""
        expected = np.abs(curvature.product(y - x)) / curvature.scale
        found = np.abs(face.f.value_and_gradient(y)[1] - gradient) / curvature.scale
        return (found / expected)[expected > NEGLIGIBLE * expected.max()]

    resolved: list[float] = []  # at these it changes, though perhaps only by rounding
    for factor in 8.0 ** np.arange(30):
        if resolved and factor > FARTHEST * resolved[0]:
            break
        shares = np.concatenate([responses(face.project(x + side * factor * move)) for side in (1, -1)])
        if not (shares < 1 / AGREES).any():
            resolved.append(3 * factor if factor > 1 else 1.0)
            if not (shares > AGREES).any():
                return resolved[-1]
    return resolved[0] if resolved else 1.0


def _steady_at(face: Face, curvature: Curvature, x: Vector, step: Vector) -> bool:
    soft = curvature.solve(curvature.scale * pseudo_random(x.size, 3))
    if all(_change(face, curvature, y) <= STEADY for y in around(face, x, step, soft)):
        return True
    # A variable with a large offset may curve on a far shorter scale. A nearer look counts if the gradient resolves it.
    gradient = face.f.value_and_gradient(x)[1]
    for y in around(face, x, step, soft, NEAR_REACH):
        expected = curvature.product(y - x) / curvature.scale
        error = (face.f.value_and_gradient(y)[1] - gradient) / curvature.scale - expected
        if not (np.abs(error).max() < FOLLOWS * np.abs(expected).max() and _change(face, curvature, y) <= STEADY):
            return False
    units = np.eye(x.size) if isinstance(curvature, Dense) else np.empty((0, x.size))
    unresolved = (unit for unit in units if _gradient_resolution(face, x, NEAR_REACH * x * unit) > 1)
    return all(_change(face, curvature, y) <= STEADY for unit in unresolved for y in around(face, x, step, unit))


def _change(face: Face, curvature: Curvature, y: Vector) -> float:
    """An estimate of the largest eigenvalue of H⁻¹(H(y) − H), by power iteration."""
    v, growth = pseudo_random(y.size, 4) / curvature.scale, 0.0
    for _ in range(2):
        difference = face.f.hvp(y, v) - curvature.product(v)
        if not np.isfinite(difference).all():
            return np.inf
        if not curvature.factorised and np.abs(difference / curvature.scale).max() <= UNCHANGED:
            return 0.0
        v = curvature.solve(difference)
        growth = float(np.abs(curvature.scale * v).max())
        if growth <= NEGLIGIBLE:
            break
        v /= growth
    return growth

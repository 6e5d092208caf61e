"""The kind of a stationary point of a smooth objective, by its Hessian in the directions that the bounds allow."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.curvature import SOFT, Curvature, Dense
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.higher_order import CONVEX, classify_singular
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.steadiness import gradient_follows, is_steady, stays_downward
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg import norm

MAX_CORNER = 10  # variables on a bound with no slope, up to which every face of their cone is examined
COPOSITIVE = 1e-4  # the least scaled curvature in that cone; far above SOFT, as its steadiness is not tested
ON_FACE = 1e-12  # a unit eigenvector that crosses a bound by less does so only by rounding


class Classified(NamedTuple):
    check: Check
    is_clear: bool = False  # doubles leave no doubt of it


def classify(face: Face, curvature: Curvature, step: Vector) -> Classified:
    """`step` leads from the point to the stationary point that it stands for."""
    steady = not curvature.singular and is_steady(face, curvature, step)
    if steady and curvature.definite:
        is_soft = isinstance(curvature, Dense) and curvature.values[0] < SOFT
        is_clear = not is_soft and gradient_follows(face, curvature)
        return Classified(Check("strict_local_minimum", Reason.DEFINITE), is_clear)
    if steady and curvature.flat:
        return Classified(CONVEX if face.objective.facts.convex else Check("degenerate", Reason.FLAT), is_clear=True)
    return Classified(_not_definite(face, curvature, step, steady))


def _not_definite(face: Face, curvature: Curvature, step: Vector, steady: bool) -> Check:
    inward = np.where(face.x <= face.f.lower, 1.0, np.where(face.x >= face.f.upper, -1.0, 0.0))
    down = _feasible_downward(curvature, inward)
    if down is None or not (steady or stays_downward(face, curvature, step, down)):
        if inward.any() and isinstance(curvature, Dense) and _copositive(curvature, inward):
            return Check("strict_local_minimum", Reason.DEFINITE_IN_CONE)
        return classify_singular(face, curvature, step, None)
    if face.any_active or _feasible_upward(curvature, inward):
        return Check("saddle", Reason.INDEFINITE, direction=down)
    if steady and not curvature.upward:
        return Check("strict_local_maximum", Reason.NEGATIVE_DEFINITE, direction=down)
    return classify_singular(face, curvature, step, down)


def _feasible_downward(curvature: Curvature, inward: Vector) -> Vector | None:
    """A direction of negative curvature that crosses no bound. `inward` gives the way in from each."""
    v = curvature.downward
    if v is None or not inward.any():
        return v
    if isinstance(curvature, Dense):
        for value, u in _extremes_in_cone(curvature, inward, 0):
            if value < -curvature.zero:
                return u
    for side in (v, -v, np.where(inward == 0, v, inward * np.abs(v))):
        inside = np.where(side * inward < 0, 0.0, side)
        if inside @ curvature.product(inside) < -SOFT * norm(curvature.scale * inside) ** 2:
            return inside
    return None


def _feasible_upward(curvature: Curvature, inward: Vector) -> bool:
    if inward.any() and isinstance(curvature, Dense):
        return any(value > curvature.zero for value, _ in _extremes_in_cone(curvature, inward, -1))
    return curvature.upward


def _copositive(curvature: Dense, inward: Vector) -> bool:
    if curvature.definite or np.count_nonzero(inward) > MAX_CORNER:
        return False
    return all(value > COPOSITIVE for value, _ in _extremes_in_cone(curvature, inward, 0))


def _extremes_in_cone(curvature: Dense, inward: Vector, end: int) -> Iterator[tuple[float, Vector]]:
    """The least (0) or greatest (−1) curvature on each face of the feasible cone, where it is reached in that face."""
    bound, inner = np.flatnonzero(inward), np.flatnonzero(inward == 0)
    for count in range(bound.size + 1 if bound.size <= MAX_CORNER else 2):
        for released in combinations(bound, count):
            if (free := np.array([*inner, *released], dtype=int)).size:
                values, vectors = np.linalg.eigh(curvature.scaled[np.ix_(free, free)])
                v = np.zeros(inward.size)
                v[free] = vectors[:, end]
                for side in (v, -v):
                    if (side * inward >= -ON_FACE).all():
                        yield float(values[end]), side / curvature.scale

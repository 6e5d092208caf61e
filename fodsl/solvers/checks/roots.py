"""Sums of squares at their floor, where no point can be lower."""

import numpy as np

from fodsl.solvers.checks.curvature import DENSE_SIZE, SOFT, Curvature, Dense
from fodsl.solvers.checks.face import Face
from fodsl.solvers.linalg import EPS, norm
from fodsl.solvers.methods.least_squares.linearization import jacobian
from fodsl.solvers.methods.least_squares.progress import LAST_DIGIT

ROUNDING = 100 * EPS  # of a residual's terms, for a formula of some length


def leaves_residuals(face: Face, curvature: Curvature) -> bool:
    """Whether it is a sum of squares, and above its floor by more than the last digits of the point could make it."""
    squares, sizes = face.f.squares, (curvature.scale * face.x)[~curvature.dead]
    return squares is not None and face.value - squares.offset > (LAST_DIGIT * norm(sizes)) ** 2


def is_root(face: Face) -> bool:
    """Whether each residual is lost in the rounding of its own terms, and those don't cancel so as to hide much."""
    squares, x = face.objective.squares, face.point
    if squares is None or x.size > DENSE_SIZE or face.curvature is None or leaves_residuals(face, face.curvature):
        return False
    r, J = squares.residuals(x), jacobian(squares, x)
    return bool((np.abs(r) <= ROUNDING * (abs(J) @ np.abs(x))).all() and 0 < norm(J @ x) >= norm(r) / LAST_DIGIT)


def is_all_but_root(face: Face) -> bool:
    """Whether only the last digits of the point lack for one, and the Hessian is too soft to judge it by."""
    curvature = face.curvature
    is_soft = isinstance(curvature, Dense) and curvature.values[0] < SOFT
    return curvature is not None and is_soft and not (leaves_residuals(face, curvature) or is_root(face))

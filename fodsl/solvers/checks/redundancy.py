"""Minima whose Hessian is singular only because some variables are redundant. They need no more digits."""

import numpy as np

from fodsl.solvers.checks.curvature import SOFT, Dense
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.precise.newton import MAX_SIZE
from fodsl.solvers.checks.second_order import classify
from fodsl.solvers.checks.stationarity import Standard, distance
from fodsl.solvers.restricted import Restricted, Subspace
from fodsl.solvers.system import in_model


def is_minimum_but_for_redundancy(face: Face, standard: Standard) -> bool:
    """Whether the formulas are exactly level along each soft direction, and with those held it is a clear minimum."""
    curvature, x, model = face.curvature, face.x, in_model(face.f, face.x)
    if model is None or not isinstance(curvature, Dense) or curvature.definite or curvature.downward is not None:
        return False
    soft = np.count_nonzero(curvature.values < SOFT)
    if not soft < x.size <= MAX_SIZE or not ((face.f.lower < x) & (x < face.f.upper)).all():
        return False
    if len(spare := model.objective.redundant_among(model.free)) != soft:
        return False
    others = np.isin(np.arange(x.size), spare, invert=True)
    rest = Face(Restricted(face.f, Subspace(x, others)), x[others], standard.accuracy)
    if rest.any_active or not isinstance(rest.curvature, Dense) or rest.curvature.values[0] < SOFT:
        return False
    found = distance(rest, standard)
    return found.stationary and found.step is not None and classify(rest, rest.curvature, found.step).is_clear

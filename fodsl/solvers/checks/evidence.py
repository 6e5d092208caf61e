"""A point that passes in doubles, but not clearly, is a success only once more digits bear that out."""

from dataclasses import replace

import numpy as np

from fodsl.base.arrays import Vector, as_decimals
from fodsl.solvers.checks.curvature import DENSE_SIZE
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.precise.newton import MAX_COST, ActiveSet, Limit, limit_of, many_digits
from fodsl.solvers.checks.probes import value_noise
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.stationarity import ACCURACY, Standard, allowance
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg import EPS, norm
from fodsl.solvers.methods.least_squares.dense import RANK_TOLERANCE
from fodsl.solvers.methods.least_squares.linearization import Linearization
from fodsl.solvers.system import in_model

HIDDEN = 1e4  # times the accuracy: how far off a point may be if rounding hides the way from it, as at a multiple root
GAP = 1e-5  # powers of an offset fade by steps; singular values that drop from this to nothing come from redundancy
_NO_LIMIT = {"slope": Reason.SLOPE_IN_VALLEY, "run_off": Reason.RUN_OFF, "lost": Reason.NOT_SETTLED}


def limit_on(face: Face) -> Limit | None:
    """Where Newton's method leads in many digits, in the face's variables. None where that can't be had."""
    if (model := in_model(face.f, face.x)) is None:
        return None
    objective = model.objective
    limit = limit_of(objective.precise, model.x, ActiveSet(model.free, objective.lower, objective.upper))
    return limit and replace(limit, x=limit.x[model.free])


def precise_change(face: Face, y: Vector, otherwise: float) -> float:
    """That of the objective from the face's point to y, free of rounding, if that takes little time."""
    start, end = in_model(face.f, face.x), in_model(face.f, y)
    if start is None or end is None or (precise := start.objective.precise).value_cost > MAX_COST / 100:
        return otherwise
    with many_digits():
        return float(precise.value(as_decimals(end.x)) - precise.value(as_decimals(start.x)))


def refutation(limit: Limit, x: Vector, excess: float, noise: float) -> Check | None:
    """Why x stands for no stationary point, if so.

    `excess` is its distance from the limit over the distance allowed, and `noise` the rounding of its value.
    """
    move, nearest = limit.x - x, limit.x if limit.gain > 0 else None
    if limit.kind != "stationary":
        return Check("not_stationary", _NO_LIMIT[limit.kind], direction=move if move.any() else None, nearest=nearest)
    negligible = (
        ACCURACY * min(abs(limit.value), limit.energy) + ACCURACY**2 * limit.energy + 16 * EPS * abs(limit.value)
    )
    if excess <= 1 and limit.gain <= negligible:
        return None
    if limit.rounding_loss > negligible:
        return Check("not_stationary", Reason.TOO_FEW_DIGITS)
    if excess <= HIDDEN and limit.gain <= noise:
        return None
    return Check("not_stationary", Reason.FAR_FROM_LIMIT, {"gain": abs(limit.gain)}, direction=move, nearest=nearest)


def confirmed(found: Check, face: Face, limit: Limit | None, standard: Standard) -> Check:
    """What is left of a success. Directions and points are in the face's variables."""
    assert face.curvature is not None
    if limit is None:
        return _by_jacobian(face) or found
    step = limit.x - face.x
    excess = np.where(step == 0, 0.0, np.abs(step) / allowance(face, face.curvature, standard, step)).max()
    noise = value_noise(face.f, face.x, face.value, face.gradient)
    if refuted := refutation(limit, face.x, float(excess), noise):
        return refuted
    if limit.is_definite:
        return Check("strict_local_minimum", Reason.DEFINITE)
    if limit.is_flat and found.reason in (Reason.DEFINITE, Reason.DEFINITE_IN_CONE):
        found = Check("local_minimum", Reason.CONVEX) if face.f.facts.convex else Check("degenerate", Reason.FLAT)
    # Data that are dependent only to within their rounding have a lower minimum, far off, that fits the rounding.
    return Check("degenerate", Reason.FLAT) if found.reason is Reason.CONVEX and not limit.is_exact else found


def _by_jacobian(face: Face) -> Check | None:
    """For squares of much data: the Jacobian's factor has twice the digits of the Hessian."""
    squares, x = face.f.squares, face.x
    if squares is None:
        return None
    if x.size > DENSE_SIZE:
        return _by_faint_rows(face.linearization or Linearization.if_sparse(squares, x, None))
    model = Linearization(squares, x, squares.residuals(x))
    if not isinstance(model.A, np.ndarray) or not (seen := model.norms > 0).any() or not model.cost:
        return None
    U, sigma, _ = np.linalg.svd(model.A[:, seen] / model.norms[seen], full_matrices=False)
    resolved = sigma > 10 * RANK_TOLERANCE * sigma[0]
    if not resolved.all() and sigma[resolved][-1] < GAP:
        return Check("not_stationary", Reason.NOT_SHOWN_FLAT)
    gain = norm(model.b @ U[:, resolved]) ** 2 / 2
    energy = max(norm(model.A @ x), sigma[resolved][-1] * norm(model.norms * x)) ** 2
    if gain > ACCURACY * model.cost + ACCURACY**2 * energy:
        return Check("not_stationary", Reason.SLOPE_IN_VALLEY)
    return None


def _by_faint_rows(model: Linearization | None) -> Check | None:
    """A residual that fades as variables run off is lost beside the others in them. By itself it asks for a step."""
    normal = model and model.normal_equations(own=True)
    if not (model and normal) or normal.is_regular or (null := normal.null_space(1)) is None:
        return None
    v = null[:, 0]
    change = normal.A.times(v) * normal.A.faint_rows(v)
    if not (size := norm(change)):
        return None
    step = -(model.b @ (change / size)) / size * v * normal.A.units
    is_long = (np.abs(step) > ACCURACY * model.term_sizes + ACCURACY * np.abs(step).max()).any()
    return Check("not_stationary", Reason.SLOPE_IN_VALLEY, direction=step) if is_long else None

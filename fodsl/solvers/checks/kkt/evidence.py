"""A KKT point that passes in doubles, but not clearly, is a success only once more digits bear that out.

Beside huge terms a multiplier may pass for none, and a slope along a valley for rounding. So the active set is found
again here, one limit at a time, by Newton's method in many digits.
"""

import numpy as np
from scipy.linalg import qr

from fodsl.base.arrays import Signs, as_decimals
from fodsl.solvers.checks.evidence import HIDDEN, refutation
from fodsl.solvers.checks.kkt.cone import INDEPENDENT, Cone
from fodsl.solvers.checks.kkt.point import KktPoint
from fodsl.solvers.checks.precise.newton import MAX_COST, MAX_SIZE, ActiveSet, Limit, limit_of, many_digits
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg import EPS
from fodsl.solvers.linalg.scaling import ratio, rescaled, unit_rows

MAX_ACTIVE_SETS = 24  # each may take a second


def limit_in_many_digits(point: KktPoint, active_sign: Signs) -> Limit | None:
    """Of Newton's method with these constraints at their limits."""
    system, m = point.system, point.system.m
    rows, free = np.flatnonzero(active_sign[:m]), np.flatnonzero(active_sign[m:] == 0)
    limits = np.where(active_sign > 0, system.high, system.low)[rows]
    active = ActiveSet(free, system.lower, system.upper, rows, limits)
    x = system.at_limits(point.x, active_sign)
    return limit_of(system.precise, x, active, point.multipliers[:m] * (active_sign[:m] != 0))


def refuted_in_many_digits(cone: Cone) -> Check | None:
    """Why the point stands for no KKT point, if so. None too where many digits would take too long."""
    if cone.is_clear or not cone.has_hessian:
        return None
    signs, tried = cone.strongly_active, set[bytes]()
    while signs.tobytes() not in tried and len(tried) < MAX_ACTIVE_SETS:
        tried.add(signs.tobytes())
        if (limit := limit_in_many_digits(cone.point, signs)) is None:
            return None
        there = KktPoint(cone.point.system, limit.x, cone.point.multipliers, cone.point.active_sign)
        if (corrected := _corrected(cone, signs, limit, there)) is None:
            return _judged(cone, limit, there)
        signs = corrected
    return Check("not_stationary", Reason.NOT_SETTLED)


def is_feasible_by_rounding(point: KktPoint) -> bool:
    """Whether a curved row holds only as its terms cancel, far out on an asymptote: no move nearby would meet it."""
    system, m, x = point.system, point.system.m, point.x
    if not system.curved.any() or x.size > MAX_SIZE:
        return False
    errors = system.rounding_errors(x)
    if not (is_blind := errors > ACCURACY * (point.J_size @ np.abs(x))).any():
        return False
    if system.precise.cost(MAX_COST) > MAX_COST:
        return False
    with many_digits():
        exact = system.precise.expansion(as_decimals(x), as_decimals(np.zeros(m)), False)
        excess = np.maximum(as_decimals(system.low[:m]) - exact.rows, exact.rows - as_decimals(system.high[:m]))
    reach = np.abs(exact.J.astype(float)) @ np.abs(x)
    return bool((is_blind & (reach > 0) & (excess.astype(float) > HIDDEN * ACCURACY * reach)).any())


def _corrected(cone: Cone, signs: Signs, limit: Limit, there: KktPoint) -> Signs | None:
    """The active set to try next, if this one's limit says nothing of the point."""
    if limit.kind == "lost" and not cone.regular:  # it need not converge at dependent gradients
        return fewer if ((fewer := _independent(cone.point, signs)) != signs).any() else None
    crossed = ratio(there.excess, there.constraint_scale) * ((cone.active != 0) & (signs == 0))
    if crossed.max() > ACCURACY:
        beyond = np.where(there.constraint_values > there.system.high, 1, -1)
        return np.where(np.arange(signs.size) == crossed.argmax(), beyond, signs)
    if limit.multipliers is None or limit.is_dependent or not cone.point.is_close(there, ACCURACY):
        return None
    # A weak limit that was added, or a bound at which the steps stopped, must press.
    pressure = limit.multipliers * cone.active * ((cone.strongly_active == 0) & ~there.system.equal)
    if not (pressure < 0).any():
        return None
    return np.where(np.arange(signs.size) == pressure.argmin(), 0, np.where(pressure > 0, cone.active, signs))


def _independent(point: KktPoint, signs: Signs) -> Signs:
    """Without the rows whose gradients the others' span."""
    m = point.system.m
    rows, units = np.flatnonzero(signs[:m]), point.units * (signs[m:] == 0)
    if not rows.size:
        return signs
    R, order = qr(unit_rows(rescaled(point.J[rows], np.ones(rows.size), units))[0].toarray().T, mode="r", pivoting=True)
    fewer = signs.copy()
    fewer[rows[order[np.count_nonzero(np.abs(R.diagonal()) > INDEPENDENT) :]]] = 0
    return fewer


def _judged(cone: Cone, limit: Limit, there: KktPoint) -> Check | None:
    point = cone.point
    if limit.multipliers is not None and cone.regular and not limit.is_dependent:
        pulling = -limit.multipliers * cone.strongly_active * ~point.system.equal
        if (pulling > ACCURACY * np.abs(point.multipliers)).any():
            return Check("not_stationary", Reason.NO_MULTIPLIERS, {"accuracy": ACCURACY})
    excess = 0.0 if point.is_close(there, ACCURACY) else 2.0 if point.is_close(there, HIDDEN * ACCURACY) else np.inf
    return refutation(limit, point.x, excess, 16 * EPS * (abs(point.value) + point.energy))

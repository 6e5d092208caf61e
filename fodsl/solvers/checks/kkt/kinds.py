"""The kind of a KKT point."""

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.kkt.cone import Cone, SignedCurvature
from fodsl.solvers.checks.kkt.point import KktPoint
from fodsl.solvers.checks.kkt.probes import FeasibleTrend, any_directions, survey, trend
from fodsl.solvers.checks.kkt.surface import way_down_a_valley
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg.scaling import rescaled, unit_rows

MAX_VALLEY = 20  # directions along the constraints, up to which a valley among them is followed
DEFINITE = Check("strict_local_minimum", Reason.KKT_DEFINITE)
VERTEX = Check("strict_local_minimum", Reason.KKT_VERTEX)
CONVEX = Check("local_minimum", Reason.KKT_CONVEX)


def classify(cone: Cone, convex: bool, at_kink: bool) -> Check:
    point = cone.point
    if at_kink or not cone.has_hessian:
        loose = np.zeros_like(cone.strongly_active)
        return CONVEX if convex else _by_trends(survey(point, any_directions(point), loose), cone.has_strongly_active)
    least = cone.least()
    if least.sign > 0 and cone.is_steady(least.direction):
        return VERTEX if least.direction is None else DEFINITE
    if not cone.regular and _other_multipliers_prove(cone, least):
        return DEFINITE
    if least.sign < 0 and not convex and (down := _way_down(cone, least)) is not None:
        return _no_minimum(cone, down)
    flat = cone.flat_directions() or [each for each in [least.direction] if each is not None]
    only_line = cone.dense and cone.regular and len(flat) == 1
    # A polynomial has no underflow that could take all its slope and curvature.
    is_level = not (point.system.is_polynomial or point.gradient.any() or point.hessians[0].count_nonzero())
    trends = survey(point, flat, cone.strongly_active) if not convex or only_line or is_level else []
    if is_level and not any(each.sign for each in trends) and not cone.active[~point.system.equal].any():
        return Check("degenerate", Reason.CONSTANT, plateau=True)
    # A straight line can rise where a curved valley falls, unless it is the only tangent.
    if only_line and (convex or cone.tangents.shape[1] == 1) and all(each.sign > 0 for each in trends):
        return Check("strict_local_minimum", Reason.KKT_RISES)
    if convex:
        return CONVEX
    if only_line and cone.tangents.shape[1] == 1 and not cone.has_strongly_active and trends[0].sign < 0:
        trends.append(trend(point, -flat[0], cone.strongly_active))
        if trends[1].sign < 0:
            return Check("strict_local_maximum", Reason.KKT_FALLS, direction=trends[0].move)
    has_valley = cone.dense and cone.regular and len(flat) < cone.tangents.shape[1] <= MAX_VALLEY
    if has_valley and not any(each.sign < 0 for each in trends) and (down := way_down_a_valley(cone)) is not None:
        trends.append(FeasibleTrend(-1, down))
    return _by_trends(trends, cone.has_strongly_active or cone.least(-1).sign < 0)


def _way_down(cone: Cone, least: SignedCurvature) -> Vector | None:
    """Where gradients are dependent, a tangent may belong to no feasible curve: then only a lower point counts."""
    assert least.direction is not None
    if cone.regular:
        return least.direction if cone.is_steady(least.direction) else None
    found = trend(cone.point, least.direction, cone.strongly_active)
    return found.move if found.sign < 0 else None


def _no_minimum(cone: Cone, down: Vector) -> Check:
    greatest = cone.least(-1)
    if not cone.has_strongly_active and greatest.sign > 0 and cone.is_steady(greatest.direction):
        return Check("strict_local_maximum", Reason.KKT_NEGATIVE_DEFINITE, direction=down)
    return _by_trends([FeasibleTrend(-1, down)], cone.has_strongly_active or greatest.sign < 0)


def _by_trends(trends: list[FeasibleTrend], rises: bool) -> Check:
    down = next((each.move for each in trends if each.sign < 0), None)
    if down is None:
        return Check("degenerate", Reason.KKT_UNDECIDED)
    if rises or any(each.sign > 0 for each in trends):
        return Check("saddle", Reason.KKT_BOTH_WAYS, direction=down)
    return Check("degenerate", Reason.KKT_LOWER_NEARBY, direction=down)


def _other_multipliers_prove(cone: Cone, least: SignedCurvature) -> bool:
    """Dependent gradients allow many multipliers, and any that give positive curvature prove a minimum.

    A linear programme picks those with the most curvature in the worst directions met so far.
    """
    from scipy.optimize import linprog

    point, system, chosen = cone.point, cone.point.system, cone.active != 0
    energy = np.abs(point.gradient * point.units).max(initial=0.0) or 1.0
    A, factors = unit_rows(rescaled(point.normals(chosen), np.ones(chosen.sum()), point.units))
    signs = np.where(system.equal, 0, cone.active)[chosen]
    limits = [*zip(-1e3 * (signs <= 0), 1e3 * (signs >= 0)), (None, None)]
    cuts, floors = [], []
    for _ in range(6 if cone.dense else 0):
        if (d := least.direction) is None:
            break
        curvatures = np.r_[system.second_derivatives(point.x, d), np.zeros(system.n)][chosen] * factors
        cuts.append(np.r_[-np.nan_to_num(curvatures), 1.0])
        floors.append(d @ (point.hessians[0] @ d) / energy)
        balance = np.c_[A.toarray().T, np.zeros(system.n)], -point.gradient * point.units / energy
        best = linprog(-np.eye(len(limits))[-1], cuts, floors, *balance, bounds=limits)
        if not best.success or best.x[-1] <= 0:
            break
        multipliers = np.zeros(chosen.size)
        multipliers[chosen] = best.x[:-1] * factors * energy
        other = Cone(KktPoint(system, point.x, multipliers, cone.active))
        least = other.least()
        if least.sign > 0:
            return other.point.error <= 1e-9 and other.is_steady(least.direction)
    return False

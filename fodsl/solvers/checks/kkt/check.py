"""Checks a point under general constraints.

The point is stationary if Newton's method finds an exact KKT point within the accuracy of each variable. No change
of units alters that, and the kind is then judged at the exact point.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fodsl.base.arrays import Signs, Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.checks.higher_order import ASYMPTOTE
from fodsl.solvers.checks.kinks import no_scale
from fodsl.solvers.checks.kkt.cone import Cone
from fodsl.solvers.checks.kkt.duals import Duals
from fodsl.solvers.checks.kkt.evidence import is_feasible_by_rounding, refuted_in_many_digits
from fodsl.solvers.checks.kkt.kinds import CONVEX, classify
from fodsl.solvers.checks.kkt.newton import polished, restored, with_best_multipliers
from fodsl.solvers.checks.kkt.point import KktPoint
from fodsl.solvers.checks.kkt.probes import any_directions, has_faded, survey
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg import pseudo_random
from fodsl.solvers.linalg.constraints import DENSE_SIZE, shortest_solution
from fodsl.solvers.linalg.scaling import ratio, rescaled, row_maxima
from fodsl.solvers.objective import Facts
from fodsl.solvers.system import STEEP, EpigraphForm, ModelObjective

SLACK = 10 * ACCURACY  # further from its limits than this, a row is inactive at any KKT point that x may stand for
LINEAR_ROUNDING = 1e-13  # of a linear row's terms


def without_slack_rows(point: KktPoint, tol: float | None) -> KktPoint:
    """Rows lend their sizes to the variables in them, so once some are gone, others may turn out to be slack."""
    while point.defined:
        m = point.system.m
        kept = np.r_[((point.near(SLACK, tol or 0.0) != 0) | (point.active_sign != 0))[:m], np.ones(point.x.size, bool)]
        if kept.all():
            break
        point = KktPoint(point.system.keeping(kept[:m]), point.x, point.multipliers[kept], point.active_sign[kept])
        if not point.system.m:
            break
    return point


def check_kkt(point: KktPoint, facts: Facts, tol: float | None, *, is_exact: bool) -> Check:
    """With `is_exact` the point comes with the multipliers that make it a KKT point."""
    if not point.defined:
        return Check("not_stationary", Reason.CONSTRAINT_NOT_FINITE, feasible=False, duals=Duals(point))
    if tol is None and not point.is_feasible(SLACK, floor=1.0):
        return _with_figures(
            _infeasible(point), with_best_multipliers(point, point.near(ACCURACY), np.ones(point.x.size))
        )
    guess, exact = point, point if is_exact else None
    if exact is None:
        near = point.near(ACCURACY, tol or 0.0)
        guess = with_best_multipliers(point, near, point.units)
        point = with_best_multipliers(point, near, np.ones(point.x.size))  # for the figure, in the model's units
        starts = [guess] if np.allclose(guess.multipliers, point.multipliers, 1e-3, 0) else [guess, point]
        ends = (polished(each, lambda p: tol is None and not guess.is_close(p, 1e3 * ACCURACY)) for each in starts)
        exact = next(filter(None, ends), None)
    if tol is None and exact and not guess.is_close(exact, ACCURACY):
        exact = None
    if tol is not None and not (point.stationarity <= tol and point.excess.max() <= tol):
        is_steep = point.stationarity > tol
        measure, figure = ("stationarity", point.stationarity) if is_steep else ("the violation", point.excess.max())
        feasible = point.is_feasible(tol=tol)
        details = {"measure": measure, "figure": figure, "tol": tol}
        return _with_figures(Check("not_stationary", Reason.OVER_TOLERANCE, details, feasible=feasible), point)
    # Newton's method meets linear rows at once, so more than rounding there shows that they contradict.
    shares = np.where(point.system.curved, np.inf, LINEAR_ROUNDING)
    if exact and tol is None and exact.x.size <= DENSE_SIZE and not exact.is_feasible(shares):
        return _with_figures(_infeasible(exact), point)
    if exact and _has_sound_multipliers(cone := Cone(exact)):
        return _at_kkt_point(point, cone, facts, tol)
    found = _without_multipliers(point, exact or point)
    if tol is not None and not found.stationary:
        duals = Duals(point, point.multipliers)
        found = Check("degenerate", Reason.KKT_WITHIN_TOLERANCE, direction=found.direction, duals=duals)
    return _with_figures(found, point)


def check_in_epigraph_form(objective: ModelObjective, form: EpigraphForm, x: Vector, tol: float | None) -> Check:
    return _as_lifted(objective, form, _lifted(form, x, tol), len(x), tol)


def check_if_smooth_in_epigraph_form(objective: ModelObjective, x: Vector) -> Check | None:
    """For a point at which the model's own constraints are slack. None where a kink is left, or the form too dense."""
    if (form := objective.epigraph) is None:
        return None
    with suppress(ModelError):
        if not at_kink(point := _lifted(form, x, None)):
            return replace(_as_lifted(objective, form, point, len(x), None), duals=None)
    return None


def _lifted(form: EpigraphForm, x: Vector, tol: float | None) -> KktPoint:
    return without_slack_rows(KktPoint(form.objective.system, form.extend(x)), tol)


def _as_lifted(objective: ModelObjective, form: EpigraphForm, point: KktPoint, size: int, tol: float | None) -> Check:
    check = check_kkt(point, form.objective.facts, tol, is_exact=False).mapped(lambda v: v[:size], lambda x: x[:size])
    if check.proved_global and objective.facts.strong_convexity > 0:
        check = replace(check, verdict="strict_local_minimum")
    if check.reason is Reason.NO_MULTIPLIERS and not objective.constrained:
        check = replace(check, reason=Reason.NO_ZERO_SUBGRADIENT)
    return replace(check, spectrum=None)


def _has_sound_multipliers(cone: Cone) -> bool:
    """Close to a point that has none, huge ones balance the gradient with normals that the slightest move changes."""
    point, system, m = cone.point, cone.point.system, cone.point.system.m
    of_rows = (point.multipliers * cone.has_weight)[:m]
    if not of_rows[system.curved].any():
        return True
    rows, units = np.flatnonzero(of_rows), point.units * point.free
    noise = (system.rounding_errors(point.x) * np.sign(of_rows))[rows]
    blur = units * shortest_solution(rescaled(point.J[rows], np.ones(rows.size), units), noise)
    objective, weighted = (abs(each) for each in point.hessians)
    turning = np.nan_to_num(weighted @ (1e-7 * np.abs(point.x) + 10 * np.abs(blur)), posinf=0.0) * point.free
    own = np.abs(point.gradient) + np.nan_to_num(objective @ np.abs(point.x), posinf=0.0)
    pull = np.abs(point.gradient) * units
    steadiest = row_maxima(rescaled(point.J, np.abs(of_rows), 1 / np.maximum(turning, 1e-300)))
    return not ((turning > own) & (pull > 1e-6 * pull.max())).any() and bool((steadiest[rows] >= 1).all())


def at_kink(point: KktPoint) -> bool:
    return point.defined and _kink_near(point, point.active_sign)


def _kink_near(point: KktPoint, active_sign: Signs) -> bool:
    reach = np.where(
        active_sign[point.system.m :] == 0, ACCURACY * np.abs(point.x) + 1e-3 * ACCURACY * point.extent + 1e-300, 0.0
    )
    rows = ((active_sign != 0) | (point.near(ACCURACY) != 0))[: point.system.m]
    return point.system.kink_between(point.x - reach, point.x + reach, rows)


def _at_kkt_point(point: KktPoint, cone: Cone, facts: Facts, tol: float | None) -> Check:
    exact, system = cone.point, cone.point.system
    multipliers = exact.multipliers * (cone.strongly_active != 0)
    convex = facts.convex and system.rows_are_convex(multipliers)
    check = classify(cone, convex, _kink_near(exact, cone.strongly_active))
    if refuted := tol is None and check.success and (_at_false_corner(exact) or refuted_in_many_digits(cone)):
        return _with_figures(refuted, point)
    if tol is None and check.success and check.verdict != "strict_local_minimum":
        if is_feasible_by_rounding(exact):
            return _with_figures(Check("not_stationary", Reason.FEASIBLE_BY_ROUNDING, feasible=False), point)
        check = ASYMPTOTE if has_faded(exact, multipliers) else check
    if check is CONVEX and facts.strong_convexity > 0:
        check = replace(check, verdict="strict_local_minimum")
    check = replace(check, proved_global=convex and check.verdict.endswith("minimum"))
    check = replace(check, nearest=exact.x, spectrum=cone.spectrum)
    return _with_figures(replace(check, duals=Duals(point, multipliers + 0.0, cone.active)), point)


def _at_false_corner(point: KktPoint) -> Check | None:
    """On a bound a slope of 0 × ∞ is taken for 0, so the multipliers must hold just inside too."""
    system, x = point.system, point.x
    inward = ((x <= system.lower) * 1.0 - (x >= system.upper)) * (np.abs(point.gradient) < STEEP)
    if not inward.any() or not _kink_near(point, 0 * point.active_sign):
        return None
    inside = KktPoint(system, x + inward * np.maximum(4 * np.spacing(np.abs(x)), no_scale(x)), point.multipliers)
    leads_away = inside.slope * inward < -ACCURACY * (point.slope_scale + point.energy / point.units)
    return Check("not_stationary", Reason.CORNER, direction=inward * point.units) if leads_away.any() else None


def _with_figures(check: Check, point: KktPoint) -> Check:
    x, system = point.x, point.system
    on_bound = ((x <= system.lower) | (x >= system.upper)) & (system.lower < system.upper)
    active = tuple(np.flatnonzero(on_bound).tolist())
    return replace(check, stationarity=point.stationarity, active=active, duals=check.duals or Duals(point))


def _without_multipliers(given: KktPoint, nearby: KktPoint) -> Check:
    """A minimum need not have multipliers, if the gradients of curved constraints are dependent there."""
    system, point = given.system, KktPoint(given.system, nearby.x)
    loose, near = np.zeros_like(point.active_sign), point.near(ACCURACY)
    found = restored(system, point.x, loose, point.units)
    feasible = KktPoint(system, point.x if found is None else found[0])
    if found is None or not (feasible.is_feasible() and given.is_close(feasible, ACCURACY)):
        # Where gradients are dependent, no step may improve on a point that is feasible but for rounding.
        return _no_multipliers(None) if given.is_feasible() else _infeasible(given)
    if _kink_near(point, loose):
        return Check("not_stationary", Reason.KINK_UNDER_CONSTRAINTS)
    steepest = with_best_multipliers(point, near, point.units)
    down = -steepest.residual * point.units**2 if steepest.residual.any() else None
    if system.n <= DENSE_SIZE and _is_singular(point, near):
        doubt = 30 * np.abs(point.gradient) @ (found[1] + np.abs(found[0] - point.x))
        directions = [each for each in [down] if each is not None] + any_directions(point)
        down = next((each.move for each in survey(feasible, directions, loose, doubt) if each.sign < 0), None)
        if down is None:
            return Check("degenerate", Reason.DEPENDENT_CONSTRAINTS, duals=Duals(given, None, near))
    return _no_multipliers(down)


def _no_multipliers(down: Vector | None) -> Check:
    return Check("not_stationary", Reason.NO_MULTIPLIERS, {"accuracy": ACCURACY}, direction=down)


def _infeasible(point: KktPoint) -> Check:
    worst = int(np.argmax(ratio(point.excess, point.constraint_scale)))
    name = point.system.name(worst) if worst < point.system.m else "a constraint"
    details = {"constraint": name, "violation": point.excess[worst]}
    return Check("not_stationary", Reason.INFEASIBLE, details, feasible=False)


def _is_singular(point: KktPoint, near: Signs) -> bool:
    """Whether the active gradients are all but dependent, measured against the sizes that they have close by."""
    system, units = point.system, point.units
    if not near[: system.m][system.curved].any():
        return False
    beside = KktPoint(system, system.clip(point.x + 0.1 * units * pseudo_random(units.size, 0)))
    here, there = (rescaled(each.normals(near), np.ones(np.count_nonzero(near)), units) for each in (point, beside))
    sizes = np.maximum(row_maxima(here), row_maxima(there) * beside.defined)
    A = here.toarray()[sizes > 0] / sizes[sizes > 0, None]
    return len(A) > system.n or bool(np.linalg.svd(A, compute_uv=False).min(initial=1.0) <= 1e-4)

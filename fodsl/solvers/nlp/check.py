"""Checks a point under general constraints.

The point is stationary if Newton's method finds an exact KKT point within the accuracy of each variable. No change
of units alters that, and the kind is then judged at the exact point.
"""

from dataclasses import dataclass, replace

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg import pseudo_random
from fodsl.solvers.linalg.constraints import DENSE_SIZE, null_space, shortest_solution
from fodsl.solvers.linalg.scaling import ratio, rescaled, row_maxima
from fodsl.solvers.nlp.cone import Cone
from fodsl.solvers.nlp.kinds import CONVEX, classify
from fodsl.solvers.nlp.newton import ACCEPTED, polished, restored, with_best_multipliers
from fodsl.solvers.nlp.point import KktPoint
from fodsl.solvers.nlp.probes import any_directions, survey
from fodsl.solvers.nlp.proofs import kink_between, rounding_errors, rows_are_convex
from fodsl.solvers.nlp.system import System
from fodsl.solvers.objective import Facts

MAX_NORMALS = 2000  # variables, up to which the normals are given as a dense matrix
KINK = "a kink (abs, max, min, a norm) lies here, where the KKT conditions can't be tested"


@dataclass(frozen=True)
class KktFinding:
    point: KktPoint
    check: Check
    feasible: bool
    multipliers: Vector | None = None  # None where there are none
    active: Vector | None = None  # the side of each level that is at a limit

    @property
    def stationary(self) -> bool:
        return self.check.verdict != "not_stationary"

    @property
    def _active_rows(self) -> Vector:
        system = self.point.system
        return (system.equal if self.active is None else self.active != 0)[: system.m]

    @property
    def has_active_inequality(self) -> bool:
        return bool((self._active_rows & ~self.point.system.equal[: self.point.system.m]).any())

    def normals(self, count: int) -> Matrix | None:
        """The directions, in the first `count` variables, that the active rows hold still. None if there are none."""
        if not self._active_rows.any():
            return None
        if self.point.x.size > MAX_NORMALS:
            raise ModelError(f"with active constraints they are limited to {MAX_NORMALS:,} variables")
        A = self.point.J[np.flatnonzero(self._active_rows)].toarray()
        if count == A.shape[1]:
            return A
        mixtures = null_space(A[:, count:].T).T  # those in which the other variables cancel
        rows = mixtures @ A[:, :count]
        return rows * (np.abs(rows) > 1e-12 * np.abs(A[:, :count]).max(axis=0))


@np.errstate(all="ignore")
def examine(
    system: System, facts: Facts, x: Vector, tol: float | None = None, exact: KktPoint | None = None
) -> KktFinding:
    """`exact` is x with its multipliers, if it is known to be a KKT point."""
    if not np.array_equal(system.clip(x), x):
        return KktFinding(
            KktPoint(system, system.clip(x)), Check("not_stationary", "the point lies outside the bounds"), False
        )
    guess = point = exact or KktPoint(system, x)
    if not point.defined:
        return KktFinding(point, Check("not_stationary", "the objective or a constraint is not finite here"), False)
    if exact is None:
        near = point.near(ACCURACY, tol or 0.0)
        guess = with_best_multipliers(point, near, point.units)
        point = with_best_multipliers(point, near, np.ones(x.size))  # for the figure, which is in the model's units
        starts = [guess] if np.allclose(guess.multipliers, point.multipliers, 1e-3, 0) else [guess, point]
        ends = (polished(each, lambda p: tol is None and not _is_close(guess, p, 1e3 * ACCURACY)) for each in starts)
        exact = next(filter(None, ends), None)
    if tol is None:
        exact = exact if exact and _is_close(guess, exact, ACCURACY) else None
    elif not (point.stationarity <= tol and point.excess.max() <= tol):
        what = "stationarity" if point.stationarity > tol else "the violation"
        figure = point.stationarity if point.stationarity > tol else point.excess.max()
        reason = f"{what} {figure:.3g} exceeds the tolerance {tol:.3g}"
        feasible = bool((point.excess <= np.maximum(tol, ACCEPTED * point.level_scale)).all())
        return _with_figures(KktFinding(point, Check("not_stationary", reason), feasible))
    if exact and _has_sound_multipliers(exact):
        return _at_kkt_point(point, exact, facts)
    found = _without_multipliers(point, exact or point)
    if tol is not None and not found.stationary:
        reason = "it is within the tolerance, but no exact KKT point was found nearby"
        found = KktFinding(point, Check("degenerate", reason, direction=found.check.direction), True, point.multipliers)
    return _with_figures(found)


def _is_close(given: KktPoint, exact: KktPoint, accuracy: float) -> bool:
    """A variable that belongs at 0 has no digits of its own, and is measured against those that it is tied to."""
    distance, size = np.abs(given.x - exact.x), np.abs(exact.x)
    tied = np.maximum(exact.coupling, given.coupling)
    by_rows = np.where(exact.row_coupling < np.inf, np.minimum(exact.row_coupling, exact.extent), 0.0)
    borrowed = np.max([tied, 0.1 * by_rows, 1e-5 * exact.extent], axis=0)
    given_as_zero = np.abs(given.x) <= np.maximum(0.1 * distance, 1e-7 * tied)
    own = np.where(given_as_zero, tied, size + 1e-6 * tied + 1e-9 * exact.extent)
    return bool((distance <= accuracy * np.where(size <= 0.1 * distance, borrowed, own)).all())


def _has_sound_multipliers(point: KktPoint) -> bool:
    """Close to a point that has none, huge ones balance the gradient with normals that the slightest move changes."""
    system, m = point.system, point.system.m
    of_rows = point.multipliers[:m]
    if not of_rows[system.curved].any():
        return True
    rows, units = np.flatnonzero(of_rows), point.units * point.free
    noise = (rounding_errors(system, point.x) * np.sign(of_rows))[rows]
    blur = units * shortest_solution(rescaled(point.J[rows], np.ones(rows.size), units), noise)
    objective, weighted = (abs(each) for each in point.hessians)
    turning = np.nan_to_num(weighted @ (1e-7 * np.abs(point.x) + 10 * np.abs(blur)), posinf=0.0) * point.free
    own = np.abs(point.gradient) + np.nan_to_num(objective @ np.abs(point.x), posinf=0.0)
    pull = np.abs(point.gradient) * units
    steadiest = row_maxima(rescaled(point.J, np.abs(of_rows), 1 / np.maximum(turning, 1e-300)))
    return not ((turning > own) & (pull > 1e-6 * pull.max())).any() and bool((steadiest[rows] >= 1).all())


def at_kink(system: System, x: Vector) -> bool:
    point = KktPoint(system, system.clip(x))
    return point.defined and _kink_near(point, point.side)


def _kink_near(point: KktPoint, side: Vector) -> bool:
    reach = np.where(
        side[point.system.m :] == 0, ACCURACY * np.abs(point.x) + 1e-3 * ACCURACY * point.extent + 1e-300, 0.0
    )
    return kink_between(point.system, point.x - reach, point.x + reach, np.abs(side) + np.abs(point.near(ACCURACY)))


def _at_kkt_point(point: KktPoint, exact: KktPoint, facts: Facts) -> KktFinding:
    cone, system = Cone(exact), exact.system
    multipliers = exact.multipliers * (cone.firm != 0)
    convex = facts.convex and rows_are_convex(system, multipliers)
    check = classify(cone, convex, _kink_near(exact, cone.firm))
    if check is CONVEX and facts.strong_convexity > 0:
        check = replace(check, verdict="strict_local_minimum")
    low, high, settled = cone.eigenvalues()
    check = replace(check, proved_global=convex and check.verdict.endswith("minimum"))
    check = replace(check, min_eigenvalue=low, max_eigenvalue=high, eigenvalues_estimated=not settled)
    return _with_figures(KktFinding(point, check, True, multipliers + 0.0, cone.active))


def _with_figures(found: KktFinding) -> KktFinding:
    x, system = found.point.x, found.point.system
    on_bound = ((x <= system.lower) | (x >= system.upper)) & (system.lower < system.upper)
    active = tuple(np.flatnonzero(on_bound).tolist())
    return replace(found, check=replace(found.check, stationarity=found.point.stationarity, active=active))


def _without_multipliers(given: KktPoint, nearby: KktPoint) -> KktFinding:
    """A minimum need not have multipliers, if the gradients of curved constraints are dependent there."""
    system, point = given.system, KktPoint(given.system, nearby.x)
    loose, near = np.zeros_like(point.side), point.near(ACCURACY)
    found = restored(system, point.x, loose, point.units)
    if found is None or not _is_close(given, feasible := KktPoint(system, found[0]), ACCURACY):
        worst = int(np.argmax(ratio(given.excess, given.level_scale)))
        place = system.constraints[system.owner[worst]].span if worst < system.m else None
        what = f"`{place.text[:60]}` (line {place.line})" if place else "a constraint"
        return KktFinding(given, Check("not_stationary", f"{what} is broken by {given.excess[worst]:.3g}"), False)
    if _kink_near(point, loose):
        return KktFinding(given, Check("not_stationary", KINK), True)
    steepest = with_best_multipliers(point, near, point.units)
    down = -steepest.residual * point.units**2 if steepest.residual.any() else None
    if system.n <= DENSE_SIZE and _is_singular(point, near):
        doubt = 30 * np.abs(point.gradient) @ (found[1] + np.abs(found[0] - point.x))
        directions = [each for each in [down] if each is not None] + any_directions(point)
        down = next((each.move for each in survey(feasible, directions, loose, doubt) if each.sign < 0), None)
        if down is None:
            reason = "the constraints' gradients are dependent and there are no multipliers, but no feasible point "
            return KktFinding(given, Check("degenerate", reason + "nearby was found to be lower"), True, None, near)
    reason = f"no multipliers of the right signs balance the gradient, to an accuracy of {ACCURACY:.0e}"
    return KktFinding(given, Check("not_stationary", reason, direction=down), True)


def _is_singular(point: KktPoint, near: Vector) -> bool:
    """Whether the active gradients are all but dependent, measured against the sizes that they have close by."""
    system, units = point.system, point.units
    if not near[: system.m][system.curved].any():
        return False
    beside = KktPoint(system, system.clip(point.x + 0.1 * units * pseudo_random(units.size, 0)))
    here, there = (rescaled(each.normals(near), np.ones(np.count_nonzero(near)), units) for each in (point, beside))
    sizes = np.maximum(row_maxima(here), row_maxima(there) * beside.defined)
    A = here.toarray()[sizes > 0] / sizes[sizes > 0, None]
    return len(A) > system.n or bool(np.linalg.svd(A, compute_uv=False).min(initial=1.0) <= 1e-4)

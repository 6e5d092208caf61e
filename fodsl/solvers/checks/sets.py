"""The check of a large point under constraints that have a cheap projection. It needs no matrix of second derivatives.

Those of a norm or of a long sum are dense. So the sets are folded into the objective, which is then checked inside
bounds like any other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fodsl.base.arrays import Mask, Matrix, Vector
from fodsl.solvers.checks.examination import Examination, in_all_variables
from fodsl.solvers.checks.kkt.duals import Duals
from fodsl.solvers.checks.kkt.point import KktPoint
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg.least_norm import Choice
from fodsl.solvers.linalg.scaling import ratio
from fodsl.solvers.objective import Composite, Differentiable, Facts
from fodsl.solvers.projection import Projection
from fodsl.solvers.restricted import without_fixed
from fodsl.solvers.sets import Sets, Tilt
from fodsl.solvers.system import ModelObjective

_ALONG_CONSTRAINTS = {
    Reason.ALL_ACTIVE: Reason.KKT_VERTEX,
    Reason.DEFINITE: Reason.KKT_DEFINITE,
    Reason.DEFINITE_IN_CONE: Reason.KKT_DEFINITE,
    Reason.CONVEX: Reason.KKT_CONVEX,
}


class _TiltedFunction:
    def __init__(self, function: Differentiable, tilt: Tilt) -> None:
        self._function, self._tilt = function, tilt

    def value(self, x: Vector) -> float:
        return self._function.value(x) + self._tilt.value_and_gradient(x)[0]

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        (value, gradient), (more, slope) = self._function.value_and_gradient(x), self._tilt.value_and_gradient(x)
        return value + more, gradient + slope

    def hvp(self, x: Vector, v: Vector) -> Vector:
        return self._function.hvp(x, v) + self._tilt.hvp(v)

    def hessian(self, x: Vector) -> Matrix:
        hessian = self._function.hessian(x)
        for j in self._tilt.sets.members:
            hessian[j] += self._tilt.hvp(1.0 * (np.arange(x.size) == j))
        return hessian

    def sparse_hessian(self, x: Vector) -> None:
        return None


class _TiltedComposite:
    def __init__(self, whole: Composite, projection: Projection, tilt: Tilt) -> None:
        self.smooth, self.penalty = _TiltedFunction(whole.smooth, tilt), whole.penalty
        self._prox, self._tilt = projection.outside, tilt

    def prox(self, v: Vector, step: float) -> Vector:
        return np.clip(self._prox(v, step), self._tilt.lower, self._tilt.upper)


class _Tilted(_TiltedFunction):
    squares = rows = None

    def __init__(self, objective: ModelObjective, projection: Projection, tilt: Tilt) -> None:
        super().__init__(objective, tilt)
        self.lower, self.upper = tilt.lower, tilt.upper
        self.composite = objective.composite and _TiltedComposite(objective.composite, projection, tilt)
        self.nonsmooth, self.kink_between = objective.nonsmooth, objective.kink_between
        self.facts = Facts(convex=objective.facts.convex, strong_convexity=objective.facts.strong_convexity)


@dataclass(frozen=True)
class _SetDuals(Duals):
    choice: Choice = "unique"

    def shortest(self, is_counted: Callable[[], Mask]) -> tuple[Vector, Choice]:
        assert self.multipliers is not None
        return self.multipliers, self.choice


def check_on_sets(objective: ModelObjective, projection: Projection, x: Vector, tol: float | None) -> Check:
    """It takes x as it is: a limit holds, and is active, only to rounding, as after a projection."""
    if not projection.sets.contains(x):
        system = objective.system
        excess = system.excess(np.r_[system.rows(x), x])[: system.m]
        name = system.name(int(np.argmax(excess))) if system.m else "a constraint"
        details = {"constraint": name, "violation": excess.max(initial=0.0)}
        return Check("not_stationary", Reason.INFEASIBLE, details, feasible=False)
    smooth = objective.composite.smooth if objective.composite else objective
    gradient = smooth.value_and_gradient(x)[1]
    tilt = Tilt(projection.sets, x, gradient, partial(smooth.hvp, x), objective.facts.convex)
    free, space = without_fixed(_Tilted(objective, projection, tilt))
    check = in_all_variables(Examination(free, x if space is None else x[space.free], tol=tol).verdict, space)
    if tilt.is_active and check.stationary and not check.success:  # the way down need not keep to the limits
        check = replace(check, verdict="degenerate", direction=0 * x if check.direction is None else check.direction)
    if tilt.is_active:
        check = replace(check, reason=_ALONG_CONSTRAINTS.get(check.reason, check.reason))
    on_bound = ((x <= objective.lower) | (x >= objective.upper)) & (objective.lower < objective.upper)
    duals = _duals(objective, projection, tilt) if check.stationary else None
    return replace(check, active=tuple(np.flatnonzero(on_bound).tolist()), nearest=None, duals=duals)


def _duals(objective: ModelObjective, projection: Projection, tilt: Tilt) -> Duals:
    """For the rows as they are written: each has its own scale, and some stand for bounds."""
    system, sets, x = objective.system, projection.sets, tilt.point
    J, m = system.jacobian(x), system.m
    is_set, slope = np.isin(system.places, sets.rows), np.zeros(x.size)
    slope[sets.members] = tilt.slope
    is_smooth = np.ones(x.size)
    is_smooth[sets.members] = (x[sets.members] != sets.centre) | (sets.absolute == 0)
    squares = J.multiply(J) @ is_smooth
    of_rows = np.where(is_set, np.sign(J @ (is_smooth * slope)) * ratio(abs(J @ (is_smooth * slope)), squares), 0.0)
    on_bound = (x >= system.upper) * 1 - (x <= system.lower)
    point = KktPoint(system, x, of_rows, np.r_[np.zeros(m, int), on_bound])
    of_rows = of_rows + _of_intervals(point, sets, ~is_set)
    active_sign = np.r_[np.sign(of_rows).astype(int), on_bound]
    point = KktPoint(system, x, of_rows, active_sign)
    is_at_tip = (squares == 0) & np.isin(system.places, sets.rows[tilt.multipliers != 0])  # of a 1-norm
    if sets.has_point_ball or is_at_tip.any():
        return Duals(point, None, active_sign)
    return _SetDuals(point, point.multipliers, active_sign, choice="unique" if tilt.is_unique else "any")


def _of_intervals(point: KktPoint, sets: Sets, chosen: Mask) -> Vector:
    """The slope that presses a variable on the end of its interval goes to the first row that has set that end."""
    system, x, found = point.system, point.x, np.zeros(point.system.m)
    presses = ((x <= sets.lower) & (point.residual > 0)) | ((x >= sets.upper) & (point.residual < 0))
    entries = point.J.tocoo()
    rows, columns, slopes = entries.row, entries.col, entries.data
    multipliers = -point.residual[columns] / slopes
    gaps = point.constraint_values[rows] - np.where(multipliers > 0, system.high[rows], system.low[rows])
    size = abs(slopes * x[columns]) + abs(point.constraint_values[rows] - slopes * x[columns])
    takers = np.flatnonzero(chosen[rows] & presses[columns] & (slopes != 0) & (abs(gaps) <= sets.ON_LIMIT * size))
    first = takers[np.unique(columns[takers], return_index=True)[1]]
    found[rows[first]] = multipliers[first]
    return found

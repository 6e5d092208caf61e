"""The one entry for checking a point, with constraints or without."""

from typing import TYPE_CHECKING, cast

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.curvature import DENSE_SIZE
from fodsl.solvers.checks.examination import Examination, in_all_variables
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.objective import Objective
from fodsl.solvers.projection import Projection
from fodsl.solvers.restricted import without_fixed
from fodsl.solvers.system import ModelObjective, is_constrained

if TYPE_CHECKING:
    from fodsl.solvers.checks.kkt.point import KktPoint
    from fodsl.solvers.cone.optimum import Optimum


@np.errstate(all="ignore")
def check_point(
    objective: Objective,
    x: Vector,
    *,
    tol: float | None = None,
    exact: "KktPoint | None" = None,
    optimum: "Optimum | None" = None,
    is_projection: bool = False,
) -> Check:
    """What kind of point x is. With `tol` it is stationary if its stationarity is at most that.

    `exact` is x with its multipliers, if it is known to be a KKT point. Slack constraints have no say.
    `optimum` is that of the objective's cone programme, if it has been found.
    `is_projection` says that x lies exactly on each limit that it is near to.
    """
    if not ((objective.lower <= x) & (x <= objective.upper)).all():
        return Check("not_stationary", Reason.OUTSIDE_BOUNDS, feasible=False)
    if optimum is not None:
        from fodsl.solvers.checks.cone import check_by_duality

        if found := check_by_duality(cast(ModelObjective, objective), optimum, x, tol):
            return found
    if is_constrained(objective):
        if exact is None and (found := _by_projection(objective, x, tol, is_projection)):
            return found
        from fodsl.solvers.checks.kkt.check import at_kink, check_in_epigraph_form, check_kkt, without_slack_rows
        from fodsl.solvers.checks.kkt.point import KktPoint

        point = without_slack_rows(exact or KktPoint(objective.system, x), tol)
        if point.system.m:
            if objective.epigraph and at_kink(point):
                return check_in_epigraph_form(objective, objective.epigraph, x, tol)
            return check_kkt(point, objective.facts, tol, is_exact=exact is not None)
    free, space = without_fixed(objective)
    return in_all_variables(Examination(free, x if space is None else x[space.free], tol=tol).check, space)


def _by_projection(objective: ModelObjective, x: Vector, tol: float | None, is_projection: bool) -> Check | None:
    """Where the KKT matrices would be large, or a ball is one point and so has no multiplier."""
    is_large = x.size > DENSE_SIZE
    projection = objective.projection if is_large or is_projection else None
    if not (isinstance(projection, Projection) and (is_large or projection.sets.has_point_ball)):
        return None
    from fodsl.solvers.checks.sets import check_on_sets

    found = check_on_sets(objective, projection, x, tol)
    return found if is_projection or found.verdict.endswith("minimum") else None

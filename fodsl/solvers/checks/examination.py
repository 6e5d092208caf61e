"""The check of a point at which no general constraint is active."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.convexity import radius_allowed, radius_bound, ridge_of
from fodsl.solvers.checks.curvature import DENSE_SIZE
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.higher_order import ASYMPTOTE, CONVEX, has_faded
from fodsl.solvers.checks.kinks import (
    Hull,
    Jump,
    classify_kink,
    hides_a_slope,
    hull_near,
    jump_near,
    no_scale,
    runs_across,
)
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.redundancy import is_minimum_but_for_redundancy
from fodsl.solvers.checks.roots import is_root
from fodsl.solvers.checks.second_order import classify
from fodsl.solvers.checks.stationarity import ACCURACY, Distance, Standard, distance, plain_descent
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg.krylov import lanczos_extremes
from fodsl.solvers.objective import Objective
from fodsl.solvers.restricted import Subspace
from fodsl.solvers.system import in_model

if TYPE_CHECKING:
    from fodsl.solvers.checks.precise.newton import Limit

FEW_PRODUCTS = 5  # for an estimate of the eigenvalues, where the verdict needs none
ROUGH_PRODUCTS = 20  # the same at a point that is far from stationary


def in_all_variables(check: Check, space: Subspace | None) -> Check:
    """A check that was made without the fixed variables."""
    if space is None:
        return check
    return replace(check.mapped(space.direction, space.point), active=tuple(space.free[list(check.active)].tolist()))


class Examination:
    """A point of an objective without fixed variables. Each question is answered when it is first asked."""

    def __init__(
        self, objective: Objective, x: Vector, standard: Standard | None = None, tol: float | None = None
    ) -> None:
        self.objective, self.x, self.standard, self.tol = objective, x, standard or Standard(), tol
        self.face = Face(objective, x, self.standard.accuracy)

    @cached_property
    def jump(self) -> Jump | None:
        is_at_edge = bool(self._active) or not self.x.all()  # where a slope of 0 × ∞ may have been taken for 0
        may_jump = (self.objective.nonsmooth or is_at_edge) and self.x.size > 0
        return jump_near(self.objective, self.x, self.standard.accuracy) if may_jump and not self.is_far else None

    @cached_property
    def _descent(self) -> Vector | None:
        return plain_descent(self.face, self.standard) if self.tol is None else None

    @property
    def is_far(self) -> bool:
        """Whether it is so plainly not stationary that neither kinks nor the Hessian matter."""
        return self._descent is not None

    @property
    def at_kink(self) -> bool:
        return self.jump is not None

    @cached_property
    def hull(self) -> Hull | None:
        return hull_near(self.objective, self.x, self.standard.accuracy) if self.at_kink else None

    @cached_property
    def _by_multipliers(self) -> Check | None:
        """The verdict of the epigraph form, where that has none of the kinks. A run asks only if the samples agree."""
        model = in_model(self.objective, self.x) if self.jump and self.tol is None else None
        if model is None or not self.objective.nonsmooth:
            return None
        if self.standard.gain is not None and not (self.hull and self.hull.is_short):
            return None
        from fodsl.solvers.checks.kkt.check import check_if_smooth_in_epigraph_form

        found = check_if_smooth_in_epigraph_form(model.objective, model.x)
        return found and found.mapped(lambda v: v[model.free], lambda x: x[model.free])

    @cached_property
    def limit(self) -> "Limit | None":
        from fodsl.solvers.checks.evidence import limit_on

        return limit_on(self.face)

    @property
    def stationarity(self) -> float:
        if self._by_multipliers:
            return self._by_multipliers.stationarity
        return self.face.stationarity if self.hull is None else self.hull.stationarity

    @cached_property
    def distance(self) -> Distance:
        """By the test that is independent of units."""
        if not math.isfinite(self.face.value):
            return Distance(math.inf)
        if self.is_far:
            return Distance(math.inf, self._descent)
        if self._by_multipliers:
            return Distance(0.0 if self._by_multipliers.stationary else math.inf)
        if self.jump:
            hull = self.hull
            is_shown = (
                hull and hull.is_short and not (self.jump == "cusp" and runs_across(self.objective, self.x, hull.reach))
            )
            return Distance(0.0 if is_shown else math.inf)
        found = Distance(self._proved_excess) if self.is_proved else distance(self.face, self.standard)
        return Distance(0.0, 0 * self.face.x) if found.excess == math.inf and self._slopes_cancel() else found

    def _slopes_cancel(self) -> bool:
        """Between kinks there is no curvature to measure a slope by, and only more digits show it to be rounding."""
        face = self.face
        if self.standard.gain is not None or not (
            self.objective.nonsmooth and face.curvature and face.curvature.dead.any()
        ):
            return False
        limit = self.limit
        return limit is not None and limit.kind == "stationary" and np.allclose(limit.x, face.x, ACCURACY, 0)

    @cached_property
    def radius(self) -> float:
        """How far the minimum can be, if strong convexity is to stand in for the Hessian. Else infinity."""
        mu, face = ridge_of(self.objective), self.face
        if not (mu and math.isfinite(face.value) and face.x.size):
            return math.inf
        return radius_bound(self.objective, self.x, face.smooth_gradient, mu)

    @cached_property
    def _proved_excess(self) -> float:
        if self.radius == math.inf:
            return math.inf
        allowed = radius_allowed(self.x, self.face.value, ridge_of(self.objective), ACCURACY)
        return self.radius / allowed if allowed else math.inf

    @property
    def is_proved(self) -> bool:
        """Whether the point is near enough to a strict minimum, by its gradient alone."""
        return self._proved_excess <= 1

    @property
    def _needs_no_hessian(self) -> bool:
        return self.is_proved or (self.tol is not None and self.radius < math.inf)

    @property
    def stationary(self) -> bool:
        return self.kind.verdict != "not_stationary"

    def _near_enough(self) -> bool:
        if self.tol is None:
            return self.distance.stationary
        return math.isfinite(self.face.value) and self.stationarity <= self.tol

    @cached_property
    def kind(self) -> Check:
        """The verdict and its reason, without the figures."""
        found = self._by_derivatives()
        is_open = (
            not (found.success or found.plateau)
            and self.tol is None
            and self.standard.gain is None
            and not self.at_kink
        )
        return Check("local_minimum", Reason.ROOT) if is_open and is_root(self.face) else found

    def _by_derivatives(self) -> Check:
        if math.isfinite(self.face.value) and self._by_multipliers:
            return self._by_multipliers
        if not self._near_enough():
            return self._not_stationary()
        face = self.face
        if self._needs_no_hessian:
            return Check("strict_local_minimum", Reason.WITHIN_RADIUS, {"radius": self.radius})
        if not self.at_kink and not face.x.size:
            return Check("strict_local_minimum", Reason.ALL_ACTIVE)
        if self.at_kink or face.curvature is None:
            found, hull = self._by_slopes(), self.hull if self.tol is None and self.jump == "kink" else None
            is_hidden = found.success and hull is not None and hides_a_slope(self.objective, self.x, hull)
            return Check("not_stationary", Reason.STEEP_WALLS) if is_hidden else found
        step = self.distance.step if self.distance.stationary else None
        step = -face.curvature.solve(face.gradient) if step is None else step
        step = np.where(np.isfinite(step), step, 0.0)
        if (
            self.tol is None
            and is_minimum_but_for_redundancy(face, self.standard)
            and self._is_twice_differentiable(step)
        ):
            return CONVEX if self.objective.facts.convex else Check("degenerate", Reason.FLAT)
        found, is_clear = classify(face, face.curvature, step)
        if found.success and not is_clear and self.tol is None:
            from fodsl.solvers.checks.evidence import confirmed

            if found.verdict != "degenerate" or not is_root(face):
                found = confirmed(found, face, self.limit, self.standard)
            found = ASYMPTOTE if found.success and has_faded(face, face.curvature) else found
        if found.verdict.startswith("strict") and not self._is_twice_differentiable(step):
            return self._by_slopes()
        if found.verdict == "not_stationary" and self.tol is not None:  # the tolerance has the last word on that
            found = replace(found, verdict="degenerate")
        return found.mapped(face.space.direction, face.space.point)

    def _is_twice_differentiable(self, step: Vector) -> bool:
        """Around the stationary point, on the inner side of any bound."""
        f, x = self.objective, self.x
        reach = 2 * np.abs(self.face.space.direction(step)) + 4 * np.spacing(np.abs(x)) + no_scale(x)
        low, high = np.maximum(x - reach, f.lower + reach / 2), np.minimum(x + reach, f.upper - reach / 2)
        return not f.kink_between(np.minimum(low, high), high)

    def _by_slopes(self) -> Check:
        facts = self.objective.facts
        convex = Check("local_minimum", Reason.KINK_CONVEX)
        if facts.convex and facts.strong_convexity > 0:
            return replace(convex, verdict="strict_local_minimum")
        if facts.convex and self.x.size > 1:
            return convex
        hull = None if self.jump == "cusp" else self.hull  # whose slopes are no measure of the rounding
        found = classify_kink(self.objective, self.x, self.standard.accuracy, hull)
        if facts.convex and found.verdict != "strict_local_minimum":
            return convex
        if facts.concave and found.verdict == "degenerate" and found.direction is not None:
            return replace(found, verdict="local_maximum", reason=Reason.KINK_CONCAVE)
        return found

    @cached_property
    def check(self) -> Check:
        low, high, accurate = self.eigenvalues()
        return replace(self.verdict, min_eigenvalue=low, max_eigenvalue=high, eigenvalues_estimated=not accurate)

    @property
    def verdict(self) -> Check:
        """The check without its eigenvalues."""
        kind = self.kind
        proved = kind.verdict.endswith("minimum") and self.objective.facts.convex
        return replace(kind, stationarity=self.stationarity, proved_global=proved, active=self._active)

    @property
    def unfinished(self) -> Check:
        """What can be said where there is no time for the tests."""
        return Check("not_stationary", Reason.CUT_SHORT, stationarity=self.face.stationarity, active=self._active)

    @property
    def _active(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero((self.x <= self.objective.lower) | (self.x >= self.objective.upper)).tolist())

    def eigenvalues(self) -> tuple[float | None, float | None, bool]:
        face = self.face
        if self.at_kink or not math.isfinite(face.value):
            return None, None, True
        if self._needs_no_hessian and not (face.any_active and face.x.size <= DENSE_SIZE):
            return lanczos_extremes(partial(face.f.hvp, face.x), face.x.size, FEW_PRODUCTS)
        if self.is_far:
            return lanczos_extremes(partial(face.f.hvp, face.x), face.x.size, ROUGH_PRODUCTS)
        return (None, None, True) if face.curvature is None else face.curvature.extremes()

    def running_off(self, way: Vector) -> Self:
        """For a point that a run has reached by a long way down, with no end in sight."""
        self._descent, self.kind = way, Check("not_stationary", Reason.RUN_OFF, direction=way)
        return self

    def look_closer(self) -> bool:
        """Where a run can't go on, more digits may tell why, or show the way. Says whether it has looked."""
        if self.is_far:
            return False
        is_smooth = self.kind.reason in (Reason.LONG_STEP, Reason.SLOPE) and self.face.curvature is not None
        if is_smooth and self.limit and (self.limit.gain > 0 or self.limit.kind == "slope"):
            from fodsl.solvers.checks.evidence import refutation

            found, space = refutation(self.limit, self.face.x, math.inf, 0.0), self.face.space
            assert found is not None
            if found.reason in (Reason.NOT_SETTLED, Reason.FAR_FROM_LIMIT):
                self.kind = replace(self.kind, nearest=space.point(self.limit.x))
            else:
                self.kind = found.mapped(space.direction, space.point)
        return is_smooth

    def _not_stationary(self) -> Check:
        if not math.isfinite(self.face.value):
            return Check("not_stationary", Reason.NOT_FINITE)
        if self.tol is not None:
            details = {"measure": "stationarity", "figure": self.stationarity, "tol": self.tol}
            return Check("not_stationary", Reason.OVER_TOLERANCE, details)
        if self.hull is not None and self.hull.is_short:
            return Check("not_stationary", Reason.STEEP_WALLS, direction=-self.hull.shortest / self.hull.units)
        if self.at_kink:
            down = None if self.hull is None else -self.hull.shortest / self.hull.units
            return Check("not_stationary", Reason.NO_ZERO_SUBGRADIENT, direction=down)
        excess, step = self.distance.excess, self.distance.step
        down = None if step is None or not step @ self.face.gradient < 0 else self.face.space.direction(step)
        reason = Reason.LONG_STEP if excess < math.inf else Reason.SLOPE
        return Check("not_stationary", reason, {"excess": excess, "accuracy": self.standard.accuracy}, direction=down)

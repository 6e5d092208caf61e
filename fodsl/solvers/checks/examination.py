"""The check of a point at which no general constraint is active."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.convexity import radius_allowed, radius_bound, ridge_of
from fodsl.solvers.checks.curvature import DENSE_SIZE
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.kinks import Hull, Jump, classify_kink, hides_a_slope, hull_near, jump_near
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.second_order import classify
from fodsl.solvers.checks.stationarity import ACCURACY, Distance, Standard, distance
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.linalg.krylov import lanczos_extremes
from fodsl.solvers.objective import Objective
from fodsl.solvers.restricted import Subspace

FEW_PRODUCTS = 5  # for an estimate of the eigenvalues, where the verdict needs none


def in_all_variables(check: Check, space: Subspace | None) -> Check:
    """A check that was made without the fixed variables."""
    if space is None:
        return check
    direction = None if check.direction is None else space.direction(check.direction)
    return replace(check, active=tuple(space.free[list(check.active)].tolist()), direction=direction)


class Examination:
    """A point of an objective without fixed variables. Each question is answered when it is first asked."""

    def __init__(
        self, objective: Objective, x: Vector, standard: Standard | None = None, tol: float | None = None
    ) -> None:
        self.objective, self.x, self.standard, self.tol = objective, x, standard or Standard(), tol
        self.face = Face(objective, x, self.standard.accuracy)

    @cached_property
    def jump(self) -> Jump | None:
        may_jump = self.objective.nonsmooth and self.x.size > 0
        return jump_near(self.objective, self.x, self.standard.accuracy) if may_jump else None

    @property
    def at_kink(self) -> bool:
        return self.jump is not None

    @cached_property
    def hull(self) -> Hull | None:
        return hull_near(self.objective, self.x, self.standard.accuracy) if self.at_kink else None

    @property
    def stationarity(self) -> float:
        return self.face.stationarity if self.hull is None else self.hull.stationarity

    @cached_property
    def distance(self) -> Distance:
        """By the test that is independent of units."""
        if not math.isfinite(self.face.value):
            return Distance(math.inf)
        if self.at_kink:
            if self.hull is None or not self.hull.stationary:
                return Distance(math.inf)
            is_unsure = self.jump == "cusp" and hides_a_slope(self.objective, self.x, self.hull)
            return Distance(math.inf if is_unsure else 0.0)
        return Distance(self._proved_excess) if self.is_proved else distance(self.face, self.standard)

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
        return self._near_enough() and self.kind.verdict != "not_stationary"

    def _near_enough(self) -> bool:
        if self.tol is None:
            return self.distance.stationary
        return math.isfinite(self.face.value) and self.stationarity <= self.tol

    @cached_property
    def kind(self) -> Check:
        """The verdict and its reason, without the figures."""
        if not self._near_enough():
            return self._not_stationary()
        face = self.face
        if self._needs_no_hessian:
            return Check("strict_local_minimum", Reason.WITHIN_RADIUS, {"radius": self.radius})
        if not self.at_kink and not face.x.size:
            return Check("strict_local_minimum", Reason.ALL_ACTIVE)
        if self.at_kink or face.curvature is None:
            return self._by_slopes()
        step = self.distance.step if self.distance.stationary else None
        step = -face.curvature.solve(face.gradient) if step is None else step
        found = classify(face, face.curvature, np.where(np.isfinite(step), step, 0.0))
        if found.verdict == "not_stationary" and self.tol is not None:  # the tolerance has the last word on that
            found = replace(found, verdict="degenerate")
        return found if found.direction is None else replace(found, direction=face.space.direction(found.direction))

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
        low, high, accurate = self._eigenvalues()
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

    def _eigenvalues(self) -> tuple[float | None, float | None, bool]:
        face = self.face
        if self.at_kink or not math.isfinite(face.value):
            return None, None, True
        if self._needs_no_hessian and not (face.any_active and face.x.size <= DENSE_SIZE):
            return lanczos_extremes(partial(face.f.hvp, face.x), face.x.size, FEW_PRODUCTS)
        return (None, None, True) if face.curvature is None else face.curvature.extremes()

    def _not_stationary(self) -> Check:
        if not math.isfinite(self.face.value):
            return Check("not_stationary", Reason.NOT_FINITE)
        if self.tol is not None:
            details = {"measure": "stationarity", "figure": self.stationarity, "tol": self.tol}
            return Check("not_stationary", Reason.OVER_TOLERANCE, details)
        if self.hull is not None and self.hull.stationary:
            return Check("not_stationary", Reason.STEEP_CUSP)
        if self.at_kink:
            down = None if self.hull is None else -self.hull.shortest / self.hull.units
            return Check("not_stationary", Reason.NO_ZERO_SUBGRADIENT, direction=down)
        excess, step = self.distance.excess, self.distance.step
        down = None if step is None or not step @ self.face.gradient < 0 else self.face.space.direction(step)
        reason = Reason.LONG_STEP if excess < math.inf else Reason.SLOPE
        return Check("not_stationary", reason, {"excess": excess, "accuracy": self.standard.accuracy}, direction=down)

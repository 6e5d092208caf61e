"""Checking a point."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fodsl.checks.face import Face
from fodsl.checks.kinks import Hull, classify_kink, hull_near, jumps_near
from fodsl.checks.second_order import classify
from fodsl.checks.stationarity import Distance, Standard, distance
from fodsl.checks.verdict import Check
from fodsl.objective import Objective, Vector
from fodsl.restricted import Subspace, without_fixed


def check_point(objective: Objective, x: Vector, *, tol: float | None = None) -> Check:
    """What kind of point x is. With `tol` it is stationary if its stationarity is at most that."""
    outside = np.flatnonzero(~((objective.lower <= x) & (x <= objective.upper)))
    if outside.size:
        return Check("not_stationary", "the point lies outside the bounds")
    free, space = without_fixed(objective)
    with np.errstate(all="ignore"):
        return in_all_variables(Examination(free, x if space is None else x[space.free], tol=tol).check, space)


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
    def at_kink(self) -> bool:
        return (
            self.objective.nonsmooth and self.x.size > 0 and jumps_near(self.objective, self.x, self.standard.accuracy)
        )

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
            return Distance(0.0 if self.hull is not None and self.hull.stationary else math.inf)
        return distance(self.face, self.standard)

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
        if not self.at_kink and not face.x.size:
            return Check("strict_local_minimum", "every variable is held in place, and any move makes things worse")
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
        convex = Check("local_minimum", "0 is a subgradient, and the objective is convex")
        if facts.convex and facts.strong_convexity > 0:
            return replace(convex, verdict="strict_local_minimum")
        if facts.convex and self.x.size > 1:
            return convex
        found = classify_kink(self.objective, self.x, self.standard.accuracy, self.hull)
        if facts.convex and found.verdict != "strict_local_minimum":
            return convex
        if facts.concave and found.verdict == "degenerate" and found.direction is not None:
            return replace(found, verdict="local_maximum", reason="0 is a subgradient, and the objective is concave")
        return found

    @cached_property
    def check(self) -> Check:
        kind, f = self.kind, self.objective
        curvature = None if self.at_kink or not math.isfinite(self.face.value) else self.face.curvature
        low, high, accurate = (None, None, True) if curvature is None else curvature.extremes()
        return replace(
            kind,
            stationarity=self.stationarity,
            proved_global=kind.verdict.endswith("minimum") and f.facts.convex,
            min_eigenvalue=low,
            max_eigenvalue=high,
            eigenvalues_estimated=not accurate,
            active=tuple(np.flatnonzero((self.x <= f.lower) | (self.x >= f.upper)).tolist()),
        )

    def _not_stationary(self) -> Check:
        if not math.isfinite(self.face.value):
            return Check("not_stationary", "the objective is not finite here")
        if self.tol is not None:
            return Check("not_stationary", f"stationarity {self.stationarity:.3g} exceeds the tolerance {self.tol:.3g}")
        if self.at_kink:
            down = None if self.hull is None else -self.hull.shortest / self.hull.units
            return Check(
                "not_stationary", "no average of the gradients around this kink was found to be 0", direction=down
            )
        excess, step = self.distance.excess, self.distance.step
        down = None if step is None or not step @ self.face.gradient < 0 else self.face.space.direction(step)
        reason = f"the step still to go is {excess:.2g} times what an accuracy of {self.standard.accuracy:.0e} allows"
        return Check("not_stationary", reason if excess < math.inf else "the objective has a slope", direction=down)

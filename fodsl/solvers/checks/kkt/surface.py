"""The objective on the active constraints, as an objective like any other, for the tests that follow valleys."""

import numpy as np
from scipy.linalg import qr

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.kkt.cone import Cone
from fodsl.solvers.checks.kkt.newton import EXACT
from fodsl.solvers.checks.kkt.point import ACCEPTED
from fodsl.solvers.checks.second_order import classify
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.objective import Facts

STEPS = 12  # of Newton's method, back onto the constraints
MAX_STEPS = 1500  # in all, about a second's worth; after them every probe is blocked


class OnConstraints:
    """A function of some of the variables, from which the strongly active rows give the others. NaN off the limits."""

    squares = composite = rows = None
    nonsmooth, facts = False, Facts()

    def __init__(self, cone: Cone) -> None:
        self._start, self._system = cone.point, (system := cone.point.system)
        self._active = np.flatnonzero(cone.strongly_active[: system.m])
        self._limits = np.where(cone.strongly_active > 0, system.high, system.low)[self._active]
        order = cone.free[qr(cone.A.toarray(), mode="r", pivoting=True)[1]] if self._active.size else cone.free
        self._tied, self.own = np.split(order, [self._active.size])
        self._steps_left = MAX_STEPS
        self.lower, self.upper = system.lower[self.own], system.upper[self.own]

    def whole(self, z: Vector) -> Vector:
        system, x, last = self._system, self._start.x.copy(), np.inf
        x[self.own] = z
        for _ in range(min(STEPS, self._steps_left)):
            self._steps_left -= 1
            values, A = np.r_[system.rows(x), x], system.jacobian(x)[self._active].toarray()
            if not (np.isfinite(values).all() and np.isfinite(A).all()):
                break
            gap = self._limits - values[self._active]
            error = (np.abs(gap) / (np.abs(A) @ np.abs(x) + np.abs(self._limits) + 1e-300)).max(initial=0.0)
            if error <= EXACT or last <= error <= ACCEPTED:
                return x * np.nan if np.delete(system.excess(values), self._active).any() else x
            x[self._tied] += np.linalg.lstsq(A[:, self._tied], gap)[0]
            x, last = system.clip(x), error
        return x * np.nan

    def _tangents(self, x: Vector) -> tuple[Matrix, Matrix]:
        """How all the variables move with its own, and the inverse of the rows' Jacobian in those that are tied."""
        A = self._system.jacobian(x)[self._active].toarray()
        inverse, Z = np.linalg.pinv(A[:, self._tied]), np.eye(x.size)[:, self.own]
        Z[self._tied] = -inverse @ A[:, self.own]
        return Z, inverse

    def value(self, z: Vector) -> float:
        return self._system.f.value(x) if np.isfinite(x := self.whole(z)).all() else np.nan

    def value_and_gradient(self, z: Vector) -> tuple[float, Vector]:
        if not np.isfinite(x := self.whole(z)).all():
            return np.nan, z * np.nan
        value, gradient = self._system.f.value_and_gradient(x)
        return value, np.nan_to_num(gradient) @ self._tangents(x)[0]

    def hessian(self, z: Vector) -> Matrix:
        if not np.isfinite(x := self.whole(z)).all():
            return np.full((z.size, z.size), np.nan)
        system, (Z, inverse), multipliers = self._system, self._tangents(x), np.zeros(self._system.m + x.size)
        multipliers[self._active] = -system.f.value_and_gradient(x)[1][self._tied] @ inverse
        return Z.T @ ((system.objective_hessian(x) + system.rows_hessian(x, multipliers)) @ Z)

    def hvp(self, z: Vector, v: Vector) -> Vector:
        return self.hessian(z) @ v

    def sparse_hessian(self, z: Vector) -> None:
        return None

    def kink_between(self, low: Vector, high: Vector) -> bool:
        return False


def way_down_a_valley(cone: Cone) -> Vector | None:
    """A move to a lower feasible point along a curved valley, which no straight probe can follow."""
    surface, point = OnConstraints(cone), cone.point
    face = Face(surface, point.x[surface.own], ACCURACY)
    if face.curvature is None or not face.curvature.upward:
        return None
    found = classify(face, face.curvature, np.zeros(face.x.size)).check
    if found.direction is None:
        return None
    z = face.space.point(face.project(face.x + found.direction))
    return surface.whole(z) - point.x if surface.value(z) < face.value else None

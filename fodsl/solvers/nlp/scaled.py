"""A system in the units in which Ipopt's absolute tolerances make sense."""

from collections import Counter

import numpy as np

from fodsl.base.arrays import Floats, Signs, Vector
from fodsl.solvers.checks.kkt.point import KktPoint
from fodsl.solvers.linalg.scaling import rescaled, row_maxima

STEEPEST = 100.0
CLOSE = 1e2  # a multiplier and a slack within this factor of each other don't show which of them is 0
WIDTH = 1e-8  # that an equation is given, where Ipopt is to take it as a range


def _power_of_two(sizes: Floats) -> Floats:
    """Scaling by one rounds nothing, so a bound stays exactly where it is."""
    return np.exp2(np.round(np.log2(np.clip(sizes, 1e-150, 1e150))))


def _factor(slope: Floats, size: Floats | float) -> Floats:
    """Brings a steep function down, and a small one up to 1."""
    return _power_of_two(1 / np.where(slope > STEEPEST, slope / STEEPEST, np.where((size > 0) & (size < 1), size, 1.0)))


class Scaled:
    """An `Nlp`, whose variables are those of the system divided by `units`."""

    def __init__(self, point: KktPoint, units: Vector, counts: Counter[str], widen: bool) -> None:
        system, m = point.system, point.system.m
        self.system, self.counts, self.units = system, counts, _power_of_two(units)
        u = self.units * (system.lower < system.upper)
        changes = np.abs(np.where(np.abs(point.gradient) < 1e99, point.gradient, 0.0) * u)
        curvature = row_maxima(rescaled(point.W_size, u, u)).max()
        # The size is what all variables together change. A mean of many terms has small slopes and is not small:
        # scaled up, it would outweigh the constraints, and lead the first steps far away from them.
        self.weight = float(_factor(changes.max(), max(changes.sum(), curvature) or abs(point.value)))
        slopes = row_maxima(rescaled(point.J_size, np.ones(m), u))
        room = np.minimum(np.abs(point.constraint_values - system.low), np.abs(point.constraint_values - system.high))[
            :m
        ]
        self.factors = np.r_[_factor(slopes, np.maximum(slopes, room)), 1 / self.units]
        self.low, self.high = system.low * self.factors, system.high * self.factors
        # With as many equations as variables Ipopt ignores the objective, even if they are dependent.
        if widen or system.equal.sum() >= system.n:
            width = system.equal[:m] * WIDTH * np.maximum(1.0, 1e-4 * np.abs(np.nan_to_num(self.low[:m])))
            self.low[:m] -= width
            self.high[:m] += width
        J, self._jacobian_order = system.jacobian_pattern.transposed
        H, self._hessian_order = system.hessian_pattern.transposed
        self.jacobian_pattern, self.hessian_pattern = J, H
        self._jacobian_factors = self.units[J.rows] * self.factors[J.indices]
        self._hessian_factors = self.units[H.rows] * self.units[H.indices]

    def keep_signs(self, signs: Vector) -> None:
        """Adds a bound at 0 for each variable whose sign is given."""
        m = self.system.m
        self.low[m:][signs > 0], self.high[m:][signs < 0] = 0.0, 0.0

    def point(self, y: Vector) -> Vector:
        """Ipopt moves a bound that its iterate has come too near to; the model is never evaluated beyond one."""
        return self.system.clip(y * self.units)

    def multipliers(self, scaled: Vector) -> Vector:
        return scaled * self.factors / self.weight

    def _slacks(self, constraint_values: Vector, scaled: Vector) -> Vector:
        values = constraint_values * self.factors
        return np.where(scaled > 0, self.high - values, values - self.low)

    def active_signs(self, constraint_values: Vector, scaled: Vector) -> Signs:
        """A limit is taken as active if its multiplier exceeds its slack."""
        return np.sign(scaled).astype(int) * (np.abs(scaled) > self._slacks(constraint_values, scaled))

    def doubts(self, constraint_values: Vector, scaled: Vector) -> int:
        """The number of limits for which that is a close call."""
        slacks, sizes = self._slacks(constraint_values, scaled), np.abs(scaled)
        return int(np.count_nonzero((sizes < CLOSE * slacks) & (slacks < CLOSE * sizes) & ~self.system.equal))

    def value(self, y: Vector) -> float:
        self.counts["objective"] += 1
        return self.weight * self.system.f.value(self.point(y))

    def value_and_gradient(self, y: Vector) -> tuple[float, Vector]:
        self.counts["gradient"] += 1
        value, gradient = self.system.f.value_and_gradient(self.point(y))
        return self.weight * value, self.weight * self.units * np.where(self.system.equal[-y.size :], 0.0, gradient)

    def rows(self, y: Vector) -> Vector:
        self.counts["constraints"] += 1
        return self.system.rows(self.point(y)) * self.factors[: self.system.m]

    def jacobian(self, y: Vector) -> Vector:
        self.counts["jacobian"] += 1
        return self.system.jacobian_entries(self.point(y))[self._jacobian_order] * self._jacobian_factors

    def hessian(self, y: Vector, weight: float, multipliers: Vector) -> Vector:
        self.counts["hessian"] += 1
        of_rows = multipliers * self.factors[: self.system.m]
        entries = self.system.hessian_entries(self.point(y), weight * self.weight, of_rows)
        return entries[self._hessian_order] * self._hessian_factors

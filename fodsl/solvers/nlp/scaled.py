"""A system in the units in which an interior-point method's absolute tolerances make sense."""

from collections import Counter
from functools import cached_property

import numpy as np

from fodsl.base.arrays import Floats, Signs, Vector
from fodsl.base.sparsity import Sparsity
from fodsl.solvers.nlp.protocol import Start
from fodsl.solvers.system import STEEP, System

STEEPEST = 100.0
CLOSE = 1e2  # a multiplier and a slack within this factor of each other don't show which of them is 0
WIDTH = 1e-8  # that an equation is given, where Ipopt is to take it as a range


def _power_of_two(sizes: Floats) -> Floats:
    """Scaling by one rounds nothing, so a bound stays exactly where it is."""
    return np.exp2(np.rint(np.log2(np.minimum(np.maximum(sizes, 1e-150), 1e150))))


def _factor(slope: Floats, size: Floats | float) -> Floats:
    """Brings a steep function down, and a small one up to 1."""
    return _power_of_two(1 / np.where(slope > STEEPEST, slope / STEEPEST, np.where((size > 0) & (size < 1), size, 1.0)))


def _sizes(entries: Vector) -> Vector:
    """An infinite slope, as on a bound, says nothing of the scale."""
    sizes = np.abs(entries)
    return np.where(sizes < STEEP, sizes, 0.0)


def _weight(system: System, x: Vector, units: Vector) -> float:
    """The size is what all variables together change. A mean of many terms has small slopes and is not small: scaled
    up, it would outweigh the constraints, and lead the first steps far away from them."""
    value, gradient = system.f.value_and_gradient(x)
    changes = _sizes(gradient) * units
    if (size := changes.sum()) < 1:
        H = system.hessian_patterns[0]
        curvatures = _sizes(system.objective_hessian_entries(x)) * units[H.rows] * units[H.indices]
        size = max(size, curvatures.max(initial=0.0)) or abs(value)
    return float(_factor(changes.max(), size))


def _row_factors(system: System, x: Vector, units: Vector) -> Vector:
    J, m, rows, slopes = system.jacobian_pattern, system.m, system.rows(x), np.zeros(system.m)
    np.maximum.at(slopes, J.rows, _sizes(system.jacobian_entries(x)) * units.take(J.indices))
    room = np.minimum(np.abs(rows - system.low[:m]), np.abs(rows - system.high[:m]))
    return _factor(slopes, np.maximum(slopes, room))


def plain_units(system: System, x: Vector) -> Vector:
    """The model's own, unless the start or the bounds show that they are far off."""
    size, width = np.abs(x), system.upper - system.lower
    return np.where(size > 1e3, size, np.where((width > 0) & (width < 1e-2), width, 1.0))


class Scaled:
    """An `Nlp`, whose variables are those of the system divided by `units`."""

    def __init__(self, system: System, counts: Counter[str], units: Vector, weight: float, of_rows: Vector) -> None:
        self.system, self.counts, self.units, self.weight, self.is_altered = system, counts, units, weight, False
        self.factors = np.concatenate([of_rows, 1 / units])
        self.low, self.high = system.low * self.factors, system.high * self.factors

    @staticmethod
    def at(system: System, x: Vector, units: Vector, counts: Counter[str]) -> "Scaled":
        """For a start at x."""
        units = _power_of_two(units)
        moves = units * (system.lower < system.upper)
        return Scaled(system, counts, units, _weight(system, x, moves), _row_factors(system, x, moves))

    def widen(self) -> None:
        m = self.system.m
        width = (self.low == self.high)[:m] * WIDTH * np.maximum(1.0, 1e-4 * np.abs(np.nan_to_num(self.low[:m])))
        self.low[:m] -= width
        self.high[:m] += width
        self.is_altered = True

    @property
    def jacobian_pattern(self) -> Sparsity:
        return self.system.jacobian_pattern.transposed[0]

    @property
    def hessian_pattern(self) -> Sparsity:
        return self.system.hessian_pattern.transposed[0]

    @cached_property
    def _jacobian_factors(self) -> Vector:
        return self.units[self.jacobian_pattern.rows] * self.factors[self.jacobian_pattern.indices]

    @cached_property
    def _hessian_factors(self) -> Vector:
        return self.units[self.hessian_pattern.rows] * self.units[self.hessian_pattern.indices]

    def keep_signs(self, signs: Vector) -> None:
        """Adds a bound at 0 for each variable whose sign is given."""
        m = self.system.m
        self.low[m:][signs > 0], self.high[m:][signs < 0] = 0.0, 0.0
        self.is_altered |= bool(signs.any())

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
        order = self.system.jacobian_pattern.transposed[1]
        return self.system.jacobian_entries(self.point(y))[order] * self._jacobian_factors

    def hessian(self, y: Vector, weight: float, multipliers: Vector) -> Vector:
        self.counts["hessian"] += 1
        of_rows = multipliers * self.factors[: self.system.m]
        entries = self.system.hessian_entries(self.point(y), weight * self.weight, of_rows)
        return entries[self.system.hessian_pattern.transposed[1]] * self._hessian_factors


def first_run(system: System, x: Vector, of_rows: Vector | None, counts: Counter[str]) -> tuple[Scaled, Start]:
    """It is warm if the rows' multipliers are given. Then nothing is scaled: near a solution slopes show no sizes."""
    if of_rows is None or len(of_rows) != system.m:
        nlp = Scaled.at(system, x, plain_units(system, x), counts)
        return nlp, Start(x / nlp.units)
    return Scaled(system, counts, np.ones(system.n), 1.0, np.ones(system.m)), Start(x, True, of_rows)

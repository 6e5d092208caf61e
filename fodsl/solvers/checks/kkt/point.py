"""A point with multipliers, and the sizes against which its residuals are measured.

Every size is made of the terms of the equation that it measures, so it changes with the units exactly as they do.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fodsl.base.arrays import Mask, Signs, SparseMatrix, Vector
from fodsl.solvers.linalg import norm
from fodsl.solvers.linalg.scaling import ratio, rescaled, row_maxima
from fodsl.solvers.system import STEEP, System

ACCEPTED = 1e-10  # of an equation's terms: rounding, and what Newton's method leaves at nearly dependent gradients
FLOOR = 1e-5  # of the size that a row could have: the least that it is given, where its terms are all rounding errors
COUNTS = 1e-3  # the share of an equation from which a term counts in it
ANCHOR_CHAIN = 4  # equations, through which a constant gives variables a size


def _finite(matrix: SparseMatrix, infinite: float) -> SparseMatrix:
    if not np.isfinite(matrix.data).all():
        matrix = matrix.copy()
        matrix.data = np.nan_to_num(matrix.data, posinf=infinite, neginf=-infinite)
    return matrix


class KktPoint:
    """`active_sign` is 1 for each constraint that is active at its upper limit, −1 at its lower one, and else 0.

    The multipliers of the variables that are active follow from those of the rows.
    """

    def __init__(
        self, system: System, x: Vector, multipliers: Vector | None = None, active_sign: Signs | None = None
    ) -> None:
        self.system, self.x, m = system, x, system.m
        self.active_sign = np.where(system.equal, 1, 0 if active_sign is None else active_sign)
        self.free = self.active_sign[m:] == 0
        self.value, gradient = system.f.value_and_gradient(x)
        self.constraint_values, J = np.r_[system.rows(x), x], system.jacobian(x)
        self.defined = bool(np.isfinite(self.value) and np.isfinite(self.constraint_values).all())
        self.gradient, self.J = np.nan_to_num(gradient, nan=STEEP, posinf=STEEP, neginf=-STEEP), _finite(J, STEEP)
        of_rows = np.zeros(m) if multipliers is None else multipliers[:m]
        self.slope = self.gradient + self.J.T @ of_rows  # of the Lagrangian without the bounds
        pressing = system.equal[m:] | (self.slope * self.active_sign[m:] < 0)
        self.multipliers = np.r_[of_rows, np.where(pressing, -self.slope, 0.0)]
        self.residual = np.where(pressing, 0.0, self.slope)
        self.excess = system.excess(self.constraint_values)
        self.gap = np.where(
            self.active_sign == 0, 0.0, self.constraint_values - np.where(self.active_sign > 0, system.high, system.low)
        )

    @property
    def stationarity(self) -> float:
        return norm(self.residual)

    @cached_property
    def hessians(self) -> tuple[SparseMatrix, SparseMatrix]:
        """Of the objective, and of the weighted rows."""
        return self.system.objective_hessian(self.x), self.system.rows_hessian(self.x, self.multipliers)

    @cached_property
    def W(self) -> SparseMatrix:
        """The Lagrangian's Hessian."""
        return _finite(self.hessians[0] + self.hessians[1], 0.0)

    @cached_property
    def W_size(self) -> SparseMatrix:
        return _finite(abs(self.hessians[0]) + abs(self.hessians[1]), 0.0)

    @cached_property
    def J_size(self) -> SparseMatrix:
        size = abs(self.J)
        size.data[size.data >= STEEP] = 0.0
        return size

    @cached_property
    def constraint_size(self) -> Vector:
        return np.r_[self.J_size @ np.abs(self.x) + np.abs(self.constraint_values[: self.system.m]), np.abs(self.x)]

    @cached_property
    def slope_size(self) -> Vector:
        own = np.where(np.abs(self.gradient) < STEEP, np.abs(self.gradient), 0.0)
        return own + self.J_size.T @ np.abs(self.multipliers[: self.system.m]) + self.W_size @ np.abs(self.x)

    @cached_property
    def energy(self) -> float:
        """The size of the Lagrangian's largest term."""
        return float((self.slope_size * np.abs(self.x)).max(initial=0.0))

    def moves_worth(self, energy: float) -> Vector:
        """The move of each variable that changes the terms which it is in by this much."""
        by_curvature = np.sqrt((energy + abs(self.value)) / self.W_size.diagonal())
        return np.fmin(energy / self.slope_size if energy else np.inf, np.where(by_curvature > 0, by_curvature, np.inf))

    @cached_property
    def extent(self) -> Vector:
        """How large each variable would have to be to matter; its own size where nothing else gives one."""
        inverse = self.J_size.copy()
        inverse.data = np.where(inverse.data > 0, 1 / inverse.data, 0.0)
        by_rows = row_maxima(rescaled(inverse, self.constraint_size[: self.system.m], np.ones(self.x.size)).T)
        limits = [by_rows, self.system.upper - self.system.lower, self.moves_worth(self.energy)]
        least = np.min([np.where(each > 0, each, np.inf) for each in limits], axis=0)
        return np.maximum(np.where(least < np.inf, least, 0.0), np.abs(self.x))

    @cached_property
    def units(self) -> Vector:
        """The extent, or a positive number in its place."""
        worth = self.moves_worth(self.energy or abs(self.value) or 1.0)
        units = np.where(self.extent > 0, self.extent, np.where((worth > 0) & (worth < np.inf), worth, np.nan))
        if np.isnan(units).any():  # borrow from the variables that share a row
            known = self.J_size @ np.nan_to_num(units)
            shares = row_maxima(rescaled(self.J_size, ratio(1.0 * (known > 0), known), np.ones(units.size)).T)
            units = np.where(np.isnan(units), np.where(shares > 0, 1 / shares, 1.0), units)
        return np.clip(units, 1e-150, 1e150)

    @cached_property
    def row_coupling(self) -> Vector:
        """Like the extent, but by the active row in which the variable matters soonest. Infinite if it is in none."""
        sizes = self.constraint_size[: self.system.m] * (self.active_sign[: self.system.m] != 0)
        return 1 / row_maxima(rescaled(self.J_size, ratio(1.0 * (sizes > 0), sizes), np.ones(self.x.size)).T)

    @cached_property
    def coupling(self) -> Vector:
        """The same, by whichever KKT equation it matters in soonest."""
        by_curvature = 1 / ratio(self.W_size.diagonal(), self.slope_size)
        return np.min([self.row_coupling, by_curvature, self.extent], axis=0)

    @cached_property
    def noise_extent(self) -> Vector:
        """What each variable's rounding error is a share of.

        An equation with a constant has a size of its own, and so has one with a variable that counts in such an
        equation. Of these, the one in which a variable matters soonest gives it its size, and no other may lend more.
        """
        m, x, system = self.system.m, np.abs(self.x), self.system
        limits = np.where(np.isfinite(system.low), system.low, system.high)[:m]
        offsets = system.rows_at_zero - limits, self.gradient - self.W @ self.x
        constants = np.nan_to_num(np.abs(np.concatenate(offsets)), nan=1.0, posinf=1.0)
        slopes = sparse.vstack([self.J_size, self.W_size], format="csr")
        sizes = slopes @ x + np.r_[np.abs(self.constraint_values[:m] - limits), constants[m:]]
        shares = rescaled(slopes, ratio(1.0 * (sizes > 0), sizes), np.ones(x.size))
        counts = rescaled(shares, np.ones(sizes.size), x) > COUNTS
        anchored = constants > np.r_[np.zeros(m), COUNTS * sizes[m:]]
        for _ in range(ANCHOR_CHAIN):
            sized = counts.T @ anchored
            anchored = anchored | np.r_[(self.J_size @ sized > 0) & ~system.curved, (counts @ sized)[m:]]
        if not anchored[:m].all():  # a curved row's slope in such a variable may itself be a rounding error
            anchored[:m] |= abs(system.jacobian(system.clip(self.x * sized))) @ (x * sized) > 0
        soonest = 1 / row_maxima(shares[np.flatnonzero(anchored)].T)
        return np.where(soonest < np.inf, np.maximum(soonest, x), self.extent)

    @cached_property
    def constraint_scale(self) -> Vector:
        """The size of each constraint, with a floor for those whose terms are all rounding errors."""
        return self.constraint_size + FLOOR * np.r_[self.J_size @ self.noise_extent, self.noise_extent]

    @cached_property
    def slope_scale(self) -> Vector:
        hidden = 0.1 * np.sqrt(abs(self.value)) * np.sqrt(self.W_size.diagonal())  # terms that cancel, as in a fit
        return self.slope_size + hidden + 1e-8 * self.energy / self.units

    @cached_property
    def error(self) -> float:
        """The least relative change in the terms of the KKT conditions that makes them hold."""
        if not self.defined:
            return np.inf
        of_constraints = ratio(np.maximum(self.excess, np.abs(self.gap)), self.constraint_scale)
        return float(np.max(np.r_[of_constraints, ratio(np.abs(self.residual), self.slope_scale)], initial=0.0))

    def is_feasible(self, share: float | Vector = ACCEPTED, *, floor: float = FLOOR, tol: float = 0.0) -> bool:
        """Whether no row is violated by more than this share of its terms, or `tol`, and its measured rounding."""
        m = self.system.m
        if not self.defined or not self.excess[:m].any():
            return self.defined
        allowed = share * (self.constraint_size[:m] + floor * (self.J_size @ self.noise_extent))
        over = self.excess[:m] - np.maximum(np.where(np.isinf(share), np.inf, allowed), tol)
        return bool((over <= 0).all() or (over <= self.system.rounding_errors(self.x)).all())

    def is_close(self, exact: "KktPoint", accuracy: float) -> bool:
        """A variable that belongs at 0 has no digits of its own, and is measured against those that it is tied to."""
        distance, size = np.abs(self.x - exact.x), np.abs(exact.x)
        tied = np.maximum(exact.coupling, self.coupling)
        by_rows = np.where(exact.row_coupling < np.inf, np.minimum(exact.row_coupling, exact.extent), 0.0)
        borrowed = np.max([tied, 0.1 * by_rows, 1e-5 * exact.noise_extent], axis=0)
        given_as_zero = np.abs(self.x) <= np.maximum(0.1 * distance, 1e-7 * tied)
        own = np.where(given_as_zero, tied, size + 1e-6 * tied + 1e-9 * exact.noise_extent)
        return bool((distance <= accuracy * np.where(size <= 0.1 * distance, borrowed, own)).all())

    def near(self, accuracy: float, tol: float = 0.0) -> Signs:
        """The sign of each constraint that is this close to a limit, or beyond it."""
        reach = np.maximum(accuracy * (self.constraint_scale + np.r_[np.zeros(self.system.m), self.coupling]), tol)
        below, above = self.constraint_values - self.system.low, self.system.high - self.constraint_values
        return np.where(self.system.equal, 1, (np.minimum(below, above) <= reach) * np.where(above < below, 1, -1))

    def normals(self, chosen: Signs | Mask) -> SparseMatrix:
        """The gradients of some constraints, in rows."""
        return sparse.vstack([self.J, sparse.eye_array(self.x.size)], format="csr")[np.flatnonzero(chosen)]

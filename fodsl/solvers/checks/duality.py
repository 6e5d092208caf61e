"""What multipliers prove of a point of a cone programme: it is feasible, they are, and no gap lies between them.

Each residual is measured against the terms of its own equation, so no change of units alters the findings.
"""

from functools import cached_property

import numpy as np

from fodsl.base.arrays import Mask, Vector
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.cone.programme import Pair, Programme
from fodsl.solvers.linalg import EPS, norm
from fodsl.solvers.linalg.scaling import ratio

ROUNDING = 1e-13  # of an equation's terms: what long sums and a refined solve leave
FEASIBLE = 1e-9  # of those terms, for a point that no polish has made exact
CURVED = 1e-7  # the same for a cone, which only ties a new variable to a norm: the model's values have the last word
EXACT_FLOOR, CLOSE_FLOOR = 1e-8, 1e-3  # in units near 1
FIRM = 100 * ROUNDING
GAP = 1e-9  # of the objective's terms


class Evidence:
    """For a programme in units near 1. The multipliers are first moved into their cones."""

    def __init__(self, programme: Programme, pair: Pair) -> None:
        self.programme, (F, P, A), cones = programme, programme.sizes, programme.cones
        self.pair = x, z, y = pair._replace(z=cones.into_dual(pair.z))
        self.slack, self.residuals = programme.b - programme.A @ x, programme.F @ x + programme.g
        self.slope = programme.slope(self.pair)
        self.row_size = A @ np.abs(x) + np.abs(programme.b)
        self.residual_size = F @ np.abs(x) + np.abs(programme.g)
        self.slope_size = F.T @ np.abs(y) + P @ np.abs(x) + np.abs(programme.q) + A.T @ np.abs(z)
        self.cone_size, self.weight = cones.sums(self.row_size), np.abs(z[cones.heads])

    @property
    def floor(self) -> float:
        """A size for equations without a constant. Their terms may all vanish, as where a state decays to rest."""
        return EXACT_FLOOR if self.is_exact else CLOSE_FLOOR

    def _cone_size(self, floor: float) -> Vector:
        return np.where(self.programme.cones.sums(np.abs(self.programme.b)) > 0, 0.0, floor) + self.cone_size

    def _slope_size(self, floor: float) -> Vector:
        return np.where(self.programme.q != 0, 0.0, floor) + self.slope_size

    def infeasibility(self, floor: float) -> Vector:
        """Of each cone, as a share of its terms."""
        return ratio(self.programme.cones.violations(self.slack), self._cone_size(floor))

    @cached_property
    def _products(self) -> Vector:
        return np.abs(self.programme.cones.sums(self.slack * self.pair.z))

    @cached_property
    def error(self) -> float:
        """The least relative change in the terms of the KKT conditions that makes them hold."""
        cones, s, z = self.programme.cones, self.slack, self.pair.z
        head = cones.heads[cones.owner]
        askew = 0.0 if cones.are_flat else cones.tail_norms(s[head] * z + z[head] * s)
        apart = ratio(self._products + askew, self.weight * self._cone_size(EXACT_FLOOR))
        lag = ratio(np.abs(self.residuals - self.pair.y), self.residual_size + EXACT_FLOOR * (self.programme.g == 0))
        imbalance = ratio(np.abs(self.slope), self._slope_size(EXACT_FLOOR))
        return float(np.max(np.concatenate([self.infeasibility(EXACT_FLOOR), apart, lag, imbalance])))

    @property
    def is_exact(self) -> bool:
        return self.error <= ROUNDING and self.gap <= self.allowance

    @cached_property
    def has_weight(self) -> Mask:
        """For each cone, whether its multiplier counts in the balance of some variable."""
        inverse = np.divide(1.0, self.slope_size, out=np.zeros_like(self.slope_size), where=self.slope_size > 0)
        return self.programme.cones.sums(self.programme.sizes[2] @ inverse * np.abs(self.pair.z)) > ACCURACY

    @cached_property
    def is_firm(self) -> Mask:
        """For each cone, whether its multiplier stands clear of the rounding in every balance that it is in."""
        cones, A = self.programme.cones, self.programme.sizes[2]
        doubt = cones.sums(A @ (FIRM * self.slope_size + 10 * np.abs(self.slope)))
        return cones.is_equation | (self.weight > doubt)

    @cached_property
    def gap(self) -> float:
        return float(self._products.sum())

    @cached_property
    def objective_size(self) -> float:
        """That of its terms, to which a constant adds nothing; or its value, if an offset makes the terms cancel."""
        p, x = self.programme, self.pair.x
        terms = float(self.residuals @ self.residuals + abs(x @ (p.P @ x))) / 2 + abs(float(p.q @ x))
        return min(terms, abs(p.value(x)))

    @cached_property
    def noise(self) -> float:
        """How far the rounding of the point and of the data may move the objective."""
        p, x, r = self.programme, np.abs(self.pair.x), self.residual_size
        of_squares = (np.abs(self.residuals) + 16 * EPS * r) @ r
        return (
            16
            * EPS
            * float(self.weight @ self._cone_size(EXACT_FLOOR) + of_squares + x @ (p.sizes[1] @ x + np.abs(p.q)))
        )

    @property
    def allowance(self) -> float:
        return GAP * self.objective_size + self.noise

    @property
    def is_close(self) -> bool:
        """Short of being exact. The gap is closed, and each cone is settled by its own terms, however faint."""
        p = self.programme
        is_settled = (self._products <= ACCURACY * self.weight * self._cone_size(CLOSE_FLOOR)) | ~self.has_weight
        rounding = ROUNDING * (p.sizes[0].T @ self.residual_size)
        return bool(
            (self.infeasibility(CLOSE_FLOOR) <= np.where(p.cones.sizes > 1, CURVED, FEASIBLE)).all()
            and (np.abs(self.slope) <= FEASIBLE * self._slope_size(CLOSE_FLOOR) + rounding).all()
            and is_settled.all()
            and self.gap <= self.allowance
        )

    @property
    def stationarity(self) -> float:
        return norm(self.slope)

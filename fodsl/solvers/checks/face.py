"""The variables that bounds and the prox term hold still, and the smooth problem in the others."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.curvature import DENSE_FALLBACK_SIZE, Curvature, curvature_at
from fodsl.solvers.linalg import norm, pseudo_random
from fodsl.solvers.objective import Objective, large_data
from fodsl.solvers.restricted import Restricted, Subspace

if TYPE_CHECKING:
    from fodsl.solvers.methods.least_squares.linearization import Linearization

MARGIN = 1e-7  # a variable is strongly active if that survives this relative change in its partial derivative
TINY, HUGE = 1e-100, 1e100  # stand for a move off 0 and for infinity; their squares are still doubles
LONG_STEP = 1e3  # times the proximal step that moves each variable by its own size, so that the slope dominates
LEVEL_STEP = 1e30  # the same where no slope gives a scale: long enough for any weight of the prox term to show
ULPS, LEAST_CHANGE = 4, 1e-150  # a change that survives rounding: in spacings of the variable, and at 0


def gradient_mapping(objective: Objective, x: Vector, smooth_gradient: Vector) -> Vector:
    """`x − prox(x − g)`: the gradient itself, where no bound or prox term is in the way."""
    if objective.composite is not None:
        return x - objective.composite.prox(x - smooth_gradient, 1.0)
    return np.minimum(np.maximum(smooth_gradient, x - objective.upper), x - objective.lower)


class Face:
    """A point of an objective without fixed variables. `f`, `x` and `gradient` leave out the strongly active ones."""

    def __init__(self, objective: Objective, point: Vector, accuracy: float) -> None:
        self.objective, self.point = objective, point
        self.value, gradient = objective.value_and_gradient(point)
        composite = objective.composite
        self.smooth_gradient = gradient if composite is None else composite.smooth.value_and_gradient(point)[1]
        self.stationarity = norm(gradient_mapping(objective, point, self.smooth_gradient))
        if composite is None:
            strongly_active = self._active_bounds(accuracy)
        else:
            strongly_active, weakly_active = self._active_in_prox(accuracy)
            gradient = np.where(weakly_active, 0.0, gradient)
        self.any_active = bool(strongly_active.any())
        self.space = Subspace(point, ~strongly_active)
        self.f: Objective = Restricted(objective, self.space) if self.any_active else objective
        self.x: Vector = point[~strongly_active] if self.any_active else point
        self.gradient: Vector = gradient[~strongly_active] if self.any_active else gradient

    @cached_property
    def curvature(self) -> Curvature | None:
        if self.linearization:
            from fodsl.solvers.checks.gauss_newton import gauss_newton_curvature

            if found := gauss_newton_curvature(self.f, self.linearization):
                return found
        return curvature_at(self.f, self.x) if self.x.size else None

    @cached_property
    def linearization(self) -> "Linearization | None":
        """Of a sum of squares that is large and sparse. It goes on from that of the run, if `f` remembers one."""
        f = self.f
        if self.x.size <= DENSE_FALLBACK_SIZE or f.squares is None or not np.isfinite(self.value):
            return None
        if (data := large_data(f)) and data.is_whole:  # its Jacobian would be a copy of the data
            return None
        from fodsl.solvers.methods.least_squares.linearization import Linearization

        return Linearization.if_sparse(f.squares, self.x, getattr(f, "linearization", None))

    def project(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.f.lower), self.f.upper)

    def _active_bounds(self, accuracy: float) -> np.ndarray:
        x, g, f = self.point, self.smooth_gradient, self.objective
        distance = np.where(g > 0, x - f.lower, f.upper - x)
        active = (distance <= accuracy * np.minimum(np.abs(x), f.upper - f.lower)) & (np.abs(g) > 0)
        if active.any():  # a slope that a slight move of the other variables could undo holds nothing
            move = np.where(active, MARGIN, 1.0) * x * pseudo_random(x.size, 0) * MARGIN
            active &= ~(np.abs(g) <= np.nan_to_num(np.abs(f.hvp(x, move)), nan=0.0, posinf=0.0))
        level = (g == 0) & ((x == f.lower) | (x == f.upper))
        return active | self._active_at_steep_wall(level) if level.any() else active

    def _active_at_steep_wall(self, level: np.ndarray) -> np.ndarray:
        """Variables on a bound with no slope but infinite curvature, as in x^1.5 at 0."""
        x, f = self.point, self.objective
        inward = level * np.where(x == f.lower, 1.0, -1.0)
        steep = level & ~np.isfinite(f.hvp(x, inward))
        if not steep.any():
            return steep
        inside = x + steep * inward * np.maximum(np.spacing(np.abs(x)), TINY)
        return steep & (f.value_and_gradient(inside)[1] * inward > 0)

    def _active_in_prox(self, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """Those that the proximal step leaves exactly in place whatever small change g suffers, and for some change."""
        assert self.objective.composite is not None
        x, g = self.point, np.nan_to_num(self.smooth_gradient, posinf=HUGE, neginf=-HUGE)
        # The answer is the same for every step; a long one keeps the change from being lost in rounding.
        ratios = np.abs(x[g != 0] / g[g != 0])
        t = min(LONG_STEP * ratios.max(initial=0.0), HUGE) or (1 / norm(g) if g.any() else LEVEL_STEP)
        size = MARGIN * t * np.abs(g) + ULPS * np.spacing(np.abs(x)) + LEAST_CHANGE
        change = np.sign(np.where(g == 0, 1.0, g)) * size
        stronger, weaker = (self.objective.composite.prox(x - t * g + each, t) for each in (-change, change))
        strongly_active = (stronger == weaker) & (np.abs(stronger - x) <= accuracy * np.abs(x))
        return strongly_active, (stronger == x) ^ (weaker == x)

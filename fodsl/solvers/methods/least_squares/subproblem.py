"""Steps from a linear model that stay inside the bounds and a trust region."""

from functools import cached_property
from typing import cast

import numpy as np
from numpy.linalg import norm

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.least_squares.linearization import Linearization

RADIUS_SLACK = 0.1
LOOSE_SHORTEST, LOOSE_LONGEST = 0.25, 1.5  # in radii, where each try takes a factorisation
SEARCH_STEPS = 12


class Subproblem:
    """The model at one point, over the variables that are free to move. Lengths are ‖scale·s‖."""

    def __init__(self, model: Linearization, lower: Vector, upper: Vector, scale: Vector) -> None:
        self.model, self.scale = model, scale
        self._down, self._up = lower - model.x, upper - model.x
        self._free = (model.norms > 0) & ~model.singular & ~self._blocked(-model.gradient)
        while True:
            self._steps = model.steps(self._free, scale)
            if not (self._free & ((self._down >= 0) | (self._up <= 0))).any():
                break
            if not (blocked := self._free & self._blocked(self.newton)).any():
                break
            self._free = self._free & ~blocked

    @property
    def newton(self) -> Vector:
        return self._spread(self._steps.newton)

    @cached_property
    def promise(self) -> float:
        return self.model.decrease(self.newton)

    def length(self, s: Vector) -> float:
        return cast(float, norm(self.scale * s))

    def within(self, radius: float, guess: float) -> tuple[Vector, float]:
        """The best step no longer than about the radius, and its damping (Moré 1978)."""
        is_loose = self.model.is_sparse
        shortest, longest = (LOOSE_SHORTEST, LOOSE_LONGEST) if is_loose else (1 - RADIUS_SLACK, 1 + RADIUS_SLACK)
        if is_loose and guess > 0:  # a good guess saves the Gauss-Newton step's factorisation too
            s = self._spread(self._steps.damped(guess))
            if shortest * radius <= self.length(s) <= longest * radius:
                return s, guess
        if self.length(self.newton) <= longest * radius:
            return self.newton, 0.0
        D = self.scale[self._free]
        low, high = 0.0, norm(self.model.gradient[self._free] / D) / radius
        for _ in range(SEARCH_STEPS):
            damping = guess if low < guess < high else max(np.sqrt(low * high), 1e-3 * high)
            s = self._steps.damped(damping)
            length = norm(D * s)
            if not (length < shortest * radius or length > longest * radius):
                break
            low, high = (damping, high) if length > radius else (low, damping)
            u = D * (D * s / length)
            guess = damping + (length / radius - 1) / (u @ self._steps.solve(damping, u))
        return self._spread(s), float(damping)

    def acceleration(self, v: Vector, damping: float) -> Vector:
        """The a for which x + v + a/2 follows a geodesic of the model's surface (Transtrum and Sethna 2012)."""
        return self._spread(-self._steps.solve(damping, self.model.bend(v)[self._free]))

    def clip(self, s: Vector) -> Vector:
        return np.clip(s, self._down, self._up)

    def leaves_bounds(self, s: Vector) -> bool:
        return bool(((s < self._down) | (s > self._up)).any())

    def shortened(self, s: Vector) -> Vector:
        """The step clipped to the bounds, after halving it until the model falls well. It still reaches a bound."""
        if not self.leaves_bounds(s) or not np.isfinite(s).all():
            return s
        while True:
            projected = self.clip(s)
            if self.model.decrease(projected) > -0.1 * self.model.slope(projected) > 0:
                return projected
            if not self.leaves_bounds(s / 2):
                room = np.abs(projected[s != 0] / s[s != 0]).min()
                return self.clip(s * room * (1 + 1e-8))  # so that rounding can't leave it short of the bound
            s = s / 2

    def _blocked(self, direction: Vector) -> np.ndarray:
        return ((self._down >= 0) & (direction <= 0)) | ((self._up <= 0) & (direction >= 0))

    def _spread(self, part: Vector) -> Vector:
        s = np.zeros_like(self.model.x)
        s[self._free] = part
        return s

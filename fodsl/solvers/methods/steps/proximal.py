"""The step 1/L of the proximal and momentum methods, with L known or found by backtracking."""

import math
from collections.abc import Callable

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Iterate
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import NUMBER
from fodsl.solvers.methods.steps.backtracking import MAX_DOUBLINGS
from fodsl.solvers.methods.steps.line import MAX_TRIALS, change_between, length_scale, without_pressing_infinities
from fodsl.solvers.methods.steps.rules import usual_rule

PROXIMAL_RULES = (NUMBER, "lipschitz", "armijo", "tracking")
NO_STEP = "no step changes the point and keeps the objective finite"
RELAXATION = 0.9

Proposal = Callable[[Vector, float], Vector]  # the next point, from the gradient and L


class ProximalStep:
    """Steps from y to `prox(y − g/L)`.

    Backtracking doubles L until the smooth part at the new point lies below its quadratic model at y. Under `armijo`
    L never falls after the first step, as the proofs of acceleration require; under `tracking` it follows the
    curvature down as well. With `plain`, the defaults are those that the proofs assume.
    """

    def __init__(self, f: Oracle, plain: bool = False) -> None:
        self.f = f
        rule = f.step or ("lipschitz" if plain else usual_rule(f))
        known = 1 / rule if not isinstance(rule, str) else f.L if rule == "lipschitz" else None
        self.L = known or 0.0
        self.searching = known is None
        self.relaxing = self.searching and (rule == "tracking" or (rule == "lipschitz" and not plain))
        # A proved L keeps the next value finite, which saves evaluating it.
        self.proved = rule == "lipschitz" and known is not None and f.given_L is None
        self.gradient = np.empty(0)  # at the last y

    def __call__(self, y: Vector, propose: Proposal | None = None) -> Iterate | None:
        """None where the objective is not finite at y, or nowhere near it."""
        f = self.f
        value, g = f.value_and_gradient(y)
        g = self.gradient = without_pressing_infinities(f, y, g)
        if not (math.isfinite(value) and np.isfinite(g).all()):
            return None

        def attempt(L: float) -> Iterate | None:
            x = propose(g, L) if propose else f.prox(y - g / L, 1 / L)
            if not self.proved:
                return self._tested(y, value, x, L)
            return Iterate(x, stationarity=None if propose else L * float(np.linalg.norm(x - y)), step=1 / L)

        if not self.L:
            self.L = self._first_constant(y, attempt)
        elif self.relaxing:
            self.L *= RELAXATION
        L = self.L
        for _ in range(MAX_TRIALS):
            if reached := attempt(L):
                self.L = L if self.searching else self.L
                return reached
            L *= 2
        return None

    def _first_constant(self, y: Vector, attempt: Callable[[float], Iterate | None]) -> float:
        """An L in the objective's own units, and below twice the true one."""
        length = length_scale(y)
        L = (float(np.abs(self.gradient).max()) or self.f.penalty(y) / length or 1.0) / (0.1 * length)
        longest = y
        for _ in range(MAX_DOUBLINGS):
            reached = attempt(L / 2)
            if reached is None or np.array_equal(reached.x, longest):
                break
            L, longest = L / 2, reached.x
        return L

    def _tested(self, y: Vector, value_at_y: float, x: Vector, L: float) -> Iterate | None:
        if not np.isfinite(x).all():
            return None
        value, gradient = self.f.value_and_gradient(x)
        finite_gradient = without_pressing_infinities(self.f, x, gradient)
        if not (math.isfinite(value) and np.isfinite(finite_gradient).all()):
            return None
        if self.searching:
            move = x - y
            change = change_between(y, value_at_y, self.gradient, x, value, finite_gradient)
            if not change - self.gradient @ move <= L / 2 * (move @ move):
                return None
        return Iterate(x, value + self.f.penalty(x), gradient, step=1 / L)

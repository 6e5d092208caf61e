"""Gradient descent with momentum."""

from dataclasses import replace
from functools import partial
from math import sqrt

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Run
from fodsl.solvers.methods.options import Momentum
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.proximal import NO_STEP, PROXIMAL_RULES, ProximalStep

DEFAULT_MOMENTUM = 0.7


@method("heavy-ball", needs={"gradient"}, takes={"bounds", "constants"}, steps=PROXIMAL_RULES)
def heavy_ball(f: Oracle, x: Vector, *, beta: Momentum | None = None) -> Run:
    """Polyak's heavy ball (1964): on a quadratic the error falls by (√κ − 1)/(√κ + 1) a step."""
    step = ProximalStep(f)
    share, momentum = _tuning(f, beta)

    def propose(x: Vector, move: Vector, g: Vector, L: float) -> Vector:
        # A step that is shortened to stay finite has to give up its momentum too.
        return f.project(x - share / L * g + momentum * min(step.L / L, 1.0) * move)

    move = np.zeros_like(x)
    while reached := step(x, partial(propose, x, move)):
        if not move.any() and np.array_equal(reached.x, x):
            break
        yield replace(reached, step=reached.step and share * reached.step)
        x, move = reached.x, reached.x - x
    return NO_STEP


def _tuning(f: Oracle, beta: float | None) -> tuple[float, float]:
    """αL and β. Polyak's values can cycle on anything but a quadratic; there α = (1 − β²)/L < 2(1 − β)/L is safe."""
    quadratic = f.facts.quadratic and not (f.bounded or f.objective.nonsmooth)
    if quadratic and beta is None and f.step in (None, "lipschitz") and f.L and f.mu:
        ratio = sqrt(min(f.mu / f.L, 1.0))
        return 4 / (1 + ratio) ** 2, ((1 - ratio) / (1 + ratio)) ** 2
    beta = DEFAULT_MOMENTUM if beta is None else beta
    return 1.0 if isinstance(f.step, float) else 1 - beta**2, beta

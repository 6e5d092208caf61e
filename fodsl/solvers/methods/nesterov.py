"""Proximal gradient descent and its accelerations.

An extrapolated point is projected onto the bounds before the gradient is taken there. That only brings it nearer
to the points that the proofs compare it with, so the guarantees stand.
"""

from dataclasses import replace
from math import sqrt
from typing import Literal

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import Feature, method
from fodsl.solvers.methods.steps.line import ROUNDING, is_short
from fodsl.solvers.methods.steps.proximal import NO_STEP, PROXIMAL_RULES, ProximalStep

Restart = Literal["gradient", "none"]
TAKES: set[Feature] = {"bounds", "prox", "sets", "constants"}


@method("ista", needs={"gradient"}, takes=TAKES, steps=PROXIMAL_RULES)
def ista(f: Oracle, x: Vector) -> Run:
    """Proximal gradient descent: the gap falls as 1/k if f is convex."""
    step = ProximalStep(f)
    while (reached := step(x)) and not np.array_equal(reached.x, x):
        yield reached
        x = reached.x
    return NO_STEP


@method("nesterov", needs={"gradient"}, takes=TAKES, steps=PROXIMAL_RULES)
def nesterov(f: Oracle, x: Vector, *, restart: Restart = "gradient") -> Run:
    """Nesterov's accelerated gradient (1983): the gap falls as 1/k² if f is convex, and as exp(−k/√κ) with μ > 0."""
    return (yield from _accelerate(f, x, f.mu, restart))


@method("fista", needs={"gradient"}, takes=TAKES, steps=PROXIMAL_RULES)
def fista(f: Oracle, x: Vector, *, restart: Restart = "gradient") -> Run:
    """Accelerated proximal gradient (Beck and Teboulle 2009): the gap falls as 1/k² if f is convex."""
    return (yield from _accelerate(f, x, 0.0, restart))


def _accelerate(f: Oracle, x: Vector, mu: float, restart: Restart) -> Run:
    step = ProximalStep(f, plain=restart == "none")
    y, t = x, 1.0
    while True:
        reached = step(y)
        if y is x and (reached is None or np.array_equal(reached.x, x)):
            return NO_STEP
        if reached is None:
            y, t = x, 1.0
            continue
        yield reached
        x, move = reached.x, reached.x - x
        if not move.any() or (restart == "gradient" and (y - x) @ move > 0):
            y, t = x, 1.0
            continue
        t_old, t = t, _next_weight(t)
        root_kappa = sqrt(max(step.L / mu, 1.0)) if mu else None
        gamma = 1 - 2 / (root_kappa + 1) if root_kappa else (t_old - 1) / t
        y = f.project(x + gamma * move) if gamma else x


@method("mfista", needs={"gradient"}, takes=TAKES, steps=PROXIMAL_RULES)
def mfista(f: Oracle, x: Vector, *, restart: Restart = "gradient") -> Run:
    """Monotone FISTA: keeps the old point where the new one is higher, with the same guarantee."""
    step = ProximalStep(f, plain=restart == "none")
    y, t, lowest = x, 1.0, f.value(x) + f.penalty(x)
    while True:
        reached = step(y)
        if y is x and (reached is None or np.array_equal(reached.x, x)):
            return NO_STEP
        if reached is None:
            y, t = x, 1.0
            continue
        z, x_old = reached.x, x
        value = f.value(z) + f.penalty(z)
        # A rise within rounding is none; nor is one over a short step without momentum, which must descend.
        if value <= lowest + ROUNDING * abs(lowest) or (y is x and is_short(z - x, x)):
            x, lowest = z, min(value, lowest)
            yield replace(reached, objective=lowest)
        elif y is x:
            return "the step is too long to descend"
        else:
            yield Iterate(x, lowest, step=0.0)
        overshot = x is not z or (y - z) @ (z - x_old) > 0
        if np.array_equal(z, y) or (restart == "gradient" and overshot):
            y, t = x, 1.0
            continue
        t_old, t = t, _next_weight(t)
        y = f.project(x + t_old / t * (z - x) + (t_old - 1) / t * (x - x_old))


@method("nesterov2", needs={"gradient"}, takes=TAKES, steps=PROXIMAL_RULES)
def nesterov2(f: Oracle, x: Vector, *, restart: Restart = "gradient") -> Run:
    """Nesterov's second method (1988) in Tseng's form, with θ = 2/(k + 2): the gap falls as 1/k² if f is convex."""
    step = ProximalStep(f, plain=restart == "none")
    z, k = x, 0
    while True:
        theta = 2 / (k + 2)
        y = f.project(x + theta * (z - x)) if k else x
        # Tseng allows any point as good as (1 − θ)x + θz in the model at y. The best has exact zeros; a mean has not.
        reached = step(y)
        if y is x and (reached is None or np.array_equal(reached.x, x)):
            return NO_STEP
        if reached is None:
            z, k = x, 0
            continue
        yield reached
        x, move, long_step = reached.x, reached.x - x, 1 / (theta * step.L)
        if not move.any() or (restart == "gradient" and (y - x) @ move > 0):
            z, k = x, 0
        else:
            z, k = f.prox(z - long_step * step.gradient, long_step), k + 1


def _next_weight(t: float) -> float:
    return (1 + sqrt(1 + 4 * t * t)) / 2

"""Stochastic gradient descent on mini-batches of the rows of a sum over data."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.options import Count, Momentum
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import NUMBER, method
from fodsl.solvers.methods.steps.line import length_scale

ADAM_MEMORY = 0.999
MAX_RETREATS = 60


@method("sgd", needs={"gradient", "rows"}, takes={"bounds"}, steps=(NUMBER,))
def sgd(
    f: Oracle,
    x: Vector,
    *,
    batch: Count = 32,
    update: Literal["momentum", "adam"] = "momentum",
    beta: Momentum = 0.9,
    reduce_variance: bool = True,
) -> Run:
    """Mini-batch descent with momentum or Adam: a step costs the batch, not the data."""
    safe, caution, anchor = x, 1.0, None
    descent = _Descent(x, beta, update == "adam")
    while caution > 0.5**MAX_RETREATS:
        for rows in _batches(f, batch):
            g = f.batch_gradient(x, rows)
            if anchor is not None:
                # The batch's error at the anchor is known, and near it much the same (Johnson and Zhang 2013).
                g = g - f.batch_gradient(safe, rows) + anchor
            if not np.isfinite(g).all():
                break
            d, t = descent.step(x, g)
            t = caution * (f.step if isinstance(f.step, float) else t)
            x = f.project(x - t * d)
            yield Iterate(x, step=t)
        else:
            value, g = f.value_and_gradient(x)
            if math.isfinite(value) and np.isfinite(g).all():
                safe, anchor = x, g if reduce_variance else None
                continue
        x, caution, descent = safe, caution / 2, _Descent(safe, beta, update == "adam")
    return "no step keeps the objective finite"


class _Descent:
    """Averaged gradients, and a step that needs no tuning: distance over gradients (Ivgi, Hinder and Carmon 2023)."""

    def __init__(self, start: Vector, beta: float, adam: bool) -> None:
        self.start, self.beta, self.adam = start, beta, adam
        self.mean, self.square, self.scale = np.zeros((3, start.size))
        self.count, self.energy, self.distance = 0, 0.0, 1e-2 * length_scale(start)

    def step(self, x: Vector, g: Vector) -> tuple[Vector, float]:
        self.count += 1
        self.mean = self.beta * self.mean + (1 - self.beta) * g
        d = self.mean / (1 - self.beta**self.count)
        if self.adam:
            self.square = ADAM_MEMORY * self.square + (1 - ADAM_MEMORY) * g * g
            # The scale never shrinks (AMSGrad), or the steps would not settle; nor does it need an ε with units.
            self.scale = np.maximum(self.scale, np.sqrt(self.square / (1 - ADAM_MEMORY**self.count)))
            d, g = (each / np.where(self.scale > 0, self.scale, 1.0) for each in (d, g))
        self.energy += float(g @ g)
        self.distance = max(self.distance, float(np.linalg.norm(x - self.start)))
        return d, self.distance / math.sqrt(self.energy) / 2 if self.energy else 0.0


def _batches(f: Oracle, size: int) -> Iterator[NDArray[np.intp]]:
    """One epoch of batches, drawn with replacement so that no step pays for a shuffle of the data."""
    if size >= f.row_count:
        yield np.arange(f.row_count)
        return
    for _ in range(math.ceil(f.row_count / size)):
        yield np.sort(f.random.integers(f.row_count, size=size))

"""The Levenberg-Marquardt method."""

from collections.abc import Generator

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.least_squares.linearization import Linearization
from fodsl.solvers.methods.least_squares.progress import (
    FINISHED,
    StepMonitor,
    attempt,
    first_model,
    iterate_at,
    resolution,
)
from fodsl.solvers.methods.least_squares.subproblem import Subproblem
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method

POOR, GOOD = 0.25, 0.75  # gains at which the trust region shrinks and grows
LARGEST_BEND = 0.75  # twice the acceleration over the velocity
SCALE_MEMORY = 0.5  # a column's scale may fall by this factor a step
DEAD = 1e-6  # a column has died if it falls by this factor, and its variable's effect below this share of the residuals
CAREFUL = 0.01  # the first radius of a second try
DAMPING_POWER = 1.5  # a step is at best inversely proportional to its damping, and mostly follows it less
LEAST_CAUTION = 1e-4


@method("lm", needs={"squares"}, takes={"bounds"}, max_iter=5000)
def lm(f: Oracle, x: Vector) -> Run:
    """Levenberg-Marquardt for sums of squares: a scaled trust region (Moré 1978) with geodesic acceleration.

    If the curve stops depending on a variable on the way, a second run starts with short steps, and the better wins.
    """
    start = first_model(f, x)
    if start.x is not x:
        yield iterate_at(f, start)
    end, dead = yield from _descend(f, start, 1.0, np.zeros(len(x), dtype=bool))
    if dead.any():
        second, _ = yield from _descend(f, start, CAREFUL, dead)
        if not second.cost < end.cost:
            yield iterate_at(f, end)
    return FINISHED


def _descend(
    f: Oracle, model: Linearization, reach: float, guarded: np.ndarray
) -> Generator[Iterate, None, tuple[Linearization, np.ndarray]]:
    """One run, whose first step may change the variables by `reach` times their size. Says which columns died.

    A `guarded` variable keeps its sign, for the way to a plateau often leads over a pole at 0.
    """
    progress, region = StepMonitor(np.abs(model.x)), _Region(model, reach)
    peaks, caution = model.norms, 1.0
    while model.cost > 0:
        lower = np.where(guarded & (model.x > 0), np.maximum(f.lower, model.x / 10), f.lower)
        upper = np.where(guarded & (model.x < 0), np.minimum(f.upper, model.x / 10), f.upper)
        sub = region.subproblem(model, lower, upper, progress.sizes)
        # Far from the end, a damped run has no use for the Gauss-Newton step, which a sparse model makes dear.
        is_far = region.damping > 0 and progress.is_far
        progress.arrive(model, np.inf if is_far else sub.promise)
        there = None
        while there is None and ((is_far and progress.is_far) or not progress.is_over(model.x, sub.newton)):
            s, predicted = region.propose(sub)
            gain, there = attempt(f, model, s, predicted, caution)
            progress.note_step(model, predicted, held_back=region.damping > 0 and gain > GOOD)
            region.adapt(sub, s, gain)
            caution = max(caution / 4, LEAST_CAUTION) if gain > GOOD else min(caution * 4, 1.0)
        if there is None:
            break
        model, peaks = there, np.maximum(peaks, there.norms)
        yield iterate_at(f, model, region.damping)
    dead = (model.norms < DEAD * peaks) & (model.norms * np.abs(model.x) < DEAD * np.sqrt(model.cost))
    return model, dead & (f.lower < model.x) & (model.x < f.upper)


class _Region:
    """The trust region ‖scale·s‖ ≤ radius."""

    def __init__(self, start: Linearization, reach: float) -> None:
        self.damping = 0.0
        self._norms, self._sized = start.norms, start.x != 0
        # A sparse variable is in few of the residuals. Weighed against them all it could hardly move, so it is held
        # by its size only in a second try.
        self._sized &= not start.is_sparse or reach < 1
        self._step: Vector | None = None  # the last step, and the radius in lengths of it
        self._ratio, self._radius, self._length = reach, np.inf, 0.0
        self._shrunk = 1.0  # the last step's length in radii

    def subproblem(self, model: Linearization, lower: Vector, upper: Vector, sizes: Vector) -> Subproblem:
        """Moves the region to a new point, and scales it by the columns' norms."""
        self._norms = np.maximum(SCALE_MEMORY * self._norms, model.norms)
        # A variable that the curve hardly sees would be free to fly off, so its own size holds it too.
        # A start of 0 says nothing about the size.
        floor = np.where(self._sized, np.sqrt(2 * model.cost) / sizes, 0.0)
        sub = Subproblem(model, lower, upper, np.maximum(self._norms, floor))
        yardstick = sub.length(model.x if self._step is None else self._step) or sub.length(sub.newton)
        self._radius = self._ratio * yardstick
        return sub

    def propose(self, sub: Subproblem) -> tuple[Vector, float]:
        """The next step to try, and the fall that the model predicts."""
        model = sub.model
        while True:
            v, self.damping = sub.within(self._radius, self._guess(model))
            self._length = sub.length(v)
            if sub.leaves_bounds(v):
                s = sub.shortened(v)
                return s, model.decrease(s)
            predicted = model.decrease(v)
            if self.damping == 0 or not predicted > resolution(model):
                return v, predicted
            a = sub.acceleration(v, self.damping)
            bend = 2 * sub.length(a) / self._length
            if not LARGEST_BEND < bend < np.inf:
                return sub.clip(v + a / 2 if bend <= LARGEST_BEND else v), predicted
            self._radius = min(self._radius, self._length) * min(max(0.9 * LARGEST_BEND / bend, 0.1), 0.5)
            self._shrunk = self._length / self._radius

    def _guess(self, model: Linearization) -> float:
        """The last damping. A sparse model takes the first that nearly fits, so there it follows the radius."""
        return self.damping * self._shrunk**DAMPING_POWER if model.is_sparse else self.damping

    def adapt(self, sub: Subproblem, s: Vector, gain: float) -> None:
        """Resizes the region after the step s."""
        self._step, length = s, sub.length(s)
        if gain < POOR:
            self._radius = min(self._radius, self._length) * (0.5 if gain > -1 else 0.25)
        elif gain > GOOD:  # the more nearly linear the model has proved, the farther it is trusted
            self._radius = max(self._radius, length * min(max(1e-3 / abs(1 - gain), 2), 100))
        self._ratio = self._radius / length if length else 1.0
        self._shrunk = 1 / np.float64(self._ratio)

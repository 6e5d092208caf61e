"""How the least-squares methods judge a step, and know when rounding has taken over."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from fodsl.base.arrays import Vector
from fodsl.solvers.linalg import EPS
from fodsl.solvers.methods.iterate import Iterate
from fodsl.solvers.methods.least_squares.linearization import Linearization
from fodsl.solvers.methods.least_squares.losses import cost
from fodsl.solvers.methods.oracle import Oracle

LAST_DIGIT = 1e-11
LAST_SPARSE_DIGIT = 1e-7  # once the objective no longer changes: each further digit would take a factorisation
BLUR = 1e3 * EPS  # of the terms of a residual: their rounding, as a moderately conditioned step magnifies it
ACCEPTED = 1e-4  # the least gain of a step that is taken
PATIENCE = 30  # steps without progress; one that is lost in rounding counts ten times
FINISHED = "the Gauss-Newton steps no longer change the point"


def first_model(f: Oracle, x: Vector) -> Linearization:
    """The model at the start, or just beside it where a derivative there is not finite, as that of sqrt(k) at 0."""
    model = Linearization(f.squares, x, f.squares.residuals(x))
    if stuck(f, model).any():
        upward = (x < f.upper) & ((x <= f.lower) | ~(model.gradient > 0))
        nudge = 1e-8 * np.where(x == 0, 1.0, np.abs(x)) * np.where(upward, 1, -1) * stuck(f, model)
        for beside in (f.project(x + nudge), f.project(x - nudge)):
            if np.isfinite(r := f.squares.residuals(beside)).all():
                return Linearization(f.squares, beside, r)
    return model


def stuck(f: Oracle, model: Linearization) -> np.ndarray:
    """The variables with a derivative that is not finite, unless it presses them against a bound."""
    x, g = model.x, model.gradient
    return model.singular & ~(((x <= f.lower) & (g > 0)) | ((x >= f.upper) & (g < 0)))


def iterate_at(f: Oracle, model: Linearization, step: float | None = None) -> Iterate:
    return Iterate(model.x, f.squares.offset + model.cost, model.gradient, step=step, linearization=model)


def resolution(model: Linearization, share: float = 1e-8) -> float:
    """A change of the objective so small that the difference of two values would not measure it well."""
    rounding = 16 * EPS * np.sqrt(2 * model.cost) * norm(model.norms * model.x)
    return min(share * model.cost + rounding, 1e-4 * model.cost)


def _blurred_fall(model: Linearization) -> float:
    return float(np.square(BLUR * norm(model.norms * model.x)))


def attempt(
    f: Oracle, model: Linearization, s: Vector, predicted: float, caution: float = 1.0
) -> tuple[float, Linearization | None]:
    """The gain of the step s (the actual fall over the predicted one), and the model there if it is taken.

    Where values no longer show the fall, the slopes at both ends do. That is worth about three digits.
    """
    x = f.project(model.x + s)
    x = np.where(s <= f.lower - model.x, f.lower, np.where(s >= f.upper - model.x, f.upper, x))
    if not predicted > 0 or (x == model.x).all():
        return -np.inf, None
    r = f.squares.residuals(x)
    fall, noise = model.cost - cost(f.squares, r), resolution(model)
    # Slopes don't see a pole that the step has jumped, so they may not excuse a rise that is more than rounding.
    by_slopes = predicted <= noise and -resolution(model, 1e-12) <= fall <= 2 * noise
    if not by_slopes and not fall > ACCEPTED * predicted:
        return (fall / predicted if np.isfinite(fall) else -np.inf), None
    there = Linearization(f.squares, x, r, caution, model)
    if by_slopes:
        fall = -(model.slope(s) + there.slope(s)) / 2
    if (stuck(f, there) & ~model.singular).any() or not np.isfinite(fall):
        return -np.inf, None
    return fall / predicted, there if fall > ACCEPTED * predicted else None


@dataclass
class StepMonitor:
    """Follows a run, to end it once the Gauss-Newton steps are negligible or have stopped shrinking."""

    sizes: Vector  # the largest magnitude of each variable so far
    promise: float = np.inf
    idle: int = 0
    blur: Vector | float = 0.0  # steps up to this long are rounding
    is_far: bool = False  # the last step of a sparse model predicted a fall that values show well

    def arrive(self, model: Linearization, promise: float) -> None:
        """Notes a new point, and the fall that the Gauss-Newton step from it promises."""
        self.sizes = np.maximum(self.sizes, np.abs(model.x))
        # Among thousands of variables some end near 0, where the rounding of their neighbours keeps them moving.
        if model.is_sparse and promise < EPS * model.cost:
            self.blur = LAST_SPARSE_DIGIT * model.term_sizes
        else:
            self.blur = BLUR * model.term_sizes if model.is_sparse and promise < _blurred_fall(model) else 0.0
        if promise < 0.99 * self.promise:
            self.promise, self.idle = promise, 0

    def note_step(self, model: Linearization, predicted: float, held_back: bool) -> None:
        """`held_back` is true of a good step that could have been longer."""
        self.is_far = model.is_sparse and predicted > max(resolution(model), _blurred_fall(model))
        if predicted > resolution(model):
            self.promise, self.idle = np.inf, 0
        elif not held_back:
            rounding = 100 * EPS * (norm(model.norms * model.x) + np.sqrt(model.cost))
            self.idle += 1 if predicted > rounding**2 else 10

    def is_over(self, x: Vector, newton: Vector) -> bool:
        # The second term ends the approach to a multiple root at 0, where no step is ever small beside x.
        negligible = LAST_DIGIT * np.abs(x) + EPS**2 * self.sizes + self.blur
        return self.idle >= PATIENCE or not (np.abs(newton) > negligible).any()

"""Whether a point is stationary, by a test that no change of units can alter: is the Newton step negligible?"""

from dataclasses import dataclass

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.curvature import Curvature
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.probes import ROUNDING, Prober
from fodsl.solvers.checks.steadiness import FOLLOWS
from fodsl.solvers.linalg import EPS, norm

ACCURACY = 1e-6  # of each variable: a margin above √EPS, to which values alone can place a minimum
NEAREST_PROBE = 1e-9  # of each variable: over a shorter move, values can hardly show a slope
LEAST_GAIN = 100 * EPS  # of the value: a smaller change may be rounding, and is neither asked for nor believed
UNSEEN_GAIN = 1e3 * EPS  # of the value: a gain that the rounding of a long sum may hide
DURING_RUN = 1e-2  # of the allowance from the largest variable: a run that can go on should give small ones digits too
LAST_DIGITS = 4 * EPS  # of the largest variable: anything smaller is lost in a sum with it
TOWARDS_ZERO = 0.1  # a step that ends within this share of its length from 0 is on its way there
BESIDE_LARGEST, BESIDE_VALUE = 1e-5, 1e-3  # the sizes that these lend to such a variable: small, as it is not tied
FAR = 10  # times the accuracy of a variable's terms: more than any allowance for a step that gains something
SHORTEST = 1e-3  # of a Gauss-Newton step, so that its gain shows
SAMPLES = (1e-6, 0.11, 0.37, 1.0)  # shares of the step; uneven, so that their rounding errors differ
CONSTANT = 1e-3  # a relative change of the Hessian along the step that is too small to pass for rounding
BEND_MARGIN = 10  # times that change: the error that it may explain, as it is known only at the samples
NOISE_MARGIN = 16  # times the largest error seen: a few samples underestimate it


@dataclass(frozen=True)
class Standard:
    """How near to a stationary point is near enough."""

    accuracy: float = ACCURACY  # of each variable, relative to it
    gain: float | None = None  # during a run: the most that the objective may have left to gain
    blur: Vector | None = None  # after a search by values: a step up to this is excused if the values can't show it


@dataclass(frozen=True)
class Distance:
    """How far a point is from being stationary."""

    excess: float  # the step that remains, as a multiple of the step allowed
    step: Vector | None = None  # towards the stationary point, in the free variables
    unsettled: np.ndarray | None = None

    @property
    def stationary(self) -> bool:
        return self.excess <= 1


def distance(face: Face, standard: Standard) -> Distance:
    g, curvature = face.gradient, face.curvature
    if not g.any():
        return Distance(0.0, np.zeros_like(g))
    if curvature is None or not np.isfinite(g).all() or g[curvature.dead].any():
        return Distance(np.inf)
    whole = _judge(face, curvature, standard, stiff=False)
    if whole.stationary and not curvature.singular:
        return whole
    stiff = _judge(face, curvature, standard, stiff=True)
    if not stiff.stationary:
        return stiff if whole.stationary else whole
    # What is left of the gradient lies where H is all but 0, and may be rounding. Only the values can tell.
    assert whole.step is not None and stiff.step is not None
    prober = Prober(face, max(standard.accuracy, NEAREST_PROBE) * np.abs(face.x))
    for direction in (whole.step - stiff.step, -(g + curvature.product(stiff.step)) / curvature.scale**2):
        trend = prober.trend(direction)
        if trend.sign > 0 and trend.linear:  # rounding can even turn the direction round
            trend = prober.trend(-direction)
        if trend.sign < 0 and trend.linear:
            return Distance(np.inf if whole.stationary else whole.excess, trend.move)
    return stiff


def plain_descent(face: Face, standard: Standard) -> Vector | None:
    """For large squares: a move far beyond the accuracy, over which the value falls as the slope says.

    That settles a point far from a minimum, where the Hessian is seldom definite and would have to be made whole.
    """
    if standard.blur is not None or not (model := face.linearization) or not (normal := model.normal_equations()):
        return None
    assert normal.factor
    step = -normal.A.units * normal.factor.solve(normal.A.units * face.gradient)
    sizes = np.maximum(model.term_sizes, BESIDE_LARGEST * np.abs(model.norms * face.x).max() * normal.A.units)
    share = FAR * max(standard.accuracy, ACCURACY) * np.where(step == 0, np.inf, sizes / np.abs(step)).min()
    if not share <= 1 / 2:
        return None
    move = face.project(face.x + max(share, SHORTEST) * step) - face.x
    promised, fall = -float(face.gradient @ move), face.value - face.f.value(face.x + move)
    return move if UNSEEN_GAIN * abs(face.value) < promised / 2 <= fall <= 2 * promised else None


def _judge(face: Face, curvature: Curvature, standard: Standard, *, stiff: bool) -> Distance:
    step = -curvature.solve(face.gradient, stiff=stiff)
    if not np.isfinite(step).all():
        return Distance(np.inf)
    allowed = allowance(face, curvature, standard, step)
    if (np.abs(step) > allowed).any():
        allowed = allowed + _noise(face, curvature, step, stiff)
    ratios = np.where(step == 0, 0.0, np.abs(step) / allowed)
    return Distance(float(ratios.max()), step, ratios > 1)


def allowance(face: Face, curvature: Curvature, standard: Standard, step: Vector) -> Vector:
    """The step in each variable that counts as none."""
    x, accuracy, size = face.x, standard.accuracy, abs(face.value)
    coupling = curvature.coupling(x)
    rounding = ROUNDING * coupling
    gain = abs(float(face.gradient @ step))
    if standard.gain is not None and gain > max(standard.gain, LEAST_GAIN * size):
        return rounding
    allowed = accuracy * np.abs(x) + rounding
    # The largest variable, in the units of each of the others. One far smaller need not have digits of its own
    # if it is on its way to 0, or if the objective's value could not show them.
    largest = np.abs(curvature.scale * x)[~curvature.dead].max(initial=0.0) / curvature.scale
    if gain <= UNSEEN_GAIN * size:
        allowed = np.maximum(allowed, accuracy * largest * (1.0 if standard.gain is None else DURING_RUN))
        if standard.blur is not None:
            allowed = np.maximum(allowed, standard.blur[face.space.free])
    allowed = np.where(np.abs(x) <= LAST_DIGITS * largest, np.maximum(allowed, LAST_DIGITS * largest), allowed)
    tiny = accuracy * np.maximum(coupling, BESIDE_LARGEST * largest)
    if standard.gain is None:
        tiny = np.maximum(tiny, BESIDE_VALUE * accuracy * size**0.5 / curvature.scale)
    return np.where(np.abs(x + step) <= TOWARDS_ZERO * np.abs(step), np.maximum(allowed, tiny), allowed)


def _noise(face: Face, curvature: Curvature, step: Vector, stiff: bool) -> Vector | float:
    """How much of the step is rounding error in the gradient.

    Where the Hessian is constant along the step, only rounding can keep the gradient from following it.
    """
    x, f, scale = face.x, face.f, curvature.scale
    end = face.project(x + step)
    crosses_zero = f.composite is not None and (x * end <= 0).any()
    if crosses_zero or (f.nonsmooth and f.kink_between(np.minimum(x, end), np.maximum(x, end))):
        return 0.0  # the jump of the gradient would pass for rounding
    worst = np.zeros_like(x)
    for share in SAMPLES:
        y = face.project(x + share * (end - x))
        expected = curvature.product(y - x)
        error = f.value_and_gradient(y)[1] - face.gradient - expected
        # Rounding shows on the shortest move too, unlike a sharp bend or a kink further on.
        if share == SAMPLES[0] and not norm(error / scale) >= FOLLOWS * norm(expected / scale):
            return 0.0
        bend = f.hvp(y, y - x) - expected
        if not norm(bend / scale) <= CONSTANT * norm(expected / scale):
            return 0.0
        error, bend = (np.abs(curvature.solve(each, stiff=stiff)) for each in (error, bend))
        worst = np.fmax(worst, error - BEND_MARGIN * bend)
    return NOISE_MARGIN * worst

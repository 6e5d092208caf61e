"""Line searches that compare the decrease with a share of what the gradient predicts."""

import math

from fodsl.solvers.methods.steps.line import MAX_TRIALS, Line, Trial

MAX_DOUBLINGS = 30


def fixed(line: Line, t: float) -> Trial | None:
    """The step as given, uphill too; it is shortened only where the objective is not finite."""
    for _ in range(MAX_TRIALS):
        trial = line.at(t)
        if trial.finite:
            return trial
        t /= 2
    return None


def armijo(line: Line, t: float, c1: float = 1e-4) -> Trial | None:
    """Halve the step until the objective falls by c1 times the prediction."""
    for _ in range(MAX_TRIALS):
        if not line.moves(t):
            break
        trial = line.at(t)
        if trial.gains(c1):
            return trial
        t /= 2
    return None


def tracking(line: Line, t: float) -> Trial | None:
    """The longest step, among t times the powers of two, that gains half the prediction, as any up to 1/L does."""
    found = armijo(line, t, 0.5)
    if found is None or found.t < t:
        return found
    for _ in range(MAX_DOUBLINGS):
        trial = line.at(2 * found.t)
        if not trial.gains(0.5) or trial.change == found.change:
            break
        found = trial
    return found


def goldstein(line: Line, t: float, rho: float = 0.25) -> Trial | None:
    """A step that gains between ρ and 1 − ρ times the prediction; failing that, the longest found that gains more."""
    short, too_long = None, math.inf
    for _ in range(MAX_TRIALS):
        if not line.moves(t):
            break
        trial = line.at(t)
        if not trial.gains(rho):
            too_long = t
        elif trial.change >= (1 - rho) * trial.predicted or (short and trial.change == short.change):
            return trial
        else:
            short = trial
        t = min(2 * t, ((short.t if short else 0.0) + too_long) / 2)
    return short

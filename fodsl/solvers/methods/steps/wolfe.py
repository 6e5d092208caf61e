"""Line searches with a curvature condition (Nocedal and Wright 2006, algorithms 3.5 and 3.6)."""

import math
from collections.abc import Callable

from fodsl.solvers.methods.steps.line import MAX_TRIALS, Line, Trial

MAX_EXTENSIONS = 30


def wolfe(line: Line, t: float, c1: float = 1e-4, c2: float = 0.9) -> Trial | None:
    """Sufficient decrease, at a point where the slope has risen to c2 times the first or more."""
    return _search(line, t, c1, lambda slope: slope >= c2 * line.start.slope)


def strong_wolfe(line: Line, t: float, c1: float = 1e-4, c2: float = 0.9) -> Trial | None:
    """Sufficient decrease, at a point where the slope has at most c2 times the size of the first.

    Where no point is that flat (at a kink, at the edge of the domain, on an endless descent) the result is the lowest
    one found. It is None where there is no lower point at all.
    """
    return _search(line, t, c1, lambda slope: abs(slope) <= -c2 * line.start.slope)


def _search(line: Line, t: float, c1: float, flat: Callable[[float], bool]) -> Trial | None:
    if not line.descends:
        return None
    low = line.start
    for _ in range(MAX_EXTENSIONS):
        trial = line.at(t)
        if trial.predicted == 0 and trial.change == 0:  # too short to change x
            t *= 1e3
            continue
        if not trial.gains(c1) or trial.change > low.change:
            return _zoom(line, low, trial, c1, flat)
        if flat(trial.slope):
            return trial
        if trial.slope > 0:
            return _zoom(line, trial, low, c1, flat)
        ahead = _cubic_minimum(low, trial)
        low, t = trial, min(max(ahead, 1.5 * t), 10 * t) if ahead > t else 10 * t
    return low if low.t else None


def _zoom(line: Line, low: Trial, high: Trial, c1: float, flat: Callable[[float], bool]) -> Trial | None:
    """Narrow an interval that holds an acceptable point. `low` is its lower end, and slopes down towards `high`."""
    margin = 1e-3
    for _ in range(MAX_TRIALS):
        width = high.t - low.t
        share = (_cubic_minimum(low, high) - low.t) / width
        if math.isnan(share):
            share = 0.5 if low.t else 0.1
        t = low.t + width * min(max(share, margin), 1 - margin)
        if abs(width) <= 1e-10 * low.t or t in (low.t, high.t) or not line.moves(t):
            break
        trial = line.at(t)
        if not trial.gains(c1) or (trial.change > low.change and not flat(trial.slope)):
            high = trial
        elif flat(trial.slope):
            return trial
        else:
            low, high = trial, (low if trial.slope * width > 0 else high)
        margin = 0.1 if abs(high.t - low.t) < 0.66 * abs(width) else 0.4
    return low if low.t else None


def _cubic_minimum(a: Trial, b: Trial) -> float:
    """The step at the minimum of the cubic through two points and their slopes; NaN where it has none."""
    width = b.t - a.t
    z = a.slope + b.slope - 3 * (b.change - a.change) / width
    size = max(abs(z), abs(a.slope), abs(b.slope))
    if not 0 < size < math.inf:
        return math.nan
    z, first, last = z / size, a.slope / size, b.slope / size
    if not z * z >= first * last:
        return math.nan
    root = math.copysign(math.sqrt(z * z - first * last), width)
    denominator = last - first + 2 * root
    return b.t - width * (last + root - z) / denominator if denominator else math.nan

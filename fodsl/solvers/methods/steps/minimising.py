"""Line searches that go to the minimum along the line."""

from fodsl.solvers.methods.steps.backtracking import MAX_DOUBLINGS
from fodsl.solvers.methods.steps.interval import GOLDEN, Bracket, Search
from fodsl.solvers.methods.steps.line import Line, Trial
from fodsl.solvers.methods.steps.wolfe import strong_wolfe

TOLERANCE = 1e-8  # values place a minimum to about the square root of their precision


def by_values(search: Search, line: Line, t: float) -> Trial | None:
    """Bracket the minimum and narrow the bracket. Slopes take over where values can no longer tell points apart."""
    bracket = _bracket(line, t)
    if bracket is not None:
        bracket = [bracket, *search(line.value, bracket, TOLERANCE)][-1]
        found = line.at(bracket.best)
        if found.gains(0) and abs(found.slope) <= -0.1 * line.start.slope:
            return found
    return strong_wolfe(line, bracket.best if bracket else t, c2=0.1)


def _bracket(line: Line, t: float) -> Bracket | None:
    """Three steps in the golden ratio, the middle one lowest; None if no step nearby has a lower value."""
    value = line.value(t)
    if value >= line.start.value:
        for _ in range(MAX_DOUBLINGS):
            high, t = t, GOLDEN * t
            if (value := line.value(t)) < line.start.value:
                return Bracket(0.0, high, t, value)
        return None
    low = 0.0
    for _ in range(MAX_DOUBLINGS):
        high = low + (t - low) / GOLDEN
        if (beyond := line.value(high)) >= value:
            return Bracket(low, high, t, value)
        low, t, value = t, high, beyond
    return Bracket(t, t, t, value)

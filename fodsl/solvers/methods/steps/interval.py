"""Searches for the minimum of a function of one number inside an interval, by values alone."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

GOLDEN = (3 - math.sqrt(5)) / 2  # 0.382

Scalar = Callable[[float], float]  # infinite, never NaN, outside its domain


@dataclass(frozen=True)
class Bracket:
    """An interval around a minimum, and the lowest point found in it."""

    low: float
    high: float
    best: float
    value: float

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def longer_side(self) -> float:
        """The signed distance from the best point to the farther end."""
        return max(self.high - self.best, self.low - self.best, key=abs)

    def narrowed(self, t: float, value: float) -> "Bracket":
        if value < self.value:
            low, high = (self.low, self.best) if t < self.best else (self.best, self.high)
            return Bracket(low, high, t, value)
        return replace(self, low=t) if t < self.best else replace(self, high=t)


Search = Callable[[Scalar, Bracket, float], Iterator[Bracket]]


def dichotomy(phi: Scalar, bracket: Bracket, tolerance: float) -> Iterator[Bracket]:
    """Dichotomy: halves the interval for one or two new values."""
    resolution = _resolution(bracket, tolerance)
    while bracket.width > 4 * resolution(bracket):
        centre = bracket.best
        for t in ((bracket.low + centre) / 2, (centre + bracket.high) / 2):
            if bracket.best == centre != t:
                bracket = bracket.narrowed(t, phi(t))
        yield bracket


def golden(phi: Scalar, bracket: Bracket, tolerance: float) -> Iterator[Bracket]:
    """Golden section: shrinks the interval by 0.618 for each new value."""
    resolution = _resolution(bracket, tolerance)
    while bracket.width > 4 * resolution(bracket):
        t = bracket.best + GOLDEN * bracket.longer_side
        bracket = bracket.narrowed(t, phi(t))
        yield bracket


def parabolic(phi: Scalar, bracket: Bracket, tolerance: float) -> Iterator[Bracket]:
    """Successive parabolas through the three lowest points, trusted while any four steps halve the interval."""
    return _interpolate(phi, bracket, tolerance, lambda move, moves, widths: widths[-1] <= widths[0] / 2)


def brent(phi: Scalar, bracket: Bracket, tolerance: float) -> Iterator[Bracket]:
    """Brent's search (1973): parabolic steps while each is under half the one before the last, else golden ones."""
    return _interpolate(phi, bracket, tolerance, lambda move, moves, widths: abs(move) < moves[0] / 2)


def _interpolate(
    phi: Scalar, bracket: Bracket, tolerance: float, trusted: Callable[[float, deque[float], deque[float]], bool]
) -> Iterator[Bracket]:
    """Parabolic steps where they are trusted and stay inside, and golden ones otherwise."""
    resolution = _resolution(bracket, tolerance)
    lowest = [(bracket.value, bracket.best)]
    moves, widths = deque([bracket.width] * 2, maxlen=2), deque([math.inf] * 4 + [bracket.width], maxlen=5)
    while bracket.width > 4 * (least := resolution(bracket)):
        move = _vertex(lowest) - bracket.best
        if not (bracket.low < bracket.best + move < bracket.high and trusted(move, moves, widths)):
            move = GOLDEN * bracket.longer_side
        moves.append(abs(move))
        if abs(move) < least:
            move = math.copysign(least, bracket.longer_side)
        t = bracket.best + move
        value = phi(t)
        bracket, lowest = bracket.narrowed(t, value), sorted([*lowest, (value, t)], key=lambda pair: pair[0])[:3]
        widths.append(bracket.width)
        yield bracket


def _vertex(points: list[tuple[float, float]]) -> float:
    """Where the parabola through three (value, position) pairs is lowest; NaN if nowhere."""
    if len({t for _, t in points}) < 3:
        return math.nan
    (fa, a), (fb, b), (fc, c) = points
    slope = (fb - fa) / (b - a)
    bend = ((fc - fa) / (c - a) - slope) / (c - b)
    return (a + b) / 2 - slope / (2 * bend) if 0 < bend < math.inf else math.nan


def _resolution(first: Bracket, tolerance: float) -> Callable[[Bracket], float]:
    """The least distance worth telling apart: relative to the best point, with a floor for a minimum at 0."""
    floor = max(tolerance**2 * min(first.width, 1.0), 1e-300)
    return lambda bracket: tolerance * abs(bracket.best) + floor


SEARCHES: dict[str, Search] = {"dichotomy": dichotomy, "golden": golden, "parabolic": parabolic, "brent": brent}

"""What is proved of the way that a formula bends."""

from typing import NamedTuple

from fodsl.language.functions.intervals.interval import Interval


class Shape(NamedTuple):
    convex: bool
    concave: bool

    def __neg__(self) -> "Shape":
        return Shape(self.concave, self.convex)

    def __and__(self, other: "Shape") -> "Shape":
        return Shape(self.convex and other.convex, self.concave and other.concave)

    def times(self, factor: Interval) -> "Shape":
        return self if factor.lo >= 0 else -self if factor.hi <= 0 else NEITHER

    def bends(self, sign: int) -> bool:
        """Whether it is convex once it is multiplied by this sign."""
        return self.convex if sign > 0 else self.concave


AFFINE, CONVEX, CONCAVE, NEITHER = Shape(True, True), Shape(True, False), Shape(False, True), Shape(False, False)

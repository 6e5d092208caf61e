"""Encloses the bounds of the variables, which may be computed and so differ from their doubles."""

from typing import NamedTuple

import numpy as np

from fodsl.analysis.certify.derivatives import Derivatives, as_written
from fodsl.base.arrays import Mask, Vector
from fodsl.language.functions.intervals.interval import Interval, hull
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.model.value import Value


class ExactBounds(NamedTuple):
    lower: Interval
    upper: Interval

    @staticmethod
    def of(f: Derivatives) -> "ExactBounds":
        binding, variables = f.binding, [slot.variable for slot in f.binding.slots.values()]
        lower, upper = _flat(f, [each.lower for each in variables]), _flat(f, [each.upper for each in variables])
        for constraint in binding.model.constraints:
            if constraint.bound:
                element, *limits = constraint.bound
                places = f.constant(constraint.loops, build.real(ix.flatten(element.index, element.array.shape))).lo
                places = places.astype(int) + binding.slots[element.array.name].place.start  # type: ignore[attr-defined]
                for side, limit, tighter in zip((lower, upper), limits, (np.maximum, np.minimum)):
                    exact = f.constant(constraint.loops, limit)
                    tighter.at(side.lo, places, exact.lo)
                    tighter.at(side.hi, places, exact.hi)
        return ExactBounds(lower, upper)

    def unclear(self, are_equal: Mask) -> Mask:
        """Where bounds may leave no room, or some room although their doubles `are_equal`."""
        are_alike = (self.lower.lo == self.upper.lo) & (self.lower.hi == self.upper.hi)
        return ~np.where(are_equal, are_alike, self.lower.hi < self.upper.lo)

    def held(self, f: Derivatives, x: Vector, fixed: Mask) -> Interval:
        """What x stands for where it does not move: the bound that it lies on, or the start that it is fixed at."""
        binding, box = f.binding, as_written(x)
        meant = [(x <= binding.lower, self.lower), (x >= binding.upper, self.upper)]
        if (at_start := fixed & (x == binding.x0) & (binding.lower < x) & (x < binding.upper)).any():
            meant.append((at_start, _flat(f, [slot.variable.start for slot in binding.slots.values()])))
        for where, exact in meant:
            box = hull(box, Interval(np.where(where, exact.lo, x), np.where(where, exact.hi, x)))
        return box


def _flat(f: Derivatives, values: list[Value]) -> Interval:
    """Of a formula for each variable."""
    whole = Interval(np.empty(f.binding.size), np.empty(f.binding.size))
    for slot, value in zip(f.binding.slots.values(), values):
        part = f.constant(value.axes if value.body.loops else (), value.body)
        whole.lo[slot.place], whole.hi[slot.place] = part.lo, part.hi
    return whole

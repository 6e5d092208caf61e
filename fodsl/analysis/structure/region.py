"""A model's variables in a box, and the ranges of formulas there."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from fodsl.analysis.intervals.evaluate import Enclosures, compact
from fodsl.analysis.structure.formulas import Degrees, restate, summands, usual_form
from fodsl.analysis.structure.linear import LinearMaps, Unknown, row_counts
from fodsl.base.arrays import Vector
from fodsl.language.functions.intervals.interval import EPS, Interval, enclose, hull
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Input
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array, Call, Loop, Node, Number, Read
from fodsl.language.graph.sparse import restrict
from fodsl.language.graph.walk import rewrite
from fodsl.language.model.binding import Binding

_CHUNK = 1 << 16
_BY_MATRIX = 2000  # steps of an affine sum, from which matrix products beat interval operations
_EMPTY = Interval(np.float64(np.inf), np.float64(-np.inf))


class Space:
    """The variables that are free to move. One whose elements are all fixed counts as a param."""

    def __init__(self, binding: Binding, lower: Vector, upper: Vector) -> None:
        self.binding, self.lower, self.upper, self.free = binding, lower, upper, lower < upper
        self.notes, self.degree = binding.model.spans, Degrees()
        self.constants = Evaluator(binding.model.same)
        self.constants.sizes, self.constants.values = dict(binding.constants.sizes), dict(binding.constants.values)
        self.slots = {slot.variable.array: slot for slot in binding.slots.values()}
        self._held: dict[Array, Input] = {}
        for array, slot in self.slots.items():
            if not self.free[slot.place].any():
                self._held[array] = Input(array.name, "param", array.shape, False)
                self.constants.values[self._held[array]] = lower[slot.place].reshape(slot.shape)

    def restated(self, root: Node) -> Node:
        """With fixed variables as constants, exponents as numbers, and one spelling for each kink."""
        return restate(root, self._plain, self.notes)

    def _plain(self, node: Node) -> Node:
        match node:
            case Read(array, position) if array in self._held:
                return Read(self._held[array], position)
            case Call("pow", (base, power)) if not (power.varies or power.loops or isinstance(power, Number)):
                node = build.power(base, self._exponent(power))
            case Call("where", (Call("lt" | "le", (Call("abs", (u,)), width)), inside, outside)):
                node = self._huber(u, width, inside, outside) or node
            case Call("where", (Call("lt" | "le", (width, Call("abs", (u,)))), outside, inside)):
                node = self._huber(u, width, inside, outside) or node
        return usual_form(node)

    def _huber(self, u: Node, width: Node, inside: Node, outside: Node) -> Node | None:
        """Huber's loss, if these are a multiple of its two pieces, to the rounding of their constants."""
        size, square = build.call("abs", u), build.power(u, 2)
        weights: dict[Node, Any] = {square: build.ZERO, size: build.ZERO, build.ONE: build.ZERO}
        for piece, allowed in ((inside, [square]), (outside, [size, build.ONE])):
            for loops, weight, part in summands(piece, ix.next_level(piece.loops), self.notes) or [((), piece, piece)]:
                key, weight = (part, weight) if part.varies else (build.ONE, build.mul(weight, part))
                if loops or weight.loops or weight.varies or width.loops or width.varies or key not in allowed:
                    return None
                weights[key] = build.add(weights[key], weight)
        c, a, slope, shift = map(self.constants.node, (width, *weights.values()))
        is_smooth = c >= 0 and np.allclose([slope, shift], [2 * a * c, -a * c * c], rtol=4 * EPS, atol=0)
        return build.mul(build.mul(2, weights[square]), build.call("huber", u, width)) if is_smooth else None

    def _exponent(self, power: Node) -> Node:
        """Worked out exactly where it can be, so that p·(1/p) is 1."""

        def as_number(_: Node, node: Node) -> Node:
            value = self.constants.node(node)
            is_number = not isinstance(node, Number) and value.dtype == float and abs(value) < 1e100
            return build.number(Fraction(float(value))) if is_number else node

        try:
            return rewrite([power], as_number, lambda node: isinstance(node, Call))[0]
        except OverflowError:
            return power

    @cached_property
    def maps(self) -> LinearMaps:
        columns = np.cumsum(self.free, dtype=np.int32) - 1
        columns[~self.free] = -1
        by_array: dict[Array, Any] = {array: columns[slot.place] for array, slot in self.slots.items()}
        return LinearMaps(self.constants, by_array, int(self.free.sum()))

    def at(self, x: Vector) -> Evaluator:
        return self.constants.at({array: x[slot.place].reshape(slot.shape) for array, slot in self.slots.items()})

    @cached_property
    def origin(self) -> Evaluator:
        """Where affine formulas take the values of their offsets."""
        return self.at(np.where(self.free, 0.0, self.lower))


class Region(Enclosures):
    """A box in a space."""

    def __init__(self, space: Space, lower: Vector, upper: Vector) -> None:
        boxes = {
            array: Interval(lower[slot.place].reshape(slot.shape), upper[slot.place].reshape(slot.shape))
            for array, slot in space.slots.items()
        }
        super().__init__(space.constants, boxes)
        free = slice(None) if space.free.all() else space.free
        self.space, self.lower, self.upper = space, lower[free], upper[free]
        self.is_everything = bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())
        self._ranges: dict[Node, Interval] = {}

    def range(self, node: Node) -> Interval:
        """One interval for all steps of the node's loops."""
        if node not in self._ranges:
            own = ix.ordered(node.loops)
            loops, (kept,) = restrict(own, [node], [], self.constants.same)
            found = _EMPTY if loops == own else enclose(0)
            for grid in self.constants.grids(loops, _CHUNK):
                a = self.node(kept, grid)
                found = hull(found, Interval(np.min(a.lo), np.max(a.hi), np.any(a.undefined), np.any(a.nonsmooth)))
            self._ranges[node] = found
        return self._ranges[node]

    def tabulate(self, loops: Sequence[Loop], node: Node) -> Interval:
        """An interval for each step of the loops, flat; or one for all."""
        if not node.loops:
            return self.node(node)
        chunks = [(self.node(node, grid), grid.shape) for grid in self.constants.grids(loops, _CHUNK)]
        if not any(a.shape for a, _ in chunks):  # no step differs from another
            return chunks[0][0] if chunks else _EMPTY
        lo = np.concatenate([np.broadcast_to(a.lo, shape).ravel() for a, shape in chunks])
        hi = np.concatenate([np.broadcast_to(a.hi, shape).ravel() for a, shape in chunks])
        return compact(Interval(lo, hi))

    def compute(self, array: Array) -> Interval:
        if isinstance(array, Formula) and array.reduction == "sum" and array.over:
            size = np.prod([self.constants.size(each) for each in array.shape], dtype=float) * len(self.lower)
            if size > _BY_MATRIX and self.space.degree(array.body) <= 1:
                try:
                    return self._affine(array)
                except Unknown:
                    pass
        return super().compute(array)

    def _affine(self, array: Array) -> Interval:
        if self.is_everything:
            return Interval(np.float64(-np.inf), np.float64(np.inf))
        matrix, offset = self.space.maps.array(array), self.space.origin.array(array)
        rising, falling = (matrix + abs(matrix)) / 2, (matrix - abs(matrix)) / 2
        error = EPS * (row_counts(matrix) + 2)

        def least(low: Vector, high: Vector, start: Vector) -> Vector:
            is_open = rising @ (1.0 * np.isinf(low)) - falling @ (1.0 * np.isinf(high)) > 0
            low, high = np.where(np.isinf(low), 0, low), np.where(np.isinf(high), 0, high)
            size = rising @ abs(low) - falling @ abs(high) + abs(start)
            return np.fmax(np.where(is_open, -np.inf, rising @ low + falling @ high + start - error * size), -np.inf)

        lo, hi = least(self.lower, self.upper, offset.ravel()), -least(-self.upper, -self.lower, -offset.ravel())
        return Interval(lo.reshape(offset.shape), hi.reshape(offset.shape))

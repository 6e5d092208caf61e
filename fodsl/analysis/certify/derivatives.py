"""Encloses a model's objective, gradient and Hessian over many boxes at once, loops and data included."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fodsl.analysis.certify.jet import Jet, apply, on_ends
from fodsl.analysis.intervals.evaluate import NEUTRAL, PAIRWISE
from fodsl.base.arrays import Floats, Indices, Mask, Matrix
from fodsl.language.functions import numeric
from fodsl.language.functions.intervals.interval import Interval, Truth, enclose
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Cumulative, Gathered, Given, Input, Table
from fodsl.language.graph.grid import Grid
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Number, Piece, Read, Real, Whole
from fodsl.language.graph.walk import arrays_behind, arrays_read, postorder, unfold
from fodsl.language.model.binding import Binding

WORK = 6 * 10**7  # intervals that one box may take
_COMPARISONS = ("lt", "le", "eq", "ne")
_AT_ONCE = 50_000  # intervals in one NumPy operation


class NotEnclosed(Exception):
    """Its text says why."""


class OverBoxes(NamedTuple):
    """Of the shapes (boxes,), (boxes, k), (boxes, k, k) and (boxes,)."""

    value: Interval
    gradient: Interval
    hessian: Interval  # it means something only if it was asked for, and where the value is not `nonsmooth`
    nowhere: Mask  # the whole box lies outside the domain


def as_written(values: Floats) -> Interval:
    """Holds both these doubles and the decimals that they were read from."""
    with np.errstate(all="ignore"):
        is_exact = np.isinf(values) | ((values % 1 == 0) & (abs(values) <= 2**53))
        is_exact |= (values * 1024 % 1 == 0) & (abs(values) < 1e5)
    return Interval(*(np.where(is_exact, values, np.nextafter(values, end)) for end in (-np.inf, np.inf)))


def _is_shortest(value: object) -> bool:
    return not isinstance(value, Fraction) or Fraction(repr(float(value))) == value


class Derivatives:
    def __init__(self, binding: Binding) -> None:
        self.binding, self.root = binding, binding.model.objective
        self.defaults = {p.array: p.default for p in binding.model.params if p.array.name not in binding.params}
        self.pieces: dict[Array, tuple[Sequence[Piece], str]] = {}
        self.constants: dict[Array, Jet] = {}
        self.widest = 1  # the steps of the longest loop, once it has been run
        self._indices: dict[Whole, bool] = {}  # the numbers that serve as indices, and whether each has been verified
        self._plan([self.root, *(size for each in binding.model.variables for size in each.array.shape)])

    def _plan(self, roots: Sequence[Node]) -> None:
        arrays = arrays_behind(arrays_read(roots))
        for node in postorder([*roots, *(node for array in arrays for node in (*array.shape, *array.parts))]):
            if isinstance(node, Whole):
                self._indices.setdefault(node, False)
        for array in arrays:
            match array:
                case Input() if (default := self.defaults.get(array)) and array not in self.pieces:
                    self._plan([*default.axes, default.body])
                    self.pieces[array] = [Piece(default.axes, default.axes, default.body)], "sum"
                case Gathered():
                    self.pieces[array] = array.pieces, array.reduction
                case Cumulative():
                    self.pieces[array] = array.pieces, "sum"
                case _ if not isinstance(array, Given):
                    raise array.refused("enclose the derivatives of")

    def constant(self, loops: Sequence[Loop], node: Node) -> Interval:
        """The exact values of a formula without variables, flat, at every step of the loops."""
        self._plan([*loops, node])
        return self._of_constants().tabulate(loops, node)

    def _of_constants(self) -> "_Sweep":
        """Loops and places are worked out in doubles, so it verifies that each index is what it would be exactly."""
        size = self.binding.size
        sweep = _Sweep(self, np.zeros((1, size)), np.zeros((1, size)), np.zeros((1, size, 1)), False)
        sweep.fill(varying=False)
        for index in [each for each, is_verified in self._indices.items() if not is_verified]:
            loops = ix.ordered(index.loops)
            exact, used = sweep.tabulate(loops, index.value), self.binding.constants.tabulate(loops, index)
            ends = numeric.whole(exact.lo), numeric.whole(exact.hi)
            if not np.all((ends[0] == used) & (ends[1] == used) & (exact.hi <= exact.lo + 1)):
                raise NotEnclosed("a mask, an index or a size depends on how computed constants are rounded")
            self._indices[index] = True
        return sweep

    def is_written(self, node: Node) -> bool:
        """Whether its values are the shortest decimals of their doubles, so that they compare as those do."""
        match unfold(node):
            case Number(value):
                return _is_shortest(value)
            case Read(Table(_, values), _):
                return all(map(_is_shortest, values))
            case Read(Input(name, "param" | "data", _, _) as array, _):
                default = self.defaults.get(array)
                return self.is_written(default.body) if default else _is_shortest(self.binding.params.get(name))
            case Call("neg" | "abs", (operand,)):
                return self.is_written(operand)
        return False

    def over(self, lo: Matrix, hi: Matrix, directions: Floats, *, second: bool = True) -> OverBoxes:
        """Takes a row for each box. Derivatives are along the columns of `directions`, which may differ by box."""
        count, k = len(lo), directions.shape[-1]
        directions = np.broadcast_to(directions, (count, lo.shape[1], k))
        if not all(self._indices.values()):
            self._of_constants()
        parts, first = [], 0
        while first < count:
            batch = slice(first, first + max(1, _AT_ONCE // (self.widest * k ** (1 + second))))
            sweep = _Sweep(self, lo[batch], hi[batch], directions[batch], second)
            with np.errstate(all="ignore"):
                parts.append(_broadcast(sweep.run(), (1, sweep.boxes), k, (True, second)))
            self.widest, first = sweep.widest, batch.stop
        whole = _join([_map(lambda field: field[0], part) for part in parts])
        assert whole.gradient
        gradient, hessian = on_ends(lambda end: end[..., 0], whole.gradient), whole.hessian or Interval(-np.inf, np.inf)
        return OverBoxes(whole.value[:, 0, 0], gradient, hessian, np.asarray(whole.nowhere)[:, 0, 0])


def _map(change: Callable[..., np.ndarray], *jets: Jet) -> Jet:
    """Applies a function to each array of full jets, taking the like arrays of all of them together."""
    value = Interval(*(change(*fields) for fields in zip(*(jet.value.fields for jet in jets))))

    def of_ends(parts: Sequence[Interval | None]) -> Interval | None:
        given = [each for each in parts if each]
        return Interval(change(*(u.lo for u in given)), change(*(u.hi for u in given))) if given else None

    _, gradients, hessians, nowhere = zip(*jets)
    return Jet(value, of_ends(gradients), of_ends(hessians), change(*nowhere))


def _join(jets: Sequence[Jet]) -> Jet:
    return jets[0] if len(jets) == 1 else _map(lambda *fields: np.concatenate(fields), *jets)


def _take(jet: Jet, place: Indices) -> Jet:
    return _map(lambda field: field[place], jet)


def _broadcast(jet: Jet, lead: tuple[int, int], k: int, orders: Sequence[bool]) -> Jet:
    """A full jet: every array has its whole shape, and the derivatives asked for are there."""
    value = jet.value.map(lambda field: np.broadcast_to(field, (*lead, 1, 1)))

    def full(part: Interval | None, width: int) -> Interval:
        return on_ends(lambda end: np.broadcast_to(end, (*lead, k, width)), part or enclose(0))

    gradient, hessian = full(jet.gradient, 1) if orders[0] else None, full(jet.hessian, k) if orders[1] else None
    return Jet(value, gradient, hessian, np.broadcast_to(jet.nowhere, (*lead, 1, 1)))


def _column(values: Interval) -> Jet:
    return Jet(on_ends(lambda end: np.reshape(end, (-1, 1, 1, 1)), values))


class _Sweep:
    """One pass through the model for one batch of boxes. Arrays are stored flat."""

    def __init__(self, plan: Derivatives, lo: Matrix, hi: Matrix, directions: Floats, second: bool) -> None:
        self.plan, self.binding, self.numbers, self.second = plan, plan.binding, plan.binding.constants, second
        self.boxes, self.k, self.widest, self.work = len(lo), directions.shape[-1], 1, 0
        self.arrays = dict(plan.constants)
        seeds = directions.transpose(1, 0, 2)[..., None]
        for slot in self.binding.slots.values():
            value = Interval(lo.T[slot.place, :, None, None], hi.T[slot.place, :, None, None])
            self.arrays[slot.variable.array] = self._uniform([Jet(value, enclose(seeds[slot.place]))], [len(value.lo)])

    def run(self) -> Jet:
        self.fill(varying=True)
        return self._node(self.plan.root, Grid())

    @np.errstate(all="ignore")
    def fill(self, *, varying: bool) -> None:
        for array, (pieces, reduction) in self.plan.pieces.items():
            if array not in self.arrays and (varying or not array.varies):
                self.arrays[array] = self._fill(array, pieces, reduction)
                if not array.varies:
                    self.plan.constants[array] = self.arrays[array]

    @np.errstate(all="ignore")
    def tabulate(self, loops: Sequence[Loop], node: Node) -> Interval:
        """Of a constant. Where it may be undefined, it may be anything."""
        ends = [np.empty((2, 0))]
        for grid in self._steps(Piece(tuple(loops), (), node)):
            value = self._uniform([self._node(node, grid)], grid.shape).value[:, 0, 0, 0]
            ends.append(np.where(value.undefined, [[-np.inf], [np.inf]], [value.lo, value.hi]))
        return Interval(*np.hstack(ends))

    def _uniform(self, jets: Sequence[Jet], lengths: Sequence[int]) -> Jet:
        orders = [any(jet.gradient for jet in jets), any(jet.hessian for jet in jets)]
        boxes = self.boxes if orders[0] else 1
        return _join([_broadcast(jet, (length, boxes), self.k, orders) for jet, length in zip(jets, lengths)])

    def _apply(self, name: str, operands: Sequence[Jet], literals: Sequence[Number | None] = (None, None)) -> Jet:
        result = apply(name, operands, literals, self.second)
        if largest := result.hessian or result.gradient:
            self.work += np.size(largest.lo) // self.boxes
            if self.work > WORK:
                raise NotEnclosed(f"the Hessian would take more than {WORK:,} interval operations")
        return result

    def _node(self, root: Node, grid: Grid) -> Jet:
        known: dict[Node, Jet] = {}
        for node in postorder([root], lambda node: isinstance(node, Call)):
            match node:
                case Number(value):
                    known[node] = Jet(enclose(value))
                case Call(name, arguments) if name in _COMPARISONS and all(map(self.plan.is_written, arguments)):
                    holds = np.reshape(self.numbers.node(node, grid), (-1, 1, 1, 1))  # intervals can't settle a tie
                    known[node] = Jet(Truth(holds, holds))  # type: ignore[arg-type]
                case Call(name, arguments):
                    literals = [each if isinstance(each, Number) else None for each in arguments]
                    known[node] = self._apply(name, [known[each] for each in arguments], literals)
                case Real():
                    known[node] = _column(enclose(self.numbers.node(node, grid)))
                case Read():
                    known[node] = self._read(node, grid)
        return known[root]

    def _read(self, read: Read, grid: Grid) -> Jet:
        shape = self.numbers.shape(read.array)
        if read.array in self.arrays and 0 not in shape:
            return _take(self.arrays[read.array], self._flat(read.index, shape, grid))
        given = self.binding.params.get(getattr(read.array, "name", ""))
        if isinstance(given, Fraction):
            return Jet(enclose(given))
        numbers = self.numbers.node(read, grid)
        if isinstance(read.array, Table) and 0 not in shape:
            exact = np.array([enclose(each).fields[:2] for each in read.array.values])
            return _column(Interval(*exact[self._flat(read.index, shape, grid)].T))
        return _column(as_written(np.asarray(numbers, dtype=float)))

    def _flat(self, position: Sequence[Index], shape: tuple[int, ...], grid: Grid) -> Indices:
        at = [self.numbers.node(each, grid) for each in position]
        return np.ravel(np.ravel_multi_index(at, shape) if at else 0)

    def _steps(self, piece: Piece) -> Iterator[Grid]:
        chunk = max(1, _AT_ONCE // (self.boxes * self.k ** (1 + self.second))) if piece.value.varies else _AT_ONCE
        for grid in self.numbers.grids(piece.loops):
            steps = {loop: np.broadcast_to(values, grid.shape).ravel() for loop, values in grid.steps.items()}
            length = int(np.prod(grid.shape))
            self.widest = max(self.widest, length * piece.value.varies)
            for first in range(0, length, chunk):
                part = {loop: values[first : first + chunk] for loop, values in steps.items()}
                yield Grid(part, (min(chunk, length - first),))

    def _fill(self, array: Array, pieces: Sequence[Piece], reduction: str) -> Jet:
        shape, name = self.numbers.shape(array), PAIRWISE[reduction]
        size = int(np.prod(shape))
        places, jets = [], []
        for piece in pieces if size else ():
            for grid in self._steps(piece):
                place = np.broadcast_to(self._flat(piece.position, shape, grid), grid.shape)
                place, jet = self._merge(name, place, self._uniform([self._node(piece.value, grid)], grid.shape))
                places.append(place)
                jets.append(jet)
        places.append(np.setdiff1d(np.arange(size), np.concatenate([[], *places])))
        jets.append(Jet(enclose(NEUTRAL[reduction])))
        whole = self._merge(name, np.concatenate(places), self._uniform(jets, list(map(len, places))))[1]
        return self._running_sums(whole, shape, array.axis) if isinstance(array, Cumulative) and size else whole

    def _merge(self, name: str, place: Indices, jet: Jet) -> tuple[Indices, Jet]:
        """Combines the terms that have one place, in pairs, so that rounding grows slowly. It sorts by place."""
        while True:
            order = np.argsort(place, kind="stable")
            ranked = place[order]
            rank = np.arange(len(place)) - np.searchsorted(ranked, ranked)
            right = np.flatnonzero(rank % 2 == 1)
            if not len(right):
                return ranked, _take(jet, order)
            alone = np.delete(order, np.concatenate([right, right - 1]))
            pairs = self._apply(name, [_take(jet, order[right - 1]), _take(jet, order[right])])
            jet = self._uniform([pairs, _take(jet, alone)], [len(right), len(alone)])
            place = np.concatenate([ranked[right], place[alone]])

    def _running_sums(self, terms: Jet, shape: tuple[int, ...], axis: int) -> Jet:
        """Each element takes in the one 1, 2, 4, ... places before it."""
        along, stride = np.indices(shape)[axis].ravel(), int(np.prod(shape[axis + 1 :]))
        for shift in 2 ** np.arange((shape[axis] - 1).bit_length()):
            late = np.flatnonzero(along >= shift)
            joined = self._uniform([terms, _take(terms, late - shift * stride)], [len(along), len(late)])
            terms = self._merge("add", np.concatenate([np.arange(len(along)), late]), joined)[1]
        return terms

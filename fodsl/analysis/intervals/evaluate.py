"""Encloses any formula of a model over a box. Its constant parts count as the doubles that evaluation gives them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.base.arrays import Indices
from fodsl.language.functions.intervals.arithmetic import accumulate
from fodsl.language.functions.intervals.interval import Interval, Place, enclose
from fodsl.language.functions.record import T
from fodsl.language.graph.arrays import Cumulative, Formula, Gathered, Input
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.filters import by_filter
from fodsl.language.graph.grid import Grid
from fodsl.language.graph.nodes import Array, Call, Node, Read
from fodsl.language.graph.sparse import restrict
from fodsl.language.graph.walk import arrays_behind, postorder

_CHUNK = 1 << 16
# For each reduction, the operation on two elements and the value for none.
PAIRWISE = {"sum": "add", "prod": "mul", "logsumexp": "logaddexp", "max": "max", "min": "min"}
NEUTRAL = {"sum": 0.0, "prod": 1.0, "logsumexp": -np.inf, "max": -np.inf, "min": np.inf}


def apply(roots: Sequence[Node], leaf: Callable[[Node], T], operations: object = F) -> list[T]:
    """The formulas' values in any arithmetic. `leaf` gives those of the reads and of the constant parts."""

    def is_inner(node: Node) -> bool:
        return isinstance(node, Call) and node.varies

    known: dict[Node, T] = {}
    for node in postorder(roots, is_inner):
        if isinstance(node, Call) and node.varies:
            known[node] = getattr(operations, node.name)(*(known[each] for each in node.arguments))
        else:
            known[node] = leaf(node)
    return [known[root] for root in roots]


def compact(a: Interval) -> Interval:
    """With one number in place of each field that is the same throughout."""
    return a.map(lambda f: f.flat[0] if np.size(f) > 1 and (f == f.flat[0]).all() else f)


class Enclosures:
    """Like an `Evaluator`, for variables that are given as intervals of their own shape, or of none."""

    def __init__(self, constants: Evaluator, variables: Mapping[Input, Interval]) -> None:
        self.constants = constants
        self.values: dict[Array, Interval] = {array: compact(box) for array, box in variables.items()}

    def node(self, root: Node, grid: Grid | None = None) -> Interval:
        """An Interval, or a Truth for a condition, whose fields broadcast to the grid's shape."""
        steps = grid or Grid()
        return apply([root], lambda node: self._leaf(node, steps))[0]

    def array(self, array: Array) -> Interval:
        if array not in self.values:
            for each in arrays_behind([array], self._is_missing):
                if self._is_missing(each):
                    self.values[each] = compact(self.compute(each))
        return self.values[array]

    def _is_missing(self, array: Array) -> bool:
        return array.varies and array not in self.values

    def _leaf(self, node: Node, grid: Grid) -> Interval:
        if not node.varies:
            return enclose(self.constants.node(node, grid))
        assert isinstance(node, Read)
        stored = self.array(node.array)
        if 0 in stored.shape:
            return enclose(0)
        position = tuple(self.constants.node(each, grid) for each in node.index) if stored.shape else ()
        return stored.map(lambda field: field[position] if np.ndim(field) else field)

    def compute(self, array: Array) -> Interval:
        """One array, from those that it reads."""
        match array:
            case Gathered(is_sum=True):
                return self._sum(array)
            case Formula():
                return self._fold(array)
            case Cumulative():
                return accumulate(self._sum(array), lambda values: values.cumsum(array.axis))
        return Interval(np.float64(-np.inf), np.float64(np.inf), np.True_, np.True_)  # nothing is known of it

    def _sum(self, array: Array) -> Interval:
        shape = self.constants.shape(array)
        sums = _filled(int(np.prod(shape)), 0.0)
        for own, position, value in array.pieces if 0 not in shape else ():
            loops, (value, *place) = restrict(own, [value], position, self.constants.same)
            if loops == own:
                loops, (value, *place) = by_filter(own, [value], position)
            for grid in self.constants.grids(loops, _CHUNK):
                flat = self._places(place, shape, grid)
                window = slice(flat.min(), flat.max() + 1)
                part = _gathered(_flat(self.node(value, grid), grid), flat - window.start)
                _store(sums, window, F.add(sums[window], part))
        return sums.map(lambda field: field.reshape(shape))

    def _fold(self, array: Formula) -> Interval:
        """Lays out a column for each step of the reduction, and halves the columns until one is left."""
        shape, (over,) = self.constants.shape(array), array.over
        grids = list(self.constants.grids(array.axes + array.over, _CHUNK))
        width = max((int(grid.steps[over].max()) + 1 for grid in grids), default=1)
        size = int(np.prod(shape))
        table = _filled((size, width), NEUTRAL[array.reduction])
        for grid in grids:
            at = self._places(array.axes, shape, grid), np.broadcast_to(grid.steps[over], grid.shape).ravel()
            _store(table, at, _flat(self.node(array.body, grid), grid))
        if array.reduction in ("max", "min"):
            return _extreme(table, array.reduction, shape)
        while width > 1:
            half = width // 2
            pairs = table[:, :half], table[:, width - half : width]
            _store(table, np.s_[:, :half], getattr(F, PAIRWISE[array.reduction])(*pairs))
            width -= half
        return table.map(lambda field: field[:, 0].reshape(shape))

    def _places(self, position: Sequence[Node], shape: tuple[int, ...], grid: Grid) -> Indices:
        at = [self.constants.node(each, grid) for each in position]
        return np.broadcast_to(np.ravel_multi_index(at, shape) if at else 0, grid.shape).ravel()


def _filled(shape: int | tuple[int, int], value: float) -> Interval:
    return Interval(np.full(shape, value), np.full(shape, value), np.zeros(shape, bool), np.zeros(shape, bool))


def _flat(a: Interval, grid: Grid) -> Interval:
    return a.map(lambda field: np.broadcast_to(field, grid.shape).ravel())


def _gathered(a: Interval, places: Indices) -> Interval:
    """Adds up the elements that share a place."""
    return accumulate(a, lambda values: np.bincount(places, values))


def _store(target: Interval, place: Place, values: Interval) -> None:
    for field, new in zip(target.fields, values.fields):
        field[place] = new


def _extreme(table: Interval, reduction: str, shape: tuple[int, ...]) -> Interval:
    """Only elements that may be the largest count: a tie further down is no kink."""
    a = table if reduction == "max" else F.neg(table)
    lo, hi, undefined = a.lo.max(axis=1), a.hi.max(axis=1), a.undefined.any(axis=1)
    may_win = a.hi >= lo[:, None]
    nonsmooth = undefined | (may_win & a.nonsmooth).any(axis=1) | ((may_win.sum(axis=1) > 1) & (lo < hi))
    largest = Interval(lo, hi, undefined, nonsmooth).map(lambda field: field.reshape(shape))
    return largest if reduction == "max" else F.neg(largest)

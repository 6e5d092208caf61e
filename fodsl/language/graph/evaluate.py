"""Evaluates any part of a graph with NumPy, compiling nothing: for constants, checks and diagnostics."""

import math
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from fodsl.base.arrays import Floats
from fodsl.language.functions import numeric
from fodsl.language.functions.registry import ON_ARRAYS
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Cumulative, Gathered, Given, Input, SparsePart, Table
from fodsl.language.graph.filters import by_filter
from fodsl.language.graph.grid import CHUNK, Grid, Numbers, grids
from fodsl.language.graph.nodes import (
    Affine,
    Array,
    Call,
    Index,
    IndexCall,
    Loop,
    Node,
    Number,
    Piece,
    Read,
    Real,
    Size,
    Whole,
)
from fodsl.language.graph.sparse import SameSize, is_sparse, restrict
from fodsl.language.graph.walk import arrays_behind, postorder

Made = TypeVar("Made")
INDEX_OPERATIONS: dict[str, Callable[..., Numbers]] = {
    **{"mul": np.multiply, "floordiv": np.floor_divide, "mod": np.mod},
    **{"min": np.minimum, "max": np.maximum, "clamp": numeric.clamp},
}
_ON_INTEGERS: dict[str, Callable[[int, int], int]] = {"mul": operator.mul, "min": min, "max": max}
_REDUCTIONS: dict[str, tuple[np.ufunc, float]] = {
    **{"sum": (np.add, 0.0), "prod": (np.multiply, 1.0), "logsumexp": (np.logaddexp, -np.inf)},
    **{"max": (np.maximum, -np.inf), "min": (np.minimum, np.inf)},
}


class Unbound(LookupError):
    """A formula needs an input that has no value."""

    def __init__(self, array: Array) -> None:
        self.array = array


class Evaluator:
    """Holds the values of inputs and sizes, and remembers each array that it works out from them.

    Indices must have been checked: see `fodsl.language.model.binding`.
    """

    def __init__(self, same: SameSize = operator.is_, constants: "Evaluator | None" = None) -> None:
        self.same = same
        self.values: dict[Array, Any] = {}
        self.sizes: dict[Index, int] = constants.sizes if constants else {}
        self.memory: dict[Hashable, tuple[tuple[Node | Array, ...], Any]] = {}
        self._constants = constants

    def at(self, variables: Mapping[Input, Floats]) -> "Evaluator":
        """An evaluator for one point, which shares this one's constants."""
        made = Evaluator(self.same, self)
        made.values.update(variables.items())
        return made

    def remembered(self, key: Hashable, roots: tuple[Node | Array, ...], make: Callable[[], Made]) -> Made:
        """Something that follows from the sizes, the indices and these roots. An update that leaves those keeps it."""
        if key not in self.memory:
            self.memory[key] = roots, make()
        return self.memory[key][1]

    def size(self, index: Index) -> int:
        sizes = self.sizes
        if index not in sizes:
            for part in postorder([index], lambda node: node not in sizes and isinstance(node, Affine | IndexCall)):
                if part not in sizes:
                    sizes[part] = self._whole_number(part)  # type: ignore[index]
        return sizes[index]

    def _whole_number(self, part: Node) -> int:
        """Of a part of a size whose operands are known. Python's numbers are far faster than NumPy's, one at a time."""
        match part:
            case Affine(offset, terms):
                return offset + sum(self.sizes[atom] * coefficient for atom, coefficient in terms)
            case IndexCall(name, left, right) if name in _ON_INTEGERS:
                return _ON_INTEGERS[name](self.sizes[left], self.sizes[right])
        return int(self.node(part))

    def shape(self, array: Array) -> tuple[int, ...]:
        return tuple(max(0, self.size(each)) for each in array.shape)

    def grids(self, loops: Sequence[Loop], chunk: float = CHUNK) -> Iterator[Grid]:
        return grids(loops, self.node, chunk)

    def steps(self, loops: Sequence[Loop]) -> int:
        if ix.is_box(loops):
            return math.prod(max(0, self.size(loop.count)) for loop in loops)
        return sum(math.prod(grid.shape) for grid in self.grids(loops))

    def flat(self, node: Node, grid: Grid) -> Numbers:
        values = self.node(node, grid)
        return np.ravel(values if np.shape(values) == grid.shape else np.broadcast_to(values, grid.shape))

    def tabulate(self, loops: Sequence[Loop], node: Node) -> Numbers:
        """The node at every step of the loops, flat."""
        chunks = [self.flat(node, grid) for grid in self.grids(loops)]
        return np.concatenate(chunks) if chunks else np.zeros(0, np.int64 if isinstance(node, Index) else float)

    def array(self, array: Array) -> Any:
        if self._constants and not array.varies and array not in self.values:
            return self._constants.array(array)
        if array not in self.values:
            for each in arrays_behind([array], self._is_missing):
                if self._is_missing(each):
                    with np.errstate(all="ignore"):
                        self.values[each] = self._compute(each)
        return self.values[array]

    def _is_missing(self, array: Array) -> bool:
        return array not in self.values and (array.varies or not self._constants)

    def node(self, root: Node, grid: Grid | None = None) -> Numbers:
        """The values on a grid, in an array that broadcasts to its shape."""
        grid = grid or Grid()
        known = grid.known
        if isinstance(root, Loop | Number) or root in self.sizes:
            return self._apply(root, grid)
        if root not in known:
            with np.errstate(all="ignore"):
                for node in postorder([root], lambda node: node not in known and not self._is_leaf(node, grid)):
                    if node not in known:
                        known[node] = self._apply(node, grid)
        return known[root]

    def _is_leaf(self, node: Node, grid: Grid) -> bool:
        return isinstance(node, Loop) or node in self.sizes or self._slices(node, grid) is not None

    def _apply(self, node: Node, grid: Grid) -> Any:
        if isinstance(node, Index) and node in self.sizes:
            return np.int64(self.sizes[node])
        known = grid.known
        match node:
            case Number(value):
                return np.float64(value)
            case Call(name, arguments):
                return getattr(ON_ARRAYS, name)(*(known[each] for each in arguments))
            case Read():
                return self._read(node, grid)
            case Real(index):
                return known[index].astype(float)
            case Loop():
                return grid.steps[node]
            case Affine(offset, terms):
                return sum((known[atom] * coefficient for atom, coefficient in terms), np.int64(offset))
            case IndexCall(name, left, right):
                return INDEX_OPERATIONS[name](known[left], known[right])
            case Whole(value):
                return numeric.whole(known[value]).astype(np.int64, copy=False)
        assert isinstance(node, Size)
        raise Unbound(Input(node.name, "param", (), False))

    def _slices(self, node: Node, grid: Grid) -> list[tuple[Loop | None, Index, int]] | None:
        is_sliceable = isinstance(node, Read) and grid.starts and node.loops and not is_sparse(node)
        return ix.as_slices(node.children) if is_sliceable else None  # type: ignore[arg-type]

    def _read(self, read: Read, grid: Grid) -> Numbers | np.float64:
        stored = self.array(read.array)
        if 0 in stored.shape:
            return np.float64(0)  # only a clamped index gets here, and its value is not used
        slices = self._slices(read, grid)
        if slices is None:
            position = tuple(grid.known[each] for each in read.index)
            return numeric.lookup(stored, *position) if is_sparse(read) else stored[position]
        assert grid.starts
        loops, counts = list(grid.steps), dict(zip(grid.steps, grid.shape))
        window = tuple(
            numeric.span(self.size(start) + step * grid.starts[loop], counts[loop], step) if loop else self.size(start)
            for loop, start, step in slices
        )
        used = [loops.index(loop) for loop, _, _ in slices if loop]
        in_order = stored[window].transpose(sorted(range(len(used)), key=used.__getitem__))
        return in_order[tuple(slice(None) if k in used else None for k in range(len(loops)))]

    def _compute(self, array: Array) -> Numbers:
        match array:
            case SparsePart(matrix, part, _):
                return getattr(self.array(matrix), part)
            case Table(_, values):
                return np.array(values, dtype=float).reshape(self.shape(array))
            case Given():
                raise Unbound(array)
            case Gathered():
                return self._fill(array, array.reduction)
            case Cumulative():
                return np.cumsum(self._fill(array, "sum"), axis=array.axis)
        raise array.refused("evaluate")

    def _fill(self, array: Array, reduction: str) -> Numbers:
        result = np.full(self.shape(array), _REDUCTIONS[reduction][1])
        self.accumulate(result, array.pieces, reduction)
        return result

    def accumulate(self, result: Floats, pieces: Sequence[Piece], reduction: str) -> None:
        combine = _REDUCTIONS[reduction][0]
        for loops, position, value in pieces if result.size else ():
            place: Sequence[Node] = position
            if reduction == "sum":
                loops, (value, *place) = restrict(loops, [value], position, self.same)
                loops, (value, *place) = by_filter(loops, [value], place)
            for grid in self.grids(loops):
                values = np.broadcast_to(self.node(value, grid), grid.shape)
                at = [self.node(each, grid) for each in place]
                if grid.starts or not at:  # reduce the dimensions that the position ignores, before scattering
                    used = frozenset[Loop]().union(*(each.loops for each in place))
                    others = tuple(k for k, loop in enumerate(loops) if loop not in used) if at else None
                    values = np.asarray(combine.reduce(values, axis=others, keepdims=bool(at)))
                flat = np.broadcast_to(np.ravel_multi_index(at, result.shape) if at else 0, values.shape)
                combine.at(result.reshape(-1), flat.ravel(), values.ravel())

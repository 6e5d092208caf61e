"""Interprets a program's stages on arrays of `Decimal`."""

import math
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import lru_cache

import numpy as np

from fodsl.base.arrays import Decimals, Floats, as_decimals
from fodsl.compiler.backends.precise.arithmetic import ON_DECIMALS, ZERO, exactly
from fodsl.compiler.program.lower import is_costly
from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Scan
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph.arrays import Gathered, Table
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.grid import CHUNK, Grid, Numbers
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Number, Piece, Read, Real
from fodsl.language.graph.sparse import is_sparse, restrict
from fodsl.language.graph.walk import arrays_behind, arrays_read, postorder

# Times, as multiples of one product of two numbers.
_INTERPRETING, _COSTLY_FUNCTION = 50, 300


def _blurred(values: Floats) -> Decimals:
    """Each number that is not whole, moved within its rounding. Equal numbers stay equal."""
    bits = np.abs(values).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)
    shares = np.where(values == np.rint(values), 0.0, (bits / 2.0**24 - 0.5) * 2.0**-52)
    return as_decimals(as_decimals(values) * (1 + as_decimals(shares)))


@lru_cache(4096)
def _is_discrete(node: Node) -> bool:
    """Indices, and the conditions and steps of constants, must come out as they do in doubles."""
    is_step = isinstance(node, Call) and node.name != "where" and FUNCTIONS[node.name].nonsmooth == "jump"
    if node.varies or not (is_step or isinstance(node, Index)):
        return False
    return not any(isinstance(array, Buffer) for array in arrays_read([node]))


class PreciseEvaluator(Evaluator):
    """Literals are exact, and params and data are the doubles that were given; if `blurs`, to within their rounding."""

    def __init__(self, doubles: Evaluator, blurs: bool, constants: "PreciseEvaluator | None" = None) -> None:
        super().__init__(doubles.same, constants)
        self.doubles, self.blurs, self.sizes = doubles, blurs, doubles.sizes
        self._grids: dict[tuple[Loop, ...], list[Grid]] = {}

    def fresh(self) -> "PreciseEvaluator":
        """One for a point, which shares this one's constants."""
        return PreciseEvaluator(self.doubles, self.blurs, self)

    def grids(self, loops: Sequence[Loop], chunk: float = CHUNK) -> Iterator[Grid]:
        """A grid remembers its formulas' values, so stores on the same loops share their work."""
        if tuple(loops) not in self._grids:
            self._grids[tuple(loops)] = list(self.doubles.grids(loops, chunk))
        return iter(self._grids[tuple(loops)])

    def _given(self, values: Numbers | np.generic) -> Decimals:
        return (_blurred if self.blurs else as_decimals)(np.asarray(values, float))

    def _is_leaf(self, node: Node, grid: Grid) -> bool:
        return _is_discrete(node) or is_sparse(node) or super()._is_leaf(node, grid)

    def _apply(self, node: Node, grid: Grid) -> Numbers:
        if _is_discrete(node) or is_sparse(node):
            found = self.doubles.node(node, Grid(grid.steps, grid.shape, grid.starts))
            return self._given(found) if found.dtype == float else found
        match node:
            case Number(value):
                return as_decimals(exactly(value))
            case Call(name, arguments):
                return getattr(ON_DECIMALS, name)(*(grid.known[each] for each in arguments))
            case Real() | Read():
                return as_decimals(super()._apply(node, grid))
        return super()._apply(node, grid)

    def _compute(self, array: Array) -> Numbers:
        match array:
            case Table(_, values):
                return np.array([exactly(each) for each in values], object).reshape(self.shape(array))
            case Gathered(is_sum=True):
                result = np.full(self.shape(array), ZERO)
                self.accumulate(result, array.pieces, "sum")
                return result
        found = self.doubles.array(array)
        return self._given(found) if isinstance(found, np.ndarray | np.generic) else found

    def run(self, program: Program, *arguments: Decimals) -> Decimals:
        """The program's results, flat."""
        at, lowest = self.fresh(), program.lowest
        for vector, arrays in zip(arguments, program.arguments):
            shapes = [self.shape(array) for array in arrays]
            parts = np.split(as_decimals(vector), np.cumsum([math.prod(shape) for shape in shapes]))
            at.values.update({array: part.reshape(shape) for array, part, shape in zip(arrays, parts, shapes)})
        for buffer in program.buffers:
            at.values[buffer] = np.full(self.shape(buffer), Decimal("-inf") if buffer in lowest else ZERO)
        for stage in program.stages:
            match stage:
                case Accumulate():
                    for target, position, value in stage.stores:
                        piece = Piece(stage.loops, position, value)
                        at.accumulate(at.values[target], [piece], "max" if stage.keeps_largest else "sum")
                case Scan():
                    at.values[stage.target] = _scanned(stage, at)
                case _:
                    raise TypeError(f"a stage of the kind {type(stage).__name__} has no precise form")
        return np.concatenate([at.values[result] for result in program.results], axis=None)


def _scanned(scan: Scan, at: Evaluator) -> Decimals:
    result, order = at.array(scan.source).copy(), slice(None, None, -1 if scan.backward else 1)
    factor = as_decimals(np.ones(result.shape)) if scan.factor is None else at.array(scan.factor)
    factor = factor.reshape(factor.shape + (1,) * (result.ndim - factor.ndim))
    y, links = np.moveaxis(result, scan.axis, 0)[order], np.moveaxis(factor, scan.axis, 0)[:-1][order]
    for k in range(len(links)):
        y[k + 1 : k + 2] += ON_DECIMALS.scale(links[k : k + 1], y[k : k + 1])
    return result


def cost(program: Program, doubles: Evaluator) -> float:
    """About as many products as take the time of a run, with its constants."""
    if not all(isinstance(stage, Accumulate | Scan) for stage in program.stages):
        return math.inf
    read = arrays_behind(array for stage in program.stages for array in stage.reads if not isinstance(array, Buffer))
    pieces = [Piece(stage.loops, at, value) for stage in program.stages for _, at, value in stage.stores]
    stored = [array for array in [*read, *program.buffers] if not getattr(array, "sparse", False)]
    elements = sum(math.prod(doubles.shape(array)) for array in stored)
    return elements + _cost_of([*pieces, *(piece for array in read for piece in array.pieces)], doubles)


def _cost_of(pieces: Sequence[Piece], doubles: Evaluator) -> float:
    total = 0.0
    for own, position, value in pieces:
        loops, (value, *_) = restrict(own, [value], position, doubles.same)
        calls = [node for node in postorder([value]) if isinstance(node, Call)]
        each_step = 1 + sum(_COSTLY_FUNCTION if is_costly(node) and node.name != "scale" else 1 for node in calls)
        total += doubles.steps(loops) * each_step + _INTERPRETING * (len(calls) + 3)
    return total

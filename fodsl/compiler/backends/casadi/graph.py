"""Builds the MX graph of a program. Loops become index arrays, so its length follows the text and not the data."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import casadi
import numpy as np
from casadi import MX

from fodsl.base.arrays import SparseMatrix
from fodsl.base.errors import ModelError
from fodsl.compiler.backends.casadi import operations as mx
from fodsl.compiler.program.products import matrix_product
from fodsl.compiler.program.simplify import along_entries, with_primitives
from fodsl.compiler.program.stages import Accumulate, Program, Scan, Store, offsets
from fodsl.language.functions.numeric import lookup, scan
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import SparsePart
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.grid import Grid, Numbers
from fodsl.language.graph.nodes import Array, Call, Loop, Node, Piece, Read
from fodsl.language.graph.sparse import is_sparse
from fodsl.language.graph.walk import postorder
from fodsl.language.model.model import CheckedModel

MAX_STEPS = 5 * 10**7  # of one nest of loops, since each read of it keeps an index for every step
_OTHERS = "use the back end or the target c or numpy"
_building = threading.RLock()


@contextmanager
def building() -> Iterator[None]:
    """Without CasADi's simplifications, which drop domains: they take sqrt(u)² for u."""
    with _building:
        before = casadi.GlobalOptions.getSimplificationOnTheFly()
        casadi.GlobalOptions.setSimplificationOnTheFly(False)
        try:
            yield
        finally:
            casadi.GlobalOptions.setSimplificationOnTheFly(before)


class Graph:
    """An array is either numbers, or a column of `symbols` in row-major order (the entries, if it is sparse)."""

    def __init__(self, model: CheckedModel, constants: Evaluator, symbols: dict[Array, MX] | None = None) -> None:
        self.model, self.numbers, self.symbols = model, constants.at({}), dict(symbols or {})

    def run(self, program: Program, arguments: Sequence[MX]) -> list[MX]:
        """The results, from a column for each argument."""
        for vector, arrays in zip(arguments, program.arguments):
            for array, start in offsets(arrays)[0].items():
                first = self.numbers.size(start)
                self.symbols[array] = mx.gather(vector, np.arange(first, first + self._length(array)))
        lowest = program.lowest
        for array in program.buffers:
            self.numbers.values[array] = np.full(self.numbers.shape(array), -np.inf if array in lowest else 0.0)
        for stage in with_primitives(program).stages:
            match stage:
                case Accumulate():
                    others = tuple(store for store in stage.stores if not self._product(stage, store))
                    for part in along_entries(replace(stage, stores=others), self.model.same) if others else ():
                        self._accumulate(part)
                case Scan():
                    self._scan(stage)
                case _:
                    raise ModelError(f"CasADi has no {type(stage).__name__} stage", hint=_OTHERS)
        return [self._column(array) for array in program.results]

    def _length(self, array: Array) -> int:
        return math.prod(self.numbers.shape(array))

    def _symbol(self, array: Array) -> MX:
        return self.symbols.get(array.matrix if isinstance(array, SparsePart) and array.part == "data" else array)

    def _column(self, array: Array) -> MX:
        return self.symbols[array] if array in self.symbols else mx.column(self.numbers.array(array))

    def _symbolic(self, roots: Sequence[Node]) -> dict[Node, None]:
        """The parts that are not plain numbers, operands first."""
        found: dict[Node, None] = {}
        for node in postorder(roots, lambda node: isinstance(node, Call)):
            is_symbol = isinstance(node, Read) and self._symbol(node.array) is not None
            if is_symbol or (isinstance(node, Call) and any(each in found for each in node.arguments)):
                found[node] = None
        return found

    def _grid(self, loops: Sequence[Loop]) -> Grid | None:
        """None if the loops have no steps."""
        grid = next(self.numbers.grids(loops, 4 * MAX_STEPS), None)
        if grid and math.prod(grid.shape) > MAX_STEPS:
            message = f"a sum of more than {MAX_STEPS:,} terms is too long for the CasADi back end"
            raise ModelError(message, hint="use --backend c or numpy")
        return grid

    def _flat(self, node: Node, grid: Grid) -> Numbers:
        return np.broadcast_to(self.numbers.node(node, grid), grid.shape if node.loops else ()).ravel()

    def _values(self, roots: Sequence[Node], grid: Grid) -> list[MX]:
        """A column for each formula, with an element for each step."""
        known: dict[Node, MX] = {}

        def value(node: Node) -> MX:
            return known[node] if node in known else mx.column(self._flat(node, grid))

        for node in self._symbolic(roots):
            if isinstance(node, Read):
                known[node] = self._read(node, grid)
            elif isinstance(node, Call):
                known[node] = casadi.densify(self._operation(node)(*map(value, node.arguments)))
        return [mx.broadcast(value(root), math.prod(grid.shape)) for root in roots]

    def _operation(self, node: Call) -> Callable[..., MX]:
        if found := mx.operation(node.name):
            return found
        spans = self.model.spans
        span = next((spans[each] for each in spans if isinstance(each, Call) and each.name == node.name), None)
        raise ModelError(f"CasADi has no {node.name}", span, _OTHERS)

    def _read(self, read: Read, grid: Grid) -> MX:
        symbol = self._symbol(read.array)
        if not symbol.numel():
            return MX(0)  # only a clamped index gets here, and its value is not used
        if not is_sparse(read):
            return mx.gather(symbol, self._flat(ix.flatten(read.index, read.array.shape), grid))
        matrix = self.numbers.array(read.array)
        entries = type(matrix)((np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape)
        return mx.gather(casadi.vertcat(0, symbol), lookup(entries, *(self._flat(each, grid) for each in read.index)))

    def _accumulate(self, stage: Accumulate) -> None:
        symbolic = self._symbolic([store.value for store in stage.stores])
        stores = [store for store in stage.stores if store.value in symbolic or store.target in self.symbols]
        for target, position, value in (store for store in stage.stores if store not in stores):
            reduction = "max" if stage.keeps_largest else "sum"
            self.numbers.accumulate(self.numbers.values[target], [Piece(stage.loops, position, value)], reduction)
        if stores and (grid := self._grid(stage.loops)):
            for store, values in zip(stores, self._values([store.value for store in stores], grid)):
                self._store(store, values, grid, stage.keeps_largest)

    def _store(self, store: Store, values: MX, grid: Grid, keeps_largest: bool = False) -> None:
        target, length = store.target, self._length(store.target)
        if not length:
            return
        places = np.broadcast_to(self._flat(ix.flatten(store.position, target.shape), grid), math.prod(grid.shape))
        if keeps_largest:  # such a buffer has no other store
            self.symbols[target] = mx.scatter_largest(values, places, length)
            return
        total = mx.scatter(values, places, length)
        is_first = target not in self.symbols and not self.numbers.values[target].any()
        self.symbols[target] = total if is_first else self._column(target) + total

    def _product(self, stage: Accumulate, store: Store) -> bool:
        """Makes a store as a product of matrices, if it is one."""
        found = matrix_product(stage, store, self.model.same)
        if not (found and self._symbolic([store.value])):
            return False
        left, right, rows, summed, columns, zero_wins = found
        if self._grid(summed) and (grid := self._grid((*rows, *columns))):
            # CasADi's matrices are column-major, so the transposed product is the row-major one.
            a, b = self._matrix(right, columns, summed), self._matrix(left, summed, rows)
            is_plain = not zero_wins or isinstance(a, casadi.DM) or isinstance(b, casadi.DM)
            product = casadi.densify(a @ b) if is_plain else mx.product(MX(a), MX(b))
            self._store(store, casadi.vec(product), grid)
        return True

    def _matrix(self, node: Node, rows: Sequence[Loop], columns: Sequence[Loop]) -> MX | casadi.DM:
        """Finite numbers give a DM without its zeros, so that they spoil nothing."""
        height, width = (math.prod(self.numbers.size(loop.count) for loop in loops) for loops in (rows, columns))
        if isinstance(node, Read) and is_sparse(node):
            stored = self.numbers.array(node.array)
            pattern, symbol = transposed_pattern(stored), self._symbol(node.array)
            turned = casadi.sparsify(casadi.DM(pattern, stored.data)) if symbol is None else MX(pattern, symbol)
            return turned.T if node.index == (*rows, *columns) else turned
        grid = self._grid((*columns, *rows))
        assert grid
        if not self._symbolic([node]) and np.isfinite(values := self._flat(node, grid)).all():
            return casadi.sparsify(casadi.DM(values.reshape(width, height).T))
        return casadi.reshape(self._values([node], grid)[0], height, width)

    def _scan(self, stage: Scan) -> None:
        shape = self.numbers.shape(stage.target)
        if not any(array in self.symbols for array in stage.reads) or 0 in shape:
            factor = self.numbers.array(stage.factor) if stage.factor else None
            self.numbers.values[stage.target] = scan(
                self.numbers.array(stage.source), factor, stage.axis, stage.backward
            )
            return
        places, links = np.arange(math.prod(shape)).reshape(shape), None
        if stage.factor:  # each element gets the factor of the link that leads to it
            own = places // math.prod(shape[len(stage.factor.shape) :])
            links = mx.gather(self._column(stage.factor), own if stage.backward else np.roll(own, 1, stage.axis))
        table = np.moveaxis(places, stage.axis, 0)[:: -1 if stage.backward else 1]
        self.symbols[stage.target] = mx.scan(self._column(stage.source), links, table)


def transposed_pattern(matrix: SparseMatrix) -> casadi.Sparsity:
    """Compressed rows, read as compressed columns."""
    return casadi.Sparsity(*matrix.shape[::-1], matrix.indptr.tolist(), matrix.indices.tolist())

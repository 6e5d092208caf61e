"""A program in the making, with the tables of indices that it reads."""

import math
from collections.abc import Iterable, Sequence
from itertools import count

import numpy as np

from fodsl.base.arrays import Places
from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.compiler.program.stages import Buffer, IndexTable, Program, Stage, Store, accumulate, offsets
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array, Index, Loop, Read, Size, Whole

VARIABLES: Array = Buffer("sparse:variables", (), True)
RESULTS: Array = Buffer("sparse:results", (), True)


class TooDense(Exception):
    pass


def require_sparse(entries: int) -> None:
    if entries > SPARSE_ENTRIES:
        raise TooDense


class Draft:
    """Sizes and tables enter the stages as symbols, so that other data needs no other code."""

    def __init__(self, program: Program, constants: Evaluator, upper: bool) -> None:
        self.upper = upper  # the entries below the diagonal are left out
        self.stages: list[Stage] = list(program.stages)
        self.constants = constants.at({})
        self.constants.sizes = dict(constants.sizes)
        self._numbers = count()
        self._starts = {
            array: (whole, constants.size(start))
            for whole, arrays in ((VARIABLES, program.arguments[0]), (RESULTS, program.results))
            for array, start in offsets(arrays)[0].items()
        }
        self.shape = constants.size(offsets(program.results)[1]), constants.size(offsets(program.arguments[0])[1])

    def locate(self, array: Array) -> tuple[Array, int]:
        """The vector that an array is part of, and where it starts there. All variables are one, and all results."""
        return self._starts.get(array, (array, 0))

    def length(self, array: Array) -> int:
        return self.shape[0] if array is RESULTS else math.prod(map(self.constants.size, array.shape))

    def size(self, value: int) -> Size:
        symbol = Size(self._name())
        self.constants.sizes[symbol] = value
        return symbol

    def buffer(self, *shape: Index) -> Buffer:
        return Buffer(self._name(), shape, False)

    def look_up(self, values: Places, step: Loop) -> Index:
        table = IndexTable(self._name(), (step.count,))
        self.constants.values[table] = values.astype(np.int32, copy=False)
        return Whole(Read(table, (step,)))

    def add(self, loops: Sequence[Loop], stores: Iterable[Store]) -> None:
        self.stages += accumulate(loops, stores)

    def _name(self) -> str:
        return f"sparse:{next(self._numbers)}"

"""The gradient of a sum over rows of data, estimated from a batch of them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fodsl.analysis.structure.prox import add_up
from fodsl.base.arrays import Vector
from fodsl.base.limits import deep_recursion
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Input, SparsePart, Table
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array, Call, Loop, Node, Read, Size, Whole
from fodsl.language.graph.walk import arrays_behind, arrays_read, open_reduction, rewrite, substitute_all
from fodsl.language.model.binding import Binding
from fodsl.language.model.terms import Term

_SIZE = Size("batch size")
_ROWS = Input("batch rows", "param", (_SIZE,), False)
_STEP = Loop(0, _SIZE)

Compile = Callable[[Node], Any]  # to the code of a formula's value and gradient, not yet bound to constants


class Batches:
    def __init__(self, binding: Binding, terms: Sequence[Term], by_row: Sequence[Term], compile: Compile) -> None:
        self._binding, self._terms, self._by_row, self._compile = binding, terms, set(by_row), compile
        self.count = binding.constants.size(by_row[0].loops[0].count)
        self._shared: dict[Array, Any] = {}

    @cached_property
    def _code(self) -> Any:
        with deep_recursion():
            return self._compile(add_up((_sampled(t) if t in self._by_row else t for t in self._terms), {}))

    def gradient(self, x: Vector, rows: NDArray[np.intp]) -> Vector:
        constants = _WithRows(self._binding.constants, self._shared, rows)
        return self._code.bind(constants)(np.ascontiguousarray(x, dtype=float))[:-1]


def find_batches(binding: Binding, terms: Sequence[Term], compile: Compile) -> Batches | None:
    """The rows are the longest outer loop of the terms that read data, or failing that, arrays of params."""

    def rank(term: Term) -> tuple[int, int]:
        behind = arrays_behind(arrays_read([term.guard, term.weight, term.core]))
        roles = {getattr(each, "role", "param") for each in behind if isinstance(each, Input | Table) and each.shape}
        return 2 if "data" in roles else int("param" in roles), binding.constants.size(term.loops[0].count)

    ranks = {term: rank(term) for term in terms if term.loops and term.core.varies}
    source, count = max(ranks.values(), default=(0, 0))
    by_row = [term for term, own in ranks.items() if own == (source, count)]
    return Batches(binding, terms, by_row, compile) if source and count > 0 else None


def _sampled(term: Term) -> Term:
    row, *inner = term.loops
    nodes: list[Any] = [term.guard, term.weight, term.core, *inner]
    guard, weight, core, *inner = substitute_all(nodes, {row: Whole(Read(_ROWS, (_STEP,)))})
    share = build.div(build.real(ix.add(row.count)), build.real(_SIZE))
    return Term((_STEP, *inner), guard, build.mul(share, weight), _for_batch(core))


def _for_batch(root: Node) -> Node:
    """With each array along the rows, such as `A @ w`, made for the batch alone."""

    def narrowed(_: Node, node: Node) -> Node:
        if not (isinstance(node, Read) and node.varies and isinstance(node.array, Formula) and _STEP in node.loops):
            return node
        over, body = open_reduction(node.array, node.index, ix.next_level(node.loops))
        return define.reduce(node.array.reduction, over, _for_batch(body))

    return rewrite([root], narrowed, lambda node: isinstance(node, Call) and node.varies)[0]


class _WithRows(Evaluator):
    """The model's constants and one batch. What does not depend on the batch is worked out once."""

    def __init__(self, constants: Evaluator, shared: dict[Array, Any], rows: NDArray[np.intp]) -> None:
        super().__init__(constants.same)
        self._whole, self._shared = constants, shared
        self.sizes = constants.sizes | {_SIZE: len(rows)}
        self.values = constants.values | {_ROWS: rows.astype(float)}

    def array(self, array: Array) -> Any:
        if array not in self._shared:
            is_own = _ROWS in arrays_behind([array]) or _SIZE in array.shape
            found = None if is_own else self._whole.array(array)
            is_pointer = isinstance(array, SparsePart) and array.part == "indptr"  # C would widen it at every step
            self._shared[array] = np.asarray(found, np.int64) if is_pointer else found
        found = self._shared[array]
        return super().array(array) if found is None else found

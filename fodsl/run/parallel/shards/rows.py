"""Restates formulas for one shard of the rows.

Whatever a formula takes from all the rows at once (their number, `mean(t)`, `max(y)`, `t[0]`) becomes a new input, a
total, which is put together from every shard's part. Apart from that, a formula may read only one row at a time.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from fodsl.base.errors import ModelError, Span
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Given, Input
from fodsl.language.graph.nodes import Array, Index, IndexCall, Loop, Node, Piece, Read, Real, Whole
from fodsl.language.graph.walk import Notes, arrays_behind, arrays_read, postorder, rewrite

_NOT_A_SUM = "a sum, maximum or product over the rows stands inside another operation, or is not a sum"
_OTHER_ROWS = (
    "it combines different rows, picks rows by their number, or pairs them with an array that is not in shards"
)


class NoSplit(ModelError):
    """The model is not a sum over the rows of its shards."""


def no_split(reason: str, span: Span | None = None) -> NoSplit:
    hint = "run it without a cluster, which stacks the rows, or write the objective as a sum of one term for each row"
    return NoSplit(f"the model does not split over rows: {reason}", span, hint)


class Total(NamedTuple):
    array: Input
    part: Array  # what one shard gives
    reduction: str  # one of the graph's, or `first` or `last`


class Restater:
    def __init__(self, sizes: Collection[Index], notes: Notes, span: Span) -> None:
        """`sizes` count the rows."""
        self.sizes, self.notes, self.span = sizes, notes, span
        self.totals: dict[Array, Total] = {}
        self.paired: set[frozenset[Index]] = set()  # sizes that must be equal in each shard
        self._arrays: dict[Array, Array] = {}

    def is_rows(self, size: Index) -> bool:
        return ix.unclipped(size) in self.sizes

    def row_loop(self, node: Node) -> Loop | None:
        """The loop over rows that this index is."""
        if isinstance(node, IndexCall) and node.name == "clamp" and self.is_rows(node.right):
            node = node.left
        return node if isinstance(node, Loop) and self.is_rows(node.count) else None

    def along_rows(self, loops: Iterable[Loop]) -> bool:
        count = sum(self.is_rows(loop.count) for loop in loops)
        if count > 1:
            raise no_split("it has a term for each pair of rows", self.span)
        return count == 1

    def mentions_rows(self, roots: Sequence[Node]) -> bool:
        behind = [node for array in arrays_behind(arrays_read(roots)) for node in (*array.shape, *array.parts)]
        return any(node in self.sizes for node in postorder([*roots, *behind]))

    def nodes(self, roots: Sequence[Node]) -> list[Any]:
        """With the value that they have on all the rows."""
        for node in postorder(roots, lambda node: not self._is_leaf(node)):
            if not self._is_leaf(node):
                self._check(node)
        return rewrite(roots, self._replaced, lambda node: not self._is_leaf(node), self.notes)

    def local(self, root: Node) -> Any:
        """For a requirement, in which sizes and indices are those of the shard itself."""

        def replaced(node: Node, copy: Node) -> Node:
            return self._replaced(node, copy) if isinstance(node, Read) else copy

        return rewrite([root], replaced, lambda node: not self._end(node))[0]

    def array(self, array: Array) -> Any:
        for each in arrays_behind([array], lambda each: each not in self._arrays):
            if each not in self._arrays:
                self._arrays[each] = self._restated(each)
        return self._arrays[array]

    def _is_leaf(self, node: Node) -> bool:
        return bool(self.row_loop(node) or self._is_count(node) or self._end(node))

    def _is_count(self, node: Node) -> bool:
        return isinstance(node, Real) and not node.loops and any(each in self.sizes for each in postorder([node]))

    def _end(self, node: Node) -> str | None:
        """Whether it is an element of the first or the last row, such as `t[0]`."""
        if isinstance(node, Read) and node.index and not (node.loops or node.varies):
            first, size = node.index[0], node.array.shape[0]
            if self.is_rows(size) and not self.mentions_rows(node.index[1:]):
                return "first" if first is ix.ZERO else "last" if first is ix.sub(size, 1) else None
        return None

    def _check(self, node: Node) -> None:
        span = self.notes.get(node, self.span)
        self.along_rows(node.loops)
        if isinstance(node, Read):
            for index, size in zip(node.index, node.array.shape):
                self._pair(index, size, span)
        elif node in self.sizes or any(map(self.row_loop, node.children)):
            raise no_split(_OTHER_ROWS, span)
        elif isinstance(node, Whole):
            self._refuse_count(node, span)

    def _refuse_count(self, index: Node, span: Span) -> None:
        if any(map(self._is_count, postorder([index]))):
            raise no_split("the number of rows serves as an index or a length", span)

    def _pair(self, index: Index, size: Index, span: Span) -> None:
        loop = self.row_loop(index)
        if bool(loop) != self.is_rows(size):
            raise no_split(_OTHER_ROWS, span)
        if loop:
            self.paired.add(frozenset(map(ix.unclipped, (loop.count, size))))

    def _replaced(self, node: Node, copy: Node) -> Node:
        if self._is_count(node):
            return rewrite([node], self._counted)[0]
        if not isinstance(node, Read) or not isinstance(copy, Read):
            return copy
        self.span = self.notes.get(node, self.span) if not isinstance(node.array, Input) else self.span
        if end := self._end(node):
            own = Read(self.array(node.array), (node.index[0], *self.nodes(node.index[1:])))
            return Read(self._total(define.tabulate((), own).array, end), ())
        return Read(self.array(node.array), copy.index)

    def _counted(self, node: Node, copy: Node) -> Node:
        if node in self.sizes:
            assert isinstance(node, Index)
            return Whole(Read(self._total(define.tabulate((), build.real(node)).array, "sum"), ()))
        return self._replaced(node, copy) if isinstance(node, Read) else copy

    def _total(self, part: Array, reduction: str) -> Input:
        array = Input(f"{reduction} {part.key.hex()[:12]}", "param", part.shape, False)
        self.totals.setdefault(array, Total(array, part, reduction))
        return array

    def _shape(self, array: Array) -> tuple[Index, ...]:
        return tuple(size if self.is_rows(size) else self.nodes([size])[0] for size in array.shape)

    def _restated(self, array: Array) -> Array:
        match array:
            case Input(name, role, shape, sparse):
                if role == "variable" and self.mentions_rows([size for size in shape if not arrays_read([size])]):
                    raise no_split(f"the variable {name} has an element for each row", self.span)
                return Input(name, role, self._shape(array), sparse)
            case Given():
                return array
            case Formula(_, reduction, axes, over, _) if self.along_rows([*axes, *over]) and self.along_rows(over):
                if array.varies:
                    raise no_split(_NOT_A_SUM, self.span)
                return self._total(array.map(lambda piece: piece.map(self.nodes), self._shape(array)), reduction)
        if any(self.is_rows(size) and array.couples(axis) for axis, size in enumerate(array.shape)):
            raise no_split(f"it has {array.kind} along the rows", self.span)
        return array.map(lambda piece: self._piece(piece, array), self._shape(array))

    def _piece(self, piece: Piece, array: Array) -> Piece:
        for index, size in zip(piece.position, array.shape):
            self._pair(index, size, self.span)
        if self.along_rows(piece.loops) != any(map(self.is_rows, array.shape)):
            raise no_split(_OTHER_ROWS, self.span)
        return piece.map(self.nodes)

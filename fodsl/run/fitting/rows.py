"""Restates a fitted curve for the rows of another table.

Only what is read at the row itself is replaced. So `mean(t)` and `t[0]` keep the values that they had in the fit.
"""

from collections.abc import Collection, Sequence
from typing import Any

from fodsl.language.graph import define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Input, Pieces
from fodsl.language.graph.nodes import Array, Index, IndexCall, Loop, Node, Piece, Read, Size
from fodsl.language.graph.walk import arrays_behind, arrays_read, reads, rewrite, substitute
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Requirement
from fodsl.language.model.value import Value

NEW_ROWS = Size("new rows")


class NotRowwise(Exception):
    """The formula's value at a row is not a function of that row of the table. The message says why."""


class RowMover:
    """Rewrites formulas, and collects the columns that the new table must have."""

    def __init__(self, binding: Binding, given: Collection[str] = (), sparse: Collection[str] = ()) -> None:
        """A param that is computed from columns follows them, unless it is `given` as a column itself."""
        self.columns: dict[Input, Input] = {}  # the fit's arrays, and those that replace them
        self._binding, self._given, self._sparse = binding, given, sparse
        self._moved: dict[tuple[Array, int], Array] = {}

    def value(self, value: Value, row: Loop | None) -> Value:
        """The value with the new rows as its first axis. With no axis of rows, it stands in a single one."""
        if row is None:
            return Value(value.body, (Loop(0, ix.ONE), *value.axes))
        row = next((axis for axis in value.axes if axis.level == row.level), row)  # their counts may be spelt apart
        others = [axis for axis in value.axes if axis is not row]
        fresh = Loop(0, NEW_ROWS)
        return Value(self._move([value.body], row, fresh)[0], (fresh, *others))

    def column_read(self, node: Node, row: Loop) -> Read:
        """The element of the column that a formula of one column reads at this row: `t[i + 5]` for `f(t[5:])`."""
        while True:
            read = next(each for each in reads([node]) if any(row in index.loops for index in each.index))
            array = self._formula_of(read.array) if isinstance(read.array, Input) else read.array
            if array is None:
                return read
            if isinstance(array, Pieces) or len(array.pieces) != 1:
                raise NotRowwise("it is put together from parts")
            ((loops, _, value),) = array.pieces
            node = substitute(value, dict(zip(loops, read.index)))

    def index_checks(self) -> list[Requirement]:
        """The model's requirements on the columns that serve as indices, for the new rows."""
        model, checks = self._binding.model, []
        if model.indexing.isdisjoint(self.columns):
            return []
        for step in model.steps:
            for row in step.holds.loops if isinstance(step, Requirement) else ():
                assert isinstance(step, Requirement)
                trial = RowMover(self._binding, self._given, self._sparse)
                try:
                    moved = trial._requirement(step, row)
                except NotRowwise:
                    continue
                if trial.columns.keys() <= self.columns.keys() and not model.indexing.isdisjoint(trial.columns):
                    checks.append(moved)
        return checks

    def _requirement(self, old: Requirement, row: Loop) -> Requirement:
        def move(node: Node) -> Node:
            return self._move([node], row, Loop(row.level, NEW_ROWS))[0]

        return Requirement(move(old.holds), old.span, lambda at: old.explain(lambda node: at(move(node))))

    def _move(self, nodes: Sequence[Node], row: Loop, fresh: Loop) -> list[Any]:
        positions: set[Index] = set()

        def is_row(node: Node) -> bool:
            """`t[5:]` and `t[::2]` pick rows, and are as good as `t`."""
            return isinstance(node, Index) and node.loops == {row} and bool(ix.stride(_unclamped(node), row))

        def replaced(node: Node, copy: Node) -> Node:
            places = [k for k, child in enumerate(node.children) if is_row(child)]
            if is_row(node) or not places:
                return fresh if is_row(node) else copy
            if not isinstance(node, Read) or not isinstance(copy, Read) or len(places) > 1:
                raise NotRowwise("it depends on the row's number")
            positions.add(_unclamped(node.index[places[0]]))
            if len(positions) > 1:
                raise NotRowwise("it combines different rows")
            return Read(self._array(node.array, places[0]), copy.index)

        return rewrite(nodes, replaced, lambda node: row in node.loops and not is_row(node))

    def _array(self, array: Array, axis: int) -> Array:
        if (array, axis) not in self._moved:
            self._moved[array, axis] = self._restate(array, axis)
        return self._moved[array, axis]

    def _restate(self, array: Array, axis: int) -> Array:
        shape = (*array.shape[:axis], NEW_ROWS, *array.shape[axis + 1 :])
        match array:
            case Input(name, "variable"):
                raise NotRowwise(f"the variable {name} has an element for each row")
            case Input(name, role):
                if formula := self._formula_of(array):
                    return self._restate(formula, axis)
                if axis == 0:
                    return self.columns.setdefault(array, Input(f"new {name}", "data", shape, name in self._sparse))
                raise NotRowwise(f"the {role} {name} has its rows along another axis than the first")
        if array.couples(axis) or not all(self._spans(piece, array, axis) for piece in array.pieces):
            raise NotRowwise(f"it uses {array.kind} along the rows")
        return array.map(lambda piece: self._piece(piece, axis), shape)

    def _spans(self, piece: Piece, array: Array, axis: int) -> bool:
        row = piece.position[axis]
        is_whole = isinstance(row, Loop) and self._binding.model.same(row.count, array.shape[axis])
        return is_whole or isinstance(array, Formula)

    def _piece(self, piece: Piece, axis: int) -> Piece:
        row = piece.position[axis]
        assert isinstance(row, Loop)
        return piece.map(lambda nodes: self._move(nodes, row, Loop(row.level, NEW_ROWS)))

    def _formula_of(self, array: Input) -> Array | None:
        """The definition of a param that is computed from other arrays of the same rows."""
        binding = self._binding
        default = next((each.default for each in binding.model.params if each.array is array), None)
        if default is None or array.name in self._given or array.name in binding.params:
            return None
        behind = arrays_behind(arrays_read([default.body]))
        if not any(isinstance(each, Input) and each.shape for each in behind):
            return None
        return define.tabulate(default.axes, default.body).array


def _unclamped(index: Index) -> Index:
    return index.left if isinstance(index, IndexCall) and index.name == "clamp" else index

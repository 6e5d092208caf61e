"""Reads general constraints as sets with a cheap projection. It reads the formulas alone, and needs no input's value.

Each row becomes `low <= Σ linear·x + absolute·|x − centre| + square·(x − centre)² <= high`, or an interval for one
variable. Whether the rows are convex, and keep to their own variables, is for the numbers to show: see `Sets`.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from fodsl.analysis.structure.formulas import Power, restate, summands, usual_form
from fodsl.analysis.structure.norms import ScaledElement, scaled_element
from fodsl.base.arrays import Vector
from fodsl.base.errors import Span
from fodsl.compiler.program.stages import offsets
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.filters import by_filter
from fodsl.language.graph.nodes import Call, Index, Loop, Node, Number, Piece
from fodsl.language.graph.sparse import restrict
from fodsl.language.model.model import CheckedModel, Constraint

Kind = Literal["linear", "absolute", "square"]

# The tables, in the order in which `Sets` and its twin in C take them. Where several values meet in a place, the first
# and the last add them up. The others keep the largest, so that with the negatives they show whether all agree.
_COEFFICIENTS = ("linear", "absolute", "square")
_LARGEST = ("centre", "minus_centre", "row", "minus_row", "floor", "minus_ceiling")
_LIMITS = ("low", "high")
VARIABLE_TABLES = len(_COEFFICIENTS + _LARGEST)


class NoProjection(Exception):
    def __init__(self, span: Span, why: str) -> None:
        self.span, self.why = span, why


class SetTable(NamedTuple):
    name: str
    length: Index
    keeps_largest: bool
    pieces: list[Piece]


class _Entry(NamedTuple):
    """`weight·x[place]`, or that times the distance from the centre or its square, at each step of further loops."""

    inner: tuple[Loop, ...]
    kind: Kind
    weight: Node
    place: Index
    centre: Node


class _Row(NamedTuple):
    entries: list[_Entry]
    low: Node
    high: Node


class SetFormulas:
    """Raises NoProjection for a constraint of another form. The rows of each constraint follow those of the last."""

    def __init__(self, model: CheckedModel) -> None:
        self._model, self._notes = model, model.spans
        self._variables = [each.array for each in model.variables]
        self._pieces: dict[str, list[Piece]] = {name: [] for name in _COEFFICIENTS + _LARGEST + _LIMITS}
        self.count: Index = ix.ZERO
        self._ends: list[tuple[Index, Span]] = []
        for constraint in (each for each in model.constraints if not each.bound):
            shape = define.tabulate(constraint.loops, constraint.value).array.shape
            self._add(constraint.loops, ix.add(self.count, ix.flatten(constraint.loops, shape)), self._row(constraint))
            self.count = ix.add(self.count, ix.product(shape))
            self._ends.append((self.count, constraint.span))
        size = offsets(self._variables)[1]
        self.tables = [
            SetTable(name, self.count if name in _LIMITS else size, name in _LARGEST, pieces)
            for name, pieces in self._pieces.items()
        ]

    def numbers(self, constants: Evaluator) -> list[Vector]:
        found = []
        for _, length, keeps_largest, pieces in self.tables:
            found.append(np.full(constants.size(length), -np.inf if keeps_largest else 0.0))
            constants.accumulate(found[-1], pieces, "max" if keeps_largest else "sum")
        return found

    def span_of(self, row: int, constants: Evaluator) -> Span:
        return next(span for end, span in self._ends if row < constants.size(end))

    def _row(self, constraint: Constraint) -> _Row:
        value, low, high = restate(constraint.value, usual_form, self._notes), constraint.lower, constraint.upper
        if high is build.INFINITY:
            value, low, high = build.neg(value), build.MINUS_INFINITY, build.neg(low)
        level = ix.next_level(constraint.loops)
        parts = summands(value, level, self._notes)
        row = self._sum(parts, low, high) or self._norm(parts, low, high, level)
        if row is None:
            raise NoProjection(constraint.span, "is no simplex, ball or half-space")
        return row

    def _sum(self, parts: Sequence[Power] | None, low: Node, high: Node) -> _Row | None:
        if parts is None:
            return None
        entries, constants = [], []
        for inner, weight, part in parts:
            if not part.varies:
                constants.append((inner, build.mul(weight, part)))
                continue
            if (found := self._function_of_element(part)) is None:
                return None
            entry, constant = _entry(inner, weight, *found)
            entries.append(entry)
            constants += [(inner, constant)] if constant is not build.ZERO else []
        constant = build.total(define.reduce("sum", inner, each, self._notes) for inner, each in constants)
        return _Row(entries, _less(low, constant), _less(high, constant))

    def _norm(self, parts: Sequence[Power] | None, low: Node, high: Node, level: int) -> _Row | None:
        """`weight·√squares` within limits. Each side is multiplied by its own size, which keeps their order."""
        match [each for each in parts or () if each[2].varies]:
            case [((), weight, Call("sqrt" | "root", (square,)))]:
                pass
            case [((), weight, Call("hypot", (u, v)))]:
                square = build.add(build.power(u, 2), build.power(v, 2))
            case _:
                return None
        outer = self._sum([each for each in parts or () if not each[2].varies], low, high)
        squares = summands(square, level, self._notes)
        if outer is None or squares is None or not all(_is_square(part) for _, _, part in squares):
            return None
        weighted = [(inner, build.mul(_signed_square(weight), own), part) for inner, own, part in squares]
        return self._sum(weighted, _signed_square(outer.low), _signed_square(outer.high))

    def _function_of_element(self, part: Node) -> tuple[Kind, ScaledElement] | None:
        kind: Kind = "linear"
        match part:
            case Call("abs", (u,)):
                kind, part = "absolute", u
            case Call("pow", (u, Number(2))):
                kind, part = "square", u
        element = scaled_element(part, self._variables, self._notes)
        return element and (kind, element)

    def _add(self, loops: tuple[Loop, ...], number: Index, row: _Row) -> None:
        if len(row.entries) == 1 and not row.entries[0].inner:
            row = self._add_interval(loops, row)
        self._pieces["low"].append(Piece(loops, (number,), row.low))
        self._pieces["high"].append(Piece(loops, (number,), row.high))
        for inner, kind, *nodes in row.entries:
            # A row of a sparse matrix, or a group that a filter picks, costs only its own entries.
            own, nodes = restrict(loops + inner, nodes[:1], [*nodes[1:], number], self._model.same)
            own, nodes = by_filter(own, nodes[:1], nodes[1:])
            for name, piece in _pieces_of(own, kind, *nodes):
                self._pieces[name].append(piece)

    def _add_interval(self, loops: tuple[Loop, ...], row: _Row) -> _Row:
        """A row with one variable narrows its bounds, and so leaves it free for another row. Gives what is left."""
        (entry,), low, high = row
        weight, centre = entry.weight, entry.centre
        if entry.kind == "linear":
            fits = build.call("and", build.truth(weight), build.call("le", low, high))
            ends, rises = (build.div(low, weight), build.div(high, weight)), build.call("lt", 0, weight)
            floor, ceiling = build.where(rises, *ends), build.where(rises, *ends[::-1])
        else:
            fits = build.all_of([build.call("lt", 0, weight), build.call("le", low, 0), build.call("le", 0, high)])
            reach = build.div(high, weight) if entry.kind == "absolute" else build.call("sqrt", build.div(high, weight))
            floor, ceiling = build.sub(centre, reach), build.add(centre, reach)
        for name, end in (("floor", floor), ("minus_ceiling", build.neg(ceiling))):
            self._pieces[name].append(Piece(loops, (entry.place,), build.where(fits, end, build.MINUS_INFINITY)))
        rest = entry._replace(weight=build.where(fits, 0, weight))
        return _Row([rest], build.where(fits, build.MINUS_INFINITY, low), build.where(fits, build.INFINITY, high))


def _entry(inner: tuple[Loop, ...], weight: Node, kind: Kind, element: ScaledElement) -> tuple[_Entry, Node]:
    """And the constant that goes with it."""
    place, slope, offset = element
    if kind == "linear":
        constant = offset if offset is build.ZERO else build.mul(weight, offset)
        return _Entry(inner, kind, build.mul(weight, slope), place, build.ZERO), constant

    def weighted(u: Node) -> Node:
        return build.mul(weight, build.call("abs", u) if kind == "absolute" else build.power(u, 2))

    if offset is build.ZERO:
        return _Entry(inner, kind, weighted(slope), place, offset), offset
    entry = _Entry(inner, kind, weighted(slope), place, build.div(build.neg(offset), slope))
    return entry, build.where(build.truth(slope), 0, weighted(offset))


def _pieces_of(loops: tuple[Loop, ...], kind: Kind, *nodes: Node) -> Iterator[tuple[str, Piece]]:
    weight, place, centre, number = nodes
    assert isinstance(place, Index) and isinstance(number, Index)
    if weight is build.ZERO:
        return
    yield kind, Piece(loops, (place,), weight)
    agreed = {"row": build.real(number)} | ({} if kind == "linear" else {"centre": centre})
    for name, value in agreed.items():
        for table, signed in ((name, value), (f"minus_{name}", build.neg(value))):
            yield table, Piece(loops, (place,), build.where(build.truth(weight), signed, build.MINUS_INFINITY))


def _is_square(part: Node) -> bool:
    is_even_power = isinstance(part, Call) and part.name == "pow" and part.arguments[1] is build.TWO
    return is_even_power or (isinstance(part, Number) and part.value >= 0)


def _less(limit: Node, constant: Node) -> Node:
    return limit if limit in (build.INFINITY, build.MINUS_INFINITY) else build.sub(limit, constant)


def _signed_square(u: Node) -> Node:
    return u if u in (build.INFINITY, build.MINUS_INFINITY) else build.mul(u, build.call("abs", u))

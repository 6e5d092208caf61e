"""Turns formulas with free loops into closed arrays, and gives back the read that stands for them."""

from collections.abc import Iterable, Sequence
from itertools import count

from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Cumulative, Formula, Pieces, Reduction
from fodsl.language.graph.nodes import Index, Loop, Node, Piece, Read
from fodsl.language.graph.walk import Notes, renumber, substitute, substitute_all


def free_loops(nodes: Iterable[Node], bound: Iterable[Loop] = ()) -> tuple[Loop, ...]:
    return ix.ordered(frozenset[Loop]().union(*(node.loops for node in nodes)).difference(bound))


def longest(length: Index) -> Index:
    """A size without loops that is at least this length wherever its loops run, and not negative."""
    bound = ix.extreme(length, 1) or build.whole(reduce("max", ix.ordered(length.loops), build.real(length)))
    return ix.maximum(bound, ix.ZERO)


def _shape(axes: Iterable[Loop]) -> tuple[Index, ...]:
    return tuple(longest(axis.count) for axis in axes)


def tabulate(axes: Sequence[Loop], body: Node, notes: Notes | None = None) -> Read:
    """The array of `body` along these axes, after any other loops that it depends on."""
    return _formula("sum", (*free_loops([*axes, body], axes), *axes), (), body, notes)


def reduce(reduction: Reduction, over: Sequence[Loop], body: Node, notes: Notes | None = None) -> Node:
    if not over:
        return body
    if reduction != "sum" and len(over) > 1:
        return reduce(reduction, over[:1], reduce(reduction, over[1:], body, notes), notes)
    return _formula(reduction, free_loops([*over, body], over), over, body, notes)


def _formula(reduction: Reduction, axes: Sequence[Loop], over: Sequence[Loop], body: Node, notes: Notes | None) -> Read:
    own = renumber([*axes, *over], count())
    own_axes, own_over = tuple(own[each] for each in axes), tuple(own[each] for each in over)
    return Read(Formula(_shape(own_axes), reduction, own_axes, own_over, substitute(body, own, notes)), tuple(axes))


def cumulate(along: Loop, body: Node, notes: Notes | None = None) -> Read:
    """The sum of `body` over the steps of a loop up to and with the present one."""
    axes = free_loops([along, body])
    own = renumber(axes, count())
    own_axes = tuple(own.values())
    return Read(Cumulative(_shape(own_axes), own_axes, axes.index(along), substitute(body, own, notes)), axes)


def assemble(axes: Sequence[Loop], pieces: Sequence[Piece], notes: Notes | None = None) -> Read:
    """The array along these axes that the pieces fill."""
    counts = [axis.count for axis in axes]
    outer = free_loops([*counts, *(loop for piece in pieces for loop in _outer_loops(piece))])
    closed = []
    for loops, position, value in pieces:
        own = renumber([*outer, *loops], count())
        own_position = tuple(substitute_all([*outer, *position], own))
        closed.append(Piece(tuple(own.values()), own_position, substitute(value, own, notes)))
    return Read(Pieces(_shape([*outer, *axes]), tuple(closed)), (*outer, *axes))


def _outer_loops(piece: Piece) -> tuple[Loop, ...]:
    return free_loops([*piece.loops, *piece.position, piece.value], piece.loops)

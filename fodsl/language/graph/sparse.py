"""Restricts loops to the stored entries of a sparse matrix, where the terms vanish with it."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Input, SparsePart
from fodsl.language.graph.nodes import Call, Index, Loop, Node, Number, Read, Size, Whole
from fodsl.language.graph.walk import postorder, reads, rewrite

SameSize = Callable[[Index, Index], bool]


class Restriction(NamedTuple):
    loops: tuple[Loop, ...]
    nodes: list[Node]


def is_sparse(node: Node) -> bool:
    return isinstance(node, Read) and isinstance(node.array, Input) and node.array.sparse


def reads_sparse(node: Node) -> bool:
    return bool(_sparse_reads((node,)))


@lru_cache(4096)
def _sparse_reads(nodes: tuple[Node, ...]) -> tuple[Read, ...]:
    return tuple(filter(is_sparse, reads(nodes)))


def entry_count(matrix: Input) -> Size:
    return Size(f"{matrix.name} entries")


def part(matrix: Input, name: str) -> SparsePart:
    return SparsePart(matrix, name, (ix.add(matrix.shape[0], 1) if name == "indptr" else entry_count(matrix),))


def restrict(loops: Sequence[Loop], values: Sequence[Node], others: Sequence[Node], same: SameSize) -> Restriction:
    """Loops that skip the steps where every value is 0 for want of an entry; the values and others on those loops."""
    nodes = [*values, *others]
    for read in _sparse_reads(tuple(values)):
        row, column = read.index
        if not isinstance(column, Loop) or column in row.loops or not same(column.count, read.array.shape[1]):
            continue
        if not any(column in loop.count.loops for loop in loops) and vanish_with(values, read):
            return _along_entries(loops, nodes, read, column)
    return Restriction(tuple(loops), nodes)


def _along_entries(loops: Sequence[Loop], nodes: list[Node], read: Read, column: Loop) -> Restriction:
    assert isinstance(read.array, Input)
    matrix, row = read.array, read.index[0]
    first, beyond = (Whole(Read(part(matrix, "indptr"), (each,))) for each in (row, ix.add(row, 1)))
    step = Loop(max(loop.level for loop in loops) + 1, ix.sub(beyond, first))
    entry = (ix.add(first, step),)
    replaced = {read: Read(part(matrix, "data"), entry), column: Whole(Read(part(matrix, "indices"), entry))}
    kept = [loop for loop in loops if loop is not column]
    outer, inner = [loop for loop in kept if loop in row.loops], [loop for loop in kept if loop not in row.loops]
    return Restriction((*outer, step, *inner), rewrite(nodes, lambda node, copy: replaced.get(node, copy)))


def vanish_with(values: Sequence[Node], part: Node) -> bool:
    vanishing: set[Node] = {part}  # numbers that are 0, and conditions that are false
    for node in postorder(values, lambda node: isinstance(node, Call)):
        if _vanishes(node, vanishing):
            vanishing.add(node)
    return vanishing.issuperset(values)


def _vanishes(node: Node, vanishing: set[Node]) -> bool:
    match node:
        case Number(value):
            return value == 0
        case Call("mul" | "scale" | "and", factors):
            return not vanishing.isdisjoint(factors)
        case Call("add" | "sub" | "or" | "ne" | "lt", (left, right)):
            return left in vanishing and right in vanishing
        case Call("where", (condition, then, otherwise)):
            return otherwise in vanishing and (condition in vanishing or then in vanishing)
        case Call("pow", (base, Number(exponent))):
            return base in vanishing and exponent > 0
        case Call("div", (top, _)):
            return top in vanishing
        case Call(name, arguments) if name in FUNCTIONS:
            return FUNCTIONS[name].exact == (0, 0) and vanishing.issuperset(arguments)
    return False

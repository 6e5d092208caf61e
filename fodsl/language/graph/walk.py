"""Walks and rewrites formulas, without recursion: a long sum is a deep graph."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar, cast

from fodsl.base.errors import Span
from fodsl.language.graph.arrays import Formula
from fodsl.language.graph.build import rebuild
from fodsl.language.graph.nodes import Array, Index, IndexCall, Loop, Node, Read

Item = TypeVar("Item")
Kind = TypeVar("Kind", bound=Node)
Notes = dict[Node, Span]  # where nodes stand in the text: a copy inherits its original's entry


def dependencies_first(roots: Iterable[Item], needs: Callable[[Item], Sequence[Item]]) -> list[Item]:
    order: list[Item] = []
    seen: set[Item] = set()
    path: list[tuple[Item, Iterator[Item]]] = []  # each item that is open, and the siblings after it
    waiting = iter(list(roots))
    while True:
        for item in waiting:
            if item not in seen:
                seen.add(item)
                if needed := needs(item):
                    path.append((item, waiting))
                    waiting = iter(needed)
                    break
                order.append(item)
        else:
            if not path:
                return order
            item, waiting = path.pop()
            order.append(item)


def postorder(roots: Iterable[Node], enter: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node once, after its operands. It does not go into arrays, nor below a node that `enter` refuses."""
    return dependencies_first(roots, lambda node: node.children if enter is None or enter(node) else ())


def reads(roots: Iterable[Node]) -> list[Read]:
    return [node for node in postorder(roots) if isinstance(node, Read)]


def is_clamped(position: Iterable[Index]) -> bool:
    return any(isinstance(node, IndexCall) and node.name == "clamp" for node in postorder(position))


def arrays_read(roots: Iterable[Node]) -> list[Array]:
    return list(dict.fromkeys(read.array for read in reads(roots)))


def arrays_behind(roots: Iterable[Array], enter: Callable[[Array], bool] | None = None) -> list[Array]:
    """These arrays and all that they are made from, each after those that it reads."""
    return dependencies_first(
        roots, lambda array: arrays_read((*array.shape, *array.parts)) if enter is None or enter(array) else ()
    )


def rewrite(
    roots: Sequence[Kind],
    replace: Callable[[Node, Node], Node],
    enter: Callable[[Node], bool] | None = None,
    notes: Notes | None = None,
) -> list[Kind]:
    """Calls `replace(original, copy on rewritten operands)` from the leaves up."""
    done: dict[Node, Node] = {}
    for node in postorder(roots, enter):
        children = tuple(done[child] for child in node.children) if enter is None or enter(node) else node.children
        done[node] = replace(node, node if children == node.children else rebuild(node, children))
        if notes is not None and node in notes:
            notes.setdefault(done[node], notes[node])
    return [cast(Kind, done[root]) for root in roots]


def substitute_all(roots: Sequence[Kind], values: Mapping[Loop, Index], notes: Notes | None = None) -> list[Kind]:
    """Puts indices in place of loops, all at once."""
    changed: dict[Node, Node] = {loop: value for loop, value in values.items() if loop is not value}
    if not changed:
        return list(roots)
    loops = frozenset(changed)
    return rewrite(
        roots,
        lambda node, copy: changed.get(node, copy),
        lambda node: node not in loops and not loops.isdisjoint(node.loops),
        notes,
    )


def substitute(root: Kind, values: Mapping[Loop, Index], notes: Notes | None = None) -> Kind:
    return substitute_all([root], values, notes)[0]


def renumber(
    loops: Iterable[Loop], levels: Iterable[int], known: Mapping[Loop, Index] | None = None
) -> dict[Loop, Loop]:
    """The same loops at other levels, with counts that follow one another and the `known` substitutions."""
    renamed: dict[Loop, Loop] = {}
    for loop, level in zip(loops, levels):
        renamed[loop] = Loop(level, substitute(loop.count, {**(known or {}), **renamed}))
    return renamed


def unfold(node: Node, notes: Notes | None = None) -> Node:
    """What a read of a plain array stands for, until the top is something else."""
    while isinstance(node, Read) and isinstance(node.array, Formula) and not node.array.over:
        node = substitute(node.array.body, dict(zip(node.array.axes, node.index)), notes)
    return node


def open_reduction(
    array: Formula, position: Sequence[Index], level: int, notes: Notes | None = None
) -> tuple[tuple[Loop, ...], Node]:
    """The loops, from this level on, and the body of one element of a reduction."""
    at: dict[Loop, Index] = dict(zip(array.axes, position))
    over = renumber(array.over, range(level, level + len(array.over)), at)
    return tuple(over.values()), substitute(array.body, {**at, **over}, notes)

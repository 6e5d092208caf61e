"""Reads an objective as a weighted sum of terms, however its sums, signs and `let`s were written."""

from collections.abc import Iterator
from typing import NamedTuple

from fodsl.language.graph import build
from fodsl.language.graph.arrays import Formula, Pieces
from fodsl.language.graph.index import next_level
from fodsl.language.graph.nodes import Call, Index, Loop, Node, Read
from fodsl.language.graph.walk import Notes, dependencies_first, open_reduction, renumber, substitute, unfold

_MAX_TERMS = 100_000


class Term(NamedTuple):
    """`Σ over loops of (weight·core if guard else 0)`. Only the core varies; for a constant term it is 1.

    Where the guard is false, the weight and the core may be NaN.
    """

    loops: tuple[Loop, ...]
    guard: Node
    weight: Node
    core: Node


def split_terms(root: Node, notes: Notes | None = None) -> list[Term]:
    """Terms that add up to a formula without loops. No core is a sum, or has a constant factor at its top."""
    done: list[Term] = []
    pending = [Term((), build.TRUE, build.ONE, root)]
    while pending:
        opened: list[Term] = []
        for term in _distribute(pending.pop(), notes):
            parts = _open(term, notes) if len(done) + len(pending) < _MAX_TERMS else None
            if parts is None:
                done.append(term)
            else:
                opened += parts
        pending += reversed(opened)
    return done


def _linear_parts(node: Node, notes: Notes | None) -> list[tuple[Node, str, Node]]:
    """The operands in which a varying node is linear, each with the operation and the constant that weight it."""
    if not node.varies:
        return []
    match node:
        case Call("add" | "sub" as name, (left, right)):
            return [(left, "mul", build.ONE), (right, "mul", build.ONE if name == "add" else build.MINUS_ONE)]
        case Call("neg", (inner,)):
            return [(inner, "mul", build.MINUS_ONE)]
        case Call("mul" | "div" as name, (inner, constant)) if not constant.varies:
            return [(inner, name, constant)]
        case Call("mul", (constant, inner)) if not constant.varies:
            return [(inner, "mul", constant)]
        case Read(Formula(_, _, _, (), _), _):
            return [(unfold(node, notes), "mul", build.ONE)]
    return []


def _distribute(term: Term, notes: Notes | None) -> Iterator[Term]:
    """Takes a term's weight down through its linear part. A shared operand is visited once, with all its weight."""
    parts: dict[Node, list[tuple[Node, str, Node]]] = {}

    def operands(node: Node) -> list[Node]:
        parts[node] = _linear_parts(node, notes)
        return [inner for inner, _, _ in parts[node]]

    order = dependencies_first([term.core], operands)
    weights = {term.core: term.weight}
    for node in reversed(order):
        for inner, name, constant in parts[node]:
            weights[inner] = build.add(weights.get(inner, build.ZERO), build.call(name, weights[node], constant))
    leaves = [node for node in order if not parts[node]]
    yield from (term._replace(weight=weights[node], core=node) for node in leaves if node.varies)
    fixed = [node for node in leaves if not node.varies and node is not build.ZERO]
    constant = build.total(build.mul(weights[node], node) for node in fixed)
    if constant is not build.ZERO:
        yield term._replace(weight=constant, core=build.ONE)


def _open(term: Term, notes: Notes | None) -> list[Term] | None:
    loops, guard, weight, core = term
    level = next_level(loops)
    match core:
        case Read(Formula(_, "sum", _, _, _) as array, position):
            over, body = open_reduction(array, position, level, notes)
            return [Term(loops + over, guard, weight, body)]
        case Call("where", (condition, then, otherwise)) if not condition.varies:
            branches = (condition, then), (build.call("not", condition), otherwise)
            return [Term(loops, build.call("and", guard, holds), weight, branch) for holds, branch in branches]
        case Read(Pieces(shape, pieces), position) if _covers(position, shape, loops):
            terms = []
            for own, place, value in pieces:
                renamed = renumber(own, range(level, level + len(own)))
                at: dict[Loop, Index] = {loop: substitute(index, renamed) for loop, index in zip(loops, place)}
                moved = substitute(guard, at), substitute(weight, at), substitute(value, renamed, notes)
                terms.append(Term(tuple(renamed.values()), *moved))
            return terms
    return None


def _covers(position: tuple[Index, ...], shape: tuple[Index, ...], loops: tuple[Loop, ...]) -> bool:
    return position == loops and all(loop.count is size for loop, size in zip(loops, shape))

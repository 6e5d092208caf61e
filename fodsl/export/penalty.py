"""Finds the prox terms from the formulas alone. Their weights are known only when the exported code runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fodsl.analysis.formulas import next_level, restate, summands, usual_form
from fodsl.analysis.prox import add_up
from fodsl.graph import build
from fodsl.graph import index as ix
from fodsl.graph.arrays import Input
from fodsl.graph.nodes import Call, Index, Loop, Node, Number, Read
from fodsl.graph.walk import Notes, unfold
from fodsl.model.model import CheckedModel
from fodsl.model.terms import Term, split_terms
from fodsl.program.stages import Accumulate, Buffer, Program, Stage, Store, accumulate, offsets

# The results of a penalty's program, each as long as x. A weight that is negative comes out as infinite.
# The two centres are the largest that a variable has, and the largest of their negatives: they must agree.
# `group` counts from 1, and `memberships` must be at most 1.
PLAIN_RESULTS = ("weights", "centre", "minus_centre")
GROUP_RESULTS = ("strength", "group", "memberships")


class Composite(NamedTuple):
    smooth: Node
    program: Program | None  # of the prox terms, if there are any
    groups: Index  # how many 2-norms are among them


class _Distance(NamedTuple):
    """`size·|element − centre|` at every step of the loops."""

    loops: tuple[Loop, ...]
    element: Read
    centre: Node
    size: Node


def split_composite(model: CheckedModel, may_weigh: Callable[[Node], bool]) -> Composite:
    root = build.neg(model.objective) if model.maximize else model.objective
    smooth: list[Term] = []
    found: list[tuple[_Distance, Index | None]] = []
    groups = ix.ZERO
    for term in split_terms(root, model.spans):
        is_group, distances = _as_norm(term, model.spans)
        if not distances or not may_weigh(build.where(term.guard, term.weight, 0)):
            smooth.append(term)
            continue
        counts = [ix.maximum(loop.count, ix.ZERO) for loop in term.loops]
        found += [(each, ix.add(groups, ix.flatten(term.loops, counts)) if is_group else None) for each in distances]
        groups = ix.add(groups, ix.product(counts)) if is_group else groups
    if not found:
        return Composite(root, None, groups)
    return Composite(add_up(smooth, model.spans), _program(model, found, groups is not ix.ZERO), groups)


def _as_norm(term: Term, notes: Notes) -> tuple[bool, list[_Distance]]:
    """Whether it is a 2-norm, and its distances. There are none if it is no norm of single variables."""
    weight = build.where(term.guard, term.weight, 0)
    match restate(term.core, usual_form, notes):
        case Call("abs", (u,)):
            distance = _distance(term.loops, weight, u, notes)
            return False, [distance] if distance else []
        case Call("hypot", (u, v)) if ix.is_box(term.loops):
            return True, _group(term.loops, weight, build.add(build.power(u, 2), build.power(v, 2)), notes)
        case Call("sqrt" | "root", (square,)) if ix.is_box(term.loops):
            return True, _group(term.loops, weight, square, notes)
    return False, []


def _group(loops: tuple[Loop, ...], weight: Node, square: Node, notes: Notes) -> list[_Distance]:
    distances = []
    for inner, factor, part in summands(square, next_level(loops), notes) or ():
        match unfold(part, notes):
            case Call("pow", (u, Number(2))) if found := _distance(loops + inner, weight, u, notes):
                distances.append(found._replace(size=build.mul(found.size, _root(factor))))
            case _:
                return []
    literals = {each.size for each in distances if isinstance(each.size, Number)}
    return distances if len(literals) < 2 else []


def _root(factor: Node) -> Node:
    return factor if factor is build.ONE else build.call("sqrt", factor)


def _distance(loops: tuple[Loop, ...], weight: Node, u: Node, notes: Notes) -> _Distance | None:
    """If u is a multiple of one variable's element, plus a constant."""
    parts = summands(u, next_level(loops), notes) or []
    moving = [(factor, part) for _, factor, part in parts if part.varies]
    if len(moving) != 1 or any(inner for inner, _, _ in parts):
        return None
    slope, element = moving[0]
    if not (isinstance(element, Read) and isinstance(element.array, Input)):
        return None
    offset = build.total(build.mul(factor, part) for _, factor, part in parts if not part.varies)
    centre = offset if offset is build.ZERO else build.div(build.neg(offset), slope)
    return _Distance(loops, element, centre, build.mul(weight, build.call("abs", slope)))


def _program(model: CheckedModel, found: Sequence[tuple[_Distance, Index | None]], has_groups: bool) -> Program:
    starts, length = offsets(each.array for each in model.variables)
    results = {name: Buffer(name, (length,), False) for name in PLAIN_RESULTS + GROUP_RESULTS * has_groups}
    stages: list[Stage] = []
    for (loops, element, centre, size), group in found:
        place = (ix.add(starts[element.array], ix.flatten(element.index, element.array.shape)),)
        counts, size = build.truth(size), build.where(build.call("le", 0, size), size, build.INFINITY)
        sums = {"weights": size}
        if group is not None:
            number = build.where(counts, build.real(ix.add(group, 1)), 0)
            sums = {"strength": size, "group": number, "memberships": build.indicator(counts)}
        stages += accumulate(loops, [Store(results[name], place, value) for name, value in sums.items()])
        centres = {"centre": centre, "minus_centre": build.neg(centre)}
        largest = [
            Store(results[name], place, build.where(counts, each, build.MINUS_INFINITY))
            for name, each in centres.items()
        ]
        stages.append(Accumulate(loops, tuple(largest), keeps_largest=True))
    return Program(tuple(stages), (), tuple(results.values()))

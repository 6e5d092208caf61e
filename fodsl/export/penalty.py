"""Finds the prox terms from the formulas alone. Their weights are known only when the exported code runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fodsl.analysis.structure.formulas import next_level, restate, summands, usual_form
from fodsl.analysis.structure.prox import add_up
from fodsl.base.arrays import Vector
from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Stage, Store, accumulate, offsets
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.evaluate import Unbound
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Number, Read
from fodsl.language.graph.walk import Notes, unfold
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import CheckedModel
from fodsl.language.model.terms import Term, split_terms

# The results of a penalty's program, each as long as x. A weight that is negative comes out as infinite.
# The two centres are the largest that a variable has, and the largest of their negatives: they must agree.
# `group` counts from 1, and `memberships` must be at most 1.
PLAIN_RESULTS = ("weights", "centre", "minus_centre")
GROUP_RESULTS = ("strength", "group", "memberships")


class CompositeSplit(NamedTuple):
    smooth: Node
    program: Program | None  # of the prox terms, if there are any
    groups: Index  # how many 2-norms are among them


class _Distance(NamedTuple):
    """`size·|element − centre|` at every step of the loops."""

    loops: tuple[Loop, ...]
    element: Read
    centre: Node
    size: Node


Found = Sequence[tuple[_Distance, Index | None]]  # each with its group, if it is part of a 2-norm


def split_composite(binding: Binding, may_weigh: Callable[[Node], bool]) -> CompositeSplit:
    """The binding need not hold the data."""
    model = binding.model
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
    if not found or not _may_separate(found, binding):
        return CompositeSplit(root, None, ix.ZERO)
    return CompositeSplit(add_up(smooth, model.spans), _program(model, found, groups is not ix.ZERO), groups)


def _may_separate(found: Found, binding: Binding) -> bool:
    """Not if a variable has two centres or two groups, or a group two weights, as far as the default params tell."""
    variables = [each.array for each in binding.model.variables]

    def column(node_of: Callable[[_Distance, Index | None], Node]) -> Vector:
        return np.concatenate([binding.constants.tabulate(each.loops, node_of(each, group)) for each, group in found])

    try:
        sizes = column(lambda each, _: each.size)
        places = column(lambda each, _: _place(each.element, variables))[sizes != 0]
        centres = column(lambda each, _: each.centre)[sizes != 0]
        groups = column(lambda _, group: group or ix.constant(-1))[sizes != 0]
    except Unbound:
        first = {each.element: each.centre for each, _ in found}
        return all(each.centre is first[each.element] and each.centre.loops <= each.element.loops for each, _ in found)
    members = groups >= 0
    is_once = len(np.unique(places[members])) == members.sum()
    return bool(is_once) and _is_function(places, centres) and _is_function(groups[members], sizes[sizes != 0][members])


def _is_function(keys: Vector, values: Vector) -> bool:
    _, first, own = np.unique(keys, return_index=True, return_inverse=True)
    return bool(np.all(values[first][own] == values))


def _place(element: Read, variables: Sequence[Array]) -> Index:
    return ix.add(offsets(variables)[0][element.array], ix.flatten(element.index, element.array.shape))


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


def _program(model: CheckedModel, found: Found, has_groups: bool) -> Program:
    variables = [each.array for each in model.variables]
    length = offsets(variables)[1]
    results = {name: Buffer(name, (length,), False) for name in PLAIN_RESULTS + GROUP_RESULTS * has_groups}
    stages: list[Stage] = []
    for (loops, element, centre, size), group in found:
        place = (_place(element, variables),)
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

"""The program that gives the weights and centres of the prox terms when the exported code runs."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fodsl.analysis.structure.formulas import restate, usual_form
from fodsl.analysis.structure.linear import Unknown
from fodsl.analysis.structure.norms import Magnitude, ScaledElement, find_norms, scaled_element
from fodsl.analysis.structure.prox import Distances, add_up, distances, separable_penalty
from fodsl.base.arrays import Indices, Vector
from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Stage, Store, accumulate, offsets
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.evaluate import Evaluator, Unbound
from fodsl.language.graph.nodes import Index, Loop, Node, Number
from fodsl.language.model.binding import Binding
from fodsl.language.model.terms import Term, split_terms

# The results, each as long as x. A negative weight, or a constant element, comes out as infinite.
# The two centres are the largest that a variable has, and the largest of their negatives: they must agree.
# `group` counts from 1, and `memberships` must be at most 1.
_RESULTS = ("weights", "centre", "minus_centre")
_GROUP_RESULTS = ("strength", "group", "memberships")


class CompositeSplit(NamedTuple):
    smooth: Node
    program: Program | None  # of the prox terms, if there are any
    groups: Index  # how many 2-norms are among them


class _Distance(NamedTuple):
    """`size·|x[place] − centre|` at every step of the loops, with its group if it is part of a 2-norm."""

    loops: tuple[Loop, ...]
    place: Index
    centre: Node
    size: Node
    group: Index | None


@np.errstate(all="ignore")
def split_composite(binding: Binding, may_weigh: Callable[[Node], bool]) -> CompositeSplit:
    """The binding need not hold the data. What its default params show to have no prox stays in the smooth part."""
    model, notes = binding.model, binding.model.spans
    variables = [each.array for each in model.variables]
    root = build.neg(model.objective) if model.maximize else model.objective
    terms = split_terms(root, notes)
    found: dict[Term, list[_Distance]] = {}
    known: list[Distances] = []
    groups = ix.ZERO
    for term, norm in find_norms(terms, lambda core: restate(core, usual_form, notes), notes).items():
        elements = {each: e for each in norm.magnitudes if (e := scaled_element(each.argument, variables, notes))}
        if not all(each in elements and may_weigh(each.weight) for each in norm.magnitudes):
            continue
        own = [_distance(each, elements[each], norm.group and ix.add(groups, norm.group)) for each in norm.magnitudes]
        try:
            known.append(distances(norm, binding.constants, partial(_tabulated, binding.constants, elements)))
        except Unknown:
            continue
        except Unbound:
            if norm.group and len({each.size for each in own if isinstance(each.size, Number)}) > 1:
                continue
        found[term] = own
        if norm.group:
            groups = ix.add(groups, ix.product([ix.maximum(loop.count, ix.ZERO) for loop in term.loops]))
    every = [each for own in found.values() for each in own]
    if not every or not (_separate(known) and (len(known) == len(found) or _may_share_centres(every))):
        return CompositeSplit(root, None, ix.ZERO)
    smooth = add_up((term for term in terms if term not in found), notes)
    return CompositeSplit(smooth, _program(offsets(variables)[1], every, groups is not ix.ZERO), groups)


def _distance(magnitude: Magnitude, element: ScaledElement, group: Index | None) -> _Distance:
    place, slope, offset = element
    size = build.mul(magnitude.weight, build.call("abs", slope))
    if offset is build.ZERO:
        return _Distance(magnitude.loops, place, offset, size, group)
    is_constant = build.all_of([build.call("eq", slope, 0), build.truth(offset), build.truth(magnitude.weight)])
    size = build.where(is_constant, build.INFINITY, size)
    return _Distance(magnitude.loops, place, build.div(build.neg(offset), slope), size, group)


def _tabulated(
    constants: Evaluator, elements: Mapping[Magnitude, ScaledElement], magnitude: Magnitude
) -> tuple[Indices, Vector, Vector]:
    places, slopes, shifts = (constants.tabulate(magnitude.loops, node) for node in elements[magnitude])
    return places, slopes, shifts


def _separate(norms: Sequence[Distances]) -> bool:
    infinite = np.full(max((each.columns.max(initial=0) + 1 for each in norms), default=0), np.inf)
    return not norms or separable_penalty(norms, -infinite, infinite) is not None


def _may_share_centres(found: Sequence[_Distance]) -> bool:
    """Not if the formulas give one element two centres."""
    first = {each.place: each.centre for each in found}
    return all(each.centre is first[each.place] and each.centre.loops <= each.place.loops for each in found)


def _program(length: Index, found: Sequence[_Distance], has_groups: bool) -> Program:
    names = _RESULTS + _GROUP_RESULTS if has_groups else _RESULTS
    results = {name: Buffer(name, (length,), False) for name in names}
    stages: list[Stage] = []
    for loops, place, centre, size, group in found:
        counts, size = build.truth(size), build.where(build.call("le", 0, size), size, build.INFINITY)
        sums = {"weights": size}
        if group is not None:
            number = build.where(counts, build.real(ix.add(group, 1)), 0)
            sums = {"strength": size, "group": number, "memberships": build.indicator(counts)}
        stages += accumulate(loops, [Store(results[name], (place,), value) for name, value in sums.items()])
        centres = {"centre": centre, "minus_centre": build.neg(centre)}
        largest = [
            Store(results[name], (place,), build.where(counts, each, build.MINUS_INFINITY))
            for name, each in centres.items()
        ]
        stages.append(Accumulate(loops, tuple(largest), keeps_largest=True))
    return Program(tuple(stages), (), tuple(results.values()))

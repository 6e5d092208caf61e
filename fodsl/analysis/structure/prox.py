"""Splits off the terms that have a cheap proximal map: weighted 1-norms, and 2-norms of groups that don't overlap."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fodsl.analysis.structure.formulas import next_level, summands
from fodsl.analysis.structure.linear import Unknown, is_dense, row_counts
from fodsl.analysis.structure.region import Space
from fodsl.base.arrays import Vector
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Call, Loop, Node, Number
from fodsl.language.graph.walk import Notes, unfold
from fodsl.language.model.terms import Term

_BISECTIONS = 60


@dataclass(frozen=True)
class Penalty:
    """`Σ weights·|x − centre| + Σ over groups of group_weight·‖(x − centre)[group]‖`, inside bounds."""

    lower: Vector
    upper: Vector
    centre: Vector
    weights: Vector
    members: Any  # the variables that belong to a group
    groups: Any  # and the group of each
    group_weights: Vector

    def value(self, x: Vector) -> float:
        gap = x - self.centre
        return float(self.weights @ abs(gap) + self.group_weights @ self._norms(gap[self.members]))

    def prox(self, v: Vector, step: float) -> Vector:
        gap = v - self.centre
        gap = np.sign(gap) * np.maximum(abs(gap) - step * self.weights, 0.0)
        if len(self.members):
            gap[self.members] *= self._shrinkage(gap[self.members], step * self.group_weights)[self.groups]
        return np.clip(self.centre + gap, self.lower, self.upper)

    def _norms(self, values: Vector) -> Vector:
        return np.sqrt(np.bincount(self.groups, values * values, len(self.group_weights)))

    def _shrinkage(self, z: Vector, threshold: Vector) -> Vector:
        """Each group's s in [0, 1] with `‖clip(s·z)‖·(1 − s) = threshold·s`, or 0."""
        low, high = (self.lower - self.centre)[self.members], (self.upper - self.centre)[self.members]
        if ((low == 0) | np.isinf(low)).all() and ((high == 0) | np.isinf(high)).all():
            norms = self._norms(np.clip(z, low, high))
            return np.maximum(norms - threshold, 0.0) / np.where(norms > 0, norms, 1.0)
        s = np.zeros(len(threshold))
        for halving in range(1, _BISECTIONS):
            trial = s + 0.5**halving
            norms = self._norms(np.clip(trial[self.groups] * z, low, high))
            s = np.where(norms * (1 - trial) > threshold * trial, trial, s)
        return s


class Split(NamedTuple):
    smooth: Node
    rest: Node  # the prox terms
    penalty: Penalty | None


class _Entries(NamedTuple):
    """Distances `size·|x[column] − centre|`, each with the step of the term's loops that it belongs to."""

    columns: Any
    centres: Vector
    sizes: Vector
    steps: Any


def add_up(terms: Iterable[Term], notes: Notes) -> Node:
    return build.total(
        define.reduce("sum", loops, build.where(guard, build.mul(weight, core), 0), notes)
        for loops, guard, weight, core in terms
    )


def split_prox(space: Space, root: Node, terms: Sequence[Term], lower: Vector, upper: Vector) -> Split:
    """The space must hold no variable fixed: here that is a matter of the bounds."""
    found = {term: norm for term in terms if (norm := _as_norm(space, term))}
    penalty = _penalty(list(found.values()), lower, upper) if found else None
    if penalty is None:
        return Split(root, build.ZERO, None)
    smooth = add_up((term for term in terms if term not in found), space.notes)
    is_active = penalty.weights.any() or penalty.group_weights.any()
    return Split(smooth, add_up(found, space.notes), penalty) if is_active else Split(smooth, build.ZERO, None)


def _as_norm(space: Space, term: Term) -> tuple[bool, _Entries] | None:
    """Whether it is made of groups, and its entries."""
    may_be_norm = isinstance(term.core, Call) and space.degree(term.core) == np.inf
    weight = build.where(term.guard, term.weight, 0)
    try:
        match space.restated(term.core) if may_be_norm else None:
            case Call("abs", (u,)):
                return False, _entries(space, term.loops, weight, u, ix.ZERO)
            case Call("hypot", (u, v)):
                return True, _group(space, term.loops, weight, build.add(build.power(u, 2), build.power(v, 2)))
            case Call("sqrt" | "root", (square,)):
                return True, _group(space, term.loops, weight, square)
    except Unknown:
        pass
    return None


def _entries(space: Space, loops: Sequence[Loop], weight: Node, u: Node, step: Node) -> _Entries:
    if space.degree(u) != 1:
        raise Unknown
    weights = space.constants.tabulate(loops, weight)
    if not ((weights >= 0) & (weights < np.inf)).all():
        raise Unknown
    kept = weights > 0
    matrix, offsets = space.maps.rows(loops, u)[kept], space.origin.tabulate(loops, u)[kept]
    if not is_dense(matrix):
        matrix.eliminate_zeros()
    counts = row_counts(matrix)
    if (counts > 1).any() or offsets[counts == 0].any():
        raise Unknown
    rows, columns = matrix.nonzero()
    slopes = (matrix @ np.ones(matrix.shape[1]))[rows]
    if not np.isfinite(offsets[rows] / slopes).all():
        raise Unknown
    steps = space.constants.tabulate(loops, step)[kept][rows]
    return _Entries(columns, 0.0 - offsets[rows] / slopes, weights[kept][rows] * abs(slopes), steps)


def _group(space: Space, loops: tuple[Loop, ...], weight: Node, square: Node) -> _Entries:
    parts = summands(square, next_level(loops), space.notes)
    if not parts or not ix.is_box(loops):
        raise Unknown
    step, entries = ix.flatten(loops, [loop.count for loop in loops]), []
    for inner, factor, part in parts:
        match unfold(part, space.notes):
            case Call("pow", (u, Number(2))):
                size = build.mul(weight, build.call("sqrt", factor))
                entries.append(_entries(space, loops + inner, size, u, step))
            case _:
                raise Unknown
    joined = _Entries(*map(np.concatenate, zip(*entries)))
    if _by_key(joined.steps, joined.sizes, joined.steps.max(initial=0) + 1) is None:
        raise Unknown
    return joined


def _by_key(keys: Any, values: Vector, count: int) -> Vector | None:
    """The one value that goes with each key; None if a key has two."""
    table = np.zeros(count)
    table[keys] = values
    return table if (table[keys] == values).all() else None


def _penalty(norms: Sequence[tuple[bool, _Entries]], lower: Vector, upper: Vector) -> Penalty | None:
    """None where the terms don't separate: groups overlap, or a variable has two centres."""
    every = _Entries(*map(np.concatenate, zip(*(entries for _, entries in norms))))
    centre = _by_key(every.columns, every.centres, len(lower))
    weights, group_weights = np.zeros(len(lower)), np.zeros(0)
    members, groups = np.zeros((2, 0), int)
    for is_group, entries in norms:
        if is_group:
            _, first, own = np.unique(entries.steps, return_index=True, return_inverse=True)
            members, groups = np.append(members, entries.columns), np.append(groups, own + len(group_weights))
            group_weights = np.append(group_weights, entries.sizes[first])
        else:
            weights += np.bincount(entries.columns, entries.sizes, len(lower))
    if centre is None or np.bincount(members).max(initial=0) > 1:
        return None
    return Penalty(lower, upper, centre, weights, members, groups, group_weights)

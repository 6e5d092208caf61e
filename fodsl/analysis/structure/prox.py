"""Splits off the terms that have a cheap proximal map: weighted 1-norms, and 2-norms of groups that don't overlap."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fodsl.analysis.structure.linear import Unknown
from fodsl.analysis.structure.norms import Magnitude, Norm, find_norms
from fodsl.analysis.structure.region import Space
from fodsl.base.arrays import Indices, Vector
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Node
from fodsl.language.graph.sparse import restrict
from fodsl.language.graph.walk import Notes
from fodsl.language.model.terms import Term

_BISECTIONS = 60


@dataclass(frozen=True)
class Penalty:
    """`Σ weights·|x − centre| + Σ over groups of group_weight·‖(x − centre)[group]‖`, inside bounds."""

    lower: Vector
    upper: Vector
    centre: Vector
    weights: Vector
    members: Indices  # the variables that belong to a group
    groups: Indices  # and the group of each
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


class Distances(NamedTuple):
    """The numbers of one norm: `size·|x[column] − centre|`, each with its group if they make up 2-norms."""

    columns: Indices
    centres: Vector
    sizes: Vector
    groups: Indices | None


# For each step of a magnitude's loops, the column, the slope and the offset of its argument.
ElementsOf = Callable[[Magnitude], tuple[Indices, Vector, Vector]]


def add_up(terms: Iterable[Term], notes: Notes) -> Node:
    return build.total(
        define.reduce("sum", loops, build.where(guard, build.mul(weight, core), 0), notes)
        for loops, guard, weight, core in terms
    )


def split_prox(space: Space, root: Node, terms: Sequence[Term], lower: Vector, upper: Vector) -> Split:
    """The space must hold no variable fixed: here that is a matter of the bounds."""
    found = {}
    for term, norm in find_norms(terms, space.restated, space.notes).items():
        with suppress(Unknown):
            found[term] = distances(_on_entries(norm, space), space.constants, partial(_by_matrix, space))
    penalty = separable_penalty(list(found.values()), lower, upper) if found else None
    if penalty is None:
        return Split(root, build.ZERO, None)
    smooth = add_up((term for term in terms if term not in found), space.notes)
    is_active = penalty.weights.any() or penalty.group_weights.any()
    return Split(smooth, add_up(found, space.notes), penalty) if is_active else Split(smooth, build.ZERO, None)


def _on_entries(norm: Norm, space: Space) -> Norm:
    """A 1-norm without the steps at which its sparse weights have no entry."""
    if norm.group is not None:
        return norm
    kept = (restrict(loops, [weight], [u], space.constants.same) for loops, weight, u in norm.magnitudes)
    return Norm([Magnitude(loops, *nodes) for loops, nodes in kept])


def _by_matrix(space: Space, magnitude: Magnitude) -> tuple[Indices, Vector, Vector]:
    """With the data at hand, it also sees through a product with a diagonal matrix."""
    loops, weight, u = magnitude
    matrix = space.maps.rows(loops, u)
    rows, columns = matrix.nonzero()
    if (np.bincount(rows, minlength=matrix.shape[0])[space.constants.tabulate(loops, weight) != 0] > 1).any():
        raise Unknown
    column_of_row = np.zeros(matrix.shape[0], np.intp)
    column_of_row[rows] = columns
    return column_of_row, matrix @ np.ones(matrix.shape[1]), space.origin.tabulate(loops, u)


def distances(norm: Norm, constants: Evaluator, elements_of: ElementsOf) -> Distances:
    """Raises Unknown where it has no prox: a weight is negative, an element is constant, or a group has two weights."""
    parts = []
    for each in norm.magnitudes:
        weights = constants.tabulate(each.loops, each.weight)
        if not ((weights >= 0) & (weights < np.inf)).all():
            raise Unknown
        columns, slopes, offsets = elements_of(each)
        kept = (weights > 0) & ((slopes != 0) | (offsets != 0))
        groups = constants.tabulate(each.loops, norm.group or ix.ZERO)
        parts.append((columns[kept], 0.0 - offsets[kept] / slopes[kept], (weights * abs(slopes))[kept], groups[kept]))
    columns, centres, sizes, groups = map(np.concatenate, zip(*parts))
    if not np.isfinite(centres).all() or (norm.group and _by_key(groups, sizes, groups.max(initial=0) + 1) is None):
        raise Unknown
    return Distances(columns, centres, sizes, groups if norm.group else None)


def _by_key(keys: Indices, values: Vector, count: int) -> Vector | None:
    """The one value that goes with each key; None if a key has two."""
    table = np.zeros(count)
    table[keys] = values
    return table if (table[keys] == values).all() else None


def separable_penalty(norms: Sequence[Distances], lower: Vector, upper: Vector) -> Penalty | None:
    """None where the norms don't separate: groups overlap, or a variable has two centres."""
    columns, centres = (
        np.concatenate([each.columns for each in norms]),
        np.concatenate([each.centres for each in norms]),
    )
    centre = _by_key(columns, centres, len(lower))
    weights, group_weights = np.zeros(len(lower)), np.zeros(0)
    members, groups = np.zeros((2, 0), int)
    for each in norms:
        if each.groups is None:
            weights += np.bincount(each.columns, each.sizes, len(lower))
        else:
            _, first, own = np.unique(each.groups, return_index=True, return_inverse=True)
            members, groups = np.append(members, each.columns), np.append(groups, own + len(group_weights))
            group_weights = np.append(group_weights, each.sizes[first])
    if centre is None or np.bincount(members).max(initial=0) > 1:
        return None
    return Penalty(lower, upper, centre, weights, members, groups, group_weights)

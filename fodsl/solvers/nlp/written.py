"""Multipliers for the constraints as the model writes them."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.calculus import pull_back
from fodsl.language.graph.nodes import Call
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Constraint


def as_written(binding: Binding, x: Vector, of_rows: Sequence[Vector], of_bounds: Vector) -> list[Any]:
    """One entry a constraint, with `∇f + Σ λ ∇(left − right) = 0` for f as written, also under `maximize`.

    It takes those of the function to minimise. A chain with variables at its ends gives a list, one for each link.
    """
    rows, unclaimed, sign = iter(of_rows), of_bounds.copy(), -1.0 if binding.model.maximize else 1.0
    entries = []
    for _, links in groupby(binding.model.constraints, lambda each: each.span):
        found = [
            _shaped(binding, each, sign * (_claim(binding, each, x, unclaimed) if each.bound else next(rows)) + 0.0)
            for each in links
        ]
        entries.append(found if len(found) > 1 else found[0])
    return entries


def _claim(binding: Binding, constraint: Constraint, x: Vector, unclaimed: Vector) -> Vector:
    """A variable's multiplier goes to the first bound that it presses on."""
    assert constraint.bound
    element, *limits = constraint.bound
    slope = pull_back([(constraint.value, build.ONE)]).get(element, build.ZERO)  # −1 in `0 <= x`
    nodes = ix.flatten(element.index, element.array.shape), *limits, slope
    places, low, high, slopes = (binding.constants.tabulate(constraint.loops, each) for each in nodes)
    places = places + binding.slots[element.array.name].place.start  # type: ignore[attr-defined]
    pressed = np.flatnonzero(np.where(unclaimed[places] > 0, x[places] >= high, x[places] <= low))
    first = pressed[np.unique(places[pressed], return_index=True)[1]]
    found = np.zeros(len(places))
    found[first], unclaimed[places[first]] = slopes[first] * unclaimed[places[first]], 0.0
    return found


def _shaped(binding: Binding, constraint: Constraint, flat: Vector) -> Any:
    """A family is flat, and without the members that its filter leaves out."""
    constants = binding.constants
    if not constraint.is_family:
        shape = [max(0, constants.size(loop.count)) for loop in constraint.loops]
        return flat.reshape(shape) if shape else float(flat[0])
    if not any(isinstance(each, Call) and each.name == "where" for each in (constraint.lower, constraint.upper)):
        return flat
    low, high = (constants.tabulate(constraint.loops, each) for each in (constraint.lower, constraint.upper))
    return flat[np.isfinite(low) | np.isfinite(high)]

"""What `stationary` finds, as plain data."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.documents import document
from fodsl.base.errors import ModelError
from fodsl.language.model.binding import Binding

ByName = dict[str, Any]  # for each variable, nested lists of its shape


@dataclass
class StationaryPoint:
    values: ByName  # None for an element that depends on a param without a value
    exact: ByName | None  # formulas in the language; 30 digits for an element that is in `root_of`
    objective: float | None
    verdict: str
    proved: bool = True  # false where the point and its verdict rest on the numeric check
    exact_objective: str | None = None
    root_of: dict[str, str] = field(default_factory=dict)  # minimal polynomials, by element
    enclosure: ByName | None = None  # [lo, hi] by name, where the proof is by intervals
    conditions: list[str] = field(default_factory=list)  # on the params, for the point to exist
    cases: dict[str, list[str]] = field(default_factory=dict)  # verdicts, each with the conditions that give it
    hessian: list[list[float]] | list[list[str]] | None = None  # in the free variables; formulas if it holds params
    eigenvalues: list[float] | None = None
    descent: list[float] | None = None  # from a saddle, in the free variables
    reasons: list[str] = field(default_factory=list)

    @property
    def x(self) -> Vector:
        """The flat vector."""
        return np.concatenate([np.ravel(np.array(each, dtype=float)) for each in self.values.values()])


@dataclass
class Family:
    """The points inside the bounds that satisfy the equations and the conditions, for some whole `integers`."""

    equations: list[str]
    conditions: list[str] = field(default_factory=list)
    integers: list[str] = field(default_factory=list)
    dimension: int | None = None  # 0 for a periodic sequence
    example: StationaryPoint | None = None
    periods: dict[str, float] = field(default_factory=dict)  # by element


@dataclass
class StationaryPoints:
    """`complete` promises that every stationary point is among `points`, or in one of `families`."""

    points: list[StationaryPoint] = field(default_factory=list)
    families: list[Family] = field(default_factory=list)
    complete: bool = False
    bounded_below: bool | None = None
    bounded_above: bool | None = None
    conditions: list[str] = field(default_factory=list)  # on the params: the list is complete where they all hold
    method: str = "none"  # algebraic, intervals, convexity or search
    gradient: dict[str, str] = field(default_factory=dict)  # by free element, where it is short
    notes: list[str] = field(default_factory=list)
    interrupted: bool = False

    def to_dict(self) -> dict[str, Any]:
        return document(asdict(self))


@dataclass
class Survey:
    """The child's findings. The `doubtful` points lie on a kink or on the edge of the domain."""

    result: StationaryPoints
    doubtful: list[StationaryPoint] = field(default_factory=list)
    kinked: bool = False


def too_large(binding: Binding, what: str) -> ModelError:
    hint = "`fodsl solve` finds a point of a model of any size, and `fodsl check` says what kind it is"
    return ModelError(f"the model is too large to expand: {what}", binding.model.spans[binding.model.objective], hint)


def has_all_params(binding: Binding) -> bool:
    return all(param.array in binding.constants.values for param in binding.model.params)


def by_name(binding: Binding, flat: Sequence[object]) -> ByName:
    elements = np.array(flat, dtype=object)
    return {name: elements[slot.place].reshape(slot.shape).tolist() for name, slot in binding.slots.items()}

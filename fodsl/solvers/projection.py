"""What methods and checks see of general constraints that have a cheap projection."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from fodsl.base.arrays import Vector
from fodsl.base.errors import Span

if TYPE_CHECKING:
    from fodsl.solvers.sets import Sets


class Projection(NamedTuple):
    sets: "Sets"
    outside: Callable[[Vector, float], Vector]  # the proximal map of the variables that are in no set
    span_of: Callable[[int], Span]  # the constraint of a row of the tables


class Refusal(NamedTuple):
    span: Span
    why: str  # words that follow the constraint

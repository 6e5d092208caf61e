"""What a method yields."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fodsl.base.arrays import Vector

if TYPE_CHECKING:
    from fodsl.solvers.methods.least_squares.linearization import Linearization


@dataclass(frozen=True, slots=True)
class Iterate:
    """A point that a method has reached, with whatever it already knows there. Its arrays are never changed."""

    x: Vector
    objective: float | None = None  # with the prox term
    gradient: Vector | None = None  # of the smooth part
    stationarity: float | None = None  # where the method has a measure other than the gradient at x
    step: float | None = None  # the step length or parameter that led here
    exploring: bool = False  # a global search is under way, so a stationary point must not end the run
    linearization: "Linearization | None" = None  # of a sum of squares, which the check can go on from


# A method yields the points after its start, without end. If it can't go on, it returns the reason, as the
# template of a Phrase. Whether that is convergence or a stall is never the method's to say: the point is checked.
Run = Generator[Iterate, None, str]

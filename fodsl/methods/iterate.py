"""What a method yields."""

from dataclasses import dataclass

from fodsl.objective import Vector


@dataclass(frozen=True, slots=True)
class Iterate:
    """A point that a method has reached, with whatever it already knows there. Its arrays are never changed."""

    x: Vector
    objective: float | None = None
    gradient: Vector | None = None  # of the smooth part
    stationarity: float | None = None  # where the method has a measure other than the gradient at x
    step: float | None = None  # the step length or parameter that led here

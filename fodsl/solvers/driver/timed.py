"""The objective as the stopping tests and the check see it."""

import math
import time
from typing import TYPE_CHECKING, Any

from fodsl.base.arrays import Vector
from fodsl.base.halting import GRACE
from fodsl.solvers.methods.oracle import OutOfTime
from fodsl.solvers.objective import Objective

if TYPE_CHECKING:
    from fodsl.solvers.methods.least_squares.linearization import Linearization

LEAST_CALLS = 10  # that a late check may make in any case, since one of them may have to wait for the compiler


class TimedObjective:
    """It remembers the last gradient, by the identity of the point, and ends a check that outlasts the deadline."""

    def __init__(self, objective: Objective, deadline: float) -> None:
        self._objective, self.deadline = objective, deadline
        self.lower, self.upper = objective.lower, objective.upper
        self.linearization: Linearization | None = None  # the last that a method has made
        self._late_calls = 0
        self._point: Vector | None = None
        self._known = math.nan, self.lower

    def __getattr__(self, name: str) -> Any:
        found = vars(self)[name] = getattr(self._objective, name)
        return found

    def _spend(self) -> None:
        if time.perf_counter() > self.deadline + GRACE:
            self._late_calls += 1
            if self._late_calls > LEAST_CALLS:
                raise OutOfTime

    def value(self, x: Vector) -> float:
        self._spend()
        return self._objective.value(x)

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        if x is not self._point:
            self._spend()
            self._known, self._point = self._objective.value_and_gradient(x), x
        return self._known

    def hvp(self, x: Vector, v: Vector) -> Vector:
        self._spend()
        return self._objective.hvp(x, v)

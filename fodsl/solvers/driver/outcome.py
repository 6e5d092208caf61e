"""How a solve ended."""

from dataclasses import dataclass
from typing import Literal

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.point import Examination
from fodsl.solvers.checks.verdict import Check

Status = Literal[
    "converged", "max_iter", "time_limit", "stalled", "diverged", "non_finite", "infeasible", "interrupted"
]

UNBOUNDED = "the objective is unbounded below"


@dataclass(frozen=True)
class Outcome:
    x: Vector
    objective: float
    status: Status
    message: str
    method: str  # the one that finished
    reason: str | None  # why `auto` chose as it did
    iterations: int
    evaluations: dict[str, int]  # those of the methods; stopping tests and the check are not counted
    seconds: float
    check: Check
    warnings: tuple[str, ...] = ()

    @property
    def success(self) -> bool:
        return self.status == "converged" and self.check.success


@dataclass(frozen=True)
class Ending:
    """Where and why one method's run ended."""

    status: Status
    message: str
    point: Examination
    method: str

    @property
    def value(self) -> float:
        return self.point.face.value

    @property
    def success(self) -> bool:
        return self.status == "converged" and self.point.kind.success

"""How a solve ended."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.wording import Phrase

if TYPE_CHECKING:
    from fodsl.solvers.checks.examination import Examination
    from fodsl.solvers.methods.least_squares.dense import ReducedSquares
    from fodsl.solvers.methods.least_squares.normal import SparsePlan

Status = Literal[
    "converged", "max_iter", "time_limit", "stalled", "diverged", "non_finite", "infeasible", "interrupted"
]

UNBOUNDED = Phrase.of("the objective is unbounded {below}")
KEEPS_FALLING = Phrase.of("the objective has no {minimum} that way: it still {falls} as the variables grow")
INTERRUPTED = Phrase.of("interrupted")
SUM_OF_SQUARES = "the objective is a sum of squares"


def out_of_time(limit: float | None) -> tuple[Status, Phrase]:
    return "time_limit", Phrase.of("reached the time limit of {limit:g} s", limit=limit)


def by_newton_step(stationarity: float, excess: float, accuracy: float) -> Phrase:
    template = "stationarity {stationarity:.3g}: the relative Newton step is {step:.1g} ≤ {accuracy:.0e}"
    return Phrase.of(template, stationarity=stationarity, step=excess * accuracy, accuracy=accuracy)


@dataclass(frozen=True)
class Outcome:
    x: Vector
    objective: float
    status: Status
    stop: Phrase  # why the run stopped
    method: str  # the one that finished
    notes: tuple[str, ...]  # the decisions of `auto`, as templates of phrases
    iterations: int
    evaluations: dict[str, int]  # those of the methods; stopping tests and the check are not counted
    seconds: float
    check: Check
    reduced: "ReducedSquares | None" = None  # if it is all that a fit's statistics need, and they will bring no warning
    plan: "SparsePlan | None" = None  # the ordering of a sparse Jacobian, for those statistics

    @property
    def success(self) -> bool:
        return self.status == "converged" and self.check.success

    @property
    def message(self) -> str:
        if self.status != "converged" or self.check.success:
            return self.stop.words(self.check.maximizing)
        where = "the run ended" if self.iterations else "the start is"
        what = "on a plateau" if self.check.plateau else "at a stationary point that is no {minimum}"
        return self._words(f"{where} {what}: {{why}}; try another start")

    @property
    def reason(self) -> str | None:
        return self._words("; ".join(dict.fromkeys(self.notes))) or None

    @property
    def warnings(self) -> list[str]:
        is_doubtful = self.success and self.check.verdict == "degenerate"
        return [self._words("the point is stationary, but not proved to be a {minimum}: {why}")] if is_doubtful else []

    def _words(self, template: str) -> str:
        if "{" not in template:
            return template
        return Phrase.of(template, why=self.check.why).words(self.check.maximizing)


@dataclass(frozen=True)
class Ending:
    """Where and why one method's run ended."""

    status: Status
    stop: Phrase
    point: "Examination"
    method: str

    @property
    def value(self) -> float:
        return self.point.face.value

    @property
    def success(self) -> bool:
        return self.status == "converged" and self.point.kind.success

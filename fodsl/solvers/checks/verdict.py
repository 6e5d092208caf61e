"""The result of checking a point."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.wording import Phrase

if TYPE_CHECKING:
    from fodsl.solvers.checks.kkt.duals import Duals
    from fodsl.solvers.cone.duals import ConeDuals

Verdict = Literal[
    "strict_local_minimum",
    "local_minimum",
    "strict_local_maximum",
    "local_maximum",
    "saddle",
    "degenerate",
    "not_stationary",
]
Spectrum = tuple[float | None, float | None, bool]  # the least and the greatest eigenvalue, and whether they settled
_OF_NEGATIVE: dict[Verdict, Verdict] = {
    "strict_local_minimum": "strict_local_maximum",
    "local_minimum": "local_maximum",
    "strict_local_maximum": "strict_local_minimum",
    "local_maximum": "local_minimum",
}


@dataclass(frozen=True)
class Check:
    """A verdict on a point, and the evidence. Eigenvalues are the Hessian's in the variables that are free to move."""

    verdict: Verdict
    reason: Reason
    details: Mapping[str, object] = field(default_factory=dict)  # the figures and names that the reason quotes
    stationarity: float = float("nan")
    proved_global: bool = False
    min_eigenvalue: float | None = None
    max_eigenvalue: float | None = None
    eigenvalues_estimated: bool = False  # by an iteration that had not settled: the true ones lie further out
    active: tuple[int, ...] = ()  # the variables on a bound, other than fixed ones
    direction: Vector | None = field(default=None, compare=False)  # one along which the objective improves
    nearest: Vector | None = field(default=None, compare=False)  # a better point, found on the way to the verdict
    plateau: bool = False  # the objective has stopped depending on the variables, or levels off towards infinity
    feasible: bool = True
    duals: "Duals | ConeDuals | None" = field(default=None, compare=False)  # where general constraints are active
    maximizing: bool = False
    # Gives the eigenvalues of what is minimised, where the verdict did without them: they may cost more than the solve.
    spectrum: Callable[[], Spectrum] | None = field(default=None, compare=False)

    @property
    def stationary(self) -> bool:
        return self.verdict != "not_stationary"

    @property
    def success(self) -> bool:
        """Whether the point is of the kind asked for, or nothing speaks against it."""
        if self.verdict == "degenerate":
            return not self.plateau and self.direction is None
        return self.verdict.endswith("maximum" if self.maximizing else "minimum")

    @property
    def why(self) -> Phrase:
        return Phrase(self.reason, self.details)

    def mapped(self, of_move: Callable[[Vector], Vector], of_point: Callable[[Vector], Vector]) -> "Check":
        """The same in other variables."""
        direction = None if self.direction is None else of_move(self.direction)
        return replace(self, direction=direction, nearest=None if self.nearest is None else of_point(self.nearest))

    def mirrored(self) -> "Check":
        """The same point, for someone who maximises the objective's negative."""
        low, high = (None if each is None else 0.0 - each for each in (self.max_eigenvalue, self.min_eigenvalue))
        verdict = _OF_NEGATIVE.get(self.verdict, self.verdict)
        return replace(self, verdict=verdict, min_eigenvalue=low, max_eigenvalue=high, maximizing=not self.maximizing)

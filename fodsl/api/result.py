"""What `check` and `solve` return. Attributes carry the names of the JSON keys."""

from dataclasses import dataclass, field
from typing import Any

from fodsl.checks.verdict import Check
from fodsl.documents import document, plain
from fodsl.model.binding import Binding
from fodsl.objective import Vector


@dataclass(frozen=True)
class PointCheck:
    """What kind of point this is. Eigenvalues are the Hessian's, in the variables that are free to move."""

    verdict: str
    reason: str
    proved_global: bool
    stationarity: float
    min_eigenvalue: float | None
    max_eigenvalue: float | None
    active_bounds: list[str]
    violation: float
    _evidence: Check = field(repr=False, compare=False)

    @staticmethod
    def of(check: Check, binding: Binding, violation: float) -> "PointCheck":
        figures = check.stationarity, check.min_eigenvalue, check.max_eigenvalue
        active = binding.element_names(check.active)
        return PointCheck(check.verdict, check.reason, check.proved_global, *figures, active, violation, check)

    def _content(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def to_dict(self) -> dict[str, Any]:
        return document(self._content())


@dataclass(frozen=True, eq=False)
class Result:
    status: str
    success: bool
    message: str
    method: str
    reason: str | None  # why `auto` chose the method
    backend: str
    objective: float
    values: dict[str, Any]
    iterations: int
    evaluations: dict[str, int]
    seconds: float
    check: PointCheck
    warnings: list[str]
    x: Vector = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        content = {name: value for name, value in vars(self).items() if name != "x" and not name.startswith("_")}
        return document(content | {"check": plain(self.check._content())})

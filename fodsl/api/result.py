"""What `check` and `solve` return. Attributes carry the names of the JSON keys."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fodsl.base.arrays import Vector
from fodsl.base.documents import document, plain
from fodsl.base.errors import ModelError
from fodsl.language.model.binding import Binding
from fodsl.solvers.checks.verdict import Check

if TYPE_CHECKING:
    from fodsl.run.fitting.analysis import FitAnalysis
    from fodsl.run.fitting.prediction import Prediction
    from fodsl.run.fitting.statistics import FitStatistics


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
    eigenvalues_estimated: bool = False  # then the true ones lie further out
    certified: bool | None = None  # None unless a proof was asked for
    enclosure: dict[str, Any] | None = None
    certificate: str | None = None  # what was proved, or why nothing was
    multipliers: list[Any] | None = field(default=None, compare=False)  # one entry a constraint, at a KKT point
    _has_constraints: bool = field(default=False, repr=False)

    @staticmethod
    def of(check: Check, binding: Binding, violation: float, multipliers: list[Any] | None = None) -> "PointCheck":
        figures = check.stationarity, check.min_eigenvalue, check.max_eigenvalue
        active = binding.element_names(check.active)
        return PointCheck(
            check.verdict,
            check.reason,
            check.proved_global,
            *figures,
            active,
            violation,
            check,
            eigenvalues_estimated=check.eigenvalues_estimated,
            multipliers=multipliers,
            _has_constraints=bool(binding.model.constraints),
        )

    def _repr_html_(self) -> str:
        from fodsl.api.display import facts_html

        return facts_html(self._content())

    def _content(self) -> dict[str, Any]:
        unasked = ["certified", "enclosure", "certificate"] * (self.certified is None)
        unasked += ["multipliers"] * (not self._has_constraints)
        return {name: value for name, value in vars(self).items() if name[0] != "_" and name not in unasked}

    def to_dict(self) -> dict[str, Any]:
        return document(self._content())


class _OnDemand:
    """A field that is None by default. If it is given a function, that is called when the field is first read."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, _: type | None = None) -> Any:
        fields = {} if instance is None else vars(instance)
        if callable(given := fields.get(self.name)):
            fields[self.name] = given()
        return fields.get(self.name)

    def __set__(self, instance: object, value: Any) -> None:
        vars(instance)[self.name] = value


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
    fit: "FitStatistics | None" = _OnDemand()  # type: ignore[assignment]
    _analysis: "FitAnalysis | None" = _OnDemand()  # type: ignore[assignment]

    @property
    def multipliers(self) -> list[Any] | None:
        """One entry a constraint, with `∇f + Σ λ ∇(left − right) = 0`. None where the point has none."""
        return self.check.multipliers

    group: str | None = None  # its name, under `by`

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fit": self.fit, "_analysis": self._analysis}

    def _repr_html_(self) -> str:
        from fodsl.api.display import result_html

        return result_html(self)

    def predict(self, table: Any, line: int = 0) -> "Prediction":
        """The curve of a `fit` line at the rows of a table (a dict of columns, a data frame or a path), with bands."""
        return self._fitted().predict(table, line)

    def _fitted(self) -> "FitAnalysis":
        if self._analysis is None:
            raise ModelError("there is no fitted curve: the model has no fit line, or the fit has no statistics")
        return self._analysis

    def to_dict(self) -> dict[str, Any]:
        hidden = ("x", "fit", *["group"] * (self.group is None))
        content = {name: value for name, value in vars(self).items() if name not in hidden and name[0] != "_"}
        content |= {"fit": vars(self.fit)} if self.fit else {}
        content |= {"multipliers": self.multipliers} if self.check._has_constraints else {}
        return document(content | {"check": plain(self.check._content())})

"""What `check` and `solve` return. Attributes carry the names of the JSON keys."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from fodsl.base.arrays import Floats, Vector
from fodsl.base.documents import Document, document, plain
from fodsl.base.errors import ModelError

if TYPE_CHECKING:
    from fodsl.run.fitting.analysis import FitAnalysis
    from fodsl.run.fitting.prediction import Prediction
    from fodsl.run.fitting.statistics import FitStatistics

NO_CURVE = "there is no fitted curve: the model has no fit line, or the fit has no statistics"
Value = TypeVar("Value")
Multipliers = list["float | Floats | Multipliers"]  # one entry a constraint; for a chain, a list with one for each link


class _Lazy(Generic[Value]):
    """A field that may be given a function, which is called when the field is first read."""

    def __init__(self, *default: Value | None) -> None:
        self._default = default  # one, or none for a field that must be given

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, _: type | None = None) -> Value | None:
        if instance is None and not self._default:
            raise AttributeError(self.name)
        own = {} if instance is None else vars(instance)
        if callable(given := own.get(self.name)):
            own[self.name] = given()
        return own.get(self.name, *self._default)

    def __set__(self, instance: object, value: Value | Callable[[], Value] | None) -> None:
        vars(instance)[self.name] = value


@dataclass(frozen=True)
class PointCheck:
    """What kind of point this is. Eigenvalues are the Hessian's, in the variables that are free to move."""

    verdict: str
    reason: str
    proved_global: bool
    stationarity: float
    min_eigenvalue: _Lazy[float] = _Lazy()
    max_eigenvalue: _Lazy[float] = _Lazy()
    active_bounds: list[str]  # type: ignore[misc]
    violation: float  # type: ignore[misc]
    eigenvalues_estimated: _Lazy[bool] = _Lazy(False)  # then the true ones lie further out
    certified: bool | None = None  # None unless a proof was asked for
    enclosure: dict[str, list[float | list[float]]] | None = None
    certificate: str | None = None  # what was proved, or why nothing was
    multipliers: Multipliers | None = field(default=None, compare=False)  # at a KKT point
    multipliers_note: str | None = field(default=None, kw_only=True)  # where they are not unique
    # For reports. These are no part of the JSON.
    success: bool = field(default=False, repr=False)
    direction: Vector | None = field(default=None, repr=False, compare=False)  # along which the objective improves
    has_constraints: bool = field(default=False, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if evidence := state.pop("_evidence", None):  # format 1
            state |= {"success": evidence.success, "direction": evidence.direction}
            state["has_constraints"] = state.pop("_has_constraints")
        vars(self).update(state)

    def _repr_html_(self) -> str:
        from fodsl.run.html import facts_html

        return facts_html(_content(self))

    def to_dict(self) -> Document:
        return document(_content(self))


def _content(check: PointCheck) -> dict[str, object]:
    unasked = {"certified", "enclosure", "certificate"} if check.certified is None else set()
    unasked |= set() if check.has_constraints else {"multipliers"}
    unasked |= set() if check.multipliers_note else {"multipliers_note"}
    return {each.name: getattr(check, each.name) for each in fields(check) if each.repr and each.name not in unasked}


@dataclass(frozen=True, eq=False)
class Result:
    status: str
    success: bool
    message: str
    method: str
    reason: str | None  # why `auto` chose the method
    backend: str
    objective: float
    values: dict[str, Any]  # a float or an array, by the variable's shape
    iterations: int
    evaluations: dict[str, int]
    seconds: float
    check: PointCheck
    warnings: list[str]
    x: Vector = field(repr=False)
    fit: _Lazy["FitStatistics"] = _Lazy(None)
    _analysis: _Lazy["FitAnalysis"] = _Lazy(None)
    group: str | None = None  # its name, under `by`

    @property
    def multipliers(self) -> Multipliers | None:
        """One entry a constraint, with `∇f + Σ λ ∇(left − right) = 0`. None where the point has none."""
        return self.check.multipliers

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"fit": self.fit, "_analysis": self._analysis}

    def _repr_html_(self) -> str:
        from fodsl.run.html import result_html

        heading = f"{'Solved' if self.success else 'Not solved'}: {self.message}"
        facts = {"objective": self.objective, "verdict": self.check.verdict, "method": self.method}
        facts |= {"stationarity": self.check.stationarity, "iterations": self.iterations}
        return result_html(heading, self.values, self.fit.stderr if self.fit else {}, facts, self.warnings)

    def predict(self, table: object, line: int = 0) -> "Prediction":
        """The curve of a `fit` line at the rows of a table (a dict of columns, a data frame or a path), with bands."""
        if self._analysis is None:
            raise ModelError(NO_CURVE)
        return self._analysis.predict(table, line)

    def to_dict(self) -> Document:
        hidden = ("x", "fit", "group") if self.group is None else ("x", "fit")
        content = {name: value for name, value in vars(self).items() if name not in hidden and name[0] != "_"}
        content |= {"fit": vars(self.fit)} if self.fit else {}
        content |= {"multipliers": self.multipliers} if self.check.has_constraints else {}
        return document(content | {"check": plain(_content(self.check))})

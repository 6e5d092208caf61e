"""A model with its params and data, compiled."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fodsl.analysis.structure.summary import Analysis, analyze
from fodsl.api import constraints
from fodsl.api.objective import CompiledObjective, CompiledSquares
from fodsl.api.points import finite_vector, hold_fixed, to_vector
from fodsl.api.result import PointCheck, Result
from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.compiler.backends.choice import Chosen, choose_backend
from fodsl.compiler.backends.engine import Engine
from fodsl.language.data.load import Loaded
from fodsl.language.model.diagnose import not_finite
from fodsl.language.model.parsed import ParsedModel, by_name
from fodsl.solvers.driver.settings import Progress, Settings

if TYPE_CHECKING:
    from fodsl.api.many import Results
    from fodsl.solvers.driver.outcome import Outcome
    from fodsl.solvers.methods.least_squares.dense import Reduced


class Problem:
    """Made by `Model.compile`. A point is the flat vector of the variables, or a dict by name.

    Values and derivatives are those of the objective as written, also under `maximize`.
    """

    _source: tuple[Any, bool] | None = None  # the data as it was given, and `drop_missing`: for `by` and for shards

    def __init__(self, parsed: ParsedModel, data: Loaded, params: Mapping[str, Any] | None, backend: Chosen) -> None:
        self._parsed, self._binding = parsed, parsed.bind(params, data)
        self._engine = Engine(self._binding, backend)
        self._objective = CompiledObjective(self._engine)
        self._maximize = self._binding.model.maximize

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._parsed, self._binding.data, self._binding.params, self.backend)

    def __repr__(self) -> str:
        return f"<fodsl.Problem {self._parsed.source.name}: {self._binding.size} variables, {self.backend}>"

    @property
    def backend(self) -> str:
        return self._engine.backend.name

    @property
    def x0(self) -> Vector:
        return self._binding.x0.copy()

    @property
    def lower(self) -> Vector:
        return self._binding.lower.copy()

    @property
    def upper(self) -> Vector:
        return self._binding.upper.copy()

    def unpack(self, x: Any) -> dict[str, Any]:
        """The variables by name, in their declared shapes."""
        return self._binding.unpack(self._vector(x))

    def _vector(self, given: Any, what: str = "x") -> Vector:
        return to_vector(self._binding, given, what)

    def _as_written(self, value: Any) -> Any:
        return -value if self._maximize else value

    def value(self, x: Any) -> float:
        return self._as_written(self._objective.value(self._vector(x)))

    def gradient(self, x: Any) -> Vector:
        return self.value_and_gradient(x)[1]

    def value_and_gradient(self, x: Any) -> tuple[float, Vector]:
        value, gradient = self._objective.value_and_gradient(self._vector(x))
        return self._as_written(value), self._as_written(gradient)

    def hvp(self, x: Any, v: Any) -> Vector:
        """The Hessian times the flat vector v."""
        if isinstance(v, Mapping):
            v = dict.fromkeys(self._binding.slots, 0) | by_name(v, "v")
        return self._as_written(self._objective.hvp(self._vector(x), self._vector(v, "v")))

    def hessian(self, x: Any, sparse: bool = False) -> Any:
        """An ndarray, or a SciPy sparse array."""
        objective, point = self._objective, self._vector(x)
        return self._as_written(
            _stored(objective.sparse_hessian(point), "Hessian") if sparse else objective.hessian(point)
        )

    def residuals(self, x: Any) -> Vector:
        """Those of the `fit` lines, then those of any squares in the objective, scaled so that it is ½‖r‖²."""
        return self._squares().residuals(self._vector(x))

    def jacobian(self, x: Any, sparse: bool = False) -> Any:
        """That of the residuals: an ndarray, or a SciPy sparse array."""
        squares, point = self._squares(), self._vector(x)
        return _stored(squares.sparse_jacobian(point), "Jacobian") if sparse else squares.jacobian(point)

    def _squares(self) -> CompiledSquares:
        if self._objective.any_squares is None:
            model = self._binding.model
            hint = "write it with `fit`, or as a sum of squares"
            raise ModelError("the objective has no residuals", model.spans[model.objective], hint)
        return self._objective.any_squares

    def update(
        self, data: Any = None, params: Mapping[str, Any] | None = None, *, drop_missing: bool = False
    ) -> "Problem":
        """A new problem, with these replaced and the rest kept. It shares this one's compiled code."""
        loaded = self._parsed.reload(self._binding.data, data, drop_missing=drop_missing)
        params = {**self._binding.params, **by_name(params, "params")}
        updated = Problem(self._parsed, loaded, params, self._engine.backend)
        updated._source = self._source if data is None else None if isinstance(data, Mapping) else (data, drop_missing)
        return updated

    def check(self, x: Any = None, certify: bool = False, *, tol: float | None = None) -> PointCheck:
        """What kind of point x is; by default, the start. With `certify`, a proof by intervals is tried too."""
        from fodsl.solvers.checks.point import check_point

        point = finite_vector(self._binding, x, "the point")
        if np.all((self._binding.lower <= point) & (point <= self._binding.upper)):
            self._require_finite(point, "at the start" if x is None else "at this point")
        if self._objective.constrained:
            found, held = constraints.Constrained(self._objective).check(point, Settings(tol=tol).tol)
        else:
            found = check_point(self._objective, point, tol=Settings(tol=tol).tol)
            held = constraints.by_bounds(self._objective, point, found)
        check = PointCheck.of(
            found.mirrored() if self._maximize else found,
            self._binding,
            self._binding.violation(point),
            held.multipliers,
        )
        if certify:
            from fodsl.api.certified import certified_check

            return certified_check(check, self._binding, point)
        return check

    def analyze(self) -> Analysis:
        """Structure, convexity, the constants L and μ, and the method that `auto` would choose."""
        from fodsl.solvers.driver.auto import choose

        choice = ("ipopt", constraints.REASON) if self._objective.constrained else choose(self._objective)
        return analyze(self._objective.structure, self._objective, *choice)

    def solve(
        self,
        method: str = "auto",
        step: str | float | None = None,
        start: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        seed: int = 0,
        callback: Callable[[Progress], object] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        time_limit: float | None = None,
        fix: Mapping[str, Any] | Iterable[str] | None = None,
        absolute_sigma: bool = False,
        certify: bool = False,
        starts: int | None = None,
        by: Any = None,
        jobs: int | None = None,
        scheduler: str | None = None,
        client: Any = None,
    ) -> Result | Any:
        """Solves, then checks the point reached. `callback` sees each iterate, and may return True to stop.

        It gives a Result; with `by`, a sequence of them, one for each group of rows.
        """
        settings = Settings(
            method,
            step,
            options or {},
            tol,
            max_iter,
            time_limit,
            seed,
            callback,
            maximizing=self._maximize,
            absolute_sigma=bool(absolute_sigma),
        )
        spread = starts, by, jobs, scheduler, client
        if any(each is not None for each in spread):
            from fodsl.api.spread.solve import solve_problem

            return solve_problem(self, spread, settings, start, fix, certify)
        result = self._solve(settings, start, fix)
        if certify:
            from fodsl.api.certified import certified_result

            return certified_result(result, self._binding, fix)
        return result

    def solve_many(
        self,
        data: Any = None,
        jobs: int | None = None,
        client: Any = None,
        *,
        scheduler: str | None = None,
        start: Any = None,
        fix: Any = None,
        **settings: Any,
    ) -> "Results":
        """One solve for each data set. Data with one more, leading, axis (or a list) differs; the rest is shared.

        `start` may be a matrix, with a row for each solve. The other keywords are those of `solve`, but for
        `certify`.
        """
        from fodsl.api.many import solve_many
        from fodsl.run.parallel.request import Execution

        given = {name: value for name, value in settings.items() if value is not None}
        spread = Execution(jobs=jobs, scheduler=scheduler, client=client)
        return solve_many(self, data, start, fix, Settings(**given, maximizing=self._maximize), spread)

    def _solve(self, settings: Settings, start: Any, fix: Any) -> Result:
        binding, objective = self._binding, self._objective
        x0 = finite_vector(binding, start, "the start")
        if fix:
            objective = objective.within(*hold_fixed(binding, x0, fix))
        x0 = np.minimum(np.maximum(x0, objective.lower), objective.upper)
        if objective.constrained or settings.method == "ipopt":
            self._require_finite(x0, "at the start")
            outcome, held = constraints.Constrained(objective).solve(x0, settings)
            return self._result(objective, x0, settings, outcome, held=held)
        if not fix and objective.native and (settled := objective.native.settle(x0, settings)):
            return self._result(objective, x0, settings, *settled)
        from fodsl.solvers.driver.solve import solve

        self._require_finite(x0, "at the start")
        return self._result(objective, x0, settings, solve(objective, x0, settings))

    def _result(
        self,
        objective: CompiledObjective,
        x0: Vector,
        settings: Settings,
        outcome: "Outcome",
        reduced: "Reduced | None" = None,
        held: constraints.Held | None = None,
    ) -> Result:
        binding, later = self._binding, {}
        held = held or constraints.by_bounds(objective, outcome.x, outcome.check)
        if reduced is not None:
            from fodsl.api.fits import fit_on_demand

            later = fit_on_demand(self._parsed, objective, outcome.x, x0, reduced, settings.absolute_sigma)
        result = Result(
            status=outcome.status,
            success=outcome.success,
            message=outcome.message,
            method=outcome.method,
            reason=outcome.reason,
            backend=self.backend,
            objective=outcome.objective,
            values=binding.unpack(outcome.x),
            iterations=outcome.iterations,
            evaluations=outcome.evaluations,
            seconds=outcome.seconds,
            check=PointCheck.of(
                outcome.check, binding, 0.0 if later else binding.violation(outcome.x), held.multipliers
            ),
            warnings=[*self._notes(), *outcome.warnings],
            x=outcome.x.copy(),
            **later,
        )
        if later or not binding.model.fits:
            return result
        return self._with_fit(result, objective, x0, settings.absolute_sigma, held)

    def _with_fit(self, result: Result, objective: Any, x0: Vector, absolute_sigma: bool, held: Any) -> Result:
        from fodsl.api.fits import with_fit

        return with_fit(result, self._parsed, objective, x0, absolute_sigma, held)

    def _notes(self) -> list[str]:
        """What a user should know of the back end and the data."""
        return [*filter(None, [self._engine.backend.note]), *self._binding.data.notes]

    def _require_finite(self, x: Vector, where: str) -> None:
        if not math.isfinite(self._objective.value_and_gradient(x)[0]):
            raise not_finite(self._binding, x, where)


def _stored(matrix: Any, what: str) -> Any:
    if matrix is None:
        raise ModelError(
            f"the {what} has more than {SPARSE_ENTRIES:,} entries", hint="use products with it, such as hvp"
        )
    return matrix


def _rebuild(parsed: ParsedModel, data: Loaded, params: Mapping[str, Any], backend: str) -> Problem:
    """Another machine compiles for its own processor, or falls back on NumPy."""
    return Problem(parsed, data, params, choose_backend("auto" if backend == "c" else backend))

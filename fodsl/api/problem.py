"""A model with its params and data, compiled."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from fodsl.base.arrays import DenseOrSparse, Matrix, Vector
from fodsl.base.errors import ModelError
from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.language.data.load import Loaded
from fodsl.language.model.parsed import ParsedModel, by_name
from fodsl.run import pipeline
from fodsl.run.dispatch import solve
from fodsl.run.instance import Instance, Params, rebuild
from fodsl.run.points import Fixed, PointLike, to_vector
from fodsl.run.request import Execution, Request
from fodsl.run.result import PointCheck, Result
from fodsl.solvers.driver.settings import Progress, Settings

if TYPE_CHECKING:
    from distributed import Client

    from fodsl.analysis.structure.summary import Analysis
    from fodsl.run.parallel.groups import GroupResults
    from fodsl.run.parallel.many import Results


class Problem:
    """Made by `Model.compile`. A point is the flat vector of the variables, or a dict by name.

    Values and derivatives are those of the objective as written, also under `maximize`.
    """

    def __init__(self, instance: Instance) -> None:
        self._instance, self._binding, self._objective = instance, instance.binding, instance.objective

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, self._instance.__reduce__()[1]

    def __repr__(self) -> str:
        return f"<fodsl.Problem {self._instance.parsed.source.name}: {self._binding.size} variables, {self.backend}>"

    @property
    def backend(self) -> str:
        return self._instance.backend

    @property
    def x0(self) -> Vector:
        return self._binding.x0.copy()

    @property
    def lower(self) -> Vector:
        return self._binding.lower.copy()

    @property
    def upper(self) -> Vector:
        return self._binding.upper.copy()

    def unpack(self, x: PointLike) -> dict[str, Any]:
        """The variables by name, in their declared shapes."""
        return self._binding.unpack(to_vector(self._binding, x))

    def value(self, x: PointLike) -> float:
        return self._instance.signed(self._instance.interruptibly(self._objective.value, to_vector(self._binding, x)))

    def gradient(self, x: PointLike) -> Vector:
        return self.value_and_gradient(x)[1]

    def value_and_gradient(self, x: PointLike) -> tuple[float, Vector]:
        value, gradient = self._instance.interruptibly(self._objective.value_and_gradient, to_vector(self._binding, x))
        return self._instance.signed(value), self._instance.signed(gradient)

    def hvp(self, x: PointLike, v: PointLike) -> Vector:
        """The Hessian times the flat vector v."""
        if isinstance(v, Mapping):
            v = dict.fromkeys(self._binding.slots, 0) | by_name(v, "v")
        vectors = to_vector(self._binding, x), to_vector(self._binding, v, "v")
        return self._instance.signed(self._instance.interruptibly(self._objective.hvp, *vectors))

    @overload
    def hessian(self, x: PointLike, sparse: Literal[False] = False) -> Matrix: ...
    @overload
    def hessian(self, x: PointLike, sparse: bool) -> DenseOrSparse: ...
    def hessian(self, x: PointLike, sparse: bool = False) -> DenseOrSparse:
        """An ndarray, or a SciPy sparse array."""
        f, point = self._objective, to_vector(self._binding, x)
        return self._instance.signed(self._matrix(f.sparse_hessian if sparse else f.hessian, point, "Hessian", sparse))

    def residuals(self, x: PointLike) -> Vector:
        """Those of the `fit` lines, then those of any squares in the objective, scaled so that it is ½‖r‖²."""
        return self._instance.interruptibly(self._objective.required_squares.residuals, to_vector(self._binding, x))

    @overload
    def jacobian(self, x: PointLike, sparse: Literal[False] = False) -> Matrix: ...
    @overload
    def jacobian(self, x: PointLike, sparse: bool) -> DenseOrSparse: ...
    def jacobian(self, x: PointLike, sparse: bool = False) -> DenseOrSparse:
        """That of the residuals: an ndarray, or a SciPy sparse array."""
        squares, point = self._objective.required_squares, to_vector(self._binding, x)
        return self._matrix(squares.sparse_jacobian if sparse else squares.jacobian, point, "Jacobian", sparse)

    def _matrix(
        self, of: "Callable[[Vector], DenseOrSparse | None]", x: Vector, what: str, sparse: bool
    ) -> DenseOrSparse:
        matrix = self._instance.interruptibly(of, x, with_matrices=not sparse)
        if matrix is None:
            hint = "use products with it, such as hvp"
            raise ModelError(f"the {what} has more than {SPARSE_ENTRIES:,} entries", hint=hint)
        if not isinstance(matrix, np.ndarray):
            matrix.eliminate_zeros()
        return matrix

    def update(self, data: object = None, params: Params = None, *, drop_missing: bool = False) -> "Problem":
        """A new problem, with these replaced and the rest kept. It shares this one's compiled code."""
        return Problem(self._instance.updated(data, params, drop_missing))

    def check(self, x: PointLike = None, certify: bool = False, *, tol: float | None = None) -> PointCheck:
        """What kind of point x is; by default, the start. With `certify`, a proof by intervals is tried too."""
        return pipeline.check(self._instance, x, certify, tol)

    def analyze(self) -> "Analysis":
        """Structure, convexity, the constants L and μ, and the method that `auto` would choose."""
        return self._instance.interruptibly(self._objective.analysis, with_matrices=True)

    # fmt: off
    @overload
    def solve(
        self, method: str = ..., step: str | float | None = ..., start: PointLike = ..., tol: float | None = ...,
        max_iter: int | None = ..., seed: int = ..., callback: Callable[[Progress], object] | None = ...,
        options: Mapping[str, object] | None = ..., *, time_limit: float | None = ..., fix: Fixed = ...,
        absolute_sigma: bool = ..., certify: bool = ..., starts: int | None = ..., by: None = ...,
        jobs: int | None = ..., scheduler: str | None = ..., client: "Client | None" = ...,
    ) -> Result: ...
    @overload
    def solve(
        self, method: str = ..., step: str | float | None = ..., start: PointLike = ..., tol: float | None = ...,
        max_iter: int | None = ..., seed: int = ..., callback: Callable[[Progress], object] | None = ...,
        options: Mapping[str, object] | None = ..., *, time_limit: float | None = ..., fix: Fixed = ...,
        absolute_sigma: bool = ..., certify: bool = ..., starts: int | None = ..., by: ArrayLike,
        jobs: int | None = ..., scheduler: str | None = ..., client: "Client | None" = ...,
    ) -> "GroupResults": ...
    # fmt: on
    def solve(
        self,
        method: str = "auto",
        step: str | float | None = None,
        start: PointLike = None,
        tol: float | None = None,
        max_iter: int | None = None,
        seed: int = 0,
        callback: Callable[[Progress], object] | None = None,
        options: Mapping[str, object] | None = None,
        *,
        time_limit: float | None = None,
        fix: Fixed = None,
        absolute_sigma: bool = False,
        certify: bool = False,
        starts: int | None = None,
        by: ArrayLike | None = None,
        jobs: int | None = None,
        scheduler: str | None = None,
        client: "Client | None" = None,
    ) -> "Result | GroupResults":
        """Solves, then checks the point reached. `callback` sees each iterate, and may return True to stop.

        It gives a Result; with `by`, a sequence of them, one for each group of rows.
        """
        settings = Settings(
            method, step, options or {}, tol, max_iter, time_limit, seed, callback, absolute_sigma=bool(absolute_sigma)
        )
        execution = Execution(starts, by, jobs, scheduler, client)
        return solve(self._instance, Request(settings, start, fix, certify), execution)

    def solve_many(
        self,
        data: object = None,
        jobs: int | None = None,
        client: "Client | None" = None,
        *,
        scheduler: str | None = None,
        start: PointLike = None,
        fix: Fixed = None,
        **settings: Any,
    ) -> "Results":
        """One solve for each data set. Data with one more, leading, axis (or a list) differs; the rest is shared.

        `start` may be a matrix, with a row for each solve. The other keywords are those of `solve`, but for
        `certify`.
        """
        from fodsl.run.parallel.batches import solve_many

        given = {name: value for name, value in settings.items() if value is not None}
        execution = Execution(jobs=jobs, scheduler=scheduler, client=client)
        return solve_many(self._instance, data, start, Request(Settings(**given), fix=fix), execution)


def _rebuild(parsed: ParsedModel, data: Loaded, params: Params, backend: str) -> Problem:
    return Problem(rebuild(parsed, data, params, backend))

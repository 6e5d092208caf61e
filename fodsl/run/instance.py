"""A model with its params and data: what is solved."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.halting import Watch, hears_ctrl_c
from fodsl.compiler.backends.choice import Chosen, choose_backend
from fodsl.compiler.backends.engine import Engine
from fodsl.language.data.load import Loaded
from fodsl.language.model.binding import Binding
from fodsl.language.model.diagnose import not_finite
from fodsl.language.model.parsed import ParsedModel, by_name
from fodsl.language.syntax.parser import read_text
from fodsl.run.objective import CompiledObjective
from fodsl.run.workload import LONG_SIZE, LONG_STEPS, loop_steps
from fodsl.solvers.driver.settings import Settings

if TYPE_CHECKING:
    from fodsl.run.fitting.results import Fitted
    from fodsl.run.reductions import Task
    from fodsl.solvers.driver.outcome import Outcome

Params = Mapping[str, object] | None
Value = TypeVar("Value")


def read_model(path: str | os.PathLike[str]) -> ParsedModel:
    """The paths of its data are relative to the file."""
    return ParsedModel(read_text(Path(path)), os.fspath(path), Path(path).absolute().parent)


@dataclass(frozen=True)
class ProblemSpec:
    """The arguments of `Model.compile`, with no file read yet."""

    parsed: ParsedModel
    data: object = None  # a path, a data frame, or a dict of arrays, sparse matrices, paths and frames
    params: Params = None
    backend: str = "auto"
    drop_missing: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.data, Mapping):
            object.__setattr__(self, "data", by_name(self.data, "data"))

    def load(self) -> Loaded:
        return self.parsed.load(self.data, drop_missing=self.drop_missing)

    def compile(self) -> "Instance":
        backend = choose_backend(self.backend)
        return Instance(self.parsed, self.load(), self.params, backend, (self.data, self.drop_missing))


class Instance:
    is_sharded = False

    def __init__(
        self,
        parsed: ParsedModel,
        data: Loaded,
        params: Params,
        backend: Chosen,
        source: tuple[object, bool] | None = None,
        earlier: Sequence[Binding] = (),
    ) -> None:
        """`source` is the data as it was given, and `drop_missing`: groups and shards read it again."""
        self.parsed, self.binding, self._source = parsed, parsed.bind(params, data, earlier=earlier), source
        self._last_update: list[Binding] = []  # giving a param for the first time makes another variant of the model
        self.objective = CompiledObjective(Engine(self.binding, backend))
        self.backend = backend.name
        self.notes = [*filter(None, [backend.note]), *data.notes]  # what a user should know of them

    def __reduce__(self) -> tuple[object, ...]:
        return rebuild, (self.parsed, self.binding.data, self.binding.params, self.backend)

    @property
    def spec(self) -> ProblemSpec:
        data, drop_missing = self._source or (self.binding.data.arrays, False)
        return ProblemSpec(self.parsed, data, self.binding.params, _portable(self.backend), drop_missing)

    def updated(self, data: object = None, params: Params = None, drop_missing: bool = False) -> "Instance":
        """With these replaced and the rest kept. It shares this one's code, and all that the change leaves alone."""
        loaded = self.parsed.reload(self.binding.data, data, drop_missing=drop_missing)
        params = {**self.binding.params, **by_name(params, "params")}
        source = self._source if data is None else None if isinstance(data, Mapping) else (data, drop_missing)
        earlier = [*self._last_update, self.binding]
        updated = Instance(self.parsed, loaded, params, self.objective.engine.backend, source, earlier)
        if updated.binding.inputs is not None and updated.binding.model is not self.binding.model:
            self._last_update = [updated.binding]
        return updated

    def signed(self, value: Value) -> Value:
        """From the function that is minimised to the objective as written, or back."""
        return -value if self.binding.model.maximize else value  # type: ignore[operator]

    @cached_property
    def _steps(self) -> int:
        return 0 if self.is_sharded else loop_steps(self.binding)  # shards are waited for, which Ctrl-C ends

    def keeps_ctrl_c_waiting(self, *, with_matrices: bool) -> bool:
        """Whether one native call might: an evaluation, or else also a matrix of derivatives or its factorisation."""
        size = self.binding.size if with_matrices and not self.is_sharded else 1
        return (self._steps * size > LONG_STEPS or size > LONG_SIZE) and hears_ctrl_c()

    def interruptibly(self, work: Callable[..., Value], *arguments: object, with_matrices: bool = False) -> Value:
        if self.keeps_ctrl_c_waiting(with_matrices=with_matrices):
            return Watch(grace=0).run(lambda: work(*arguments))
        return work(*arguments)

    def violation(self, x: Vector) -> float:
        """The most by which the point breaks a bound or a constraint."""
        if self.objective.constrained and not self.is_sharded:
            with np.errstate(invalid="ignore"):
                return self.objective.system.violation(x)
        return self.binding.violation(x)

    def require_finite(self, x: Vector, where: str) -> None:
        if not math.isfinite(self.interruptibly(self.objective.value_and_gradient, x)[0]):
            raise not_finite(self.binding, x, where)

    def require_solvable(self, x0: Vector, settings: Settings) -> None:
        self.require_finite(x0, "at the start")
        if self.objective.constrained:
            self.objective.system.require_defined(x0)

    def fitted(self, task: "Task", outcome: "Outcome") -> "Fitted":
        """The statistics of the `fit` lines where a solve has ended."""
        from fodsl.run.fitting.results import fitted

        return fitted(self.parsed, task.objective, task.x0, outcome, task.settings.absolute_sigma)


def _portable(backend: str) -> str:
    """Another machine compiles for its own processor, or falls back on NumPy."""
    return "auto" if backend == "c" else backend


def rebuild(parsed: ParsedModel, data: Loaded, params: Params, backend: str) -> Instance:
    return Instance(parsed, data, params, choose_backend(_portable(backend)))

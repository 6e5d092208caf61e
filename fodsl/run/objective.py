"""The objective that solvers are given: compiled functions, with constraints and the solvers that are written in C."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from fodsl.base.arrays import Indices, Vector
from fodsl.compiler.backends.choice import choose_backend
from fodsl.compiler.backends.engine import Engine, ScalarFunction
from fodsl.run.compiled import CompiledFunctions
from fodsl.run.workload import loop_steps
from fodsl.solvers.system import InModel

if TYPE_CHECKING:
    from fodsl.analysis.structure.summary import Analysis
    from fodsl.run.native.solvers import Native
    from fodsl.run.precise import PreciseModel
    from fodsl.run.redundancy import Redundancy
    from fodsl.run.system import CompiledSystem
    from fodsl.solvers.cone.optimum import Optimum
    from fodsl.solvers.cone.programme import ConeForm
    from fodsl.solvers.driver.outcome import Outcome
    from fodsl.solvers.driver.settings import Settings
    from fodsl.solvers.methods.iterate import Run
    from fodsl.solvers.methods.oracle import Oracle
    from fodsl.solvers.projection import Projection, Refusal

# What is remembered of an objective, and holds only inside its own bounds.
_BY_BOUNDS = (
    "structure",
    "composite",
    "large_data",
    "system",
    "projection",
    "epigraph",
    "cone",
    "optimum",
    "without_kinks",
    "_redundancy",
)

_QUICK_STEPS = 10**6  # of one evaluation under constraints: with more, a run is long enough to want watching


class Lifted(NamedTuple):
    objective: "CompiledObjective"
    extend: Callable[[Vector], Vector]


class CompiledObjective(CompiledFunctions):
    def within(self, lower: Vector, upper: Vector) -> Self:
        """The same compiled functions, inside other bounds."""
        narrowed = copy.copy(self)
        narrowed.native, narrowed.lower, narrowed.upper = self.native, lower, upper
        for name in _BY_BOUNDS:
            vars(narrowed).pop(name, None)
        return narrowed

    @cached_property
    def system(self) -> "CompiledSystem":
        from fodsl.run.system import CompiledSystem

        return CompiledSystem(self.engine, self.node, self.lower, self.upper)

    @cached_property
    def projection(self) -> "Projection | Refusal":
        from fodsl.run.projection import find_projection

        return find_projection(self.structure)

    @cached_property
    def precise(self) -> "PreciseModel":
        from fodsl.run.precise import PreciseModel

        return PreciseModel(self.function)

    @cached_property
    def _redundancy(self) -> "Redundancy":
        from fodsl.run.redundancy import Redundancy

        return Redundancy(self)

    def redundant_among(self, free: Indices) -> Indices:
        return self._redundancy.among(free)

    @cached_property
    def without_kinks(self) -> ScalarFunction:
        engine = Engine(self.binding, choose_backend("numpy"))  # it is evaluated seldom, so C would not pay
        return engine.scalar(self.structure.without_kinks)

    def in_model(self, x: Vector) -> InModel:
        return InModel(self, x, np.arange(len(x)))

    @cached_property
    def epigraph(self) -> Lifted | None:
        from fodsl.run.epigraph import Epigraph

        with np.errstate(all="ignore"):
            form = Epigraph(self.binding, self.node)
        if (binding := form.binding) is None:
            return None
        lower, upper = (np.r_[a, b[len(a) :]] for a, b in ((self.lower, binding.lower), (self.upper, binding.upper)))
        lifted = CompiledObjective(Engine(binding, self.engine.backend)).within(lower, upper)
        lifted.epigraph = None
        return Lifted(lifted, form.extend)

    @cached_property
    def cone(self) -> "ConeForm | None":
        from fodsl.analysis.structure.cones import cone_form

        return cone_form(self.structure.space, self.node)

    @cached_property
    def optimum(self) -> "Optimum | None":
        """That of the cone programme, for checking points that are given."""
        from fodsl.solvers.cone.optimum import Optimum, optimum_of

        with np.errstate(all="ignore"):
            found = self.cone and optimum_of(self.cone.programme)
        return found if isinstance(found, Optimum) else None

    @property
    def steps(self) -> int:
        """About how many one evaluation takes."""
        return loop_steps(self.binding)

    def analysis(self) -> "Analysis":
        from fodsl.analysis.structure.summary import analyze
        from fodsl.solvers.driver.auto import choose

        return analyze(self.structure, self, *choose(self))

    @cached_property
    def native(self) -> "Native | None":
        """The solvers that are written in C."""
        if self.engine.backend.name != "c":
            return None
        from fodsl.run.native.solvers import Native

        return Native(self)

    def compiled_run(self, method: str, f: "Oracle", x: Vector, options: Mapping[str, object]) -> "Run | None":
        return self.native.steps(method, f, x, options, self) if self.native else None

    def solve_fast_path(self, x0: Vector, settings: "Settings") -> "Outcome | None":
        """A whole solve and its check in C. It declines all but a clear case."""
        if self.constrained and self.engine.backend.name == "c" and loop_steps(self.binding) <= _QUICK_STEPS:
            from fodsl.solvers.driver.auto import is_large_cone_programme
            from fodsl.solvers.nlp.fast_path import solve_fast_path

            is_cold = settings.method == "auto" and settings.multipliers is None
            return None if is_cold and is_large_cone_programme(self) else solve_fast_path(self, x0, settings)
        if self.constrained or self.lower is not self.binding.lower or not self.native:
            return None
        return self.native.solve_fast_path(x0, settings)

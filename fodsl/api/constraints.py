"""Solves and checks under `subject to`."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fodsl.api.objective import CompiledObjective
from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.compiler.backends.engine import Engine
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.nlp.written import as_written

if TYPE_CHECKING:
    from fodsl.solvers.driver.outcome import Outcome
    from fodsl.solvers.nlp.check import KktFinding
    from fodsl.solvers.nlp.system import System

REASON = "the model has general constraints"


class Held(NamedTuple):
    """What the constraints do at a point."""

    multipliers: list[Any] | None = None
    found: "KktFinding | None" = None  # under general constraints


def by_bounds(objective: CompiledObjective, x: Vector, check: Check) -> Held:
    """For a model whose constraints are all bounds."""
    if not objective.binding.model.constraints or check.verdict == "not_stationary":
        return Held()
    with np.errstate(all="ignore"):
        return Held(as_written(objective.binding, x, [], -objective.value_and_gradient(x)[1]))


class Constrained:
    """A model as it is written, and the same without its kinks."""

    def __init__(self, objective: CompiledObjective) -> None:
        from fodsl.solvers.nlp.epigraph import Epigraph

        self.objective, self.system = objective, _system(objective)
        with np.errstate(all="ignore"):
            self.epigraph = Epigraph(objective.binding, objective.node)

    @cached_property
    def smooth(self) -> CompiledObjective:
        own, binding = self.objective, self.epigraph.binding
        if binding is None:
            return own
        lower, upper = (np.r_[a, b[len(a) :]] for a, b in ((own.lower, binding.lower), (own.upper, binding.upper)))
        return CompiledObjective(Engine(binding, own.engine.backend)).within(lower, upper)

    @cached_property
    def smooth_system(self) -> "System":
        return self.system if self.smooth is self.objective else _system(self.smooth)

    @np.errstate(all="ignore")
    def check(self, x: Vector, tol: float | None) -> tuple[Check, Held]:
        from fodsl.solvers.checks.point import check_point
        from fodsl.solvers.nlp.check import at_kink, examine

        if not self.objective.constrained:
            check = check_point(self.objective, x, tol=tol)
            return check, by_bounds(self.objective, x, check)
        if self.smooth is self.objective or not at_kink(self.system, x):
            return self._report(examine(self.system, self.objective.facts, x, tol))
        check, held = self._report(examine(self.smooth_system, self.smooth.facts, self.epigraph.extend(x), tol))
        is_strict = check.proved_global and self.objective.facts.strong_convexity > 0
        return replace(
            check,
            verdict="strict_local_minimum" if is_strict else check.verdict,
            direction=None if check.direction is None else check.direction[: len(x)],
            min_eigenvalue=None,
            max_eigenvalue=None,
        ), held

    @np.errstate(all="ignore")
    def solve(self, x0: Vector, settings: Settings) -> tuple["Outcome", Held]:
        from fodsl.solvers.driver.session import Session
        from fodsl.solvers.driver.solve import conclude
        from fodsl.solvers.methods.registry import find_method
        from fodsl.solvers.nlp.solve import Attempts

        method = find_method("ipopt" if settings.method == "auto" else settings.method)
        method.require_fit(self.objective)
        method.read_options(settings.options)
        method.read_step(settings.step)
        self._require_defined(x0)
        session = Session(self.objective, x0, settings)
        session.notes += [REASON] * (settings.method == "auto")
        status, message, found = Attempts(session, self.smooth, self.smooth_system, self.epigraph.extend(x0)).run()
        x = found.point.x[: len(x0)]
        is_as_written = self.objective.constrained and self.smooth is self.objective
        check, held = self._report(found) if is_as_written else self.check(x, settings.tol)
        if status == "converged" and check.verdict == "not_stationary":
            status, message = "stalled", check.reason
        return conclude(session, status, message, "ipopt", x, self.objective.value(x), check), held

    def _require_defined(self, x0: Vector) -> None:
        """Ipopt starts a little inside the bounds, so an infinite value on one does no harm."""
        system, rows = self.system, self.system.rows(x0)
        broken = np.isnan(rows) if ((x0 == system.lower) | (x0 == system.upper)).any() else ~np.isfinite(rows)
        if broken.any():
            row = int(np.argmax(broken))
            span, hint = system.constraints[system.owner[row]].span, "start where it is defined, or add bounds"
            raise ModelError(f"this constraint is {rows[row]} at the start", span, hint)

    def _report(self, found: "KktFinding") -> tuple[Check, Held]:
        system, binding = found.point.system, self.objective.binding
        if found.multipliers is None:
            return found.check, Held(None, found)
        x = found.point.x if found.active is None else system.at_limits(found.point.x, found.active)
        of_rows, of_bounds = system.by_constraint(found.multipliers[: system.m]), found.multipliers[system.m :]
        return found.check, Held(as_written(binding, x, of_rows, of_bounds), found)


def _system(objective: CompiledObjective) -> "System":
    from fodsl.solvers.nlp.system import System

    return System(objective.engine, objective.node, objective.lower, objective.upper)

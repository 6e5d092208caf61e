"""`auto` solves an ill-conditioned model in variables that suit it, and sees whether doubles can hold the answer."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.compiler.backends.engine import Engine
from fodsl.run.given import check_by_all_means
from fodsl.run.objective import CompiledObjective
from fodsl.run.reductions import Inverse, Task
from fodsl.solvers.checks.examination import Examination
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.outcome import Outcome
from fodsl.solvers.linalg import EPS
from fodsl.solvers.restricted import without_fixed

if TYPE_CHECKING:
    from fodsl.run.whitening import Whitening

NOISE = 1e-3  # of the objective: rounding up to this, as the model is written, still leaves a user a curve to compute


class Whitened:
    def __init__(self, original: CompiledObjective, change: "Whitening") -> None:
        self.original, self.change = original, change
        engine = Engine(change.binding, original.engine.backend)
        self.objective = CompiledObjective(engine).within(original.lower, original.upper)

    @staticmethod
    @np.errstate(all="ignore")
    def of(objective: CompiledObjective, anyway: bool = False) -> "Whitened | None":
        from fodsl.run.whitening import whitened

        change = whitened(objective, anyway) if isinstance(objective, CompiledObjective) else None  # not for shards
        return None if change is None else Whitened(objective, change)

    def check(self, x: Vector) -> Check:
        return self._as_written(check_by_all_means(self.objective, self.change.forth(x)), x)

    @np.errstate(all="ignore")
    def _as_written(self, check: Check, x: Vector) -> Check:
        low = high = None
        if (check.min_eigenvalue is not None or check.spectrum) and check.duals is None:
            free, space = without_fixed(self.original)
            low, high, _ = Examination(free, x if space is None else x[space.free]).eigenvalues()
            low = low if (low and low > 0) or check.verdict != "strict_local_minimum" else None  # lost in rounding
        duals = check.duals and replace(check.duals, basis=self.change.R.astype(float))
        check = check.mapped(self.change.back, self.change.back)
        return replace(check, min_eigenvalue=low, max_eigenvalue=high, duals=duals, spectrum=None)

    @np.errstate(all="ignore")
    def restored(self, outcome: Outcome) -> Outcome:
        f, x, check = self.objective, self.change.back(outcome.x), outcome.check
        value = f.value(z := self.change.forth(x))
        constant = f.structure.constant  # it excuses nothing
        size, at_zero = abs(outcome.objective - constant), f.value(np.clip(0 * z, f.lower, f.upper)) - constant
        rounding = ACCURACY**2 * float(np.nan_to_num(abs(at_zero), posinf=0.0)) + 16 * EPS * abs(value)
        negligible = ACCURACY * size + rounding
        is_held = value - outcome.objective <= negligible and f.binding.violation(z) <= f.binding.violation(outcome.x)
        is_computable = abs(self.original.value(x) - value) <= NOISE * size + rounding
        if check.stationary and not (is_computable and (is_held or (check := check_by_all_means(f, z)).success)):
            check = Check("not_stationary", Reason.TOO_FEW_DIGITS, stationarity=check.stationarity, active=check.active)
            outcome = replace(outcome, status="stalled", stop=check.why)
            # A curve without its last terms may be held far better.
            binding, others = self.original.binding, map(self.change.back, self.change.shortened(outcome.x))
            x = min(others, key=lambda each: (binding.violation(each), self.original.value(each)))
            value = f.value(self.change.forth(x))
        notes = (*outcome.notes, "it worked in other variables, as these are ill conditioned")
        return replace(outcome, x=x, objective=value, check=self._as_written(check, x), notes=notes, reduced=None)


def whiten(task: Task, anyway: bool = False) -> tuple[Task, Inverse] | None:
    objective, x0, settings = task
    if settings.method != "auto" or settings.tol is not None or (form := Whitened.of(objective, anyway)) is None:
        return None
    f, starts = form.objective, [form.change.forth(x0)]
    if f.facts.convex and settings.max_iter != 0:  # any start will do, and an ordinary one lies very far off here
        starts.append(np.where(np.isinf(f.lower) & np.isinf(f.upper), 0.0, starts[0]))
    return Task(f, min(starts, key=f.value), settings.in_other_variables(form.change.back)), form.restored

"""Checks a point of a model that is a cone programme, against an optimum whose multipliers prove it.

Those multipliers hold at every optimum. The model's own formulas must then confirm the programme's figures.
"""

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.duality import FEASIBLE, ROUNDING
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.checks.verdict import Check, Verdict
from fodsl.solvers.cone.duals import ConeDuals
from fodsl.solvers.cone.flat import firm_cones
from fodsl.solvers.cone.optimum import Optimum
from fodsl.solvers.cone.programme import ConeForm
from fodsl.solvers.linalg import norm
from fodsl.solvers.system import ModelObjective

MAX_EIGENVALUES = 300  # variables of a smooth programme, up to which the curvature along its constraints is reported


def check_by_duality(objective: ModelObjective, optimum: Optimum, x: Vector, tol: float | None) -> Check | None:
    """None where that shows nothing, as of a point that is nearly as low as the optimum and far from it."""
    assert objective.cone is not None
    return _Comparison(objective, objective.cone, optimum, x).check(tol)


class _Comparison:
    def __init__(self, objective: ModelObjective, form: ConeForm, optimum: Optimum, x: Vector) -> None:
        self.objective, self.form, self.optimum, self.x = objective, form, optimum, x
        self.evidence, self.units, self.pair = optimum.evidence, optimum.units, optimum.pair
        self.best = np.clip(form.point(self.pair.x), objective.lower, objective.upper)
        self.own = np.arange(len(self.pair.x)) < len(form.columns)

    def check(self, tol: float | None) -> Check | None:
        f, x, least = self.objective, self.x, self.form.programme.value(self.pair.x)
        allowance = self.evidence.allowance / self.units.weight**2 + ROUNDING * abs(self.form.programme.constant)
        if not (abs(self.form.value(self.best) - least) <= allowance and self._is_feasible(self.best, FEASIBLE)):
            return None
        active = tuple(np.flatnonzero(((x <= f.lower) | (x >= f.upper)) & (f.lower < f.upper)).tolist())
        if (x != self.best).any():
            if tol is not None or not self._is_feasible(x, ACCURACY):
                return None
            excess, reach = self.form.value(x) - least, self._reach()
            is_optimal = abs(excess) <= allowance and not self.optimum.is_unique and self._is_feasible(x, FEASIBLE)
            if not (is_optimal or (np.abs(x - self.best) <= reach).all()):
                slopes = np.abs(f.value_and_gradient(x)[1])
                if self.form.is_smooth or not excess > allowance + slopes @ (reach + ACCURACY * np.abs(x)):
                    return None
                figures = {"gain": excess}
                return Check("not_stationary", Reason.ABOVE_OPTIMUM, figures, active=active, direction=self.best - x)
        slope = norm((self.evidence.slope / self.units.variables)[self.own]) / self.units.weight**2
        if tol is not None and not slope <= tol:
            return None
        verdict: Verdict = "strict_local_minimum" if self.optimum.is_unique else "local_minimum"
        reason = Reason.NO_GAP_UNIQUE if self.optimum.is_unique else Reason.NO_GAP
        duals = ConeDuals(self.form, self.optimum)
        return Check(verdict, reason, {}, slope, True, *self._eigenvalues(), active=active, duals=duals)

    def _is_feasible(self, x: Vector, share: float) -> bool:
        """Whether no constraint of the model is broken by more than this share of its terms."""
        form, found = self.form, self.evidence
        # The row of a norm or a square doesn't show the terms inside it, whose rounding its multiplier prices.
        rounding = np.fmin(found.noise / np.abs(found.pair.z), ACCURACY * found.row_size) * (found.pair.z != 0)
        sizes = found.row_size + found.floor * (found.programme.b == 0)
        allowed = np.zeros(form.starts[-1] + len(x) + 1)
        allowed[np.abs(form.places)] = (np.fmax(share * sizes, rounding) / self.units.rows)[: len(form.places)]
        return bool((form.excess(x) <= allowed[1 : form.starts[-1] + 1]).all())

    def _reach(self) -> Vector:
        """The accuracy of each variable. One that belongs at 0 has no digits, and is measured in its unit."""
        units = np.zeros(len(self.x))
        units[self.form.columns] = self.units.variables[self.own] * np.abs(self.evidence.pair.x[self.own]).max()
        return ACCURACY * np.where(self.best == 0, ACCURACY**0.5 * units, np.abs(self.best))

    def _eigenvalues(self) -> tuple[float | None, float | None]:
        """Those of a small quadratic programme, along the limits whose multipliers count."""
        p = self.form.programme
        if not (self.form.is_smooth and self.own.all() and len(p.q) <= MAX_EIGENVALUES and self.evidence.is_exact):
            return None, None
        from scipy.linalg import null_space

        rows = firm_cones(self.evidence).A.toarray()
        basis = np.linalg.qr(self.units.variables[:, None] * (null_space(rows) if len(rows) else np.eye(len(p.q))))[0]
        values = np.linalg.eigvalsh(basis.T @ ((p.P + p.Ft @ p.F) @ basis))
        return (float(values[0]), float(values[-1])) if len(values) else (None, None)

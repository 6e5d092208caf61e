"""The verdict on a point that codegen/c/nlp/clear.c has found a clear case. It needs no SciPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fodsl.base.arrays import Signs, Vector
from fodsl.solvers.checks.kkt.duals import Duals, RegularPoint
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.checks.verdict import Check, Spectrum
from fodsl.solvers.objective import Facts
from fodsl.solvers.system import System


@dataclass(frozen=True)
class ClearPoint:
    """A strict minimum, if the functions have no kink there. It is in the model's units."""

    system: System
    x: Vector
    value: float
    multipliers: Vector
    active_sign: Signs
    stationarity: float
    is_bent: bool  # the problem is seen not to be convex
    spectrum: Callable[[], Spectrum]

    def check(self, facts: Facts) -> Check | None:
        """None at a kink."""
        system, m, x = self.system, self.system.m, self.x
        if not system.is_smooth:
            reach = ACCURACY * (np.abs(x) + 1e-3 * np.abs(x).max()) + 1e-300
            if system.kink_between(x - reach, x + reach, self.active_sign[:m] != 0):
                return None
        is_convex = not self.is_bent and (system.is_convex_by_rules or facts.convex)
        is_vertex = np.count_nonzero(self.active_sign) == system.n
        if self.active_sign[:m].any():
            reason = Reason.KKT_VERTEX if is_vertex else Reason.KKT_DEFINITE
            duals = Duals(RegularPoint(system, x), self.multipliers, self.active_sign)
        else:
            reason, duals = Reason.ALL_ACTIVE if is_vertex else Reason.DEFINITE, None
        return Check(
            "strict_local_minimum",
            reason,
            stationarity=self.stationarity,
            proved_global=is_convex and system.rows_are_convex(self.multipliers),
            active=tuple(np.flatnonzero((self.active_sign[m:] != 0) & ~system.equal[m:]).tolist()),
            nearest=x,
            duals=duals,
            spectrum=None if is_vertex else self.spectrum,
        )

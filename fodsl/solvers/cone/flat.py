"""Whether rounding beside steep walls may hide a slope. A direction is excused only if it is shown to be flat."""

from contextlib import suppress

import numpy as np

from fodsl.base.arrays import SparseMatrix, Vector
from fodsl.solvers.checks.duality import Evidence
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.cone.active import FINE_SHIFT, SHIFT, ActiveCones, guess
from fodsl.solvers.linalg import EPS

FLAT = 1e-10  # of a row's entries: what refinement leaves of a direction that the row ignores
COARSE_SHIFT = (
    1e-4  # the slope left at a point that is not exact is harmless only if the rows are this well conditioned
)


def firm_cones(evidence: Evidence, shift: float = SHIFT) -> ActiveCones:
    """Every optimum meets these, as their multipliers are surely not 0."""
    w, level = guess(evidence.programme, evidence.pair)
    return ActiveCones(evidence.programme, w, evidence.is_firm & (level > 0), shift)


def flat_direction(evidence: Evidence) -> Vector | None:
    """A mixture of all the directions in which further optima may lie; 0 if there are none.

    None where the objective changes along it, however slightly: the multipliers may then have been blind to that.
    """
    p = evidence.programme
    doubt = np.abs(evidence.slope).max() + 16 * EPS * evidence.slope_size.max()
    if doubt < ACCURACY * p.ridge * np.abs(evidence.pair.x[: p.own]).max(initial=0.0):
        return np.zeros(len(p.q))
    share, shifts = (FLAT, (SHIFT, FINE_SHIFT)) if evidence.is_exact else (ACCURACY, (COARSE_SHIFT,))
    for shift in shifts:
        with suppress(RuntimeError):
            d = (firm := firm_cones(evidence, shift)).open_direction()
            is_level = abs(p.q @ d) <= 10 * share * (np.abs(p.q) @ np.abs(d)) and not (p.sizes[1] @ np.abs(d)).any()
            if is_level and _ignore(firm.A, d, share) and _ignore(p.F, d, share):
                return d
    return None


def _ignore(rows: SparseMatrix, d: Vector, share: float) -> bool:
    return bool((np.abs(rows @ d) <= share * (abs(rows) @ np.ones(len(d)))).all())

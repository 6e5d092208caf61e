"""What the constraints do at a point."""

from dataclasses import dataclass

import numpy as np

from fodsl.base.arrays import Mask, Matrix, Signs, Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.checks.kkt.point import KktPoint
from fodsl.solvers.linalg.constraints import null_space

MAX_NORMALS = 2000  # variables, up to which the normals are given as a dense matrix


@dataclass(frozen=True)
class Duals:
    """They belong to the point's own system, which lacks the slack rows and may be an epigraph form."""

    point: KktPoint
    multipliers: Vector | None = None  # None where there are none
    active_sign: Signs | None = None  # None where only the equations are known to be active

    @property
    def _active_rows(self) -> Mask:
        system = self.point.system
        return (system.equal if self.active_sign is None else self.active_sign != 0)[: system.m]

    @property
    def has_active_inequality(self) -> bool:
        return bool((self._active_rows & ~self.point.system.equal[: self.point.system.m]).any())

    def normals(self, count: int) -> Matrix | None:
        """The directions, in the first `count` variables, that the active rows hold still. None if there are none."""
        if not self._active_rows.any():
            return None
        if self.point.x.size > MAX_NORMALS:
            raise ModelError(f"with active constraints they are limited to {MAX_NORMALS:,} variables")
        A = self.point.J[np.flatnonzero(self._active_rows)].toarray()
        if count == A.shape[1]:
            return A
        mixtures = null_space(A[:, count:].T).T  # those in which the other variables cancel
        rows = mixtures @ A[:, :count]
        return rows * (np.abs(rows) > 1e-12 * np.abs(A[:, :count]).max(axis=0))

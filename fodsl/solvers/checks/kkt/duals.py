"""What the constraints do at a point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fodsl.base.arrays import Mask, Matrix, Signs, Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.system import STEEP, System

if TYPE_CHECKING:
    from fodsl.solvers.checks.kkt.point import KktPoint
    from fodsl.solvers.linalg.least_norm import Choice

MAX_NORMALS = 2000  # variables, up to which the normals are given as a dense matrix
SHRUNK = 1e3  # multipliers that shrink by more keep too much of their rounding, and are balanced afresh


class RegularPoint(NamedTuple):
    """A point that lies exactly on its active bounds, and at which the active gradients are known to be independent."""

    system: System
    x: Vector


@dataclass(frozen=True)
class Duals:
    """They belong to the point's own system, which lacks the slack rows and may be an epigraph form."""

    point: "KktPoint | RegularPoint"
    multipliers: Vector | None = None  # None where there are none
    active_sign: Signs | None = None  # None where only the equations are known to be active
    basis: Matrix | None = None  # gives the point's first variables from the model's, where they differ

    @property
    def _active_rows(self) -> Mask:
        system = self.point.system
        return (system.equal if self.active_sign is None else self.active_sign != 0)[: system.m]

    @property
    def has_active_inequality(self) -> bool:
        return bool((self._active_rows & ~self.point.system.equal[: self.point.system.m]).any())

    def normals(self) -> Matrix | None:
        """The directions that the active rows hold still. None if there are none."""
        if not self._active_rows.any():
            return None
        if self.point.x.size > MAX_NORMALS:
            raise ModelError(f"with active constraints they are limited to {MAX_NORMALS:,} variables")
        A = self.point.system.jacobian(self.point.x)[np.flatnonzero(self._active_rows)].toarray()
        A = np.nan_to_num(A, posinf=STEEP, neginf=-STEEP)
        if self.basis is not None:
            A[:, : len(self.basis)] = A[:, : len(self.basis)] @ self.basis
        return A

    def shortest(self, is_counted: Callable[[], Mask]) -> "tuple[Vector, Choice]":
        """The multipliers for which those that are counted have the least norm, and whether there are others."""
        assert self.multipliers is not None
        if isinstance(self.point, RegularPoint):
            return self.multipliers.copy(), "unique"
        from fodsl.solvers.linalg.constraints import shortest_solution
        from fodsl.solvers.linalg.elimination import CANCELLED
        from fodsl.solvers.linalg.least_norm import shortest_multipliers
        from fodsl.solvers.linalg.scaling import rescaled, unit_rows

        counted = is_counted()
        point, system, found = self.point, self.point.system, self.multipliers.copy()
        signs = np.sign(found).astype(int) if self.active_sign is None else self.active_sign
        active = system.equal | (signs != 0)
        if not active[: system.m].any():
            return found, "unique"
        A = point.J[np.flatnonzero(active[: system.m])]
        # A slope that should be 0, as where two circles touch, is rounding beside the others of its row.
        in_units = unit_rows(rescaled(A, np.ones(A.shape[0]), point.units))[0]
        A.data[
            (np.abs(in_units.data) <= CANCELLED) & np.repeat(system.curved[active[: system.m]], np.diff(A.indptr))
        ] = 0
        signs, on_bound, given = (signs * ~system.equal)[active], active[system.m :], found[active]
        y, choice = shortest_multipliers(A, given, signs, on_bound, counted[active])
        if np.abs(given).max() > SHRUNK * np.abs(y).max():
            free, of_rows = np.flatnonzero(~on_bound), y[: A.shape[0]]
            of_rows = of_rows - shortest_solution(A[:, free].T.tocsr(), (point.gradient + A.T @ of_rows)[free])
            balanced = np.r_[of_rows, -(point.gradient + A.T @ of_rows)[on_bound]]
            again = shortest_multipliers(A, balanced, signs, on_bound, counted[active])
            y, choice = (y, choice) if again[1] == "any" else again
        found[active] = y
        return found, choice

"""What a model's constraints do at the optimum of its cone programme."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fodsl.base.arrays import Indices, Mask, Matrix, Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.checks.duality import FEASIBLE
from fodsl.solvers.cone.active import ActiveCones, guess
from fodsl.solvers.cone.optimum import Optimum
from fodsl.solvers.cone.programme import ConeForm
from fodsl.solvers.linalg.least_norm import Choice, shortest_multipliers

MAX_NORMALS = 2000  # variables, up to which the normals are given as a dense matrix


@dataclass(frozen=True)
class ConeDuals:
    form: ConeForm
    optimum: Optimum
    basis: Matrix | None = None  # gives the form's variables from the model's, where they differ

    @cached_property
    def _is_met(self) -> Mask:
        """For each cone, whether its slack is on the boundary."""
        found, cones = self.optimum.evidence, self.form.programme.cones
        room = found.slack[cones.heads] - cones.tail_norms(found.slack)
        return cones.is_equation | (room <= FEASIBLE * found.cone_size) | found.has_weight

    @cached_property
    def _places(self) -> Indices:
        """For each row, its place among the model's multipliers; or −1."""
        places = self.form.places
        return np.r_[np.abs(places), np.zeros(len(self.form.programme.b) - len(places), int)] - 1

    @property
    def _is_general(self) -> Mask:
        """For each row, whether it is an active one of the model's general constraints."""
        is_met = self._is_met[self.form.programme.cones.owner]
        return is_met & (self._places >= 0) & (self._places < self.form.starts[-1])

    @property
    def has_active_inequality(self) -> bool:
        return bool(self._is_general[self.form.programme.cones.equations :].any())

    def _active_set(self) -> ActiveCones:
        found, cones = self.optimum.evidence, self.form.programme.cones
        w, level = guess(found.programme, found.pair)
        is_weak = (self._is_met & (level <= 0))[cones.owner]  # it is taken for the apex, which claims the least
        return ActiveCones(found.programme, np.where(is_weak, 1.0 * ~cones.is_tail, w), self._is_met)

    def normals(self) -> Matrix | None:
        """The directions that the active constraints hold still. None if there are none."""
        if not self._is_general.any():
            return None
        from scipy.linalg import null_space

        form, active, n = self.form, self._active_set(), len(self.form.columns)
        if len(form.programme.q) > MAX_NORMALS:
            raise ModelError(f"with active constraints they are limited to {MAX_NORMALS:,} variables")
        kept = (active.softness == 0) & (self._places[active.rows] < form.starts[-1])
        rows = active.A[np.flatnonzero(kept)].toarray()
        rows = null_space(rows[:, n:].T).T @ rows[:, :n] if rows[:, n:].any() else rows[:, :n]
        normals = np.zeros((len(rows), len(form.fixed)))
        normals[:, form.columns] = rows / self.optimum.units.variables[:n]
        return normals if self.basis is None else normals @ self.basis

    def shortest(self, counted: Mask) -> tuple[Vector, Choice]:
        """The model's multipliers for which the counted ones have the least norm, and whether there are others."""
        p, z, active = self.form.programme, self.optimum.pair.z, self._active_set()
        is_counted = np.append(counted, False)[self._places]
        choice: Choice = "any"
        with suppress(RuntimeError):
            choice = choice if active.has_open_multipliers(is_counted) else "unique"
        if choice == "any" and p.cones.are_flat and self.optimum.evidence.is_exact:
            rows, none = active.rows, np.zeros(len(p.q), bool)
            signs = 1 * (rows >= p.cones.equations)
            z[rows], choice = shortest_multipliers(p.A[rows], z[rows], signs, none, is_counted[rows])
        return self.form.multipliers(z), choice

"""The Hessian of a large sum of squares, known by its products and by a factor of JᵀJ, which is near it.

The Hessian itself has several times the entries of the Jacobian, and would need an ordering and factors of its own.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.checks.curvature import RESIDUAL, UNFINISHED, ZERO, ZERO_IF_LARGE, Large
from fodsl.solvers.linalg import Operator, pseudo_random
from fodsl.solvers.linalg.krylov import conjugate_gradients, lanczos_extremes, least_eigenvalue
from fodsl.solvers.methods.least_squares.linearization import Linearization
from fodsl.solvers.methods.least_squares.normal import NormalEquations, UnitColumns
from fodsl.solvers.objective import Objective

if TYPE_CHECKING:
    from fodsl.solvers.linalg.cholesky import CholeskyFactor

MAX_STEPS = 50  # of conjugate gradients: if they need more, JᵀJ is not near the Hessian
STEP_ACCURACY = 1e-3  # steps are only compared with allowances
MAX_FLAT = 64  # directions, each of which costs some solves
ASIDE = 1e-3  # of each variable: a move to an ordinary point, where a rank that is low by chance has risen
EIGENVALUE_WORK = 5e5  # steps times entries of the Jacobian, for figures on which no verdict rests
FEW_STEPS = 5


class GaussNewton(Large):
    """Positive definite, but for the `flat` directions along which no residual changes."""

    def __init__(self, product: Operator, model: Linearization, normal: NormalEquations, null: Matrix) -> None:
        self._product, self._model, self._normal, self._null = product, model, normal, null
        self._set_scale(model.norms)
        self.flat = null.shape[1] + int(self.dead.sum())
        self._factors: dict[float, CholeskyFactor | None] = {}

    def is_shown(self) -> bool:
        # Conjugate gradients can't shrink the part of a random vector that lies along an eigenvalue ≤ 0.
        A = self._normal.A
        b = self._across(A.transposed_times(pseudo_random(A.J.shape[0], 2)))  # favours no direction, as JᵀJ sees them
        rtol = RESIDUAL / len(b) ** 0.5
        return conjugate_gradients(self._shifted(-ZERO), b, rtol, MAX_STEPS, precondition=self._near(0.0)).converged

    def _shifted_inverse(self, r: Vector, shift: float) -> Vector:
        shift = shift if shift > ZERO_IF_LARGE else 0.0
        end = conjugate_gradients(
            self._shifted(shift), self._across(r), STEP_ACCURACY, MAX_STEPS, precondition=self._near(shift)
        )
        return end.solution * (1 if end.converged else UNFINISHED)

    def _shifted(self, shift: float) -> Operator:
        return lambda v: self._across(self._scaled_product(v) + shift * v)

    def _near(self, shift: float) -> Operator:
        if shift not in self._factors:
            self._factors[shift] = self._normal.damped(shift) if shift else self._normal.factor
        factor = self._factors[shift]
        assert factor
        return lambda r: self._across(factor.solve(r))

    def _across(self, v: Vector) -> Vector:
        """Without its part along the flat directions."""
        return np.where(self.dead, 0.0, v - self._null @ (v @ self._null)) if self.flat else v

    def product(self, v: Vector) -> Vector:
        return self._product(v)

    def coupling(self, x: Vector) -> Vector:
        return self._model.term_sizes

    def extremes(self) -> tuple[float, float, bool]:
        size, steps = self.scale.size, max(FEW_STEPS, int(EIGENVALUE_WORK / self._normal.A.J.nnz))
        low, high, settled = lanczos_extremes(self.product, size, steps)
        if self.flat:
            return 0.0, high, settled
        if not settled:
            near = self._near(0.0)
            low = min(low, least_eigenvalue(self.product, lambda r: near(r / self.scale) / self.scale, size, steps))
        return low, high, settled

    @property
    def definite(self) -> bool:
        return not self.flat

    @property
    def downward(self) -> None:
        return None

    @property
    def upward(self) -> bool:
        return True

    @property
    def singular(self) -> bool:
        return False  # the gradient Jᵀr has no part in J's null space


def gauss_newton_curvature(f: Objective, model: Linearization) -> GaussNewton | None:
    """None unless it is shown to be what that class says."""
    if (normal := model.normal_equations()) is None or model.singular.any():
        return None
    null = np.zeros((len(model.x), 0)) if normal.is_regular else _flat_directions(f, model, normal)
    if null is None or not _are_unused(f, model):
        return None
    curvature = GaussNewton(partial(f.hvp, model.x), model, normal, null)
    return curvature if curvature.is_shown() else None


def _flat_directions(f: Objective, model: Linearization, normal: NormalEquations) -> Matrix | None:
    """J's null space, if J has the same rank at an ordinary point.

    Where the rank is constant, the residuals are constant on a surface of that dimension, as when a scene is turned.
    """
    if (count := normal.nullity) is None or count > MAX_FLAT:
        return None
    if count == 0:
        return np.zeros((len(model.x), 0))
    if (null := normal.null_space(count)) is None or normal.A.faint_rows(null @ pseudo_random(count, 7)).any():
        return None
    if (there := _aside(f, model)) is None:
        return None
    other = there.plan.equations(UnitColumns.of(there.A, there.norms))
    is_same = np.array_equal(other.A.is_out, normal.A.is_out) and other.nullity == count
    return null if is_same and other.null_space(1) is not None else None


def _aside(f: Objective, model: Linearization) -> Linearization | None:
    """The model at a point nearby that has nothing special about it."""
    assert f.squares
    x, seen = model.x, model.norms > 0
    typical = np.where(seen, np.sqrt(2 * model.cost / f.squares.count) / model.norms, 1.0)
    move = ASIDE * np.where(x == 0, np.maximum(typical, model.term_sizes), np.maximum(np.abs(x), typical))
    y = x + move * pseudo_random(x.size, 6)
    y = np.clip(np.where((y < f.lower) | (y > f.upper), 2 * x - y, y), f.lower, f.upper)
    there = Linearization.if_sparse(f.squares, y, model) if (y != x)[seen].all() else None
    return there if there and there.plan.cholesky and not there.singular.any() else None


def _are_unused(f: Objective, model: Linearization) -> bool:
    """Whether the variables with a column of zeros are in no residual's formula. Else a term may have collapsed."""
    assert f.squares
    if model.norms.all():
        return True
    whole = f.squares.sparse_jacobian(model.x)
    return whole is not None and bool(model.norms[whole.indices].all())

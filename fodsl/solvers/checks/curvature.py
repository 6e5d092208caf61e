"""The Hessian at a point, scaled so that nothing depends on units: dense, sparse, or known only by its products."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.linalg import FEW_DIGITS, Operator, norm, pseudo_random
from fodsl.solvers.linalg.krylov import conjugate_gradients, lanczos_extremes
from fodsl.solvers.linalg.scaling import equilibration, scaled
from fodsl.solvers.linalg.symmetric import SparseSymmetric
from fodsl.solvers.objective import Differentiable, large_data

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DENSE_SIZE = 300  # variables, up to which all the eigenvalues cost little
DENSE_FALLBACK_SIZE = 800  # where the cheaper forms can't show that the Hessian is positive definite
DENSE_DATA_SIZE = 1500  # where each product with the Hessian is a pass over much data
FILL = 10  # the cost of a Hessian, in passes over the data, from which products with it are tried first
ZERO = 1e-13  # a scaled eigenvalue that can't be told from 0
ZERO_IF_LARGE = 100 * ZERO  # the same for sparse factors and iterations, which round more
SPREAD = 10  # the largest scaled eigenvalue that ZERO allows for; beyond it, rounding grows in proportion
SOFT = 1e-7  # one so small that rounding, or being slightly off the point, may have made it
FIRST_SHIFT = 1e-5  # for an indefinite Hessian: well above SOFT, which has failed by then
RESIDUAL = 1e-6  # relative, for conjugate gradients: a random vector seldom has less along any eigenvector
UNFINISHED = 1e3  # times a step whose iteration was cut short, as the rest of it may be far longer
GREATEST_STEPS = 100  # of Lanczos's method: about four digits of the greatest eigenvalue, at worst
MAX_WORK = 1e7  # steps times variables, which sets the length of an iteration


class Curvature(ABC):
    """H, through the scaled matrix H/DDᵀ."""

    scale: Vector  # D
    dead: np.ndarray  # the variables whose row of H is 0
    factorised = True  # so that a solve costs little
    flat = 0  # directions along which the objective is shown to be level; in all others it then curves upward

    def _set_scale(self, scale: Vector) -> None:
        self.dead = scale == 0
        self.scale = np.where(self.dead, 1.0, scale)

    def solve(self, r: Vector, *, stiff: bool = False) -> Vector:
        """H⁻¹r. With `stiff`, only the part in directions whose curvature is not soft."""
        return self._solve(r / self.scale, stiff) / self.scale

    @abstractmethod
    def _solve(self, r: Vector, stiff: bool) -> Vector: ...

    @abstractmethod
    def product(self, v: Vector) -> Vector: ...

    @abstractmethod
    def coupling(self, x: Vector) -> Vector:
        """|H||x|/D²: the size of the variables that each one is tied to, in its own units."""

    @abstractmethod
    def extremes(self) -> tuple[float, float, bool]:
        """The least and the greatest eigenvalue of H itself, and whether they are accurate."""

    @property
    @abstractmethod
    def definite(self) -> bool:
        """Whether H is shown to be positive definite."""

    @property
    @abstractmethod
    def downward(self) -> Vector | None:
        """A direction of negative curvature."""

    @property
    @abstractmethod
    def upward(self) -> bool:
        """Whether there is a direction of positive curvature."""

    @property
    def singular(self) -> bool:
        """Whether a Newton step may miss part of the gradient."""
        return not self.definite and self.downward is None


class Dense(Curvature):
    def __init__(self, hessian: Matrix) -> None:
        self.hessian = hessian
        self._set_scale(equilibration(hessian))
        self.scaled = hessian / self.scale / self.scale[:, None]
        self.values, self.vectors = np.linalg.eigh(self.scaled)
        self.zero = ZERO * max(1.0, self.values[-1] / SPREAD, -self.values[0] / SPREAD)

    def _solve(self, r: Vector, stiff: bool) -> Vector:
        kept = np.abs(self.values) > (SOFT if stiff else self.zero)
        return self.vectors @ (r @ self.vectors / np.where(kept, self.values, np.inf))

    def product(self, v: Vector) -> Vector:
        return self.hessian @ v

    def coupling(self, x: Vector) -> Vector:
        return np.abs(self.scaled) @ np.abs(self.scale * x) / self.scale

    def extremes(self) -> tuple[float, float, bool]:
        values = np.linalg.eigvalsh(self.hessian)
        if values[0] < FEW_DIGITS * values[-1] and self.definite:  # the inverse keeps the digits of a small eigenvalue
            root = self.vectors / np.sqrt(self.values) / self.scale[:, None]
            if np.isfinite(root).all():
                values[0] = np.linalg.norm(root, 2) ** -2.0
        return float(values[0]), float(values[-1]), True

    @property
    def definite(self) -> bool:
        return bool(self.values[0] > self.zero)

    @property
    def downward(self) -> Vector | None:
        return self.vectors[:, 0] / self.scale if self.values[0] < -self.zero else None

    @property
    def upward(self) -> bool:
        return bool(self.values[-1] > self.zero)

    @property
    def singular(self) -> bool:
        return bool(np.abs(self.values).min() <= self.zero)


class Large(Curvature):
    """What the sparse and the matrix-free form share. Their work is limited, and their memory linear in n."""

    @abstractmethod
    def _shifted_inverse(self, r: Vector, shift: float) -> Vector: ...

    def _solve(self, r: Vector, stiff: bool) -> Vector:
        if not stiff:
            return self._shifted_inverse(r, 0.0 if self.definite else ZERO_IF_LARGE)
        once = self._shifted_inverse(r, SOFT)  # λ/(λ + shift)² is 1/λ for a stiff λ, and 0 for λ = 0
        return once - SOFT * self._shifted_inverse(once, SOFT)

    def _scaled_product(self, v: Vector) -> Vector:
        return self.product(v / self.scale) / self.scale

    @property
    def _steps(self) -> int:
        return int(np.clip(MAX_WORK / self.scale.size, 50, 2000))

    def extremes(self) -> tuple[float, float, bool]:
        return lanczos_extremes(self.product, self.scale.size, self._steps)

    @property
    def upward(self) -> bool:
        return lanczos_extremes(self._scaled_product, self.scale.size, 30)[1] > SOFT


class Sparse(Large):
    def __init__(self, hessian: "csr_array") -> None:
        self.hessian = hessian
        self._set_scale(equilibration(hessian))
        self.scaled = SparseSymmetric(scaled(hessian, self.scale))
        self._inverses: dict[float, Operator] = {}

    def _shifted_inverse(self, r: Vector, shift: float) -> Vector:
        if shift not in self._inverses:
            self._inverses[shift] = self.scaled.factor(shift) or self._convexified
        return self._inverses[shift](r)

    @cached_property
    def _convexified(self) -> Operator:
        return (self.scaled.factor(SOFT) and self.scaled.factor(2 * SOFT)) or self.scaled.factor_shifted(FIRST_SHIFT)[0]

    def product(self, v: Vector) -> Vector:
        return self.hessian @ v

    def coupling(self, x: Vector) -> Vector:
        return abs(self.scaled.matrix) @ np.abs(self.scale * x) / self.scale

    def extremes(self) -> tuple[float, float, bool]:
        if not self.definite:
            return super().extremes()
        # The least eigenvalue would take most of the steps, and the factor gives it sooner.
        low, high, settled = lanczos_extremes(self.product, self.scale.size, min(self._steps, GREATEST_STEPS))
        if not settled:
            low = min(low, 1 / lanczos_extremes(self.solve, self.scale.size, 30)[1])
        return low, high, settled

    @cached_property
    def definite(self) -> bool:
        return self.scaled.factor(-ZERO) is not None

    @cached_property
    def downward(self) -> Vector | None:
        if self.definite or self.scaled.factor(ZERO_IF_LARGE):
            return None
        v = pseudo_random(self.scale.size, 1)
        for _ in range(100):  # inverse iteration
            v = self._convexified(v)
            v /= norm(v)
            if v @ self._scaled_product(v) < -ZERO_IF_LARGE:
                return v / self.scale
        return None


class MatrixFree(Large):
    factorised = False

    def __init__(self, product: Operator, size: int, expensive: bool = False) -> None:
        self._expensive = expensive
        self._product = product
        scale = np.ones(size)
        for sweep in range(5):  # equilibration from products with random vectors (Bradley and Murray 2011)
            rows = sum(np.abs(product(pseudo_random(size, 3 * sweep + k) / scale)) for k in range(3)) / (2.25 * scale)
            scale *= np.sqrt(np.where(rows > 0, rows, 1.0))
        self.finite = bool(np.isfinite(rows).all())
        self._set_scale(np.where(rows > 0, scale, 0.0))

    def _shifted_inverse(self, r: Vector, shift: float) -> Vector:
        end = conjugate_gradients(lambda v: self._scaled_product(v) + shift * v, r, RESIDUAL, 4 * self._steps)
        if end.leaving is not None:
            return end.solution if end.solution.any() else r
        return end.solution * (1 if end.converged else UNFINISHED)

    def product(self, v: Vector) -> Vector:
        return self._product(v)

    def extremes(self) -> tuple[float, float, bool]:
        return lanczos_extremes(self.product, self.scale.size, 20) if self._expensive else super().extremes()

    def coupling(self, x: Vector) -> Vector:
        return np.maximum(np.abs(self.product(x * pseudo_random(x.size, 0))) / self.scale**2, np.abs(x))

    @cached_property
    def _trial(self) -> tuple[bool, Vector | None]:
        # Conjugate gradients can't shrink the part of a random vector that lies along an eigenvalue ≤ 0.
        # So convergence shows that there is none, and a run that is cut short shows nothing.
        size = self.scale.size
        end = conjugate_gradients(
            lambda v: self._scaled_product(v) - ZERO_IF_LARGE * v,
            pseudo_random(size, 2),
            RESIDUAL / size**0.5,
            4 * self._steps,
        )
        return end.converged, end.leaving

    @property
    def definite(self) -> bool:
        return self._trial[0]

    @cached_property
    def downward(self) -> Vector | None:
        v = self._trial[1]
        return v / self.scale if v is not None and v @ self._scaled_product(v) < -ZERO_IF_LARGE * (v @ v) else None


def curvature_at(f: Differentiable, x: Vector) -> Curvature | None:
    """The form that suits the size. None where the Hessian is not finite."""
    if x.size > DENSE_SIZE and not _is_full(f, x.size):
        large = _large(f, x)
        if large is None or x.size > DENSE_FALLBACK_SIZE or large.definite:
            return large
    hessian = f.hessian(x)
    return Dense(hessian) if np.isfinite(hessian).all() else None


def _is_full(f: Differentiable, size: int) -> bool:
    """Whether the Hessian has no more entries than the data, and comes from it by products of matrices."""
    data = large_data(f)
    return data is not None and size <= DENSE_DATA_SIZE and size * size <= data.entries and data.is_whole


def _large(f: Differentiable, x: Vector) -> Large | None:
    data, free = large_data(f), None
    if data and data.products > FILL * data.entries:  # such a Hessian is expensive to factorise, and seldom needs it
        free = MatrixFree(partial(f.hvp, x), x.size, expensive=True)
        if free.finite and free.definite:
            return free
    hessian = f.sparse_hessian(x)
    if hessian is not None:
        if not np.isfinite(hessian.data).all():
            return None
        if (sparse := Sparse(hessian)).scaled.affordable:
            return sparse
    free = free or MatrixFree(partial(f.hvp, x) if hessian is None else hessian.dot, x.size, expensive=bool(data))
    return free if free.finite else None

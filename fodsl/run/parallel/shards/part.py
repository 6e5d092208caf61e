"""The questions that a part of the objective answers. No answer grows with the rows."""

from typing import NamedTuple

import numpy as np

from fodsl.base.arrays import DenseOrSparse, Indices, Matrix, Vector
from fodsl.base.errors import ModelError
from fodsl.language.model.diagnose import not_finite
from fodsl.run.compiled import CompiledSquares
from fodsl.run.objective import CompiledObjective
from fodsl.solvers.methods.least_squares.dense import triangular_factor
from fodsl.solvers.methods.least_squares.linearization import finite_part, jacobian, scale_rows
from fodsl.solvers.methods.least_squares.losses import cost, is_robust, loss_weights

_BLOCK_ROWS = 4096  # of a sparse Jacobian, made dense at a time


class Factor(NamedTuple):
    """A part's residuals r and Jacobian J, weighted by any robust loss."""

    cost: float
    triangle: Matrix  # the first n rows of R in [J r] = QR
    steep: Vector  # the gradient where it is not finite, and 0 elsewhere


class FitFactors(NamedTuple):
    """What the errors of a fit need. Each root R stands for RᵀR = JᵀWJ, with a diagonal W."""

    rows: int
    rss: float
    inliers: float
    roots: list[Matrix]  # W is 1; under a robust loss also its curvature above 0, that below 0, and its squared slope


class ObjectivePart:
    objective: CompiledObjective
    _narrowed: CompiledObjective | None = None

    def value(self, x: Vector) -> float:
        return self.objective.value(x)

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        return self.objective.value_and_gradient(x)

    def hvp(self, x: Vector, v: Vector) -> Vector:
        return self.objective.hvp(x, v)

    def hessian(self, x: Vector) -> Matrix:
        return self.objective.hessian(x)

    def why_not_finite(self, x: Vector, where: str) -> list[ModelError]:
        return [] if np.isfinite(self.value_and_gradient(x)[0]) else [not_finite(self.objective.binding, x, where)]

    def _within(self, lower: Vector, upper: Vector) -> CompiledObjective:
        last = self._narrowed or self.objective
        if not (np.array_equal(last.lower, lower) and np.array_equal(last.upper, upper)):
            last = self._narrowed = self.objective.within(lower, upper)
        return last

    def fact(self, name: str, lower: Vector, upper: Vector) -> float | bool | None:
        """No proximal map covers a sum over shards, so a shard's own prox term counts as a kink."""
        objective = self._within(lower, upper)
        if name == "nonsmooth":
            return objective.nonsmooth or objective.composite is not None
        is_of_smooth_part = name in ("quadratic", "lipschitz", "lipschitz_is_global")
        return None if is_of_smooth_part and objective.composite else getattr(objective.facts, name)

    def kink_between(self, low: Vector, high: Vector, lower: Vector, upper: Vector) -> bool:
        objective = self._within(lower, upper)
        return objective.composite is not None or objective.kink_between(low, high)

    def offset(self) -> float | None:
        """The constant beside its squares; None if it is not a sum of squares."""
        if not self.objective.node.varies:
            return self.value(self.objective.binding.x0)
        return self.objective.squares.offset if self.objective.squares else None

    def factor(self, x: Vector) -> Factor:
        squares, n = self.objective.squares, len(x)
        r = squares.residuals(x) if squares else np.zeros(0)
        total = cost(squares, r) if squares else 0.0
        if squares is None or not np.isfinite(total):
            return Factor(total, np.zeros((0, n + 1)), np.zeros(n))
        J = jacobian(squares, x)
        if is_robust(squares):
            weights = np.sqrt(loss_weights(squares, r)[0])
            J, r = scale_rows(J, weights), r * weights
        triangle = _triangle(J, r)
        if np.isfinite(triangle).all():
            return Factor(total, triangle, np.zeros(n))
        gradient = r @ J
        return Factor(total, _triangle(finite_part(J), r), np.where(np.isfinite(gradient), 0.0, gradient))

    def bend(self, x: Vector, v: Vector) -> Vector:
        """Jᵀ times the residuals' second derivative along v."""
        if (squares := self.objective.squares) is None:
            return np.zeros(len(x))
        weights = loss_weights(squares, squares.residuals(x))[0] if is_robust(squares) else 1.0
        return squares.function.vjp(x, weights * squares.second_derivative(x, v))

    @property
    def _fitted(self) -> CompiledSquares | None:
        return self.objective.fit_squares if self.objective.binding.model.fits else None

    def fit_factors(self, x: Vector, robust: bool) -> FitFactors:
        if (squares := self._fitted) is None:
            return FitFactors(0, 0.0, 0.0, [np.zeros((0, len(x)))] * (4 if robust else 1))
        r, J = squares.residuals(x), jacobian(squares, x)
        slope, curvature = loss_weights(squares, r)
        above, below = np.maximum(curvature, 0), np.maximum(-curvature, 0)
        weights = (np.sqrt(above), np.sqrt(below), slope * r) if robust else ()
        finite = finite_part(J)
        roots = [_triangle(finite, r), *(_triangle(scale_rows(finite, each), r) for each in weights)]
        steep = np.where(np.isfinite(np.ones(len(r)) @ J), 0.0, np.inf)
        roots = [np.vstack([roots[0][:, :-1], steep]), *(root[:, :-1] for root in roots[1:])]
        return FitFactors(len(r), float(r @ r), float(above.sum()), roots)

    def squared_change(self, x: Vector, moved: Vector) -> float:
        """Of the fit's residuals."""
        if (squares := self._fitted) is None:
            return 0.0
        return float(np.sum((squares.residuals(moved) - squares.residuals(x)) ** 2))

    def count_up_to(self, x: Vector, limits: Matrix) -> Indices:
        """How many of the fit's residuals are at most as large as each limit."""
        sizes = np.sort(np.abs(self._fitted.residuals(x))) if self._fitted else np.zeros(0)
        return np.searchsorted(sizes, limits, side="right")


def _triangle(J: DenseOrSparse, r: Vector) -> Matrix:
    if isinstance(J, np.ndarray):
        return triangular_factor(J, r)
    R = np.zeros((0, J.shape[1] + 1))
    for first in range(0, len(r), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        R = triangular_factor(np.vstack([R[:, :-1], J[rows].toarray()]), np.append(R[:, -1], r[rows]))
    return R

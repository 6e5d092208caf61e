"""What a method is handed: the objective with its evaluations counted and remembered, and the settings of the run."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.objective import Differentiable, Facts, Objective, ResidualBlock, Squares, large_data
from fodsl.solvers.restricted import RestrictedFunction, Subspace

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class OutOfTime(Exception):
    """The deadline passed in the middle of an inner solve."""


class Oracle:
    """An objective with no fixed variable (the driver removes them).

    With `split`, values and derivatives are those of the smooth part, and `penalty` and `prox` give the rest.
    The last point is remembered by identity, so a method must never change a point or a gradient in place.
    """

    def __init__(
        self,
        objective: Objective,
        *,
        split: bool = False,
        step: str | float | None = None,
        L: float | None = None,
        mu: float | None = None,
        seed: int = 0,
        counts: Counter[str] | None = None,
        deadline: float = math.inf,
    ) -> None:
        self.deadline = deadline  # by `time.perf_counter`
        self.objective, self.step = objective, step
        self.lower, self.upper = objective.lower, objective.upper
        self.bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.composite = objective.composite if split else None
        self.counts: Counter[str] = Counter() if counts is None else counts
        self._function: Differentiable = objective if self.composite is None else self.composite.smooth
        self.given_L, self.given_mu, self._seed = L, mu, seed
        self._point: Vector | None = None
        self._value = np.nan
        self._gradient: Vector | None = None

    @property
    def facts(self) -> Facts:
        return self.objective.facts

    @property
    def L(self) -> float | None:
        """A positive Lipschitz constant of the gradient inside the bounds, if one was given or is proved."""
        return self.given_L or self.facts.lipschitz or None

    @property
    def mu(self) -> float:
        """The strong-convexity constant, or 0."""
        return self.facts.strong_convexity if self.given_mu is None else self.given_mu

    @cached_property
    def random(self) -> "np.random.Generator":
        return np.random.default_rng(self._seed)

    @cached_property
    def squares(self) -> Squares:
        """For a method that needs `squares`."""
        assert self.objective.squares is not None
        return _CountedSquares(self.objective.squares, self.counts)

    @property
    def row_count(self) -> int:
        """For a method that needs `rows`."""
        assert self.objective.rows is not None
        return self.objective.rows.count

    def batch_gradient(self, x: Vector, rows: NDArray[np.intp]) -> Vector:
        assert self.objective.rows is not None
        self.counts["batch_gradient"] += 1
        return self.objective.rows.gradient(x, rows)

    def value(self, x: Vector) -> float:
        if x is not self._point:
            self.counts["objective"] += 1
            self._value, self._gradient, self._point = self._function.value(x), None, x
        return self._value

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        if x is not self._point or self._gradient is None:
            self.counts["objective"] += x is not self._point
            self.counts["gradient"] += 1
            (self._value, self._gradient), self._point = self._function.value_and_gradient(x), x
        return self._value, self._gradient

    def gradient(self, x: Vector) -> Vector:
        return self.value_and_gradient(x)[1]

    def remembered(self, x: Vector) -> tuple[float | None, Vector | None]:
        """The value and the gradient, as far as they are known without a new evaluation."""
        return (self._value, self._gradient) if x is self._point else (None, None)

    def hvp(self, x: Vector, v: Vector) -> Vector:
        if time.perf_counter() > self.deadline:
            raise OutOfTime
        self.counts["hvp"] += 1
        return self._function.hvp(x, v)

    def hessian(self, x: Vector) -> Matrix:
        self.counts["hessian"] += 1
        return self._function.hessian(x)

    def hessian_in(self, space: Subspace) -> Matrix:
        """The Hessian at the anchor, in the free variables."""
        self.counts["hessian"] += 1
        if (data := large_data(self.objective)) and data.has_blocks:
            return data.block(space.anchor, space.free)
        return RestrictedFunction(self._function, space).hessian(space.anchor[space.free])

    def sparse_hessian(self, x: Vector) -> "csr_array | None":
        hessian = self._function.sparse_hessian(x)
        self.counts["hessian"] += hessian is not None
        return hessian

    def project(self, x: Vector) -> Vector:
        """The nearest point inside the bounds: x itself where there are none."""
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.bounded else x

    def penalty(self, x: Vector) -> float:
        return 0.0 if self.composite is None else self.composite.penalty(x)

    def prox(self, v: Vector, step: float) -> Vector:
        """The proximal map of the penalty and the bounds together."""
        return self.project(v) if self.composite is None else self.composite.prox(v, step)


class _CountedSquares:
    def __init__(self, squares: Squares, counts: Counter[str]) -> None:
        self._squares, self._counts = squares, counts
        self.count, self.offset = squares.count, squares.offset
        self.blocks: Sequence[ResidualBlock] = squares.blocks

    def residuals(self, x: Vector) -> Vector:
        self._counts["residuals"] += 1
        return self._squares.residuals(x)

    def jacobian(self, x: Vector) -> Matrix:
        self._counts["jacobian"] += 1
        return self._squares.jacobian(x)

    def sparse_jacobian(self, x: Vector) -> "csr_array | None":
        jacobian = self._squares.sparse_jacobian(x)
        self._counts["jacobian"] += jacobian is not None
        return jacobian

    def second_derivative(self, x: Vector, v: Vector) -> Vector:
        self._counts["second_derivative"] += 1
        return self._squares.second_derivative(x, v)

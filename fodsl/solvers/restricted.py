"""An objective as a function of some of its variables, with the others held where they are."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.objective import (
    Composite,
    Differentiable,
    Facts,
    LargeData,
    Objective,
    ResidualBlock,
    Rows,
    Squares,
    large_data,
)
from fodsl.solvers.system import InModel, in_model

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Subspace:
    """The variables that may move, and a point that gives the values of the others."""

    def __init__(self, anchor: Vector, free: NDArray[np.bool_]) -> None:
        self.anchor, self.free = anchor, np.flatnonzero(free)

    def point(self, x: Vector) -> Vector:
        whole = self.anchor.copy()
        whole[self.free] = x
        return whole

    def direction(self, v: Vector) -> Vector:
        whole = np.zeros(self.anchor.size)
        whole[self.free] = v
        return whole


class RestrictedFunction:
    def __init__(self, function: Differentiable, space: Subspace) -> None:
        self._function, self.space = function, space

    def value(self, x: Vector) -> float:
        return self._function.value(self.space.point(x))

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        value, gradient = self._function.value_and_gradient(self.space.point(x))
        return value, gradient[self.space.free]

    def hvp(self, x: Vector, v: Vector) -> Vector:
        return self._function.hvp(self.space.point(x), self.space.direction(v))[self.space.free]

    def hessian(self, x: Vector) -> Matrix:
        free = self.space.free
        if (data := large_data(self._function)) and data.is_whole:
            return data.block(self.space.point(x), free)
        if self.space.anchor.size > 10 * max(free.size, 30):  # the whole Hessian could be far too large
            return np.array([self.hvp(x, unit) for unit in np.eye(free.size)]).reshape(free.size, free.size)
        return self._function.hessian(self.space.point(x))[np.ix_(free, free)]

    def sparse_hessian(self, x: Vector) -> "csr_array | None":
        whole = self._function.sparse_hessian(self.space.point(x))
        return None if whole is None else whole[self.space.free][:, self.space.free]


class Restricted(RestrictedFunction):
    """An `Objective` in the free variables of a subspace."""

    def __init__(self, objective: Objective, space: Subspace) -> None:
        super().__init__(objective, space)
        self._whole = objective
        self.lower, self.upper = objective.lower[space.free], objective.upper[space.free]

    @cached_property
    def squares(self) -> Squares | None:
        whole = self._whole.squares
        return None if whole is None else _Squares(whole, self.space)

    @cached_property
    def composite(self) -> Composite | None:
        whole = self._whole.composite
        return None if whole is None else _Composite(whole, self.space)

    @cached_property
    def rows(self) -> Rows | None:
        whole = self._whole.rows
        return None if whole is None else _Rows(whole, self.space)

    @cached_property
    def large_data(self) -> LargeData | None:
        whole = large_data(self._whole)
        return None if whole is None else _LargeData(whole, self.space)

    @property
    def nonsmooth(self) -> bool:
        return self._whole.nonsmooth

    @property
    def facts(self) -> Facts:
        return self._whole.facts

    def in_model(self, x: Vector) -> InModel | None:
        whole = in_model(self._whole, self.space.point(x))
        return whole and whole._replace(free=whole.free[self.space.free])

    def kink_between(self, low: Vector, high: Vector) -> bool:
        return self._whole.kink_between(self.space.point(low), self.space.point(high))


class _Squares:
    def __init__(self, whole: Squares, space: Subspace) -> None:
        self._whole, self._space = whole, space
        self.count, self.offset = whole.count, whole.offset
        self.blocks: Sequence[ResidualBlock] = whole.blocks

    def residuals(self, x: Vector) -> Vector:
        return self._whole.residuals(self._space.point(x))

    def jacobian(self, x: Vector) -> Matrix:
        return self._whole.jacobian(self._space.point(x))[:, self._space.free]

    def sparse_jacobian(self, x: Vector) -> "csr_array | None":
        whole = self._whole.sparse_jacobian(self._space.point(x))
        return None if whole is None else whole[:, self._space.free]

    def second_derivative(self, x: Vector, v: Vector) -> Vector:
        return self._whole.second_derivative(self._space.point(x), self._space.direction(v))


class _Composite:
    def __init__(self, whole: Composite, space: Subspace) -> None:
        self._whole, self._space = whole, space
        self.smooth = RestrictedFunction(whole.smooth, space)

    def penalty(self, x: Vector) -> float:
        return self._whole.penalty(self._space.point(x))

    def prox(self, v: Vector, step: float) -> Vector:
        return self._whole.prox(self._space.point(v), step)[self._space.free]


class _Rows:
    def __init__(self, whole: Rows, space: Subspace) -> None:
        self._whole, self._space, self.count = whole, space, whole.count

    def gradient(self, x: Vector, rows: NDArray[np.intp]) -> Vector:
        return self._whole.gradient(self._space.point(x), rows)[self._space.free]


class _LargeData:
    def __init__(self, whole: LargeData, space: Subspace) -> None:
        self._whole, self._space, self.entries = whole, space, whole.entries

    @property
    def ridge(self) -> float:
        return self._whole.ridge

    @property
    def has_blocks(self) -> bool:
        return self._whole.has_blocks

    @property
    def is_whole(self) -> bool:
        return self._whole.is_whole

    @property
    def products(self) -> float:
        return self._whole.products

    def block(self, x: Vector, columns: NDArray[np.intp]) -> Matrix:
        return self._whole.block(self._space.point(x), self._space.free[columns])


def without_fixed(objective: Objective) -> tuple[Objective, Subspace | None]:
    """The objective in the variables whose bounds differ, and their subspace unless that is all of them."""
    free = objective.lower < objective.upper
    if free.all():
        return objective, None
    space = Subspace(objective.lower, free)
    return Restricted(objective, space), space

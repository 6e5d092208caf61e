"""What methods and checks see of a model: numbers only, and always something to minimise.

Every function takes the flat float64 vector of all variables, changes no argument and returns fresh arrays.
Outside a formula's domain the results hold NaN or infinity; nothing is raised.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

from fodsl.base.arrays import Matrix, Vector


class Differentiable(Protocol):
    """A scalar function and its exact derivatives. At a kink they are those of one adjoining piece, or 0."""

    def value(self, x: Vector) -> float: ...

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]: ...

    def hvp(self, x: Vector, v: Vector) -> Vector: ...

    def hessian(self, x: Vector) -> Matrix: ...

    def sparse_hessian(self, x: Vector) -> "csr_array | None":
        """None where it has too many entries to store."""


@dataclass(frozen=True)
class ResidualBlock:
    """The residuals of one `fit` line, or of one sum of squares."""

    rows: slice
    loss: Literal["linear", "huber", "soft_l1", "cauchy"] = "linear"
    scale: float = 1.0


class Squares(Protocol):
    """An objective of the form `offset + ½ Σ scale² ρ((r/scale)²)`, with ρ(z) = z unless a block has a robust loss."""

    @property
    def count(self) -> int: ...

    @property
    def offset(self) -> float: ...

    @property
    def blocks(self) -> Sequence[ResidualBlock]: ...

    def residuals(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector) -> Matrix: ...

    def sparse_jacobian(self, x: Vector) -> "csr_array | None":
        """None where it has too many entries to store."""

    def second_derivative(self, x: Vector, v: Vector) -> Vector:
        """Each residual's exact second derivative along v."""


class Composite(Protocol):
    """An objective of the form `smooth + h`, where h is convex and has a cheap proximal map."""

    @property
    def smooth(self) -> Differentiable: ...

    def penalty(self, x: Vector) -> float:
        """h(x)."""

    def prox(self, v: Vector, step: float) -> Vector:
        """The point inside the bounds that minimises `h(x) + ‖x − v‖²/(2 step)`."""


class Rows(Protocol):
    """An objective that is a sum over rows of data, plus terms that don't depend on them."""

    @property
    def count(self) -> int: ...

    def gradient(self, x: Vector, rows: NDArray[np.intp]) -> Vector:
        """The unbiased estimate of the whole gradient from these rows, at their cost alone."""


class LargeData(Protocol):
    """Ways to save passes over large matrices of data. They speak of the smooth part."""

    @property
    def entries(self) -> int: ...

    @property
    def ridge(self) -> float:
        """A lower bound on the strong convexity, from the terms that read no such matrix."""

    @property
    def has_blocks(self) -> bool: ...

    @property
    def is_whole(self) -> bool:
        """Whether it has blocks, and they are those of the whole objective too."""

    @property
    def products(self) -> float:
        """If it `has_blocks`: the multiplications that the Hessian takes, and so no fewer than its entries."""

    def block(self, x: Vector, columns: NDArray[np.intp]) -> Matrix:
        """If it `has_blocks`: the Hessian in these variables, given in rising order, at their cost alone."""


def large_data(function: object) -> LargeData | None:
    """An objective may offer it, as an attribute of this name."""
    return getattr(function, "large_data", None)


@dataclass(frozen=True)
class Facts:
    """What is proved about the objective inside its bounds. The defaults claim nothing."""

    convex: bool = False
    quadratic: bool = False  # of the smooth part; linear counts too
    lipschitz: float | None = None  # an upper bound, for the smooth part's gradient
    lipschitz_is_global: bool = False  # it also holds outside the bounds
    strong_convexity: float = 0.0  # a lower bound
    concave: bool = False


class Objective(Differentiable, Protocol):
    """A function to minimise inside bounds, with whatever is known of its structure."""

    @property
    def lower(self) -> Vector:
        """A variable that is held fixed has equal bounds."""

    @property
    def upper(self) -> Vector: ...

    @property
    def squares(self) -> Squares | None: ...

    @property
    def composite(self) -> Composite | None:
        """None where there is no prox term; bounds alone are not one."""

    @property
    def rows(self) -> Rows | None: ...

    @property
    def nonsmooth(self) -> bool:
        """Whether the gradient can jump anywhere outside the prox term."""

    @property
    def facts(self) -> Facts:
        """Worked out when first read, for up to a few dozen gradients."""

    def kink_between(self, low: Vector, high: Vector) -> bool:
        """False only if the objective, less its prox term, is twice differentiable all over this small box."""

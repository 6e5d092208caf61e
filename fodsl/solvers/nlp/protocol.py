"""What a method for general constraints is given, and what it gives back."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from fodsl.base.arrays import Vector
from fodsl.base.sparsity import Sparsity

Watcher = Callable[[Vector, Vector], bool]  # sees a point and its multipliers, and says whether to stop


class Nlp(Protocol):
    """Limits and multipliers are those of the rows, then those of the variables. Matrices are their entries."""

    low: Vector
    high: Vector
    jacobian_pattern: Sparsity  # of the transpose, so its entries come column by column
    hessian_pattern: Sparsity  # the lower triangle, which is the upper one column by column

    def value(self, x: Vector) -> float: ...

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]: ...

    def rows(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector) -> Vector: ...

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Vector: ...


class Ended(NamedTuple):
    x: Vector
    multipliers: Vector
    claim: Literal["diverging", "max_iter"] | None  # the method's own, which proves nothing
    iterations: int


class Budget(NamedTuple):
    iterations: int
    seconds: float


# The last argument asks it to stay near the start, from which an earlier run goes on.
NlpMethod = Callable[[Nlp, Vector, Watcher, Budget, bool], Ended]

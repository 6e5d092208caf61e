"""What a method for general constraints is given, and what it gives back."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from fodsl.base.arrays import Vector
from fodsl.base.sparsity import Sparsity

ACCURACY = 1e-9  # of the scaled KKT conditions: as a rule it shows which limits are active

Claim = Literal["converged", "diverging", "max_iter"]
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


class Start(NamedTuple):
    """Where a run begins, and how far it is to go."""

    x: Vector
    is_near: bool = False  # a solution is, so the run is to stay close by
    multipliers: Vector | None = None  # those of a solution nearby
    barrier: float | None = None  # the barrier parameter to go on from
    accuracy: float = ACCURACY


class Ended(NamedTuple):
    x: Vector
    multipliers: Vector
    claim: Claim | None  # the method's own, which proves nothing
    iterations: int


class Budget(NamedTuple):
    iterations: int
    seconds: float


NlpMethod = Callable[[Nlp, Start, Watcher, Budget], Ended]

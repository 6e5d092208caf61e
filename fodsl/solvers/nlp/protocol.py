"""What a method for general constraints is given, and what it gives back."""

from collections import Counter
from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.base.limits import FACTOR_ENTRIES
from fodsl.base.sparsity import Sparsity
from fodsl.solvers.checks.kkt.clear import ClearPoint
from fodsl.solvers.system import System

ACCURACY = 1e-9  # of the scaled KKT conditions: as a rule it shows which limits are active
LONG_RUN = 50  # iterations, beside which a linear programme costs little

Claim = Literal["converged", "diverging", "max_iter"]
Watcher = Callable[[Vector, Vector, int], bool]  # sees a point, its multipliers and its iteration; says whether to stop


class Nlp(Protocol):
    """Limits and multipliers are those of the rows, then those of the variables. Matrices are their entries."""

    system: System  # of which this is a scaled form
    weight: float  # of the objective
    factors: Vector  # of the rows, then of the variables
    low: Vector
    high: Vector
    is_altered: bool  # its limits are not the system's
    counts: Counter[str]  # of evaluations

    def widen(self) -> None:
        """Turns the equations among the rows into narrow ranges."""

    @property
    def jacobian_pattern(self) -> Sparsity:
        """Of the transpose, so its entries come column by column."""

    @property
    def hessian_pattern(self) -> Sparsity:
        """The lower triangle, which is the upper one column by column."""

    def value(self, x: Vector) -> float: ...

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]: ...

    def rows(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector) -> Vector: ...

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Vector: ...


class Start(NamedTuple):
    """Where a run begins, and how far it is to go."""

    x: Vector
    is_near: bool = False  # a solution is, so the run is to stay close by
    multipliers: Vector | None = None  # those of a solution nearby: all, or the rows' alone
    barrier: float | None = None  # the barrier parameter to go on from
    accuracy: float = ACCURACY


class Ended(NamedTuple):
    x: Vector
    multipliers: Vector
    claim: Claim | None  # the method's own, which proves nothing
    iterations: int
    clear: ClearPoint | None = None  # the same point, polished, where the method has found it a clear case


class Budget(NamedTuple):
    iterations: int
    seconds: float
    is_watched: bool = True  # else the watcher may miss iterations, but for every `LONG_RUN`th


NlpMethod = Callable[[Nlp, Start, Watcher, Budget], Ended]


def too_much_fill() -> ModelError:
    message = f"the factor of the Newton matrix would have more than {FACTOR_ENTRIES:,} entries, too many for memory"
    return ModelError(message, hint="penalties or bounds in place of the general constraints need no factor")

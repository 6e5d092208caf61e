"""What methods and checks see of general constraints: numbers only."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeGuard

import numpy as np

from fodsl.base.arrays import Decimals, Indices, Mask, Places, Signs, SparseMatrix, Vector
from fodsl.base.sparsity import Sparsity
from fodsl.solvers.objective import Differentiable, Objective
from fodsl.solvers.projection import Projection, Refusal

if TYPE_CHECKING:
    from fodsl.solvers.cone.programme import ConeForm

STEEP = 1e100  # stands for an infinite slope


class Expansion(NamedTuple):
    value: Decimal
    gradient: Decimals
    rows: Decimals
    J: Decimals
    W: Decimals  # the Lagrangian's Hessian


class Precise(Protocol):
    """The same functions in as many digits as the `decimal` context has. Costs count products of two numbers."""

    @property
    def value_cost(self) -> float: ...

    def cost(self, most: float) -> float:
        """That of an expansion, or anything above `most`."""

    def value(self, x: Decimals) -> Decimal: ...

    def expansion(self, x: Decimals, multipliers: Decimals, blurred: bool) -> Expansion:
        """If `blurred`, params and data are moved within their rounding."""


class Compiled(NamedTuple):
    """The addresses by which C calls a kernel, and the doubles that it needs."""

    function: int
    sizes: int
    constants: int
    result_size: int
    work_size: int


class SystemKernel(NamedTuple):
    """A kernel, which takes x and perhaps weights."""

    kernel: Callable[..., Vector]
    picks: Places | None = None  # the places in its result of what is wanted; None if all is
    compiled: Compiled | None = None


class SystemKernels(NamedTuple):
    """The kernels behind a system, each None if it has no entries. The weights lie where the rows are picked."""

    value: SystemKernel
    value_and_gradient: SystemKernel  # with the value last
    rows: SystemKernel | None
    jacobian: SystemKernel | None
    objective_hessian: SystemKernel | None
    rows_hessian: SystemKernel | None


class System(Protocol):
    """Minimise f subject to `low <= (rows(x), x) <= high`.

    So the constraints are the m rows, then the n variables. Multipliers are in the same order: positive at an upper
    limit and negative at a lower one. An `active_sign` has those signs too, and 0 for an inactive constraint.
    """

    f: Differentiable
    is_polynomial: bool  # f is
    m: int
    n: int
    lower: Vector  # of the variables
    upper: Vector
    low: Vector
    high: Vector
    equal: Mask
    places: Indices  # of the rows, among all that the constraints' arrays have room for
    curved: Mask  # the rows that are not affine
    is_compiled: bool  # its back end gives kernels that C can call
    weight_count: int  # that the kernel of the rows' Hessian takes
    shared: dict[object, Any]  # a place for what follows from patterns alone, which an update of params may keep

    @property
    def precise(self) -> Precise: ...

    @property
    def is_smooth(self) -> bool:
        """Whether the formulas show that no slope jumps."""

    @property
    def is_convex_by_rules(self) -> bool:
        """Whether they show that f is convex everywhere, which takes little time."""

    @property
    def sources(self) -> SystemKernels: ...

    @property
    def threads(self) -> int:
        """Those that a compiled kernel may use."""

    @property
    def hessian_patterns(self) -> tuple[Sparsity, Sparsity]:
        """The upper triangles of the objective's Hessian and of the rows'."""

    def objective_hessian_entries(self, x: Vector) -> Vector: ...

    @property
    def rows_at_zero(self) -> Vector: ...

    def rows(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector) -> SparseMatrix: ...

    def objective_hessian(self, x: Vector) -> SparseMatrix: ...

    def rows_hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix: ...

    def second_derivatives(self, x: Vector, v: Vector) -> Vector:
        """Each row's, along v."""

    @property
    def jacobian_pattern(self) -> Sparsity: ...

    def jacobian_entries(self, x: Vector) -> Vector:
        """The caller must not change them."""

    @property
    def hessian_pattern(self) -> Sparsity:
        """The upper triangle of the Lagrangian's Hessian."""

    def hessian_entries(self, x: Vector, weight: float, multipliers: Vector) -> Vector:
        """`weight` is the objective's."""

    def keeping(self, rows: Mask) -> Self:
        """The same without the other rows."""

    def by_constraint(self, of_rows: Vector) -> Sequence[Vector]:
        """A flat vector for each general constraint of the model, with 0 where it has no row here."""

    def name(self, row: int) -> str: ...

    def rows_are_convex(self, multipliers: Vector) -> bool:
        """Whether each row times its multiplier is proved convex inside the bounds."""

    def kink_between(self, low: Vector, high: Vector, rows: Mask) -> bool:
        """False only if f and these rows are smooth all over this box."""

    def rounding_errors(self, x: Vector) -> Vector:
        """A bound on that of each curved row. It may far exceed the row's own terms, as in `(x - 1)^2 - 1` near 0."""

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def at_limits(self, x: Vector, active_sign: Signs) -> Vector:
        """With the variables that are active on that bound."""
        return self.clip(np.where(active_sign[self.m :] == 0, x, np.copysign(np.inf, active_sign[self.m :])))

    def excess(self, constraint_values: Vector) -> Vector:
        """By how much each constraint is violated."""
        return np.maximum(np.maximum(self.low - constraint_values, constraint_values - self.high), 0.0)

    def violation(self, x: Vector) -> float:
        """The most by which any is."""
        return float(self.excess(np.concatenate([self.rows(x), x])).max(initial=0.0))


class ModelObjective(Objective, Protocol):
    """An objective that comes with its model's formulas, and so can have general constraints."""

    is_fit: bool
    constrained: bool  # it has general constraints

    @property
    def system(self) -> System: ...

    @property
    def precise(self) -> Precise:
        """The objective alone."""

    def redundant_among(self, free: Indices) -> Indices:
        """The places in `free` of variables for any move of which the others there can make up exactly."""

    @property
    def without_kinks(self) -> Differentiable:
        """The sum of the objective's terms that have none."""

    @property
    def projection(self) -> Projection | Refusal:
        """Onto its general constraints, or why there is no cheap one."""

    @property
    def epigraph(self) -> "EpigraphForm | None":
        """None where there is no kink that can be taken out."""

    @property
    def cone(self) -> "ConeForm | None":
        """None unless it is a linear, a quadratic or a second-order cone programme."""


class EpigraphForm(Protocol):
    """The same problem, with further variables and constraints in place of kinks."""

    @property
    def objective(self) -> ModelObjective: ...

    def extend(self, x: Vector) -> Vector:
        """With each new variable at the value that it stands for."""


def is_constrained(objective: Objective) -> TypeGuard[ModelObjective]:
    return getattr(objective, "constrained", False)


class InModel(NamedTuple):
    """A point of an objective that may lack some of its model's variables."""

    objective: ModelObjective
    x: Vector  # with all of them
    free: Indices  # the places of the objective's own


def in_model(objective: Objective, x: Vector) -> InModel | None:
    """None for an objective that has no formulas. One that has them offers a method of this name."""
    method = getattr(objective, "in_model", None)
    return method(x) if method else None

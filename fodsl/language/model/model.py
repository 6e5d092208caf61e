"""A checked model: formulas over inputs, and what must hold of the inputs for the formulas to make sense."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from fodsl.base.errors import Source, Span
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.build import ZERO
from fodsl.language.graph.grid import Numbers
from fodsl.language.graph.nodes import Array, Index, Loop, Node, Read
from fodsl.language.model.value import Value

Loss = Literal["linear", "huber", "soft_l1", "cauchy"]
Measure = Callable[[Node], Numbers]  # a formula's value at the step where a requirement fails


@dataclass(frozen=True)
class Variant:
    """The few facts about the caller's inputs that change the formulas. Sizes and values are not among them."""

    sparse: frozenset[str] = frozenset()  # data
    ranks: frozenset[tuple[str, int]] = frozenset()  # of the params that are given
    fractional: frozenset[str] = frozenset()  # params that are given, and not whole
    masks: frozenset[str] = frozenset()  # data and params that are given as booleans
    stretched: frozenset[Index] = frozenset()  # sizes that turn out to be 1, and broadcast


@dataclass(frozen=True)
class Requirement:
    """A condition that must hold at every step of its loops."""

    holds: Node
    span: Span
    explain: Callable[[Measure], tuple[str, str | None]]  # the message and the hint
    indices: tuple[tuple[str, Node], ...] = ()  # the names of the generators around it
    enough: Node | None = None  # a condition without loops that implies it
    stretchable: tuple[Index, ...] = ()  # sizes that would mend it by broadcasting, if they are 1
    is_limit: bool = False  # one of base/limits.py


@dataclass(frozen=True)
class Param:
    array: Input
    span: Span
    default: Value | None


@dataclass(frozen=True)
class Data:
    array: Input
    span: Span


@dataclass(frozen=True)
class Variable:
    array: Input
    span: Span
    start: Value
    lower: Value
    upper: Value


@dataclass(frozen=True)
class Fit:
    span: Span
    observed: Value
    curve: Value
    sigma: Value | None
    residual: Value
    loss: Loss
    scale: Node


@dataclass(frozen=True)
class Constraint:
    """`lower <= value <= upper` at every step of the loops: those of a family, then the axes.

    For one comparison, `value` is left − right and the limits are 0 or infinite. A filter makes both infinite.
    """

    span: Span
    loops: tuple[Loop, ...]
    value: Node
    lower: Node
    upper: Node
    is_family: bool
    bound: tuple[Read, Node, Node] | None  # where it only bounds a variable: the element, and its limits


@dataclass(eq=False)
class CheckedModel:
    source: Source
    steps: list[Requirement | Param | Data | Variable] = field(default_factory=list)  # each after those it needs
    objective: Node = ZERO  # as the user wrote it, with the `fit` lines added
    stated: Node = ZERO  # the part after `minimize` or `maximize`
    maximize: bool = False
    fits: list[Fit] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    lets: dict[str, Value] = field(default_factory=dict)
    scope: dict[str, Any] = field(default_factory=dict)  # every declared name
    spans: dict[Node, Span] = field(default_factory=dict)  # where each formula first stands; pass it as `notes`
    names: dict[Node | Array, str] = field(default_factory=dict)  # the `let` of a scalar formula or of an array
    indexing: set[Array] = field(default_factory=set)  # the arrays whose elements are used as indices
    equal_to: dict[Index, Index] = field(default_factory=dict)

    @property
    def variables(self) -> list[Variable]:
        return [step for step in self.steps if isinstance(step, Variable)]

    @property
    def params(self) -> list[Param]:
        return [step for step in self.steps if isinstance(step, Param)]

    @property
    def data(self) -> list[Data]:
        return [step for step in self.steps if isinstance(step, Data)]

    def canonical(self, size: Index) -> Index:
        """One size for all those that the requirements make equal."""
        size = ix.unclipped(size)
        while size in self.equal_to:
            size = self.equal_to[size]
        return size

    def same(self, first: Index, second: Index) -> bool:
        return self.canonical(first) is self.canonical(second)

    def equate(self, kept: Index, other: Index) -> None:
        if not self.same(kept, other):
            self.equal_to[self.canonical(other)] = self.canonical(kept)

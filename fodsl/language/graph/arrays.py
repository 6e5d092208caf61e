"""The arrays of a model. Each definition is closed: it has no free loop, and its own loops have levels 0, 1, ...

Where an axis's length depends on another axis, `shape` is a rectangle that holds all its elements, and the rest is 0.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Literal

from fodsl.language.graph.nodes import Array, Index, Loop, Node, Piece

Reduction = Literal["sum", "prod", "max", "min", "logsumexp"]


class Given(Array):
    """Its values come from outside the graph."""

    is_smooth = True


class Gathered(Array):
    """Each element is the `reduction` of the values that its pieces put at its place."""

    reduction: Reduction = "sum"

    def couples(self, axis: int) -> bool:
        return False


class Input(Given):
    """A variable, a param or data. Only a param can be empty."""

    __match_args__ = ("name", "role", "shape", "sparse")
    name: str
    role: Literal["variable", "param", "data"]
    sparse: bool

    def _derive(self) -> None:
        self.varies = self.role == "variable"


class SparsePart(Given):
    """One of the three vectors of a sparse matrix in compressed rows, named as SciPy names it."""

    __match_args__ = ("matrix", "part", "shape")
    matrix: Input
    part: Literal["indptr", "indices", "data"]


class Table(Given):
    """An array of literals, in row-major order."""

    __match_args__ = ("shape", "values")
    values: tuple[Fraction | float, ...]
    kind = "a list"


class Formula(Gathered):
    """`result[axes] = reduction of body along over`. With nothing in `over` it is the plain array of `body`.

    Only a sum has more than one loop in `over`.
    """

    __match_args__ = ("shape", "reduction", "axes", "over", "body")
    axes: tuple[Loop, ...]
    over: tuple[Loop, ...]
    body: Node

    def _derive(self) -> None:
        self.is_sum, self.is_smooth = self.reduction == "sum", self.reduction not in ("max", "min")
        self._adopt(Piece(self.axes + self.over, self.axes, self.body))

    def map(self, change: Callable[[Piece], Piece], shape: tuple[Index, ...]) -> Array:
        loops, _, body = change(*self.pieces)
        return Formula(shape, self.reduction, loops[: len(shape)], loops[len(shape) :], body)


class Pieces(Gathered):
    """An array put together from parts that don't overlap, unless with zeros: a list, a `concat`, a filtered list."""

    __match_args__ = ("shape", "pieces")
    kind, is_sum, is_smooth = "a list or a selection", True, True

    def _derive(self) -> None:
        self._adopt(*self.pieces)

    def map(self, change: Callable[[Piece], Piece], shape: tuple[Index, ...]) -> Array:
        return Pieces(shape, tuple(map(change, self.pieces)))


class Cumulative(Array):
    """The running sums of `body` along one of its axes."""

    __match_args__ = ("shape", "axes", "axis", "body")
    axes: tuple[Loop, ...]
    axis: int
    body: Node
    kind, is_sum, is_smooth = "a running sum", True, True

    def _derive(self) -> None:
        self._adopt(Piece(self.axes, self.axes, self.body))

    def couples(self, axis: int) -> bool:
        return axis == self.axis

    def map(self, change: Callable[[Piece], Piece], shape: tuple[Index, ...]) -> Array:
        axes, _, body = change(*self.pieces)
        return Cumulative(shape, axes, self.axis + len(shape) - len(self.shape), body)

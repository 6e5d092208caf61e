"""The arrays of a model. Each definition is closed: it has no free loop, and its own loops have levels 0, 1, ...

Where an axis's length depends on another axis, `shape` is a rectangle that holds all its elements, and the rest is 0.
"""

from fractions import Fraction
from typing import Literal, NamedTuple

from fodsl.language.graph.nodes import Array, Index, Loop, Node

Reduction = Literal["sum", "prod", "max", "min", "logsumexp"]


class Input(Array):
    """A variable, a param or data. Only a param can be empty."""

    __match_args__ = ("name", "role", "shape", "sparse")
    name: str
    role: Literal["variable", "param", "data"]
    sparse: bool

    def _derive(self) -> None:
        self.varies = self.role == "variable"


class SparsePart(Array):
    """One of the three vectors of a sparse matrix in compressed rows, named as SciPy names it."""

    __match_args__ = ("matrix", "part", "shape")
    matrix: Input
    part: Literal["indptr", "indices", "data"]


class Table(Array):
    """An array of literals, in row-major order."""

    __match_args__ = ("shape", "values")
    values: tuple[Fraction | float, ...]


class Formula(Array):
    """`result[axes] = reduction of body along over`. With nothing in `over` it is the plain array of `body`.

    Only a sum has more than one loop in `over`.
    """

    __match_args__ = ("shape", "reduction", "axes", "over", "body")
    reduction: Reduction
    axes: tuple[Loop, ...]
    over: tuple[Loop, ...]
    body: Node

    def _derive(self) -> None:
        self.varies = self.body.varies
        self.parts = (*self.axes, *self.over, self.body)


class Piece(NamedTuple):
    """`for loops: result[index] += value`."""

    loops: tuple[Loop, ...]
    position: tuple[Index, ...]
    value: Node


class Pieces(Array):
    """An array put together from parts that don't overlap, unless with zeros: a list, a `concat`, a filtered list."""

    __match_args__ = ("shape", "pieces")
    pieces: tuple[Piece, ...]

    def _derive(self) -> None:
        self.varies = any(piece.value.varies for piece in self.pieces)
        self.parts = tuple(node for loops, position, value in self.pieces for node in (*loops, *position, value))


class Cumulative(Array):
    """The running sums of `body` along one of its axes."""

    __match_args__ = ("shape", "axes", "axis", "body")
    axes: tuple[Loop, ...]
    axis: int
    body: Node

    def _derive(self) -> None:
        self.varies = self.body.varies
        self.parts = (*self.axes, self.body)

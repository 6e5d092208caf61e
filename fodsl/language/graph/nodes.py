"""Scalar formulas over loop indices.

Nodes are immutable and interned: equal formulas are one object, so `is` compares them and shared parts are shared
work. No node binds an index; a sum is an array (see arrays.py), which a `Read` refers to. Make nodes with the
functions of build.py and index.py, which fold constants and keep index arithmetic canonical.
"""

import threading
from collections.abc import Callable, Sequence
from hashlib import blake2b
from typing import Any, ClassVar, NamedTuple, Self
from weakref import WeakValueDictionary

from fodsl.base.errors import ModelError

_interned: WeakValueDictionary[bytes, Any] = WeakValueDictionary()
_interning = threading.Lock()


def _spell(parts: tuple[object, ...]) -> bytes:
    text = [b"("]
    for part in parts:
        if isinstance(part, Interned):
            text.append(part.key)
        else:
            text.append(_spell(part) if isinstance(part, tuple) else f"{part!r},".encode())
    return b"".join(text) + b")"


def digest(parts: tuple[object, ...]) -> bytes:
    """Of interned values, literals and tuples of those. It is the same in every run."""
    return blake2b(_spell(parts), digest_size=16).digest()


class Interned:
    """A value identified by its fields, which a subclass lists in `__match_args__`."""

    __match_args__: ClassVar[tuple[str, ...]] = ()
    key: bytes  # a digest of the whole structure, the same in every run

    def __new__(cls, *fields: object) -> Self:
        key = digest((cls.__name__, *fields))
        known = _interned.get(key)
        if known is not None:
            return known
        made = super().__new__(cls)
        made.key = key
        for name, value in zip(cls.__match_args__, fields, strict=True):
            setattr(made, name, value)
        made._derive()
        with _interning:
            return _interned.setdefault(key, made)

    def _derive(self) -> None:
        """Works out the attributes that follow from the fields."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(repr(getattr(self, name)) for name in self.__match_args__)})"


class Node(Interned):
    children: tuple["Node", ...] = ()
    loops: frozenset["Loop"] = frozenset()  # those it depends on, with those that their counts depend on
    varies: bool = False  # it depends on the variables

    def _adopt(self, children: tuple["Node", ...]) -> None:
        self.children = children
        for child in children:
            self.varies |= child.varies
            if not child.loops <= self.loops:
                self.loops = self.loops | child.loops if self.loops else child.loops


class Index(Node):
    """A whole number: a position or a size."""


class Piece(NamedTuple):
    """`for loops: result[position] ← value`. The array says how the values at one place combine."""

    loops: tuple["Loop", ...]
    position: tuple[Index, ...]
    value: Node

    @property
    def nodes(self) -> tuple[Node, ...]:
        return *self.loops, *self.position, self.value

    def map(self, change: Callable[[Sequence[Node]], Sequence[Any]]) -> "Piece":
        """On replacements for all its nodes, each of its original's kind."""
        *indices, value = change(self.nodes)
        return Piece(tuple(indices[: len(self.loops)]), tuple(indices[len(self.loops) :]), value)


class Array(Interned):
    """Something that a `Read` can refer to. A kind that says nothing of itself is credited with nothing."""

    shape: tuple[Index, ...]
    varies: bool = False
    pieces: tuple[Piece, ...] = ()  # the formulas that it is made from
    parts: tuple[Node, ...] = ()  # their nodes
    is_sum: bool = False  # each element is a plain sum of values of its pieces
    is_smooth: bool = False  # it adds no kink or pole to those of its pieces

    def _adopt(self, *pieces: Piece) -> None:
        self.pieces = pieces
        self.varies = any(piece.value.varies for piece in pieces)
        self.parts = tuple(node for piece in pieces for node in piece.nodes)

    @property
    def kind(self) -> str:
        """What messages call it."""
        return f"an array of the kind {type(self).__name__}"

    def couples(self, axis: int) -> bool:
        """Whether an element may depend on what the pieces put at other places along this axis."""
        return True

    def map(self, change: Callable[[Piece], Piece], shape: tuple[Index, ...]) -> "Array":
        """The same kind of array on changed pieces. Further axes come first, and are not coupled."""
        raise self.refused("restate")

    def refused(self, action: str) -> ModelError:
        return ModelError(f"fodsl can't {action} {self.kind}")


class Number(Node):
    __match_args__ = ("value",)
    value: Any  # a Fraction, or a float if it is infinite


class Call(Node):
    """An operation of the registry. Conditions are calls too, and stand only under `where`, `and`, `or` and `not`."""

    __match_args__ = ("name", "arguments")
    name: str
    arguments: tuple[Node, ...]

    def _derive(self) -> None:
        self._adopt(self.arguments)


class Read(Node):
    __match_args__ = ("array", "index")
    array: Array
    index: tuple[Index, ...]

    def _derive(self) -> None:
        self.varies = self.array.varies
        self._adopt(self.index)


class Real(Node):
    """An index used as a number."""

    __match_args__ = ("index",)
    index: Index

    def _derive(self) -> None:
        self._adopt((self.index,))


class Loop(Index):
    """Runs over `range(count)`, which is empty if the count is negative. An outer loop has a smaller level."""

    __match_args__ = ("level", "count")
    level: int
    count: Index

    def _derive(self) -> None:
        self._adopt((self.count,))
        self.loops = self.loops | {self}


class Size(Index):
    """A length that the caller's arrays set."""

    __match_args__ = ("name",)
    name: str


class Affine(Index):
    """`offset + Σ coefficient·atom`. A constant has no terms; a lone atom is never wrapped in one."""

    __match_args__ = ("offset", "terms")
    offset: int
    terms: tuple[tuple[Index, int], ...]

    def _derive(self) -> None:
        self._adopt(tuple(atom for atom, _ in self.terms))


class IndexCall(Index):
    """`mul`, `min`, `max`; `floordiv` and `mod` as in Python, but 0 for a zero divisor; `clamp(i, size)`.

    A clamp marks an index that is out of range only where its value is not used: it is moved into `range(size)`.
    """

    __match_args__ = ("name", "left", "right")
    name: str
    left: Index
    right: Index

    def _derive(self) -> None:
        self._adopt((self.left, self.right))


class Whole(Index):
    """A number used as an index: rounded to the nearest, or 0 if it is not finite or beyond 2⁵³."""

    __match_args__ = ("value",)
    value: Node

    def _derive(self) -> None:
        self._adopt((self.value,))

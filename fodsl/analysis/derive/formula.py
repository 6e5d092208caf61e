"""Formulas as a person writes them: flat sums and products, named arrays, and reductions that bind their index.

They are made of the graph's nodes, but by `algebra`, which collects and reorders where `graph.build` may not.
Conditions on an index e are the calls `ge0`, `eq0` and `ne0`: e >= 0, e == 0 and e != 0. No index is ever negative.
"""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import wraps
from itertools import count
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from fodsl.language.graph import index as ix
from fodsl.language.graph.build import ONE, ZERO
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Number, Read, Size

ON_INDEX = ("ge0", "eq0", "ne0")
Found = TypeVar("Found")
_ENDLESS, _UNIT = Size(""), Fraction(1)
_serial = count(1)


class Run(NamedTuple):
    """`for at in range(start, stop)`."""

    at: Loop
    start: Index
    stop: Index


def new_run(stop: Index, start: Index = ix.ZERO) -> Run:
    """Its index is like no other, and has a higher level than all earlier ones."""
    return Run(Loop(next(_serial), _ENDLESS), start, stop)


class Symbol(Array):
    """An input, or a `let` whose element at `runs` is `body`."""

    __match_args__ = ("name", "runs", "body", "varies", "has_zeros")
    name: str
    runs: tuple[Run, ...]
    body: Node | None
    has_zeros: bool  # it is a constant array, and some element is known to be 0

    def _derive(self) -> None:
        self.shape = tuple(run.stop for run in self.runs)


def whole_of(symbol: Symbol) -> Read:
    return Read(symbol, tuple(run.at for run in symbol.runs))


class Reduce(Node):
    __match_args__ = ("kind", "at", "start", "stop", "body")
    kind: str
    at: Loop
    start: Index
    stop: Index
    body: Node

    def _derive(self) -> None:
        self._adopt((self.start, self.stop, self.body))
        self.loops = self.loops - {self.at}


def bound_index(body: Node) -> Loop:
    """The index for a reduction of this body to bind: the same for equal bodies, and bound nowhere inside."""
    return Loop(-1 - height(body), _ENDLESS)


def remembered(function: Callable[[Node], Found]) -> Callable[[Node], Found]:
    known: WeakKeyDictionary[Node, Found] = WeakKeyDictionary()

    @wraps(function)
    def look_up(node: Node) -> Found:
        if node not in known:
            known[node] = function(node)
        return known[node]

    return look_up


def operands(node: Node) -> tuple[Node, ...]:
    return () if isinstance(node, Loop) else node.children


@remembered
def size(node: Node) -> int:
    """About the number of names, numbers and operators that it takes to write."""
    return 1 + sum(map(size, operands(node)))


@remembered
def depth(node: Node) -> int:
    return 1 + max(map(depth, operands(node)), default=0)


@remembered
def height(node: Node) -> int:
    """How deep its reductions nest, at most."""
    return max([-node.at.level if isinstance(node, Reduce) else 0, *map(height, operands(node))])


@remembered
def symbols(node: Node) -> dict[Symbol, None]:
    """Those that it reads, in order."""
    own = {node.array: None} if isinstance(node, Read) and isinstance(node.array, Symbol) else {}
    return own | {symbol: None for each in operands(node) for symbol in symbols(each)}


def parts(node: Node) -> Iterator[Node]:
    yield node
    for each in operands(node):
        yield from parts(each)


def is_call(node: Node, *names: str) -> bool:
    return isinstance(node, Call) and node.name in names


def terms_of(node: Node) -> tuple[Node, ...]:
    return node.children if is_call(node, "add") else (node,)


def factors_of(node: Node) -> tuple[Fraction, tuple[Node, ...]]:
    """The number in front, and the other factors."""
    first, *others = factors = node.children if is_call(node, "mul") else (node,)
    if isinstance(first, Number) and isinstance(first.value, Fraction):
        return first.value, tuple(others)
    return _UNIT, factors


def base_and_exponent(node: Node) -> tuple[Node, Node]:
    return (node.children[0], node.children[1]) if is_call(node, "pow") else (node, ONE)


def conjuncts(condition: Node) -> tuple[Node, ...]:
    return condition.children if is_call(condition, "and") else () if is_call(condition, "true") else (condition,)


def guards_of(node: Node, otherwise: Node = ZERO) -> tuple[tuple[Node, ...], Node]:
    """The conditions and the value of `value if conditions else 0`. Each condition may rely on those before it."""
    if is_call(node, "where") and node.children[2] is otherwise:
        return conjuncts(node.children[0]), node.children[1]
    return (), node


def tested(condition: Node, *names: str) -> Index | None:
    """The index that a condition of one of these kinds compares with 0."""
    index = condition.children[0] if is_call(condition, *names) else None
    return index if isinstance(index, Index) else None


def is_plain(condition: Node) -> bool:
    """Whether it is about indices and sizes alone, so that it can be tested anywhere."""
    return is_call(condition, *ON_INDEX) and not any(isinstance(each, Read) and each.index for each in parts(condition))

"""The chain rule inside one formula, forwards and backwards. Reads are its leaves."""

from collections.abc import Callable, Mapping, Sequence
from weakref import WeakKeyDictionary

from fodsl.language.functions.partials import partials
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import build
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.build import ZERO
from fodsl.language.graph.nodes import Call, Node, Number, Read, Real
from fodsl.language.graph.walk import postorder

# Operations that give finite results for finite arguments, short of overflowing by plain multiplication.
_TAME = {"add", "sub", "mul", "pi", *(name for name, each in FUNCTIONS.items() if each.is_always_finite)}
_is_tame: WeakKeyDictionary[Node, bool] = WeakKeyDictionary()


def local_partials(node: Call) -> list[Node]:
    """The derivative of one operation by each of its arguments."""
    found = partials(node.name, build.OPERATIONS, node.arguments)
    return [each if isinstance(each, Node) else build.number(each) for each in found]


def chain(left: Node, right: Node) -> Node:
    """A product in which a factor of exactly 0 wins, so that a branch not taken can't spoil a derivative."""
    if left is ZERO or right is ZERO:
        return ZERO
    if isinstance(right, Number):
        left, right = right, left
    match left, right:
        case Number(outer), Call("mul", (Number(inner), rest)) if 1e-300 < abs(outer * inner) < 1e300:
            return build.mul(build.mul(outer, inner), rest)
    is_plain = _tame(left) and (isinstance(left, Number) or _tame(right))
    return build.call("mul" if is_plain else "scale", left, right)


def _tame(root: Node) -> bool:
    for node in postorder([root], lambda node: isinstance(node, Call) and node not in _is_tame):
        if node not in _is_tame:
            _is_tame[node] = _tame_by_parts(node)
    return _is_tame[root]


def _tame_by_parts(node: Node) -> bool:
    match node:
        case Number(value):
            return not isinstance(value, float)
        case Read(array, _):
            return isinstance(array, Input)
        case Call("pow", (base, Number(exponent))):
            return _is_tame[base] and exponent > 0 and exponent % 1 == 0
        case Call("div", (top, Number(bottom))):
            return _is_tame[top] and bottom != 0
        case Call(name, arguments):
            return name in _TAME and all(_is_tame[each] for each in arguments)
    return isinstance(node, Real)


def _moves(node: Node) -> bool:
    return node.varies and isinstance(node, Call)


def pull_back(seeds: Sequence[tuple[Node, Node]]) -> dict[Read, Node]:
    """For each varying read, the derivative by it of `Σ weight·formula`, given as pairs (formula, weight)."""
    adjoints: dict[Node, Node] = {}

    def contribute(node: Node, amount: Node) -> None:
        if amount is not ZERO:
            adjoints[node] = build.add(adjoints.get(node, ZERO), amount)

    for formula, weight in seeds:
        contribute(formula, weight)
    order = postorder([formula for formula, _ in seeds], _moves)
    for node in reversed(order):
        if isinstance(node, Call) and node.varies and node in adjoints:
            for argument, partial in zip(node.arguments, local_partials(node)):
                if argument.varies:
                    contribute(argument, chain(adjoints[node], partial))
    return {node: adjoints[node] for node in order if isinstance(node, Read) and node.varies and node in adjoints}


def push_forward(formulas: Sequence[Node], tangent: Callable[[Read], Node]) -> list[Node]:
    """The derivatives of the formulas when each varying read moves by its tangent."""
    tangents: dict[Node, Node] = {}
    for node in postorder(formulas, _moves):
        if isinstance(node, Read) and node.varies:
            tangents[node] = tangent(node)
        elif isinstance(node, Call) and node.varies:
            tangents[node] = _tangent_of_call(node, tangents)
    return [tangents.get(formula, ZERO) for formula in formulas]


def _tangent_of_call(node: Call, tangents: Mapping[Node, Node]) -> Node:
    moves = [tangents.get(argument, ZERO) for argument in node.arguments]
    if all(move is ZERO for move in moves):
        return ZERO
    if node.name == "where":
        return build.where(node.arguments[0], *moves[1:])
    return build.total(chain(partial, move) for partial, move in zip(local_partials(node), moves))

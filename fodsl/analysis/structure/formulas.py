"""Reads and restates formulas, looking through the arrays that they read."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from fodsl.language.graph import build
from fodsl.language.graph.arrays import Formula, Input
from fodsl.language.graph.nodes import Array, Call, Loop, Node, Number, Read
from fodsl.language.graph.walk import (
    Notes,
    arrays_behind,
    arrays_read,
    dependencies_first,
    open_reduction,
    rewrite,
    unfold,
)

Power = tuple[tuple[Loop, ...], Node, Node]  # further loops, a weight, and a formula
_MAX_SUMMANDS = 200


def operands(node: Node) -> Sequence[Node]:
    """What a varying node is computed from. For a read, those are the formulas of its array."""
    match node:
        case _ if not node.varies:
            return ()
        case Read(array, _):
            return [piece.value for piece in array.pieces]
    return node.children if isinstance(node, Call) else ()


def fold(root: Node, known: dict, rule: Callable[[Node], object]) -> None:
    """Fills `known` with the rule's result for the root and all below it, operands first."""
    if root not in known:
        for node in dependencies_first([root], lambda node: () if node in known else operands(node)):
            if node not in known:
                known[node] = rule(node)


class Degrees:
    """The degree of formulas as polynomials in the variables; infinite where they are none."""

    def __init__(self) -> None:
        self._known: dict[Node, float] = {}

    def __call__(self, node: Node) -> float:
        fold(node, self._known, self._degree)
        return self._known[node]

    def _degree(self, node: Node) -> float:
        degrees = [self._known[each] for each in operands(node)]
        match node:
            case _ if not node.varies:
                return 0
            case Read(Input(), _):
                return 1
            case Read(Array(is_sum=True), _) | Call("add" | "sub" | "neg", _):
                return max(degrees)
            case Call("mul" | "scale", _):
                return sum(degrees)
            case Call("div", (_, fixed)) | Call("where", (fixed, _, _)) if not fixed.varies:
                return max(degrees)
            case Call("pow", (_, Number(power))) if power > 0 and power % 1 == 0:
                return degrees[0] * float(power)
        return math.inf


def restate(root: Node, replace: Callable[[Node], Node], notes: Notes) -> Node:
    """Applies `replace` to every varying node from the leaves up, also inside arrays."""
    arrays: dict[Array, Array] = {}

    def step(_: Node, node: Node) -> Node:
        if isinstance(node, Read) and node.array in arrays:
            node = Read(arrays[node.array], node.index)
        return replace(node) if node.varies else node

    def restated(body: Node) -> Node:
        return rewrite([body], step, lambda node: node.varies and isinstance(node, Call), notes)[0]

    for array in arrays_behind(arrays_read([root]), lambda array: array.varies):
        if array.varies and array.pieces:
            arrays[array] = array.map(lambda piece: piece._replace(value=restated(piece.value)), array.shape)
    return restated(root)


def usual_form(node: Node) -> Node:
    """One spelling for the absolute value, and one for the square root."""
    match node:
        case Call("pow", (base, Number(power))) if power == Fraction(1, 2):
            return usual_form(build.call("sqrt", base))
        case Call("sqrt" | "root", (Call("pow", (u, Number(2))),)):
            return build.call("abs", u)
        case Call("max", (u, v)) if _are_opposite(u, v):
            return build.call("abs", u)
        case Call("mul", (u, Call("sign", (v,))) | (Call("sign", (v,)), u)) if u is v:
            return build.call("abs", u)
        case Call("add", (Call("max", first), Call("max", second))) if build.ZERO in first and build.ZERO in second:
            u, v = build.add(*first), build.add(*second)
            return build.call("abs", u) if _are_opposite(u, v) else node
        case Call("where", (Call("lt" | "le", (left, right)), then, otherwise)):
            return _choice(left, right, then, otherwise) or node
    return node


def _choice(left: Node, right: Node, then: Node, otherwise: Node) -> Node | None:
    """`then if left < right else otherwise`, if that is a minimum, a maximum, an absolute value or a hinge."""
    if not (left.varies or right.varies):
        return None
    if {then, otherwise} == {left, right}:
        return build.call("min" if then is left else "max", left, right)
    gap = build.sub(right, left)
    if _are_opposite(then, otherwise) and gap in (then, otherwise):
        return build.mul(1 if gap is then else -1, build.call("abs", gap))
    for taken, other, excess in ((then, otherwise, gap), (otherwise, then, build.sub(left, right))):
        match taken if other is build.ZERO else None:
            case _ if taken is excess and other is build.ZERO:
                return build.call("max", excess, 0)
            case Call("pow", (u, Number(2))) if u is excess or _are_opposite(u, excess):
                return build.power(build.call("max", excess, 0), 2)
    return None


def _are_opposite(u: Node, v: Node) -> bool:
    match u, v:
        case Call("sub", first), Call("sub", second):
            return first == second[::-1]
    return u is build.neg(v)


def summands(node: Node, level: int, notes: Notes) -> list[Power] | None:
    """A formula as a weighted sum over loops from this level on. None if it has too many parts."""
    done: list[Power] = []
    pending: list[Power] = [((), build.ONE, node)]
    for _ in range(_MAX_SUMMANDS):
        if not pending:
            return done
        loops, weight, part = pending.pop()
        match part := unfold(part, notes):
            case _ if not part.varies:
                done.append((loops, weight, part))
            case Call("add", parts):
                pending += [(loops, weight, each) for each in parts]
            case Call("sub", (left, right)):
                pending += [(loops, weight, left), (loops, build.neg(weight), right)]
            case Call("neg", (inner,)):
                pending.append((loops, build.neg(weight), inner))
            case Call("mul" | "div" as name, (inner, factor)) if not factor.varies:
                pending.append((loops, build.call(name, weight, factor), inner))
            case Call("mul", (factor, inner)) if not factor.varies:
                pending.append((loops, build.mul(weight, factor), inner))
            case Call("where", (condition, inner, Number(0))) if not condition.varies:
                pending.append((loops, build.where(condition, weight, 0), inner))
            case Read(Formula(_, "sum") as array, position):
                over, body = open_reduction(array, position, level + len(loops), notes)
                pending.append((loops + over, weight, body))
            case _:
                done.append((loops, weight, part))
    return None

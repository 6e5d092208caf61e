"""The terms of an objective, each read as a formula in a few affine arguments."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from fodsl.analysis.structure.linear import MatrixTooLarge, Unknown
from fodsl.analysis.structure.region import Space
from fodsl.analysis.structure.repeated import repeated_block
from fodsl.analysis.structure.spectrum import GramBlock
from fodsl.base.errors import Span
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Input, Pieces
from fodsl.language.graph.calculus import pull_back
from fodsl.language.graph.nodes import Call, Index, Loop, Node, Number, Read
from fodsl.language.graph.sparse import restrict
from fodsl.language.graph.walk import open_reduction, postorder, rewrite, substitute, substitute_all, unfold
from fodsl.language.model.terms import split_terms

_UNROLLED = 16  # the steps of a loop that may be written out
_MAX_READS, _MAX_DEPTH = 1000, 50
_MAX_ARGUMENTS = 16
_COMBINE = {"sum": "add", "prod": "mul", "logsumexp": "logaddexp"}


@dataclass(frozen=True, eq=False)
class CurvedPart:
    """`Σ over loops of weight·core`, less the steps whose weight is 0."""

    loops: tuple[Loop, ...]
    weight: Node
    core: Node
    span: Span | None


def curved_parts(space: Space, root: Node) -> list[CurvedPart]:
    """The terms that are not affine, and whose weights are not all 0."""
    parts = []
    for term in split_terms(root, space.notes):
        if space.degree(term.core) > 1:
            weight = build.where(term.guard, term.weight, 0)
            whole = build.mul(term.weight, term.core)
            loops, (_, weight, core) = restrict(term.loops, [whole], [weight, term.core], space.constants.same)
            if space.constants.steps(loops) and space.constants.tabulate(ix.ordered(weight.loops), weight).any():
                parts.append(CurvedPart(loops, weight, core, space.notes.get(term.core)))
    return parts


@cache
def argument(k: int) -> Read:
    return Read(Input(f"argument {k}", "variable", (), False), ())


class Composed:
    """`Σ over loops of weight·formula(argument(0), argument(1), ...)`, where each argument is affine."""

    def __init__(
        self, space: Space, loops: Sequence[Loop], weight: Node, core: Node, arguments: Sequence[Node]
    ) -> None:
        self.space, self.loops, self.weight, self.core, self.arguments = space, tuple(loops), weight, core, arguments
        self.formula = replaced(core, {node: argument(k) for k, node in enumerate(arguments)})
        self._kept: Any = slice(None)
        self.count = space.constants.steps(loops)
        if weight.loops and not (kept := space.constants.tabulate(loops, weight) != 0).all():
            self._kept, self.count = kept, int(kept.sum())

    def constant(self, node: Node) -> Any:
        """At each step that counts; or one number."""
        constants = self.space.constants
        return constants.tabulate(self.loops, node)[self._kept] if node.loops else constants.node(node)

    def kept(self, values: Any) -> Any:
        return values[self._kept] if values.shape and not isinstance(self._kept, slice) else values

    @cached_property
    def matrices(self) -> list[Any]:
        return [self.kept(self.space.maps.rows(self.loops, each)) for each in self.arguments]

    def block(self, d: Any, j: int, k: int) -> GramBlock:
        """No more than what a weight for each row on the second derivative by two arguments adds to the Hessian."""
        maps, weights = self.space.maps, np.zeros(self.space.constants.steps(self.loops))
        weights[self._kept] = d
        if j == k and (block := repeated_block(self.space, self.loops, self.arguments[j], weights)):
            return block
        try:
            return GramBlock(d, self.matrices[j], None if j == k else self.matrices[k])
        except MatrixTooLarge:
            from fodsl.analysis.structure.operators import EntrySizes

        if j == k and (uncentred := _uncentred(self.loops, self.arguments[j])):
            with suppress(MatrixTooLarge):  # taking away the mean is a projection, which lengthens nothing
                return GramBlock(weights.min(initial=0, keepdims=True), maps.rows(self.loops, uncentred))
        sizes = EntrySizes(maps.constants, maps.columns, maps.width)
        return GramBlock(weights, *(sizes.rows(self.loops, self.arguments[each]) for each in {j, k}))

    @property
    def hessian(self) -> Mapping[tuple[int, int], Node]:
        """The formula's second derivatives by the arguments j ≤ k, where they are not 0."""
        return _second_derivatives(self.formula)


def _uncentred(loops: Sequence[Loop], node: Node) -> Node | None:
    """u, if the node is u less its mean over the one loop."""
    match loops, unfold(node):
        case [loop], Call("sub", (u, Call("div", (Read(Formula(_, "sum") as array, ()), count)))):
            if count is build.real(loop.count) and open_reduction(array, (), loop.level) == ((loop,), u):
                return u
    return None


@lru_cache(maxsize=256)  # a model that is solved for many data sets asks for the same ones again
def _second_derivatives(formula: Node) -> Mapping[tuple[int, int], Node]:
    places = {argument(k): k for k in range(_MAX_ARGUMENTS)}
    return {
        (places[first], places[second]): entry
        for first, slope in pull_back([(formula, build.ONE)]).items()
        for second, entry in pull_back([(slope, build.ONE)]).items()
        if places[first] <= places[second]
    }


def replaced(root: Node, new: dict[Node, Node]) -> Node:
    def enter(node: Node) -> bool:
        return node.varies and isinstance(node, Call) and node not in new

    return rewrite([root], lambda node, copy: new.get(node, copy), enter)[0]


def largest(root: Node, is_wanted: Callable[[Node], bool]) -> list[Node]:
    """The outermost varying parts that are wanted, and any reads outside of them."""

    def enter(node: Node) -> bool:
        return node.varies and isinstance(node, Call) and not is_wanted(node)

    return [node for node in postorder([root], enter) if node.varies and not enter(node)]


def stripped(node: Node) -> Node:
    """Without the constant factors and shifts at its top."""
    while isinstance(node, Call) and node.name in ("add", "sub", "neg", "mul", "div"):
        moving = [each for each in node.arguments if each.varies]
        if len(moving) > 1 or (node.name == "div" and node.arguments[1].varies):
            break
        node = moving[0]
    return node


def compose(space: Space, part: CurvedPart) -> list[Composed]:
    """The part in as few arguments as can be found, with short loops written out where that is needed."""
    try:
        return [_composed(space, part.loops, part.weight, part.core)]
    except Unknown:
        if not part.loops:
            raise
    found = []
    for step in _steps(space, part.loops):
        weight, core = substitute_all([part.weight, part.core], step)
        if space.constants.node(weight):
            found.append(_composed(space, (), weight, core))
    return found


def _composed(space: Space, loops: Sequence[Loop], weight: Node, core: Node) -> Composed:
    core = _for_intervals(inlined(space, core, unroll=True))
    outermost = largest(core, lambda node: space.degree(node) <= 1)
    choices = [outermost, list(dict.fromkeys(map(stripped, outermost))), largest(core, lambda _: False)]
    arguments = min(choices, key=len)
    if len(arguments) > 1 and len(choices[2]) == len(arguments):
        arguments = choices[2]
    if len(arguments) > _MAX_ARGUMENTS:
        raise Unknown("it couples too many variables")
    return Composed(space, loops, weight, core, arguments)


def _for_intervals(core: Node) -> Node:
    """The same function up to a constant, in a form whose second derivative neither cancels nor comes to ∞/∞."""
    match core:
        case Call("pow", (Call("sin" | "cos" as name, (u,)), Number(2))):
            return build.mul(build.HALF if name == "cos" else -0.5, build.call("cos", build.mul(2, u)))
        case Call("pow", (Call("cosh", (u,)), power)):
            return build.call("exp", build.mul(power, build.call("logcosh", u)))
        case Call("div", (top, Call("cosh", (u,)))):
            return build.mul(top, build.call("exp", build.neg(build.call("logcosh", u))))
        case Call("div", (top, Call("pow", (Call("cosh", _) as base, Number() as power)))):
            return build.mul(top, _for_intervals(build.power(base, build.neg(power))))
    return core


def inlined(space: Space, root: Node, *, unroll: bool) -> Node:
    """With each read of a plain array replaced by its formula, and on request each reduction that is not affine."""
    done: dict[Node, Node] = {}

    def expand(depth: int, node: Node) -> Node:
        if not (isinstance(node, Read) and node.varies) or isinstance(node.array, Input):
            return node
        if node not in done:
            if len(done) > _MAX_READS or depth > _MAX_DEPTH:
                raise Unknown("it is too long")
            inner = unfold(node, space.notes)
            if inner is node and unroll and space.degree(node) > 1:
                inner = _written_out(space, node)
            done[node] = node if inner is node else walk(inner, depth + 1)
        return done[node]

    def walk(node: Node, depth: int) -> Node:
        return rewrite(
            [node], lambda _, copy: expand(depth, copy), lambda each: each.varies and isinstance(each, Call)
        )[0]

    return walk(root, 0)


def _written_out(space: Space, read: Read) -> Node:
    match read.array:
        case Formula(_, reduction) as array if reduction in _COMBINE:
            over, body = open_reduction(array, read.index, ix.next_level(read.loops))
            elements = [substitute(body, step) for step in _steps(space, over)]
            result = elements.pop() if elements else build.number({"sum": 0, "prod": 1}.get(reduction, -math.inf))
            for element in elements:
                result = build.call(_COMBINE[reduction], element, result)
            return result
        case Pieces(_, pieces) if not read.loops:
            wanted = [space.constants.size(each) for each in read.index]
            return build.total(
                substitute(value, step)
                for loops, position, value in pieces
                for step in _steps(space, loops)
                if [space.constants.size(each) for each in substitute_all(position, step)] == wanted
            )
    raise Unknown("it is no function of a few affine arguments")


def _steps(space: Space, loops: Sequence[Loop]) -> list[dict[Loop, Index]]:
    is_closed = all(loop.count.loops <= set(loops) for loop in loops)
    if not is_closed or space.constants.steps(loops) > _UNROLLED:
        raise Unknown("it couples too many variables")
    columns = [space.constants.tabulate(loops, loop) for loop in loops]
    return [dict(zip(loops, map(ix.constant, row))) for row in np.transpose(columns).tolist()] if loops else [{}]

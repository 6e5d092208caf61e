"""Gives a formula that is smooth through a kink, such as `cosh(norm(u))`, its true derivatives there.

A length m (an absolute value, a norm, a root) has the derivative 0 at 0, so the chain rule loses the term ½·F″(0)·m² of
a formula F(m). Where F′(0) = 0 that term is all that is missing, and m² has no kink. It is added where m is 0.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from fodsl.language.functions.registry import CONDITIONS, ON_ARRAYS
from fodsl.language.graph import build
from fodsl.language.graph.arrays import Formula, Input
from fodsl.language.graph.calculus import push_forward
from fodsl.language.graph.nodes import Array, Call, Node, Number, Read
from fodsl.language.graph.walk import dependencies_first, postorder, rewrite, unfold
from fodsl.language.model import stable

_LENGTH = Read(Input("the length", "variable", (), False), ())
# These keep the search linear in the size of a model. A formula that smooths a kink is far smaller.
_MOST_LENGTHS, _MOST_STEPS, _MOST_LETS, _MOST_HEIGHT = 4, 16, 4, 8
_CANCELLED = 1e-12  # a slope this small beside the curvature is the rounding of terms that cancel


class _InLength(NamedTuple):
    """A formula with `_LENGTH` in the place of a length that lies so many operations below its top."""

    formula: Node
    steps: int


def through_kinks(formulas: list[Node]) -> list[Node]:
    search = _Search()
    search.visit(formulas, _MOST_LETS)
    if not search.missing:
        return formulas
    return rewrite(formulas, lambda node, copy: build.add(copy, search.missing.get(node, build.ZERO)), _is_varying_call)


def _is_varying_call(node: Node) -> bool:
    return node.varies and isinstance(node, Call)


def _square(node: Node) -> Node | None:
    """The square of a length."""
    match node.varies and node:
        case Call("sqrt" | "root", (square,)) | Call("pow", (square, build.HALF)):
            return square
        case Call("abs" | "hypot", parts):
            return build.total(stable.apply("pow", [each, build.TWO], {}) for each in parts)
    return None


class _Search:
    def __init__(self) -> None:
        self.kinked: dict[Node, dict[Node, _InLength]] = {}  # for each node, the lengths in which it has a kink
        self.missing: dict[Node, Node] = {}
        self._has_length = cache(_has_length)
        self._heights: dict[Node, int] = {}
        self._hidden: dict[Node, Node] = {}  # tall operands, by the leaves that stand for them

    def visit(self, roots: list[Node], lets: int) -> None:
        for node in postorder(roots, lambda node: _is_varying_call(node) and node not in self.kinked):
            if node in self.kinked or not node.varies:
                continue
            self._heights[node] = 1 + max((self._heights.get(each, 0) for each in node.children), default=0)
            if isinstance(node, Call) and node.name not in CONDITIONS:
                self.kinked[node] = self._of_call(node)
            elif lets and isinstance(node, Read) and self._has_length(node.array):
                self.visit([inner := unfold(node)], lets - 1)
                self.kinked[node] = self.kinked.get(inner, {})

    def _of_call(self, node: Call) -> dict[Node, _InLength]:
        below = [self.kinked.get(each, {}) for each in node.arguments]
        lengths = dict.fromkeys(length for each in below for length in each)
        kinked: dict[Node, _InLength] = {node: _InLength(_LENGTH, 0)} if _square(node) else {}
        for length in lengths if len(lengths) <= _MOST_LENGTHS else ():
            parts = [known.get(length) or self._apart(each) for known, each in zip(below, node.arguments)]
            formula, steps = build.call(node.name, *(each.formula for each in parts)), max(each.steps for each in parts)
            if curvature := _curvature_if_level(formula):
                term = build.call("scale", build.div(self._at_zero(curvature), 2), _square(length) or build.ZERO)
                term = build.where(build.call("eq", length, 0), term, 0)
                self.missing[node] = build.add(self.missing.get(node, build.ZERO), term)
            elif steps < _MOST_STEPS:
                kinked[length] = _InLength(formula, steps + 1)
        return kinked

    def _apart(self, operand: Node) -> _InLength:
        """One that does not hold the length."""
        if self._heights.get(operand, 0) <= _MOST_HEIGHT or getattr(operand, "name", None) in CONDITIONS:
            return _InLength(operand, 0)
        leaf = Read(Input(operand.key.hex(), "variable", (), False), ())
        self._hidden[leaf] = operand
        return _InLength(leaf, 0)

    def _at_zero(self, formula: Node) -> Node:
        self._hidden[_LENGTH] = build.ZERO
        return rewrite([formula], lambda node, copy: self._hidden.get(node, copy), _is_varying_call)[0]


def _has_length(array: Array) -> bool:
    """Whether it is a plain array with a length in its formula, or in those of the plain arrays that it reads."""

    def operands(node: Node) -> list[Node]:
        if isinstance(node, Read):
            return [node.array.body] if isinstance(node.array, Formula) and not node.array.over else []
        return [each for each in node.children if each.varies]

    return any(map(_square, dependencies_first(operands(Read(array, ())), operands)))


def _curvature_if_level(formula: Node) -> Node | None:
    """F″(0), if F′(0) = 0 whatever else F depends on. That is tried at one arbitrary point."""

    def derivative(node: Node) -> Node:
        return push_forward([node], lambda read: build.ONE if read is _LENGTH else build.ZERO)[0]

    slope = derivative(formula)
    if (curvature := derivative(slope)) is build.ZERO:
        return None
    first, second = _sampled([slope, curvature])
    return curvature if 0 < abs(second) < math.inf and abs(first) <= _CANCELLED * abs(second) else None


@np.errstate(all="ignore")
def _sampled(roots: list[Node]) -> list[float]:
    """With the length at 0, and each other leaf at a number between 1 and 2 that no model could share."""
    values: dict[Node, np.float64] = {}
    for node in postorder(roots, lambda node: isinstance(node, Call)):
        if isinstance(node, Call):
            values[node] = getattr(ON_ARRAYS, node.name)(*(values[each] for each in node.arguments))
        elif isinstance(node, Number):
            values[node] = np.float64(node.value)
        else:
            values[node] = np.float64(0 if node is _LENGTH else 1 + int.from_bytes(node.key[:4]) / 2**32)
    return [float(values[root]) for root in roots]

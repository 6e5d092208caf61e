"""Convexity of products of powers such as √(xy), of their logarithms, and of entropies such as u·log(u/v)."""

from collections.abc import Callable, Collection
from fractions import Fraction
from functools import reduce
from operator import and_
from typing import Any

from fodsl.analysis.structure.formulas import summands
from fodsl.analysis.structure.region import Region
from fodsl.analysis.structure.shapes import AFFINE, CONCAVE, CONVEX, NEITHER, Shape
from fodsl.language.graph import build
from fodsl.language.graph.index import next_level
from fodsl.language.graph.nodes import Call, Node, Number
from fodsl.language.graph.walk import unfold

_BASES = {"log2": 2, "log10": 10}
_MAX_DEPTH = 6  # to which a product is taken apart


class Products:
    def __init__(self, region: Region, shape: Callable[[Node], Shape]) -> None:
        """`shape` judges the factors."""
        self._region, self._range, self._shape = region, region.range, shape

    def of(self, node: Call) -> Shape:
        if node.name in ("log", *_BASES):
            weights = self._logarithms(node)
            return reduce(and_, (CONCAVE.times(self._range(each)) for each in weights.values())) if weights else NEITHER
        constant, powers = self._factors(node)
        if len(powers) < 2:
            return NEITHER
        shape, rising = NEITHER, [u for u, p in powers.items() if p > 0]
        if self._are_positive_concave(powers):
            if len(rising) == len(powers):
                shape = CONCAVE if sum(powers.values()) <= 1 else NEITHER
            elif not rising or (len(rising) == 1 and self._shape(rising[0]) == AFFINE and sum(powers.values()) >= 1):
                shape = CONVEX
        if shape == NEITHER and list(powers.values()) == [1, 1]:
            shape = self._entropy(*sorted(powers, key=self._region.space.degree))
        return shape if shape == NEITHER else shape.times(self._range(constant))

    def _factors(self, node: Node, depth: int = _MAX_DEPTH) -> tuple[Node, dict[Node, Fraction]]:
        """A constant, and the powers of the factors that vary. Only what is never negative is taken out of a power."""
        match node := unfold(node, self._region.space.notes):
            case _ if not node.varies:
                return node, {}
            case Call("neg", (u,)) if depth:
                constant, powers = self._factors(u, depth - 1)
                return build.neg(constant), powers
            case Call("mul" | "div" as name, sides) if depth:
                (left, powers), (right, others) = (self._factors(each, depth - 1) for each in sides)
                for base, p in others.items():
                    powers[base] = powers.get(base, Fraction(0)) + (p if name == "mul" else -p)
                return build.call(name, left, right), powers
            case Call("sqrt", (u,)) | Call("pow", (u, Number(Fraction()))) if depth:
                exponent: Any = node.children[1] if node.children[1:] else build.HALF
                constant, powers = self._factors(u, depth - 1)
                if self._are_positive_concave(powers):
                    return build.power(constant, exponent), {base: p * exponent.value for base, p in powers.items()}
        return build.ONE, {node: Fraction(1)}

    def _are_positive_concave(self, bases: Collection[Node]) -> bool:
        return all(self._shape(u).concave for u in bases) and all(self._range(u).lo >= 0 for u in bases)

    def _entropy(self, u: Node, other: Node) -> Shape:
        """Of u·other, as a sum of multiples of u·log(u) and u·log(u/v)."""
        weights = self._logarithms(other) if self._shape(u) == AFFINE else None
        if not weights or u not in weights:
            return NEITHER
        multiples = [build.total(weights.values()), *(build.neg(each) for v, each in weights.items() if v is not u)]
        ranges = [self._range(each) for each in multiples]
        return CONVEX if all(a.lo >= 0 for a in ranges) else CONCAVE if all(a.hi <= 0 for a in ranges) else NEITHER

    def _logarithms(self, node: Node) -> dict[Node, Node] | None:
        """The weights, if it is a constant plus a weighted sum of logarithms of concave formulas."""
        weights: dict[Node, Node] = {}
        for loops, weight, part in summands(node, next_level(node.loops), self._region.space.notes) or ():
            if not part.varies:
                continue
            if loops or not (isinstance(part, Call) and part.name in ("log", *_BASES)):
                return None
            constant, powers = self._factors(part.arguments[0])
            is_plain = list(powers.values()) == [1] and self._shape(*powers).concave
            if self._range(constant).lo < 0 or not (is_plain or self._are_positive_concave(powers)):
                return None
            weight = build.div(weight, build.call("log", _BASES[part.name])) if part.name in _BASES else weight
            for base, p in powers.items():
                weights[base] = build.add(weights.get(base, build.ZERO), build.mul(p, weight))
        return weights

"""Convexity by composition rules.

A convex formula is convex on its domain, and that domain is convex too: so `-log(x)` passes and `-log(x^2)` does not.
"""

from collections.abc import Callable
from fractions import Fraction

from fodsl.analysis.structure.formulas import Degrees, fold, operands, summands
from fodsl.analysis.structure.products import Products
from fodsl.analysis.structure.region import Region
from fodsl.analysis.structure.shapes import AFFINE, CONCAVE, CONVEX, NEITHER, Shape
from fodsl.base.arrays import Mask
from fodsl.language.functions.intervals.interval import Interval
from fodsl.language.functions.record import ANY, Function, Range
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula
from fodsl.language.graph.nodes import Array, Call, Node, Number, Read
from fodsl.language.graph.walk import Notes, unfold


class Rules:
    """Those that need no more than the range of each formula."""

    def __init__(self, range_of: Callable[[Node], Interval], degree: Degrees, notes: Notes) -> None:
        self._range, self._degree, self._notes = range_of, degree, notes
        self._known: dict[Node, Shape] = {}

    def shape(self, node: Node) -> Shape:
        if self._degree(node) <= 1:
            return AFFINE
        fold(node, self._known, self._shape)
        return self._known[node]

    def obstacle(self, node: Node) -> Node:
        """The smallest part that is neither convex nor concave by the rules; else the node itself."""
        while inner := next((each for each in operands(node) if self._is_obstacle(each)), None):
            node = inner
        return node

    def _is_obstacle(self, node: Node) -> bool:
        return self.shape(node) == NEITHER and node in self._notes

    def scaled(self, shape: Shape, factor: Node) -> Shape:
        return shape if shape in (AFFINE, NEITHER) else shape.times(self._range(factor))

    def _shape(self, node: Node) -> Shape:
        if self._degree(node) <= 1:
            return AFFINE
        shapes = [self._known[each] for each in operands(node)]
        every = Shape(all(each.convex for each in shapes), all(each.concave for each in shapes))
        match node:
            case Read(Formula(_, "max" | "logsumexp"), _) | Call("max" | "logaddexp", _):
                return every & CONVEX
            case Read(Formula(_, "min"), _) | Call("min", _):
                return every & CONCAVE
            case Read(Array(is_sum=True), _) | Call("add", _):
                return every
            case Read():
                return NEITHER
            case Call("where", (condition, _, _)) if not condition.varies:
                return every
            case Call("neg", _):
                return -every
            case Call("sub", _):
                return shapes[0] & -shapes[1]
            case Call("mul" | "div", (u, factor)) if not factor.varies:
                return self.scaled(self._known[u], factor)
            case Call("mul", (factor, u)) if not factor.varies:
                return self.scaled(self._known[u], factor)
        assert isinstance(node, Call)
        return self._call(node)

    def _call(self, node: Call) -> Shape:
        match node:
            case Call("div", (top, bottom)):
                return self._quotient(top, bottom)
            case Call("pow", (base, power)) if not power.varies:
                return self._power(base, power)
            case Call("pow", (base, power)) if not base.varies and (values := self._range(base)).lo > 0:
                return self._compose(CONVEX, power, values.lo >= 1, values.hi <= 1)
            case Call("sqrt" | "root", (u,)):
                return self._power(u, build.HALF)
            case Call("hypot", parts):
                return CONVEX if all(map(self._has_convex_size, parts)) else NEITHER
            case Call("huber", (u, width)) if not width.varies and self._range(width).lo >= 0:
                return CONVEX if self._has_convex_size(u) else NEITHER
            case Call(name, (u,)):
                return self._by_record(FUNCTIONS[name], u)
        return NEITHER

    def _by_record(self, function: Function, u: Node) -> Shape:
        first, second = function.derivative_range, function.second_derivative_range
        outer = Shape(second[0] >= 0, second[1] <= 0)
        if outer == NEITHER or not self.keeps_to(u, function.domain):
            return NEITHER
        if function.nonsmooth == "pole" and not (function.pole_free and self._range(u).lies_in(function.pole_free)):
            return NEITHER
        if function.rises_with_magnitude:
            return CONVEX if outer.convex and self._has_convex_size(u) else NEITHER
        return self._compose(outer, u, first[0] >= 0, first[1] <= 0)

    def _compose(self, outer: Shape, u: Node, rising: bool | Mask, falling: bool | Mask) -> Shape:
        inner = self.shape(u)
        return outer & (AFFINE if inner == AFFINE else inner if rising else -inner if falling else NEITHER)

    def keeps_to(self, u: Node, domain: Range) -> bool:
        """Whether the points at which u lies in this domain form a convex set."""
        shape = self.shape(u)
        stays_above = domain[0] == ANY[0] or shape.concave or self._range(u).lo >= domain[0]
        return bool(stays_above and (domain[1] == ANY[1] or shape.convex or self._range(u).hi <= domain[1]))

    def _has_convex_size(self, u: Node) -> bool:
        """Whether |u| is convex."""
        shape = self.shape(u)
        return bool(
            shape == AFFINE or (shape.convex and self._range(u).lo >= 0) or (shape.concave and self._range(u).hi <= 0)
        )

    def _quotient(self, top: Node, bottom: Node) -> Shape:
        if not top.varies:
            return self.scaled(self._power(bottom, build.MINUS_ONE), top)
        is_positive = self.shape(bottom).concave and self._range(bottom).lo >= 0
        return CONVEX if is_positive and self._is_norm_to(top, Fraction(2)) == 2 else NEITHER

    def _power(self, base: Node, power: Node) -> Shape:
        if isinstance(power, Number) and 0 < power.value < 1 and self._is_norm_to(base, 1 / Fraction(power.value)):
            return CONVEX
        if self.shape(base) == NEITHER:
            return NEITHER
        p = self._range(power)
        is_whole, is_even = (bool(p.lo == p.hi and p.lo % each == 0) for each in (1, 2))
        if is_even and p.lo > 0:
            return CONVEX if self._has_convex_size(base) else NEITHER
        outer = CONVEX if p.lo >= 1 or p.hi <= 0 else CONCAVE if p.lo >= 0 and p.hi <= 1 else NEITHER
        has_domain = p.lo == p.hi and not is_whole
        if (has_domain and self.shape(base).concave) or self._range(base).lo >= 0:
            return self._compose(outer, base, p.lo >= 0, p.hi <= 0)
        if is_whole and self._range(base).hi <= 0:
            return self._compose(outer if is_even else -outer, base, (p.lo > 0) != is_even, (p.lo > 0) == is_even)
        return NEITHER

    def _is_norm_to(self, node: Node, least: Fraction) -> Fraction | None:
        """p, if the node is the p-th power of a p-norm of convex sizes, for a p of at least this."""
        notes, powers = self._notes, set()
        for _, weight, part in summands(node, ix.next_level(node.loops), notes) or [((), build.MINUS_ONE, node)]:
            match unfold(part, notes):
                case _ if self._range(weight).lo < 0:
                    return None
                case _ if not part.varies and self._range(part).lo >= 0:
                    continue
                case Call("pow", (u, Number(p))) if p >= least and self._has_convex_size(u):
                    if p % 2 and self._range(u).lo < 0:
                        return None
                    powers.add(Fraction(p))
                case _:
                    return None
        return powers.pop() if len(powers) == 1 else None


class RegionRules(Rules):
    """With the rules that need the values of the inputs, or the bounds of the variables."""

    def __init__(self, region: Region, by_hessian: Callable[[Node], Shape]) -> None:
        """`by_hessian` decides a quadratic without loops."""
        super().__init__(region.range, region.space.degree, region.space.notes)
        self._region, self._by_hessian = region, by_hessian

    def _shape(self, node: Node) -> Shape:
        for each in operands(node) if self._degree(node) > 2 else ():
            if self._degree(each) == 2 and not each.loops and self._known[each] == NEITHER:
                self._known[each] = self._by_hessian(each)
        return super()._shape(node)

    def _call(self, node: Call) -> Shape:
        shape = super()._call(node)
        return Products(self._region, self.shape).of(node) if shape == NEITHER else shape

    def _power(self, base: Node, power: Node) -> Shape:
        if power is build.HALF and not base.loops and self.shape(base).convex and self._is_form(base):
            return CONVEX
        return super()._power(base, power)

    def _is_form(self, node: Node) -> bool:
        """Whether it is a quadratic with no linear part and no negative constant."""
        space = self._region.space
        for _, weight, part in summands(node, 0, space.notes) or [((), build.MINUS_ONE, build.ONE)]:
            match part:
                case _ if not part.varies and self._range(build.mul(weight, part)).lo >= 0:
                    continue
                case Call("mul" | "pow", sides) if space.degree(part) == 2 and not any(
                    space.origin.tabulate(ix.ordered(u.loops), u).any() for u in sides if u.varies
                ):
                    continue
            return False
        return True

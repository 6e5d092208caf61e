"""Where a formula falls short of being twice differentiable inside a box."""

from collections.abc import Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_

from fodsl.analysis.structure.formulas import fold, operands
from fodsl.analysis.structure.line import tight_range
from fodsl.analysis.structure.parts import argument, largest, replaced
from fodsl.analysis.structure.region import Region
from fodsl.analysis.structure.rules import Rules
from fodsl.language.functions.intervals.interval import Interval, narrowed
from fodsl.language.functions.record import ANY, NOT_NEGATIVE, Function, Range
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS
from fodsl.language.graph import build
from fodsl.language.graph.arrays import Formula
from fodsl.language.graph.nodes import Array, Call, Node, Number, Read
from fodsl.language.graph.walk import dependencies_first, unfold


class Flaw(Flag):
    NONE = 0
    C1_ONLY = auto()  # the Hessian may jump or the domain end, but the domain is convex and the gradient continuous
    KINK = auto()  # the gradient may jump
    POLE = auto()  # there may be a pole, or the domain may not be convex


class Flaws:
    def __init__(self, region: Region, rules: Rules) -> None:
        self._space, self._region, self._rules = region.space, region, rules
        self._known: dict[Node, Flaw] = {}
        self._sources: set[Node] = set()

    def _range(self, node: Node) -> Interval:
        """Subdivides where a polynomial in one argument, such as x² + x + 1, may only seem to reach 0."""
        plain, degree = self._region.range(node), self._space.degree
        if node.loops or not (plain.lo < 0 < plain.hi and degree(node) % 2 == 0):
            return plain
        inner, *others = largest(node, lambda _: False)
        if others or degree(inner) > 1:
            return plain
        formula = replaced(node, {inner: argument(0)})
        tight = tight_range(formula, self._region.range(inner), self._space.constants.node, 1)
        return narrowed(plain, tight.lo, tight.hi)

    def of(self, node: Node) -> Flaw:
        fold(node, self._known, self._flaw)
        return self._known[node]

    def has(self, root: Node, flaw: Flaw) -> bool:
        """It stops at the first, as each range may take a pass over the data."""

        def below(node: Node) -> Sequence[Node]:
            return () if node in self._known else [inner] if (inner := self._smoothed(node)) else operands(node)

        return any(self.of(node) & flaw for node in dependencies_first([root], below))

    def sources(self, root: Node) -> list[Node]:
        """The outermost parts of a formula that bring a flaw of their own. All that lies above them is smooth."""

        def below(node: Node) -> list[Node]:
            return [] if node in self._sources else [each for each in operands(node) if self.of(each)]

        return [node for node in dependencies_first([root], below) if node in self._sources] if self.of(root) else []

    def allow_hessian(self, node: Node) -> bool:
        """Whether bounds on the Hessian's formula are bounds on the curvature."""
        return not self.of(node) & (Flaw.KINK | Flaw.POLE)

    def _flaw(self, node: Node) -> Flaw:
        if not node.varies:
            return Flaw.NONE
        inner = self._smoothed(node)
        if own := Flaw.C1_ONLY if inner else self._own(node):
            self._sources.add(node)
        return own | self.of(inner) if inner else reduce(or_, (self._known[each] for each in operands(node)), own)

    def _smoothed(self, node: Node) -> Node | None:
        """u, if the node is such as max(u, 0)² or u·|u|: its kink lies where it is flat."""
        match node:
            case Call("pow", (base, Number(power))) if power > 1:
                match unfold(base, self._space.notes):
                    case Call("abs", (u,)) | Call("max" | "min", (u, Number(0)) | (Number(0), u)):
                        return u if power % 1 == 0 or self._range(base).lo >= 0 else None
            case Call("mul", (u, Call("abs", (v,))) | (Call("abs", (v,)), u)) if u is v:
                return u
        return None

    def _own(self, node: Node) -> Flaw:
        match node:
            case Read(Formula(_, "max" | "min"), _):
                return Flaw.KINK
            case Read(Array(is_smooth=False), _):
                return ~Flaw.NONE  # nothing is known of it
            case Call("abs", (u,)):
                return self._turn(u)
            case Call("min" | "max", (u, v)):
                return self._turn(build.sub(u, v))
            case Call("where", (condition, _, _)):
                return (
                    Flaw.KINK if condition.varies and self._range(build.indicator(condition)).nonsmooth else Flaw.NONE
                )
            case Call("huber", (_, width)):
                return Flaw.C1_ONLY if self._range(width).lo >= 0 else Flaw.KINK
            case Call("div", (_, bottom)) if bottom.varies:
                return self._pole(bottom)
            case Call("pow", (base, power)):
                return self._power(base, power)
            case Call("sqrt" | "root", (u,)):
                return self._power(u, build.HALF)
            case Call(name, (u, *_)) if name not in CONDITIONS:
                return self._by_record(FUNCTIONS[name], node, u)
        return Flaw.NONE

    def _by_record(self, function: Function, call: Node, u: Node) -> Flaw:
        if function.pole_free and self._range(u).lies_in(function.pole_free):
            return self._edge(u, function.pole_free)
        flaw = Flaw.NONE if function.domain == ANY else self._edge(u, function.domain)
        if function.nonsmooth == "pole":
            return Flaw.POLE if self._range(call).undefined else flaw
        if function.nonsmooth and self._range(call).nonsmooth:
            return flaw | (Flaw.KINK if function.has_kinks else Flaw.C1_ONLY)
        return flaw

    def _turn(self, u: Node) -> Flaw:
        return Flaw.KINK if self._range(u).holds(0) else Flaw.NONE

    def _pole(self, u: Node) -> Flaw:
        values = self._range(u)
        if values.lo >= 0:
            return self._edge(u, NOT_NEGATIVE)
        return self._edge(build.neg(u), NOT_NEGATIVE) if values.hi <= 0 else Flaw.POLE

    def _edge(self, u: Node, domain: Range) -> Flaw:
        """A concave u can only reach the lower end of a domain at the rim of the set where it is inside."""
        values, shape = self._range(u), self._rules.shape(u)
        left, right = values.lo <= domain[0], values.hi >= domain[1] and domain[1] < ANY[1]
        if (left and not shape.concave) or (right and not shape.convex):
            return Flaw.POLE
        return Flaw.C1_ONLY if left or right else Flaw.NONE

    def _power(self, base: Node, power: Node) -> Flaw:
        if power.varies:
            return Flaw.NONE if self._range(base).lo > 0 else Flaw.POLE
        p = self._range(power)
        if p.lo == p.hi and p.lo % 1 == 0:
            return Flaw.NONE if p.lo >= 0 else self._pole(base)
        if p.lo < p.hi and self._range(base).lo < 0:
            return Flaw.NONE if self._are_natural(power) else Flaw.POLE
        flaw = self._edge(base, NOT_NEGATIVE)
        if flaw != Flaw.POLE:
            return flaw
        if p.lo > 1 and self._range(base).lo >= 0:
            return Flaw.C1_ONLY
        return flaw | Flaw.KINK if 0 < p.lo < 1 and not self._is_product(base) else flaw

    def _are_natural(self, power: Node) -> bool:
        return bool(self._range(power).lo >= 0 and self._range(build.call("mod", power, 1)).hi == 0)

    def _is_product(self, u: Node) -> bool:
        """A product of affine factors crosses 0, so that its root ends there; a sum of squares bounces off it."""
        match unfold(u, self._space.notes):
            case Call("mul" | "div", factors):
                return all(
                    not each.varies or self._space.degree(each) == 1 or self._is_product(each) for each in factors
                )
            case Read(Formula(_, "prod", _, _, body), _):
                return self._space.degree(body) == 1
        return False

"""Enclosures of a value with its gradient and Hessian, and the chain rule on them.

The axes are: the steps of loops, the boxes, and two for derivatives. An axis that is not needed has length 1.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.base.arrays import Floats
from fodsl.language.functions.intervals.interval import NO, Flags, Interval, Reals, Truth, enclose, narrowed
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS
from fodsl.language.graph import build
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.calculus import pull_back
from fodsl.language.graph.nodes import Call, Node, Number, Read
from fodsl.language.graph.walk import postorder

_ZERO = enclose(0)


class Jet(NamedTuple):
    """A derivative of None is 0. At a kink the gradient holds every one-sided slope; across a jump it is unbounded.

    The Hessian means something only where the value is not `nonsmooth`.
    """

    value: Interval  # or a Truth, whose gradient is 0 in the directions that leave it unchanged
    gradient: Interval | None = None
    hessian: Interval | None = None
    nowhere: Flags = NO  # the whole box lies outside the domain


def on_ends(change: Callable[[Floats], Floats], u: Interval) -> Interval:
    return Interval(change(u.lo), change(u.hi))


def transposed(u: Interval) -> Interval:
    return on_ends(lambda end: np.swapaxes(end, -1, -2), u)


def _sum(terms: Sequence[Interval | None]) -> Interval | None:
    present = [each for each in terms if each is not None]
    return reduce(F.add, present) if present else None


def _times(factor: Interval | int | None, u: Interval | None) -> Interval | None:
    if factor is None or u is None:
        return None
    if isinstance(factor, int):
        return u if factor > 0 else F.neg(u)
    return F.mul(Interval(factor.lo, factor.hi), u)


def apply(name: str, operands: Sequence[Jet], literals: Sequence[Number | None], second: bool) -> Jet:
    """One operation. `literals` has the operands that are plain numbers; `second` asks for the Hessian too."""
    value = getattr(F, name)(*(each.value for each in operands))
    if name == "where":
        condition, first, other = operands
        assert isinstance(condition.value, Truth)
        return _choose(value, condition.value, condition.gradient, first, other)
    nowhere = reduce(np.logical_or, [each.nowhere for each in operands], _outside_domain(name, operands))
    if all(each.gradient is None for each in operands):
        value.nonsmooth = value.undefined  # a constant has no kink, even where it is not known exactly
        return Jet(value, nowhere=nowhere)
    if name in CONDITIONS:
        return Jet(value, _unbounded_along(operands, True))
    if name in ("max", "min"):
        first, other = operands
        larger = F.le(other.value, first.value) if name == "max" else F.le(first.value, other.value)
        tie_counts = Truth(larger.surely & ~larger.nonsmooth, larger.possibly)
        return _choose(value, tie_counts, None, first, other)._replace(nowhere=nowhere)
    gradient, hessian = _chain(name, operands, literals, second)
    if name == "div" and operands[1].gradient is not None:  # this form keeps its sign beside a pole
        top = _sum([operands[0].gradient, _times(F.neg(value), operands[1].gradient)])
        gradient = F.div(top, operands[1].value)
    if FUNCTIONS[name].nonsmooth == "jump":
        gradient = _sum([gradient, _unbounded_along(operands, value.nonsmooth)])
    return Jet(value, gradient or _times(_ZERO, _sum([each.gradient for each in operands])), hessian, nowhere)


def _domain(name: str, operands: Sequence[Jet]) -> tuple[Reals, Reals]:
    """Of the first operand."""
    if name != "pow":
        return FUNCTIONS[name].domain
    power = operands[1].value
    return np.where(np.ceil(power.lo) > power.hi, 0.0, -np.inf), np.inf


def _outside_domain(name: str, operands: Sequence[Jet]) -> Flags:
    if name in CONDITIONS or not operands:
        return NO
    low, high = _domain(name, operands)
    below = np.less_equal if FUNCTIONS[name].open_domain and np.isfinite(low) else np.less
    return below(operands[0].value.hi, low) | np.greater(operands[0].value.lo, high)


def _unbounded_along(operands: Sequence[Jet], where: Flags | bool) -> Interval:
    moves = reduce(np.logical_or, [each.gradient.magnitude > 0 for each in operands if each.gradient is not None])
    reach = np.where(moves & where, np.inf, 0.0)
    return Interval(-reach, reach)


def _choose(value: Interval, holds: Truth, moves: Interval | None, first: Jet, other: Jet) -> Jet:
    """`moves` is the gradient of the condition."""
    jump = None
    if moves is not None:  # on the edge of the condition both branches are near
        jump = _unbounded_along([Jet(value, moves)], holds.nonsmooth)
        holds = Truth(holds.surely & ~holds.nonsmooth, holds.possibly | holds.nonsmooth)

    def either(a: Interval | None, b: Interval | None) -> Interval | None:
        return None if a is None and b is None else F.where(holds, a or _ZERO, b or _ZERO)

    nowhere = (first.nowhere | ~holds.possibly) & (other.nowhere | holds.surely)
    return Jet(
        value, _sum([either(first.gradient, other.gradient), jump]), either(first.hessian, other.hessian), nowhere
    )


@lru_cache(maxsize=1024)
def _partials(name: str, literals: tuple[Number | None, ...]) -> tuple[list[Node], list[Node], list[list[Node]]]:
    """Stand-ins for an operation's operands, and its first and second derivatives by them."""
    operands: list[Node] = [
        each or Read(Input(f"operand {k}", "variable", (), False), ()) for k, each in enumerate(literals)
    ]

    def gradient(formula: Node) -> list[Node]:
        found = pull_back([(formula, build.ONE)])
        return [found.get(each, build.ZERO) if isinstance(each, Read) else build.ZERO for each in operands]

    first = gradient(Call(name, tuple(operands)))
    return operands, first, [gradient(each) for each in first]


def _chain(
    name: str, operands: Sequence[Jet], literals: Sequence[Number | None], second: bool
) -> tuple[Interval | None, Interval | None]:
    stand_ins, first_partials, second_partials = _partials(name, tuple(literals))
    known = {node: each.value for node, each in zip(stand_ins, operands)}
    known[stand_ins[0]] = narrowed(operands[0].value, *_domain(name, operands))

    def enclosure(formula: Node) -> Interval | int | None:
        if formula in (build.ZERO, build.ONE, build.MINUS_ONE):
            return int(formula.value) or None
        for node in postorder([formula], lambda node: node not in known):
            if isinstance(node, Number):
                known[node] = enclose(node.value)
            elif isinstance(node, Call) and node not in known:
                known[node] = getattr(F, node.name)(*(known[each] for each in node.arguments))
        return known[formula]

    moving = [(k, each.gradient, each.hessian) for k, each in enumerate(operands) if each.gradient is not None]
    gradient = _sum([_times(enclosure(first_partials[k]), g) for k, g, _ in moving])
    if not second:
        return gradient, None
    terms = [_times(enclosure(first_partials[k]), hessian) for k, _, hessian in moving]
    for j, column, _ in moving:
        row = _sum([_times(enclosure(second_partials[j][k]), g) for k, g, _ in moving])
        terms.append(None if row is None else F.mul(column, transposed(row)))
    return gradient, _sum(terms)

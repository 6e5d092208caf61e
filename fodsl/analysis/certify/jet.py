"""Enclosures of a value with its gradient and Hessian, and the chain rule on them.

The axes are: the steps of loops, the boxes, and two for derivatives. An axis that is not needed has length 1.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.language.functions.intervals.interval import Interval, Truth, enclose, narrowed
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS
from fodsl.language.graph import build
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.calculus import pull_back
from fodsl.language.graph.nodes import Call, Node, Number, Read
from fodsl.language.graph.walk import postorder

_ZERO = enclose(0)
_JUMPING = ("sign", "atan2")


class Jet(NamedTuple):
    """A derivative of None is 0. At a kink the gradient holds every one-sided slope; across a jump it is unbounded.

    The Hessian means something only where the value is not `nonsmooth`.
    """

    value: Any  # an Interval, or a Truth, whose gradient is 0 in the directions that leave it unchanged
    gradient: Interval | None = None
    hessian: Interval | None = None
    nowhere: Any = np.False_  # the whole box lies outside the domain


def on_ends(change: Callable[[Any], Any], u: Interval) -> Interval:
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
        return _choose(value, *operands)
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
        return _choose(value, Jet(tie_counts), first, other)._replace(nowhere=nowhere)
    gradient, hessian = _chain(name, operands, literals, second)
    if name == "div" and operands[1].gradient is not None:  # this form keeps its sign beside a pole
        top = _sum([operands[0].gradient, _times(F.neg(value), operands[1].gradient)])
        gradient = F.div(top, operands[1].value)
    if name in _JUMPING:
        gradient = _sum([gradient, _unbounded_along(operands, value.nonsmooth)])
    return Jet(value, gradient or _times(_ZERO, _sum([each.gradient for each in operands])), hessian, nowhere)


def _domain(name: str, operands: Sequence[Jet]) -> tuple[Any, Any]:
    """Of the first operand."""
    if name != "pow":
        return FUNCTIONS[name].domain
    power = operands[1].value
    return np.where(np.ceil(power.lo) > power.hi, 0.0, -np.inf), np.inf


def _outside_domain(name: str, operands: Sequence[Jet]) -> Any:
    if name in CONDITIONS or not operands:
        return np.False_
    low, high = _domain(name, operands)
    below = np.less_equal if name.startswith("log") and np.isfinite(low) else np.less
    return below(operands[0].value.hi, low) | np.greater(operands[0].value.lo, high)


def _unbounded_along(operands: Sequence[Jet], where: Any) -> Interval:
    moves = reduce(np.logical_or, [each.gradient.magnitude > 0 for each in operands if each.gradient is not None])
    reach = np.where(moves & where, np.inf, 0.0)
    return Interval(-reach, reach)


def _choose(value: Interval, condition: Jet, first: Jet, other: Jet) -> Jet:
    holds = condition.value
    if condition.gradient is not None:  # on the edge of the condition both branches are near
        holds = Truth(holds.surely & ~holds.nonsmooth, holds.possibly | holds.nonsmooth)

    def either(a: Interval | None, b: Interval | None) -> Interval | None:
        return None if a is None and b is None else F.where(holds, a or _ZERO, b or _ZERO)

    jump = None if condition.gradient is None else _unbounded_along([condition], condition.value.nonsmooth)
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
        found: dict[Any, Node] = pull_back([(formula, build.ONE)])
        return [found.get(each, build.ZERO) for each in operands]

    first = gradient(Call(name, tuple(operands)))
    return operands, first, [gradient(each) for each in first]


def _chain(
    name: str, operands: Sequence[Jet], literals: Sequence[Number | None], second: bool
) -> tuple[Interval | None, Interval | None]:
    stand_ins, slopes, bends = _partials(name, tuple(literals))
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
    gradient = _sum([_times(enclosure(slopes[k]), g) for k, g, _ in moving])
    if not second:
        return gradient, None
    terms = [_times(enclosure(slopes[k]), hessian) for k, _, hessian in moving]
    for j, column, _ in moving:
        row = _sum([_times(enclosure(bends[j][k]), g) for k, g, _ in moving])
        terms.append(None if row is None else F.mul(column, transposed(row)))
    return gradient, _sum(terms)

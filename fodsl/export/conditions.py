"""A model's requirements, in the form in which exported code tests them."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from fodsl.base.errors import Span
from fodsl.base.limits import ARRAY_ELEMENTS, CONSTANT_STEPS, LOOP_STEPS, VARIABLES
from fodsl.export.inputs import ExportInputs, in_primitives
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Affine, Call, Index, IndexCall, Node, Number, Read, Real, Whole
from fodsl.language.graph.walk import postorder, rewrite
from fodsl.language.model.model import Requirement

IS_WHOLE = "is_whole"  # a condition that the registry lacks: the number can serve as an index
COMPARISONS = ("lt", "le", "eq", "ne")
_LARGEST_LITERAL = 2**31 - 1
_OF_STEPS = (LOOP_STEPS, CONSTANT_STEPS)
_LIMITS = (VARIABLES, ARRAY_ELEMENTS, *_OF_STEPS)
Subject = Literal["size", "index", "value"]


class Condition(NamedTuple):
    holds: Node
    enough: Node | None  # a condition without loops that implies it
    span: Span
    about: Subject


def conditions_of(requirements: Sequence[Requirement], inputs: ExportInputs) -> list[Condition | None]:
    """One for each requirement; None where nothing is left to test."""
    least: dict[Any, int] = {((size, 1),): 1 for size in inputs.sizes}  # by the terms of a whole number
    found: list[Condition | None] = []
    for requirement in requirements:
        holds = _simplified(requirement.holds, inputs)
        if (gap := _gap(holds, inputs)) and not holds.loops:
            offset, terms = ix.split(gap)
            holds = build.TRUE if least.get(terms, -math.inf) >= -offset else holds
            least[terms] = max(-offset, least.get(terms, -offset))
        enough = requirement.enough if holds.loops else None
        about = "index" if requirement.enough else _subject(holds, inputs)
        found.append(None if holds is build.TRUE else Condition(holds, enough, requirement.span, about))
    return found


def _simplified(holds: Node, inputs: ExportInputs) -> Node:
    match holds:
        case Call("le", (total, Number(limit))) if limit in _LIMITS and not total.loops and _is_count(total):
            # The limit on steps guards the user's patience, and a size that is no product has a limit anyway.
            product = rewrite([total], _without_overflow, lambda node: isinstance(node, Call))[0]
            is_needed = limit not in _OF_STEPS and isinstance(product, Call)
            return build.call("le", product, limit) if is_needed else build.TRUE

    def shortened(_: Node, node: Node) -> Node:
        match node:
            case Call("and", (Call("le", (Call("abs", (number,)), Number(ix.LARGEST))), _)):
                return build.TRUE if as_index(number, inputs) else Call(IS_WHOLE, (number,))
        return node

    return rewrite([in_primitives(holds)], shortened, lambda node: isinstance(node, Call))[0]


def _is_count(total: Node) -> bool:
    return any(isinstance(node, Real) for node in postorder([total], lambda node: isinstance(node, Call)))


def _gap(holds: Node, inputs: ExportInputs) -> Index | None:
    """The whole number that it requires not to be negative."""
    if not (isinstance(holds, Call) and holds.name in ("lt", "le")):
        return None
    left, right = (Whole(each) if each in inputs.counts else as_index(each, inputs) for each in holds.arguments)
    return left and right and ix.sub(ix.sub(right, left), holds.name == "lt")


def _subject(holds: Node, inputs: ExportInputs) -> Subject:
    guarded = holds.arguments[1] if isinstance(holds, Call) and holds.name == "or" else holds
    parts = postorder([guarded], lambda node: isinstance(node, Call) and node not in inputs.counts)
    leaves = [node for node in parts if not isinstance(node, Call) or node in inputs.counts]
    is_whole = all(isinstance(node, Real | Number) or node in inputs.counts for node in leaves)
    if not (is_whole or any(isinstance(node, Call) and node.name == IS_WHOLE for node in parts)):
        return "value"
    return "index" if holds.loops else "size"


def _without_overflow(_: Node, node: Node) -> Node:
    match node:
        case Real(IndexCall("max", length, ix.ONE)):
            node = Real(ix.maximum(ix.unclipped(length), ix.ONE))
    has_product = any(isinstance(each, IndexCall) and each.name == "mul" for each in postorder([node]))
    return _in_reals(node.index) if isinstance(node, Real) and has_product else node


def _in_reals(index: Index) -> Node:
    match index:
        case Affine(offset, terms):
            return build.add(build.total(build.mul(factor, _in_reals(atom)) for atom, factor in terms), offset)
        case IndexCall("mul" | "min" | "max" as name, left, right):
            return build.call(name, _in_reals(left), _in_reals(right))
    return build.real(index)


def as_index(node: Node, inputs: ExportInputs) -> Index | None:
    """The whole number that a formula is, if that needs no rounding."""
    match node:
        case Real(index):
            return index
        case Number(value) if abs(value) <= _LARGEST_LITERAL and value % 1 == 0:
            return ix.constant(int(value))
        case Read(array, ()) if array in inputs.whole:
            return Whole(node)
    return None


def compared(node: Node, inputs: ExportInputs) -> list[Index] | None:
    """The sides of a comparison of whole numbers. As floats, two large ones could round to the same."""
    if not (isinstance(node, Call) and node.name in COMPARISONS):
        return None
    left, right = (as_index(each, inputs) for each in node.arguments)
    return [left, right] if left and right else None

"""A model's requirements, in the form in which exported code tests them."""

from typing import Literal, NamedTuple

from fodsl.errors import Span
from fodsl.export.inputs import Inputs, is_atom
from fodsl.graph import build
from fodsl.graph import index as ix
from fodsl.graph.nodes import Affine, Call, Index, IndexCall, Node, Number, Read, Real, Whole
from fodsl.graph.walk import postorder, rewrite
from fodsl.limits import ARRAY_ELEMENTS, LOOP_STEPS, VARIABLES
from fodsl.model.model import Requirement
from fodsl.program.simplify import with_primitives
from fodsl.program.stages import Accumulate, Buffer, Program, Store

IS_WHOLE = "is_whole"  # a condition that the registry lacks: the number can serve as an index
COMPARISONS = ("lt", "le", "eq", "ne")
_LARGEST_LITERAL = 2**31 - 1


class Condition(NamedTuple):
    holds: Node
    enough: Node | None  # a condition without loops that implies it
    span: Span
    about: Literal["size", "index", "value"]


def condition_of(requirement: Requirement, inputs: Inputs) -> Condition | None:
    """None where nothing is left to test."""
    match requirement.holds:
        case Call("le", (_, Number(limit))) if limit == LOOP_STEPS and not requirement.holds.loops:
            return None  # it guards the user's patience, and not the memory
        case Call("le", (total, Number(limit))) if limit in (ARRAY_ELEMENTS, VARIABLES) and not total.loops:
            product = rewrite([total], _without_overflow, lambda node: isinstance(node, Call))[0]
            is_single = not any(isinstance(node, Call) for node in postorder([product], lambda node: not is_atom(node)))
            holds = build.TRUE if is_single and _is_one_field(total, inputs) else build.call("le", product, limit)
            return None if holds is build.TRUE else Condition(holds, None, requirement.span, "size")

    def shortened(_: Node, node: Node) -> Node:
        match node:
            case Call("and", (Call("le", (Call("abs", (number,)), Number(ix.LARGEST))), _)):
                return build.TRUE if as_index(number, inputs) else Call(IS_WHOLE, (number,))
        return node

    holds = rewrite([in_primitives(requirement.holds)], shortened, lambda node: isinstance(node, Call))[0]
    if holds is build.TRUE:
        return None
    tests = [node for node in postorder([holds], lambda node: isinstance(node, Call)) if isinstance(node, Call)]
    last = holds.arguments[1] if isinstance(holds, Call) and holds.name == "or" else holds  # what its guard guards
    is_whole = any(test.name == IS_WHOLE for test in tests)
    is_about_indices = is_whole or any(isinstance(node, Real) for node in last.children) or requirement.enough
    is_about_indices = is_about_indices or (isinstance(last, Call) and (last.name == "and" or compared(last, inputs)))
    about = "value" if not is_about_indices else "index" if holds.loops or requirement.enough else "size"
    return Condition(holds, requirement.enough if holds.loops else None, requirement.span, about)  # type: ignore[arg-type]


def _is_one_field(total: Node, inputs: Inputs) -> bool:
    """The caller's own sizes have a limit anyway."""
    return all(inputs.is_field(node) for node in postorder([total], lambda node: not is_atom(node)) if is_atom(node))


def _without_overflow(_: Node, node: Node) -> Node:
    has_product = any(isinstance(each, IndexCall) and each.name == "mul" for each in postorder([node]))
    return _in_reals(node.index) if isinstance(node, Real) and has_product else node


def _in_reals(index: Index) -> Node:
    match index:
        case Affine(offset, terms):
            return build.add(build.total(build.mul(factor, _in_reals(atom)) for atom, factor in terms), offset)
        case IndexCall("mul" | "min" | "max" as name, left, right):
            return build.call(name, _in_reals(left), _in_reals(right))
    return build.real(index)


def as_index(node: Node, inputs: Inputs) -> Index | None:
    """The whole number that a formula is, if that needs no rounding."""
    match node:
        case Real(index):
            return index
        case Number(value) if abs(value) <= _LARGEST_LITERAL and value % 1 == 0:
            return ix.constant(int(value))
        case Read(array, ()) if array in inputs.whole:
            return Whole(node)
    return None


def compared(node: Node, inputs: Inputs) -> list[Index] | None:
    """The sides of a comparison of whole numbers. As floats, two large ones could round to the same."""
    if not (isinstance(node, Call) and node.name in COMPARISONS):
        return None
    left, right = (as_index(each, inputs) for each in node.arguments)
    return [left, right] if left and right else None


def in_primitives(node: Node) -> Node:
    alone = Accumulate((), (Store(Buffer("value", (), False), (), node),))
    (stage,) = with_primitives(Program((alone,), (), ())).stages
    assert isinstance(stage, Accumulate)
    return stage.stores[0].value

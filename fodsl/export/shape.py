"""What the form of an objective proves for all data: whether it can have kinks, and when it is convex."""

from fodsl.analysis.structure.formulas import Degrees, next_level, operands, summands
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import build, define
from fodsl.language.graph.arrays import Formula
from fodsl.language.graph.nodes import Call, Node, Number, Read
from fodsl.language.graph.walk import Notes, dependencies_first, unfold
from fodsl.language.model.terms import split_terms

_NO_KINK = {"huber", "tan", "lgamma", "digamma", "trigamma", "atan2"}  # not smooth, but for other reasons
_CONVEX = {"exp", "expm1", "cosh", "abs", "softplus", "logcosh", "soft_l1", "logaddexp", "hypot", "max"}


def has_kinks(root: Node) -> bool:
    def is_kinked(node: Node) -> bool:
        match node:
            case Call("where", (condition, _, _)):
                return condition.varies
            case Call(name, _):
                return not FUNCTIONS[name].smooth and name not in _NO_KINK
        return isinstance(node, Read) and isinstance(node.array, Formula) and node.array.reduction in ("max", "min")

    return any(node.varies and is_kinked(node) for node in dependencies_first([root], operands))


def convexity(root: Node, notes: Notes) -> Node:
    """A condition on the inputs under which it is a sum of convex functions of affine ones."""
    degree, conditions = Degrees(), []
    for loops, guard, weight, core in split_terms(root, notes):
        if degree(core) <= 1:
            continue
        if not _is_convex(core, degree, notes):
            return build.FALSE
        negative = build.indicator(build.call("and", guard, build.call("not", build.call("le", 0, weight))))
        conditions.append(build.call("eq", define.reduce("sum", loops, negative) if negative.loops else negative, 0))
    return build.all_of(conditions)


def _is_convex(core: Node, degree: Degrees, notes: Notes) -> bool:
    match core:
        case Call("pow", (base, Number(power))):
            return power > 0 and power % 2 == 0 and degree(base) <= 1
        case Call("huber", (u, width)):
            return not width.varies and degree(u) <= 1
        case Call("root" | "sqrt", (square,)):
            parts = summands(square, next_level(core.loops), notes) or []
            squares = [unfold(part, notes) for _, factor, part in parts if factor is build.ONE]
            is_square = (isinstance(each, Call) and each.name == "pow" and degree(each) == 2 for each in squares)
            return 0 < len(parts) == sum(is_square)
        case Call(name, arguments):
            return name in _CONVEX and all(degree(each) <= 1 for each in arguments)
        case Read(Formula(_, "logsumexp" | "max", _, _, body), _):
            return degree(body) <= 1
    return False

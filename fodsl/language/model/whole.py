"""Reads formulas as whole numbers, for indices and sizes."""

from collections.abc import Callable
from fractions import Fraction

from fodsl.base.errors import ModelError, Span
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.nodes import Call, Index, Node, Number, Read, Real, Whole
from fodsl.language.graph.sparse import is_sparse
from fodsl.language.graph.walk import postorder
from fodsl.language.model.context import Context
from fodsl.language.model.model import Measure

# Literals are exact but params are doubles, so 30*0.1 must still count as 3.
_ROUNDING = Fraction(1, 10**14)
_SMALL_FACTOR = 1024
_OPERATIONS: dict[str, Callable[..., Index]] = {
    **ix.OPERATIONS,
    "add": ix.add,
    "sub": ix.sub,
    "neg": lambda u: ix.sub(0, u),
    "abs": lambda u: ix.maximum(u, ix.sub(0, u)),
}


def is_whole(context: Context, node: Node) -> bool:
    """Whether it is made of indices, sizes, whole literals and whole params, by operations that keep it whole."""
    return node in _translate(context, node)


def to_index(context: Context, node: Node, span: Span, what: str) -> Index:
    if node.varies:
        raise ModelError(f"{what} can't depend on a variable", span, "use numbers, params, data and indices")
    translated = _translate(context, node)
    for part in translated:
        if _needs_check(part, translated):
            _require_whole(context, part, span, what)
    if node in translated:
        return translated[node]
    match node:
        case Call("add" | "sub" as name, (left, right)) if right in translated and not is_sparse(left):
            if isinstance(left, Read) or left.loops:
                return _OPERATIONS[name](_opaque(context, left, span, what), translated[right])
        case Call("add" | "sub" as name, (left, Read() as right)) if left in translated:
            return _OPERATIONS[name](translated[left], _opaque(context, right, span, what))
    return _opaque(context, node, span, what)


def _opaque(context: Context, node: Node, span: Span, what: str) -> Index:
    _require_whole(context, node, span, what)
    if node.loops and not isinstance(node, Read):
        # Stored, so that the index which is checked is the very one that is used, whatever a back end's rounding.
        node = context.bounded(define.tabulate((), node, context.spans), span)
    if isinstance(node, Read):
        context.model.indexing.add(node.array)
    return build.whole(node)


def _translate(context: Context, root: Node) -> dict[Node, Index]:
    found: dict[Node, Index] = {}
    for node in postorder([root], lambda node: isinstance(node, Call) and node.name in _OPERATIONS):
        match node:
            case Number(value) if abs(value) <= ix.LARGEST and value % 1 == 0:
                found[node] = ix.constant(int(value))
            case Real(index):
                found[node] = index
            case Read(Input(_, "param", (), _) as param, ()) if param not in context.fractional:
                found[node] = Whole(node)
            case Call(name, arguments) if name in _OPERATIONS and all(each in found for each in arguments):
                index = _OPERATIONS[name](*(found[each] for each in arguments))
                offset, terms = ix.split(index)
                if max(abs(each) for each in (offset, *(factor for _, factor in terms))) <= ix.LARGEST:
                    found[node] = index
    return found


def _needs_check(part: Node, translated: dict[Node, Index]) -> bool:
    """Params may be given as fractions, and products may outgrow the integers."""
    if isinstance(part, Call) and part.name == "mul":
        return all(abs(ix.literal(translated[each]) or ix.LARGEST) > _SMALL_FACTOR for each in part.arguments)
    return isinstance(part, Read)


def _require_whole(context: Context, node: Node, span: Span, what: str) -> None:
    def explain(measure: Measure) -> tuple[str, str | None]:
        value = measure(node)
        if abs(value) > ix.LARGEST:
            return f"{what} is too large: {value:.6g}", None
        return f"{what} must be a whole number, but this is {value:.12g}", "write // for a division that rounds down"

    size = build.call("abs", node)
    gap = build.call("abs", build.sub(node, build.call("floordiv", build.add(node, build.HALF), 1)))
    is_near = build.call("le", gap, build.call("min", build.mul(_ROUNDING, size), Fraction(1, 1000)))
    context.require(build.call("and", build.call("le", size, ix.LARGEST), is_near), span, explain)

"""Lines up the axes of values, by NumPy's rules, on sizes that are not known yet."""

from collections.abc import Sequence

from fodsl.base.errors import Span
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Index, Loop, Node
from fodsl.language.model import stable
from fodsl.language.model.context import Context, Explain
from fodsl.language.model.model import Measure
from fodsl.language.model.value import Value, axes_of


def elementwise(context: Context, name: str, values: Sequence[Value], span: Span) -> Value:
    axes, bodies = broadcast(context, values, span)
    body = stable.apply(name, bodies, context.spans)
    context.spans.setdefault(body, span)
    return Value(body, axes)


def broadcast(context: Context, values: Sequence[Value], span: Span) -> tuple[tuple[Loop, ...], list[Node]]:
    """The axes of the result, and each value's formula on them."""
    shaped = [value for value in values if value.rank]
    if all(value.axes == shaped[0].axes for value in shaped):
        return shaped[0].axes if shaped else (), [value.body for value in values]
    explain = mismatch(context, shaped, "lengths must be equal, or 1, counting axes from the last")
    counts: list[Index] = []
    for back in range(max(value.rank for value in shaped), 0, -1):
        lengths = [value.counts[-back] for value in shaped if value.rank >= back]
        count, *others = [each for each in lengths if not is_stretched(context, each)] or [ix.ONE]
        for other in others:
            count = equal_size(context, count, other, span, explain, stretchable=True)
        counts.append(count)
    axes = axes_of(counts)
    return axes, [stretch(context, value, axes) for value in values]


def broadcast_to(context: Context, value: Value, axes: tuple[Loop, ...], span: Span, what: str) -> Value:
    def explain(measure: Measure) -> tuple[str, str]:
        given, wanted = (context.shape_text(each, measure) for each in (value.counts, [axis.count for axis in axes]))
        return f"{what} has shape {given}, which doesn't fit {wanted}", "give one number, or one for each element"

    if value.rank > len(axes):
        context.require(build.FALSE, span, explain, always=True)
        return Value(build.ZERO, axes)
    for count, axis in zip(reversed(value.counts), reversed(axes)):
        if not is_stretched(context, count):
            equal_size(context, axis.count, count, span, explain, stretchable=True)
    return Value(stretch(context, value, axes), axes, value.is_condition)


def is_stretched(context: Context, count: Index) -> bool:
    return count is ix.ONE or count in context.variant.stretched


def stretch(context: Context, value: Value, axes: Sequence[Loop]) -> Node:
    own = axes[len(axes) - value.rank :]
    position = [ix.ZERO if is_stretched(context, count) else axis for count, axis in zip(value.counts, own)]
    return value.at(position, context.spans)


def equal_size(
    context: Context, first: Index, second: Index, span: Span, explain: Explain, *, stretchable: bool = False
) -> Index:
    """Requires two lengths to be equal, and gives the plainer."""
    plainer, other = sorted((first, second), key=lambda size: (bool(size.loops), len(size.children)))
    if not context.model.same(first, second):
        holds = build.compare("eq", context.length(first), context.length(second))
        candidates = tuple(each for each in (second, first) if stretchable and not each.loops)
        context.require(holds, span, explain, always=True, stretchable=candidates)
        if not holds.loops:
            context.model.equate(plainer, other)
    return plainer


def mismatch(context: Context, values: Sequence[Value], hint: str) -> Explain:
    def explain(measure: Measure) -> tuple[str, str]:
        shapes = dict.fromkeys(context.shape_text(value.counts, measure) for value in values)
        return f"the shapes {' and '.join(shapes)} don't fit together", hint

    return explain

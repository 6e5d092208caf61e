"""Reductions and matrix products."""

from collections.abc import Sequence
from itertools import count

from fodsl.base.errors import ModelError, Span
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Reduction
from fodsl.language.graph.nodes import Index, Loop, Node
from fodsl.language.graph.sparse import reads_sparse
from fodsl.language.model import stable
from fodsl.language.model.broadcast import broadcast, equal_size, mismatch, stretch
from fodsl.language.model.context import Context
from fodsl.language.model.lists import require_one_shape
from fodsl.language.model.value import Value, axes_of

REDUCTIONS = ("sum", "mean", "prod", "min", "max", "logsumexp", "sumsq", "norm", "norm1")
_NEUTRAL: dict[Reduction, Node] = {
    **{"sum": build.ZERO, "prod": build.ONE, "min": build.INFINITY},
    **{"max": build.MINUS_INFINITY, "logsumexp": build.MINUS_INFINITY},
}


def reduce_steps(context: Context, name: str, loops: Sequence[Loop], keep: Node, element: Value, span: Span) -> Value:
    """Reduces the elements at the steps that are kept."""
    require_one_shape(element, loops, span)
    body = element.body
    if name in ("sumsq", "norm"):
        body = stable.apply("pow", [body, build.TWO], context.spans)
    elif name == "norm1":
        body = build.call("abs", body)
    context.spans.setdefault(body, span)
    reduction: Reduction = next((each for each in _NEUTRAL if each == name), "sum")
    kept = build.where(keep, body, _NEUTRAL[reduction])
    result = context.bounded(define.reduce(reduction, loops, kept, context.spans), span) if loops else kept
    if name == "mean":
        result = build.div(result, _step_count(context, loops, keep))
    return Value(build.call("root", result) if name == "norm" else result, element.axes)


def _step_count(context: Context, loops: Sequence[Loop], keep: Node) -> Node:
    if keep is build.TRUE and not any(loop.count.loops & set(loops) for loop in loops):
        return build.real(ix.product(context.length(loop.count) for loop in loops))
    return define.reduce("sum", loops, build.indicator(keep))


def reduce_axes(context: Context, name: str, array: Value, along: Sequence[int], span: Span) -> Value:
    over = {k: Loop(level, array.counts[k]) for level, k in zip(count(context.level), sorted(along))}
    axes = axes_of([length for k, length in enumerate(array.counts) if k not in over])
    remaining = iter(axes)
    body = array.at([over.get(k) or next(remaining) for k in range(array.rank)], context.spans)
    return reduce_steps(context, name, list(over.values()), build.TRUE, Value(body, axes), span)


def is_cheaper_from_right(factors: Sequence[Value]) -> bool:
    """Whether they are like `A.T @ A @ x` with a sparse A, where `A.T @ A` would be stored dense."""
    *matrices, last = factors
    return last.rank == 1 and all(each.rank == 2 for each in matrices) and any(reads_sparse(a.body) for a in matrices)


def matrix_product(context: Context, left: Value, right: Value, span: Span) -> Value:
    if not left.rank or not right.rank:
        raise ModelError("@ needs an array on each side, but one is a single number", span, "write * to scale")
    explain = mismatch(context, [left, right], "@ needs the last length on its left to equal the rows on its right")
    inner = Loop(context.level, equal_size(context, left.counts[-1], right.counts[-min(2, right.rank)], span, explain))
    stacks = [Value(build.ZERO, axes_of(side.counts[:-2])) for side in (left, right)]
    stack_counts = [axis.count for axis in broadcast(context, stacks, span)[0]]
    rows, columns = left.counts[-2:-1], right.counts[-1:] if right.rank > 1 else ()
    axes = axes_of([*stack_counts, *rows, *columns])
    stack, last_axes = axes[: len(stack_counts)], axes[len(stack_counts) :]
    row, column = last_axes[: len(rows)], last_axes[len(rows) :]

    def element(side: Value, last: Sequence[Index]) -> Node:
        leading = axes_of(side.counts[:-2])
        position = [stretch(context, Value(axis, leading), stack) for axis in leading]
        return side.at([*position, *last], context.spans)  # type: ignore[list-item]

    term = stable.apply("mul", [element(left, [*row, inner]), element(right, [inner, *column])], context.spans)
    context.spans.setdefault(term, span)
    return reduce_steps(context, "sum", [inner], build.TRUE, Value(term, axes), span)

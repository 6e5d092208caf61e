"""Arrays made of parts: lists, comprehensions and `concat`."""

from collections.abc import Sequence
from itertools import count

from fodsl.base.errors import ModelError, Span
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Table
from fodsl.language.graph.nodes import Index, Loop, Node, Number, Piece, Read
from fodsl.language.graph.walk import substitute
from fodsl.language.model.broadcast import equal_size, mismatch
from fodsl.language.model.context import Context
from fodsl.language.model.value import MAX_RANK, Value, axes_of


def stack(context: Context, items: Sequence[Value], span: Span) -> Value:
    is_condition = bool(items) and all(item.is_condition for item in items)
    rows = [_literals(item) for item in items]
    if None not in rows and len({item.counts for item in items}) <= 1:
        shape = (ix.constant(len(items)), *(items[0].counts if items else ()))
        return Value.of(Table(shape, tuple(value for row in rows for value in row or ())))
    joined = concat(context, [_with_new_axis(context, item, span) for item in items], 0, span)
    return Value(joined.body, joined.axes, is_condition)


def _literals(item: Value) -> tuple[object, ...] | None:
    match item.body:
        case Number(value) if not item.rank and not item.is_condition:
            return (value,)
        case Read(Table(shape, values), position) if position == item.axes and shape == item.counts:
            return values
    return None


def _with_new_axis(context: Context, item: Value, span: Span) -> Value:
    if item.rank >= MAX_RANK:
        raise ModelError(f"this has more than {MAX_RANK} axes", span)
    return Value(item.body, axes_of([ix.ONE, *item.counts]))


def concat(context: Context, parts: Sequence[Value], axis: int, span: Span) -> Value:
    parts = [part if part.rank else _with_new_axis(context, part, span) for part in parts]
    if len({part.rank for part in parts}) > 1:
        raise ModelError("these parts have different numbers of axes", span, "give every row the same shape")
    counts = list(parts[0].counts)
    explain = mismatch(context, parts, "the parts must agree in every other axis, and the rows of a list in length")
    for part in parts[1:]:
        for k, length in enumerate(part.counts):
            counts[k] = counts[k] if k == axis else equal_size(context, counts[k], length, span, explain)
    pieces, offset = [], ix.ZERO
    for part in parts:
        lengths = [*counts[:axis], part.counts[axis], *counts[axis + 1 :]]
        steps = [
            ix.ZERO if length is ix.ONE else Loop(level, length) for level, length in zip(count(context.level), lengths)
        ]
        position = (*steps[:axis], ix.add(offset, steps[axis]), *steps[axis + 1 :])
        loops = tuple(step for step in steps if isinstance(step, Loop))
        pieces.append(Piece(loops, position, part.at(steps, context.spans)))
        offset = ix.add(offset, context.length(part.counts[axis]))
    axes = axes_of([*counts[:axis], offset, *counts[axis + 1 :]])
    return Value(context.bounded(define.assemble(axes, pieces, context.spans), span), axes)


def require_one_shape(element: Value, loops: Sequence[Loop], span: Span) -> None:
    if any(not length.loops.isdisjoint(loops) for length in element.counts):
        raise ModelError("the shape of this changes from one step to the next", span, "reduce it first, as with sum")


def comprehension(context: Context, loops: Sequence[Loop], keep: Node, element: Value, span: Span) -> Value:
    require_one_shape(element, loops, span)
    if len(loops) > 1 or keep is not build.TRUE:
        return compress(context, loops, keep, element, span)
    axes = axes_of([loops[0].count, *element.counts])
    return Value(substitute(element.body, {loops[0]: axes[0]}, context.spans), axes, element.is_condition)


def compress(context: Context, loops: Sequence[Loop], keep: Node, element: Value, span: Span) -> Value:
    """The list of the elements at the steps that are kept."""
    if keep.varies:
        raise ModelError("a list's filter can't depend on a variable", span, "write `a if condition else 0`")
    if keep is build.TRUE and not any(loop.count.loops & set(loops) for loop in loops):
        lengths = [context.length(loop.count) for loop in loops]
        length, place = ix.product(lengths), ix.flatten(loops, lengths)
    else:
        length, place = _count_kept(context, loops, keep, span)
    inner = tuple(Loop(level, each) for level, each in zip(count(context.level + len(loops)), element.counts))
    body = build.where(keep, element.at(inner, context.spans), 0)
    axes = axes_of([length, *element.counts])
    made = define.assemble(axes, [Piece((*loops, *inner), (place, *inner), body)], context.spans)
    return Value(context.bounded(made, span), axes, element.is_condition)


def _count_kept(context: Context, loops: Sequence[Loop], keep: Node, span: Span) -> tuple[Index, Index]:
    """How many steps are kept in all, and before each one."""
    weight, before = build.indicator(keep), []
    for loop in reversed(loops):
        running = context.bounded(define.cumulate(loop, weight), span)
        weight = weight if isinstance(weight, Read) else define.tabulate((), weight)
        before.append(ix.sub(build.whole(running), build.whole(weight)))
        weight = define.reduce("sum", [loop], weight)
    length = build.whole(weight)
    return length, ix.clamp(ix.add(*before), length)

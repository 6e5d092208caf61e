"""Subscripts: indices, slices, `None`, arrays of indices and masks, as NumPy reads them."""

from collections.abc import Sequence
from dataclasses import dataclass

from fodsl.base.errors import ModelError, Span, counted
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Table
from fodsl.language.graph.nodes import Index, Loop, Node, Number, Read, Whole
from fodsl.language.graph.walk import open_reduction, unfold
from fodsl.language.model.broadcast import broadcast, equal_size, mismatch
from fodsl.language.model.context import Context, Explain
from fodsl.language.model.lists import compress
from fodsl.language.model.model import Measure
from fodsl.language.model.value import MAX_RANK, Value, axes_of
from fodsl.language.model.whole import to_index


@dataclass(frozen=True)
class IndexRange:
    span: Span
    start: Index | None = None
    stop: Index | None = None
    step: Index = ix.ONE


@dataclass(frozen=True)
class Pick:
    """One index, or an array of them."""

    span: Span
    value: Value
    is_literal: bool  # as written: then it may count from the end


Item = IndexRange | Pick | None


@dataclass(frozen=True)
class _Dimension:
    """One axis of the array that is indexed, for messages."""

    name: str
    span: Span
    axis: int
    rank: int
    size: Index


def subscript(context: Context, array: Value, items: Sequence[Item], name: str, span: Span) -> Value:
    missing = array.rank - sum(item is not None for item in items)
    if missing < 0:
        kind = ["is one number", "has 1 axis"][array.rank] if array.rank < 2 else f"has {array.rank} axes"
        raise ModelError(f"too many indices: {name} {kind}", span, None if array.rank else "declare a shape: x[n]")
    items = [*items, *[IndexRange(span)] * missing]
    dimensions = [_Dimension(name, span, k, array.rank, count) for k, count in enumerate(array.counts)]
    taken = list(zip(filter(None, items), dimensions))
    picks = {d.axis: _indices(context, item, d) for item, d in taken if isinstance(item, Pick)}
    runs = {d.axis: _run(context, item, d) for item, d in taken if isinstance(item, IndexRange)}
    picked_axes, picked = broadcast(context, list(picks.values()), span)

    axes, own_axis, shared = _result_axes(items, [count for _, count in runs.values()], picked_axes, span)
    position: dict[int, Index] = {}
    for axis, node in zip(picks, picked):
        on_result = Value(node, picked_axes).at(shared, context.spans)
        chosen = to_index(context, on_result, taken[axis][0].span, "an index")
        position[axis] = _inside(context, chosen, dimensions[axis])
    for (axis, (start, _)), loop in zip(runs.items(), own_axis):
        item = taken[axis][0]
        assert isinstance(item, IndexRange)
        index = ix.add(start, ix.mul(item.step, loop))
        position[axis] = _inside(context, index, dimensions[axis]) if _moves(item) else index

    place = [position[k] for k in range(array.rank)]
    is_clamped = any(getattr(each, "name", None) == "clamp" for each in place)
    if is_clamped or (array.body.varies and not isinstance(array.body, Read)):
        array = context.store(array, span, even_sparse=is_clamped)
    body = array.at(place, context.spans)
    return Value(body if is_clamped else _only_gathered(context, body), axes, array.is_condition)


def _only_gathered(context: Context, element: Node) -> Node:
    """For `(U @ V.T)[rows, columns]`, the sums at these places alone."""
    match unfold(element, context.spans):
        case Read(Formula((_, _), "sum", _, (_,), _) as product, (Whole(), Whole()) as place) as read:
            if read.varies and len(read.loops) == 1:
                over, term = open_reduction(product, place, max(loop.level for loop in read.loops) + 1, context.spans)
                return define.reduce("sum", over, term, context.spans)
    return element


def _result_axes(
    items: Sequence[Item], run_counts: list[Index], picked_axes: Sequence[Loop], span: Span
) -> tuple[tuple[Loop, ...], list[Loop], tuple[Loop, ...]]:
    """All axes of the result, those of the slices, and those that arrays of indices share."""
    places = [k for k, item in enumerate(items) if isinstance(item, Pick)]
    first = places[0] if places and places[-1] - places[0] == len(places) - 1 else 0
    others = [item for item in items if not isinstance(item, Pick)]
    remaining = iter(run_counts)
    counts = [next(remaining) if item else ix.ONE for item in others]
    if len(counts) + len(picked_axes) > MAX_RANK:
        raise ModelError(f"this has more than {MAX_RANK} axes", span)
    axes = axes_of([*counts[:first], *(axis.count for axis in picked_axes), *counts[first:]])
    last = first + len(picked_axes)
    return axes, [axis for axis, item in zip(axes[:first] + axes[last:], others) if item], axes[first:last]


def _indices(context: Context, pick: Pick, dimension: _Dimension) -> Value:
    value = context.constant(pick.value, pick.span, "an index")
    if value.is_condition and value.rank:
        if value.rank > 1:
            raise ModelError("a mask must be a vector", pick.span, "write where(mask, a, 0) for a matrix")
        explain = mismatch(context, [value, Value(build.ZERO, axes_of([dimension.size]))], "a mask has one entry each")
        loop = Loop(context.level, equal_size(context, dimension.size, value.counts[0], pick.span, explain))
        return compress(context, [loop], build.truth(value.at([loop])), Value(build.real(loop)), pick.span)
    if not pick.is_literal:
        return value
    if isinstance(value.body, Number) and value.body.value < 0 and value.body.value % 1 == 0:
        back = to_index(context, value.body, pick.span, "an index")
        from_end = ix.add(context.length(dimension.size), back)
        explain = _out_of_range(back, dimension, is_literal=True)
        context.require(build.compare("le", 0, from_end), dimension.span, explain)
        return Value(build.real(from_end), value.axes)
    match value.body:
        case Read(Table(_, listed), _) if min(listed, default=0) < 0:
            wrapped = build.add(value.body, build.real(context.length(dimension.size)))
            return Value(build.where(build.call("lt", value.body, 0), wrapped, value.body), value.axes)
    return value


def _moves(item: IndexRange) -> bool:
    return any(limit and limit.loops for limit in (item.start, item.stop, item.step))


def _run(context: Context, item: IndexRange, dimension: _Dimension) -> tuple[Index, Index]:
    """A slice's first index and its count."""
    size, step = context.length(dimension.size), item.step
    if item.start is None and item.stop is None and step is ix.ONE:
        return ix.ZERO, dimension.size
    is_forward = (ix.literal(step) or 0) >= 0
    if is_forward:
        hint = "to go backwards, write the step as a literal"
        context.require(
            build.compare("lt", 0, step), item.span, lambda _: ("a slice's step must be positive", hint), always=True
        )
    low, high = (ix.ZERO, size) if is_forward else (ix.constant(-1), ix.sub(size, 1))

    def limit(given: Index | None, is_low: bool) -> Index:
        if given is None:
            return low if is_low else high
        if given.loops:
            inside = build.call("and", build.compare("le", 0, given), build.compare("le", given, size))
            context.require(inside, dimension.span, _out_of_range(given, dimension, what="the slice's limit"))
            return given
        if context.length(given) is given:
            return given if is_low else ix.minimum(given, high)
        wrapped = build.where(build.compare("lt", given, 0), build.real(ix.add(given, size)), build.real(given))
        from_start = ix.add(given, size) if ix.literal(given) else build.whole(wrapped)
        return ix.maximum(from_start, low) if is_low else ix.minimum(from_start, high)

    start, stop = limit(item.start, is_forward), limit(item.stop, not is_forward)
    return start, step_count(start, stop, step)


def step_count(start: Index, stop: Index, step: Index) -> Index:
    """The length of `range(start, stop, step)`, or something negative if it is empty."""
    size = ix.literal(step)
    if size is None:
        return ix.sub(0, ix.floordiv(ix.sub(start, stop), step))
    distance = ix.sub(stop, start) if size > 0 else ix.sub(start, stop)
    return ix.floordiv(ix.add(distance, abs(size) - 1), ix.constant(abs(size)))


def _inside(context: Context, index: Index, dimension: _Dimension) -> Index:
    """Requires the index to be in range where it is used, and clamps it where it is not."""
    size = dimension.size
    if ix.always_inside(index, size):
        return index

    def inside(lowest: Index, headroom: Index) -> Node:
        return build.call("and", build.compare("le", 0, lowest), build.compare("lt", 0, headroom))

    holds = inside(index, ix.sub(size, index))
    lowest, headroom = ix.extreme(index, -1), ix.extreme(ix.sub(size, index), -1)
    enough = inside(lowest, headroom) if lowest and headroom else None
    context.require(holds, dimension.span, _out_of_range(index, dimension), enough=enough)
    return index if context.guard_for(holds) is build.TRUE else ix.clamp(index, size)


def _out_of_range(index: Index, dimension: _Dimension, what: str = "index", is_literal: bool = False) -> Explain:
    def explain(measure: Measure) -> tuple[str, str | None]:
        value, size, name = int(measure(index)), max(0, int(measure(dimension.size))), dimension.name
        unit = {(1, 0): "element", (2, 0): "row", (2, 1): "column"}.get((dimension.rank, dimension.axis), "place")
        along = f" along axis {dimension.axis}" if dimension.rank > 2 else ""
        message = f"{what} {value} is out of range for {name}, which has {counted(size, unit)}{along}"
        if value < 0 and not is_literal:
            return message, "only a literal index may be negative: guard this one with `if`, or wrap it with %"
        first, last = (f"{name}[{k}]" if dimension.rank == 1 else str(k) for k in (0, size - 1))
        several = f"the {unit}s are {first} {'and' if size == 2 else 'to'} {last}"
        which = f"the only {unit} is {first}" if size == 1 else several
        return message, f"indices start at 0: {which}" if size else None

    return explain

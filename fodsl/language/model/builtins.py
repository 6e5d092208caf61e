"""The built-in functions that make and rearrange arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from fodsl.base.errors import ModelError, Span
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Index, Loop, Node, Number
from fodsl.language.model import lists
from fodsl.language.model.broadcast import elementwise, equal_size, mismatch
from fodsl.language.model.context import Context
from fodsl.language.model.indexing import IndexRange, step_count, subscript
from fodsl.language.model.model import Measure
from fodsl.language.model.reductions import matrix_product, reduce_steps
from fodsl.language.model.value import MAX_RANK, Value, axes_of
from fodsl.language.model.whole import is_whole, to_index

_MAX_DIFFERENCES = 100


@dataclass(frozen=True)
class Arguments:
    """A call of a built-in function."""

    context: Context
    name: str
    span: Span
    values: Sequence[Value]
    spans: Sequence[Span]
    axis: int | None

    def scalar(self, k: int) -> Node:
        return self.context.scalar(self.values[k], self.spans[k], f"this argument of {self.name}")

    def array(self, k: int) -> Value:
        if not self.values[k].rank:
            raise ModelError(f"{self.name} needs an array, but this is one number", self.spans[k])
        return self.values[k]

    def size(self, k: int) -> Index:
        return to_size(self.context, self.values[k], self.spans[k])

    def axis_of(self, array: Value, default: int) -> int:
        return checked_axis(default if self.axis is None else self.axis, array.rank, self.span)


def checked_axis(axis: int, rank: int, span: Span) -> int:
    if not -rank <= axis < rank:
        raise ModelError(f"there is no axis {axis}: this array has {rank}", span, "axes count from 0")
    return axis % rank


def to_size(context: Context, value: Value, span: Span, least: int = 0) -> Index:
    size = to_index(context, context.scalar(value, span, "a size"), span, "a size")

    def explain(measure: Measure) -> tuple[str, None]:
        return f"a size must be at least {least}, but this is {int(measure(size))}", None

    context.require(build.compare("le", least, size), span, explain, always=not size.loops)
    return size


def _filled(fill: Node) -> Callable[[Arguments], Value]:
    return lambda call: Value(fill, axes_of([call.size(k) for k in range(len(call.values))]))


def _eye(call: Arguments) -> Value:
    axes = axes_of([call.size(0), call.size(-1)])
    return Value(build.indicator(build.compare("eq", *axes)), axes)


def _range(call: Arguments) -> Value:
    context, given = call.context, [call.scalar(k) for k in range(len(call.values))]
    for value, span in zip(call.values, call.spans):
        context.constant(value, span, f"a limit of {call.name}")
    start, stop, step = [build.ZERO, *given, build.ONE] if len(given) == 1 else [*given, build.ONE][:3]
    context.require(build.call("ne", step, 0), call.span, lambda _: (f"the step of {call.name} is 0", None))
    if call.name == "range" or all(is_whole(context, each) for each in (start, stop, step)):
        first, beyond, stride = (to_index(context, each, call.span, "a limit of range") for each in (start, stop, step))
        axes = axes_of([step_count(first, beyond, stride)])
        return Value(build.real(ix.add(first, ix.mul(stride, axes[0]))), axes)
    steps = build.div(build.sub(stop, start), step)
    if not isinstance(steps, Number):
        # Params are doubles: a last step that exists only by their rounding is not taken.
        reach = build.div(build.add(build.call("abs", start), build.call("abs", stop)), build.call("abs", step))
        steps = build.sub(steps, build.mul(Fraction(1, 2**50), reach))
    ceiling = build.neg(build.call("floordiv", build.neg(steps), 1))
    axes = axes_of([to_index(context, ceiling, call.span, "the length of arange")])
    return Value(build.add(start, build.mul(build.real(axes[0]), step)), axes)


def _linspace(call: Arguments) -> Value:
    start, stop, length = call.scalar(0), call.scalar(1), call.size(2)
    (axis,), last = axes_of([length]), ix.maximum(ix.sub(length, 1), ix.ONE)
    inner = build.add(start, build.div(build.mul(build.real(axis), build.sub(stop, start)), build.real(last)))
    return Value(build.where(build.compare("eq", axis, last), stop, inner), (axis,))


def _concat(call: Arguments) -> Value:
    rank = max(1, call.values[0].rank)
    return lists.concat(call.context, call.values, checked_axis(call.axis or 0, rank, call.span), call.span)


def _reshape(call: Arguments) -> Value:
    context, array = call.context, call.values[0]
    total = ix.product(map(context.length, array.counts))
    sizes = [None if call.values[k].body is build.MINUS_ONE else call.size(k) for k in range(1, len(call.values))]
    if sizes.count(None) > 1:
        raise ModelError("only one size of reshape may be -1", call.span)
    counts = [size or ix.floordiv(total, ix.product(filter(None, sizes))) for size in sizes]

    def explain(measure: Measure) -> tuple[str, str]:
        before, after = (context.shape_text(each, measure) for each in (array.counts, counts))
        return f"the shape {before} can't be reshaped to {after}", "both must have the same number of elements"

    equal_size(context, total, ix.product(counts), call.span, explain)
    return _rearranged(context, array, counts, call.span)


def _rearranged(context: Context, array: Value, counts: Sequence[Index], span: Span) -> Value:
    axes, lengths = axes_of(counts), list(map(context.length, array.counts))
    place, position = ix.flatten(axes, list(map(context.length, counts))), []
    for k, length in enumerate(lengths):
        along = ix.floordiv(place, ix.product(lengths[k + 1 :]))
        position.append(ix.mod(along, length) if k else along)
    return Value(context.store(array, span).at(position, context.spans), axes, array.is_condition)


def _diag(call: Arguments) -> Value:
    array, notes = call.array(0), call.context.spans
    if array.rank > 2:
        raise ModelError("diag needs a vector or a matrix", call.spans[0])
    if array.rank == 2:
        axes = axes_of([array.counts[0] if call.context.model.same(*array.counts) else ix.minimum(*array.counts)])
        return Value(array.at(axes * 2, notes), axes)
    axes = axes_of(array.counts * 2)
    return Value(build.where(build.compare("eq", *axes), array.at(axes[:1], notes), 0), axes)


def _diff(call: Arguments) -> Value:
    array, context, span = call.array(0), call.context, call.span
    times = ix.literal(call.size(1)) if len(call.values) > 1 else 1
    if times is None or not 0 <= times <= _MAX_DIFFERENCES:
        raise ModelError(f"the order of diff must be a literal from 0 to {_MAX_DIFFERENCES}", call.spans[1])
    before = [IndexRange(span)] * call.axis_of(array, -1)
    for _ in range(times):
        ends = IndexRange(span, start=ix.ONE), IndexRange(span, stop=ix.constant(-1))
        sides = [subscript(context, array, [*before, end], "it", span) for end in ends]
        array = elementwise(context, "sub", sides, span)
    return array


def _cumsum(call: Arguments) -> Value:
    array, context = call.array(0), call.context
    if call.axis is None and array.rank > 1:
        array = _rearranged(context, array, [ix.product(map(context.length, array.counts))], call.span)
    running = define.cumulate(array.axes[call.axis_of(array, 0)], array.body, context.spans)
    return Value(context.bounded(running, call.span), array.axes)


def _bincount(call: Arguments) -> Value:
    """A sum by index, which the back ends run at the cost of its entries."""
    context, index, weights, (axis,) = call.context, call.array(0), call.values[1], axes_of([call.size(2)])
    if index.rank > 1 or weights.rank > 1:
        raise ModelError("bincount needs a vector of indices, and a vector of weights or one number", call.span)
    explain = mismatch(context, [index, weights], "bincount needs one weight for each index")
    counts = [*index.counts, *weights.counts]
    step = Loop(context.level, equal_size(context, counts[0], counts[-1], call.span, explain))
    given = index.at([step], context.spans)
    place = to_index(context, given, call.spans[0], "an index of bincount")

    def outside(measure: Measure) -> tuple[str, None]:
        return (
            f"bincount has {int(measure(axis.count))} bins, counted from 0, but an index is {int(measure(place))}",
            None,
        )

    is_inside = build.call("and", build.compare("le", 0, place), build.compare("lt", place, axis.count))
    context.require(is_inside, call.spans[0], outside)
    weight = Value(weights.at([step] * weights.rank, context.spans), (axis,))
    return reduce_steps(context, "sum", [step], build.compare("eq", place, axis), weight, call.span)


def _dot(call: Arguments) -> Value:
    if max(value.rank for value in call.values) > 2:
        raise ModelError("dot takes vectors and matrices", call.span, "write @ for stacks of matrices")
    if all(value.rank for value in call.values):
        return matrix_product(call.context, call.values[0], call.values[1], call.span)
    return elementwise(call.context, "mul", call.values, call.span)


@dataclass(frozen=True)
class Builtin:
    make: Callable[[Arguments], Value]
    least: int
    most: float
    takes_axis: bool = False
    tuple_from: int | None = None  # from this argument on, one tuple or list may stand for the rest


BUILTINS = {
    "zeros": Builtin(_filled(build.ZERO), 1, MAX_RANK, tuple_from=0),
    "ones": Builtin(_filled(build.ONE), 1, MAX_RANK, tuple_from=0),
    "eye": Builtin(_eye, 1, 2),
    "range": Builtin(_range, 1, 3),
    "arange": Builtin(_range, 1, 3),
    "linspace": Builtin(_linspace, 3, 3),
    "concat": Builtin(_concat, 1, math.inf, takes_axis=True, tuple_from=0),
    "reshape": Builtin(_reshape, 2, MAX_RANK, tuple_from=1),
    "diag": Builtin(_diag, 1, 1),
    "diff": Builtin(_diff, 1, 2, takes_axis=True),
    "cumsum": Builtin(_cumsum, 1, 1, takes_axis=True),
    "len": Builtin(lambda call: Value(build.real(call.context.length(call.array(0).counts[0]))), 1, 1),
    "bincount": Builtin(_bincount, 3, 3),
    "dot": Builtin(_dot, 2, 2),
}

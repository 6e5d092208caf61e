"""Where the checker stands in a model: the loops and conditions around it, and the requirements that it records."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from fodsl.base.errors import ModelError, Span
from fodsl.base.limits import ARRAY_ELEMENTS, CONSTANT_STEPS, LOOP_STEPS
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula
from fodsl.language.graph.build import TRUE
from fodsl.language.graph.filters import by_filter
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Read
from fodsl.language.graph.sparse import reads_sparse
from fodsl.language.graph.walk import postorder, substitute
from fodsl.language.model.model import CheckedModel, Measure, Requirement, Variant
from fodsl.language.model.value import Value, is_axis

Explain = Callable[[Measure], tuple[str, str | None]]


@dataclass(frozen=True)
class Place:
    loops: tuple[Loop, ...] = ()  # of the generators around it
    indices: tuple[tuple[str, Node], ...] = ()
    guards: tuple[Node, ...] = ()  # conditions without variables that hold wherever its value is used


class Context:
    def __init__(self, model: CheckedModel, variant: Variant) -> None:
        self.model, self.variant = model, variant
        self.spans = model.spans
        self.place = Place()
        self.fractional: set[Array] = set()  # params that can't be taken for whole numbers
        self._required: set[Node] = set()
        self._least: dict[tuple[ix.Term, ...], int] = {}  # the least that the terms of a size can come to

    @property
    def level(self) -> int:
        """That of the next loop to open."""
        return len(self.place.loops)

    @contextmanager
    def at(self, **changes: Any) -> Iterator[None]:
        before, self.place = self.place, replace(self.place, **changes)
        try:
            yield
        finally:
            self.place = before

    def guarded_by(self, condition: Node) -> AbstractContextManager[None]:
        return self.at(guards=(*self.place.guards, _without_variables(condition)))

    def not_elementwise(self) -> AbstractContextManager[None]:
        """Inside, axes no longer line up with those of the conditions outside."""
        return self.at(guards=tuple(each for each in self.place.guards if not any(map(is_axis, each.loops))))

    def guard_for(self, node: Node) -> Node:
        """The condition under which a formula that stands here is used."""
        own_axes = {loop.level: loop for loop in node.loops if is_axis(loop)}
        guard = build.all_of(self.place.guards)
        aligned = {axis: ix.clamp(own_axes.get(axis.level, axis), axis.count) for axis in guard.loops if is_axis(axis)}
        skipped = [loop for loop in self.place.loops if loop.count.loops and loop not in node.loops]
        return build.all_of([substitute(guard, aligned), *(build.compare("lt", 0, loop.count) for loop in skipped)])

    def require(self, holds: Node, span: Span, explain: Explain, *, always: bool = False, **more: Any) -> None:
        """Records a condition to check once the inputs are known: where it is used, or `always`."""
        if not always:
            holds = build.call("or", build.call("not", self.guard_for(holds)), holds)
        if holds is not TRUE and holds not in self._required:
            self._required.add(holds)
            self.model.steps.append(Requirement(holds, span, explain, self.place.indices, **more))

    def know_positive(self, size: Index) -> None:
        offset, terms = ix.split(size)
        self._least[terms] = max(1 - offset, self._least.get(terms, 1 - offset))

    def length(self, count: Index) -> Index:
        """The number of steps of a loop with this count."""
        offset, terms = ix.split(count)
        return count if terms in self._least and self._least[terms] + offset >= 0 else ix.maximum(count, ix.ZERO)

    def shape_text(self, counts: Sequence[Index], measure: Measure) -> str:
        return str(tuple(max(0, int(measure(count))) for count in counts))

    def store(self, value: Value, span: Span, *, even_sparse: bool = False) -> Value:
        """The same value as a read of one whole array, so that it is computed once however it is indexed."""
        body = value.body
        is_whole_array = isinstance(body, Read) and body.index == value.axes and not isinstance(body.array, Formula)
        if is_whole_array and all(map(self.model.same, value.counts, body.array.shape)):  # type: ignore[attr-defined]
            return value
        if not even_sparse and reads_sparse(body):
            return value
        return replace(value, body=self.bounded(define.tabulate(value.axes, body, self.spans), span))

    def bounded(self, node: Node, span: Span) -> Node:
        """Requires that the array behind a new read is not beyond all memory and patience."""
        if isinstance(node, Read):
            array = node.array
            self.require_size(array.shape, ARRAY_ELEMENTS, span, "this has {} elements")
            if isinstance(array, Formula) and array.over and not reads_sparse(array.body):
                loops = array.axes + array.over
                loops = by_filter(loops, [array.body]).loops if array.is_sum else loops
                lengths = dict(zip(array.axes, array.shape))
                counts = [lengths.get(loop) or ix.extreme(loop.count, 1) or ix.ONE for loop in loops]
                limit = LOOP_STEPS if array.varies else CONSTANT_STEPS
                self.require_size(counts, limit, span, "this takes {} steps")
            self.spans.setdefault(node, span)
        return node

    def require_size(self, sizes: Sequence[Index], limit: int, span: Span, complaint: str) -> None:
        total: Node = build.ONE
        for size in sizes:
            total = build.mul(total, build.real(ix.maximum(size, ix.ONE)))

        def explain(measure: Measure) -> tuple[str, str]:
            return f"{complaint.format(f'{measure(total):,.0f}')}, and the limit is {limit:,}", "check its sizes"

        self.require(build.call("le", total, limit), span, explain, always=True, is_limit=True)

    def constant(self, value: Value, span: Span, what: str) -> Value:
        if value.body.varies:
            raise ModelError(f"{what} can't depend on a variable", span, "use numbers, params, data and indices")
        return value

    def scalar(self, value: Value, span: Span, what: str) -> Node:
        if value.rank:
            raise ModelError(f"{what} must be one number, but this is an array", span)
        return value.body


def _without_variables(condition: Node) -> Node:
    """A condition that this one implies, and that the data decide."""
    implied: dict[Node, tuple[Node, Node]] = {}  # by its being true, and by its being false

    def is_connective(node: Node) -> bool:
        return node.varies and isinstance(node, Call) and node.name in ("and", "or", "not")

    for node in postorder([condition], is_connective):
        if not is_connective(node):
            implied[node] = (TRUE, TRUE) if node.varies else (node, build.call("not", node))
            continue
        assert isinstance(node, Call)
        if_true, if_false = zip(*(implied[each] for each in node.arguments))
        if node.name == "not":
            implied[node] = if_false[0], if_true[0]
        else:
            dual = "or" if node.name == "and" else "and"
            implied[node] = build.call(node.name, *if_true), build.call(dual, *if_false)
    return implied[condition][0]

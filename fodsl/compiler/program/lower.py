"""Turns the arrays of a model into the stages that compute them."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby

from fodsl.compiler.program.inline import stored_arrays
from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Scan, Stage, Store, accumulate, loops_over
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Cumulative, Formula, Gathered, Given
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Number, Piece, Read
from fodsl.language.graph.sparse import is_sparse
from fodsl.language.graph.walk import postorder, reads, rewrite

_CHEAP = {name for name, each in FUNCTIONS.items() if each.cheap}
_LONG_INVARIANT = 24  # operations


def lower(
    roots: Sequence[Array],
    variables: Sequence[Array],
    names: Mapping[Node | Array, str],
    *,
    constants_given: bool = True,
    given: Collection[Array] = (),
) -> Program:
    """With `constants_given`, every array without variables is an input, which the caller works out once.

    Without it, only those in `given` are.
    """
    lowering, wanted = _Lowering(names, constants_given), set(roots)

    def is_computed(array: Array) -> bool:
        is_defined = not isinstance(array, Given) and array not in given
        return is_defined and (array.varies or not constants_given or array in wanted)

    for array, pieces in stored_arrays(roots, is_computed).items():
        lowering.define(array, pieces)
    # A result is a buffer that nothing else reads or gives, so that its weight is the caller's alone.
    taken = {array for stage in lowering.stages for array in stage.reads}
    results: list[Array] = []
    for root in roots:
        result = lowering.buffers.get(root, root)
        if result in taken or result is root:
            whole, source = loops_over(root.shape), result
            result = lowering.new_buffer("result", root.shape, root.varies)
            lowering.stages += accumulate(whole, [Store(result, whole, Read(source, whole))])
        taken.add(result)
        results.append(result)
    return Program(tuple(lowering.stages), (tuple(variables),), tuple(results))


def is_costly(node: Node) -> bool:
    if not isinstance(node, Call) or node.name in _CHEAP:
        return False
    return not (node.name == "pow" and isinstance(node.arguments[1], Number) and node.arguments[1].value % 1 == 0)


class _Lowering:
    def __init__(self, names: Mapping[Node | Array, str], constants_given: bool) -> None:
        self.names, self.constants_given = names, constants_given
        self.stages: list[Stage] = []
        self.buffers: dict[Array, Buffer] = {}
        self._uses = Counter[str]()

    def new_buffer(self, label: str, shape: Sequence[Index], varies: bool) -> Buffer:
        self._uses[label] += 1
        return Buffer(f"{label} {self._uses[label]}" if self._uses[label] > 1 else label, tuple(shape), varies)

    def define(self, array: Array, pieces: Sequence[Piece]) -> None:
        label = self.names.get(array) or (array.reduction if isinstance(array, Formula) else "part")
        target = self.buffers[array] = self.new_buffer(label, array.shape, array.varies)
        match array:
            case Gathered(is_sum=True):
                self.fill(target, pieces)
            case Cumulative(shape, _, axis, _):
                source = self.new_buffer("terms", shape, array.varies)
                self.fill(source, pieces)
                self.stages.append(Scan(target, source, None, axis))
            case Formula(_, reduction, axes, (along,), _):
                longest = ix.add(define.longest(along.count), reduction == "prod")
                values = self.new_buffer("values", (*array.shape, longest), array.varies)
                self.fill(values, [pieces[0]._replace(position=(*axes, along))])
                getattr(self, f"_{reduction}")(target, axes, along, Read(values, (*axes, along)))
            case _:
                raise array.refused("compile")

    def fill(self, target: Buffer, pieces: Sequence[Piece]) -> None:
        for loops, group in groupby(pieces, lambda piece: piece.loops):
            stage = Accumulate(loops, tuple(Store(target, position, value) for _, position, value in group))
            stage = stage.with_nodes(rewrite(stage.nodes, self._read_buffer, self._may_read_buffer))
            values = self._hoist(stage.loops, [store.value for store in stage.stores])
            self.stages += accumulate(stage.loops, (store._replace(value=v) for store, v in zip(stage.stores, values)))

    def _may_read_buffer(self, node: Node) -> bool:
        return bool(node.loops) or not isinstance(node, Index)  # sizes are known before a program runs

    def _read_buffer(self, _: Node, node: Node) -> Node:
        if isinstance(node, Read) and (node.array.varies or not self.constants_given):
            return Read(self.buffers.get(node.array, node.array), node.index)
        return node

    def _hoist(self, loops: tuple[Loop, ...], values: list[Node]) -> list[Node]:
        """Moves out the costly parts that a loop would compute again and again, and those that no call changes."""
        if not loops:
            return values
        cost: dict[Node, int] = {}
        pinned: set[Node] = set()  # what is sparse must not be stored
        for node in postorder(values, lambda node: isinstance(node, Call)):
            operands = node.children if isinstance(node, Call) else ()
            own = _LONG_INVARIANT if node.loops and is_costly(node) else bool(operands)
            cost[node] = min(_LONG_INVARIANT, own + sum(cost[each] for each in operands))
            if is_sparse(node) or not pinned.isdisjoint(operands):
                pinned.add(node)

        def is_moved(node: Node) -> bool:
            if not isinstance(node, Call) or node.name in CONDITIONS or cost[node] < _LONG_INVARIANT or node in pinned:
                return False
            return len(node.loops) < len(loops) if node.varies else self._is_worth_keeping(node)

        return rewrite(
            values,
            lambda node, copy: self._moved(node) if is_moved(node) else copy,
            lambda node: isinstance(node, Call) and not is_moved(node),
        )

    def _is_worth_keeping(self, constant: Node) -> bool:
        """Only where it takes no more memory than an array that it reads."""
        is_small = len(constant.loops) <= 1 or any(read.loops == constant.loops for read in reads([constant]))
        return self.constants_given and is_small

    def _moved(self, node: Node) -> Node:
        read = define.tabulate((), node)
        if node.varies and read.array not in self.buffers:
            self.define(read.array, read.array.pieces)
        return self._read_buffer(read, read)

    def _into(self, target: Array, axes: tuple[Loop, ...], over: tuple[Loop, ...], value: Node) -> Node:
        self.stages += accumulate(axes + over, [Store(target, axes, value)])
        return Read(target, axes)

    def _largest(self, label: str, like: Array, axes: tuple[Loop, ...], along: Loop, value: Node) -> Node:
        target = self.new_buffer(label, like.shape, False)
        self.stages.append(Accumulate((*axes, along), (Store(target, axes, value),), keeps_largest=True))
        return Read(target, axes)

    def _max(self, target: Buffer, axes: tuple[Loop, ...], along: Loop, value: Read, sign: int = 1) -> None:
        """Picks the first of the largest, so that the derivative is that element's."""
        signed, place = build.mul(sign, value), build.neg(build.real(along))
        largest = self._largest("largest", target, axes, along, signed)
        candidate = build.where(build.call("eq", signed, largest), place, build.MINUS_INFINITY)
        first = self._largest("first", target, axes, along, candidate)
        self._into(target, axes, (along,), build.where(build.call("eq", place, first), value, 0))
        is_empty_or_nan = build.call("eq", first, build.MINUS_INFINITY)
        self._into(target, axes, (), build.where(is_empty_or_nan, build.mul(sign, largest), 0))

    def _min(self, target: Buffer, axes: tuple[Loop, ...], along: Loop, value: Read) -> None:
        self._max(target, axes, along, value, -1)

    def _logsumexp(self, target: Buffer, axes: tuple[Loop, ...], along: Loop, value: Read) -> None:
        """The result is the same for any shift, so the shift needs no derivative."""
        largest = self._largest("largest", target, axes, along, value)
        shift = build.where(build.call("lt", build.call("abs", largest), build.INFINITY), largest, 0)
        powers = self.new_buffer("powers", value.array.shape, target.varies)
        self._into(powers, (*axes, along), (), build.call("exp", build.sub(value, shift)))
        sums = self.new_buffer("sum", target.shape, target.varies)
        total = self._into(sums, axes, (along,), Read(powers, value.index))
        self._into(target, axes, (), build.add(shift, build.call("log", total)))

    def _prod(self, target: Buffer, axes: tuple[Loop, ...], along: Loop, value: Read) -> None:
        """As running products, whose derivative is prefix times suffix: exact where a factor is 0."""
        shape = value.array.shape
        source, running = self.new_buffer("unit", shape, False), self.new_buffer("running", shape, target.varies)
        self.stages += accumulate(axes, [Store(source, (*axes, ix.ZERO), build.ONE)])
        self.stages.append(Scan(running, source, value.array, len(axes)))
        self._into(target, axes, (), Read(running, (*axes, ix.maximum(along.count, ix.ZERO))))

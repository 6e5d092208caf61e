"""Does away with a program's intermediate arrays wherever formulas alone can apply the chain rule through them.

An array whose elements are plain formulas, as the stages of a Runge-Kutta step are, is written into those that read it.
Equal parts stay shared, so the result is in step with the text. A sum that is only scaled and added to something else
sends its terms there. Any other array is kept.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple, assert_never

from fodsl.compiler.program.derivatives import local_partials
from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Scan, Store
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.calculus import chain
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Read
from fodsl.language.graph.walk import arrays_read, is_clamped, postorder, reads, rewrite, substitute, substitute_all
from fodsl.language.model.model import CheckedModel

_SHORT_LOOP, _MOST_STORES = 16, 64  # what may be written out step by step
_MOST_WORK = 60_000  # operations times variables in one stage: the length of its second derivatives grows with that


class Flat(NamedTuple):
    """Only its derivatives are the program's: terms without variables may be missing."""

    stages: list[Accumulate]  # they read variables and kept arrays, and write kept arrays and results
    kept: list[Array]


def flattened(program: Program, model: CheckedModel) -> Flat:
    stages, scanned = _varying_stages(program)
    stored = {*program.results, *scanned, *(array for stage in stages for array in stage.writes if _sums(stage))}
    while True:
        inliner = _Inliner(stages, stored, model)
        expanded = [inliner.expanded(stage) for stage in stages if stage.writes[0] in stored]
        if not inliner.stuck:
            break
        stored |= inliner.stuck
    order = list(dict.fromkeys(array for stage in reversed(expanded) for array in stage.writes))
    for array in order:
        if array not in program.results and array not in scanned:
            expanded = _sent_on(array, expanded, model)
    written = dict.fromkeys(array for stage in expanded for array in stage.writes)
    return Flat(expanded, [array for array in written if array not in program.results])


def _varying_stages(program: Program) -> tuple[list[Accumulate], set[Array]]:
    """Each writes one array. A scan becomes the stages that give each element from its neighbour."""
    stages, scanned = [], set[Array]()
    for stage in program.stages:
        match stage:
            case _ if not any(array.varies for array in stage.writes):
                pass
            case Accumulate(loops, stores):
                targets = (array for array in stage.writes if array.varies)
                stages += [Accumulate(loops, tuple(s for s in stores if s.target is array)) for array in targets]
            case Scan():
                stages += _steps_of(stage)
                scanned.add(stage.target)
            case _:
                assert_never(stage)
    return stages, scanned


def _steps_of(scan: Scan) -> list[Accumulate]:
    """Its feeds leave out the neighbour where that has no factor, so it is lent one, which then becomes 1."""
    one = Buffer("one", (), False)

    def as_number(_: Node, node: Node) -> Node:
        return build.ONE if node is Read(one, ()) else node

    feeds = replace(scan, factor=scan.factor or one).feeds(scan.target)
    return [feed.with_nodes(rewrite(feed.nodes, as_number)) for feed in feeds]


def _shifted_loop(index: Index) -> tuple[Loop, Index] | None:
    """The loop and the offset, for an index that is their sum."""
    if len(index.loops) != 1:
        return None
    (loop,) = index.loops
    return None if (offset := ix.sub(index, loop)).loops else (loop, offset)


def _sums(stage: Accumulate) -> bool:
    """False if a place shows which step of the stage stores there."""
    for store in stage.stores:
        axes = [_shifted_loop(index) for index in store.position if index.loops]
        if None in axes or len(axes) != len(stage.loops) or {axis[0] for axis in axes if axis} != set(stage.loops):
            return True
    return False


class _Undecided(Exception):
    """Which formula gives an element depends on an index that is not a number."""

    def __init__(self, array: Array, index: Index) -> None:
        self.array, self.loops = array, index.loops


class _Inliner:
    """`stuck` gathers the arrays that have to be stored after all."""

    def __init__(self, stages: Sequence[Accumulate], stored: Collection[Array], model: CheckedModel) -> None:
        self.stored, self.model, self.stuck = stored, model, set[Array]()
        self._writers: dict[Array, list[Store]] = defaultdict(list)
        self._elements: dict[Read, Node] = {}
        for stage in stages:
            self._writers[stage.writes[0]] += stage.stores

    def _is_inlined(self, array: Array) -> bool:
        return isinstance(array, Buffer) and array.varies and array not in self.stored

    def _number(self, size: Index) -> int | None:
        """Also for a length that the model requires to be some number."""
        equal = (
            each for each in (size, self.model.canonical(size), *self.model.equal_to) if self.model.same(each, size)
        )
        return next((value for each in equal if (value := ix.literal(each)) is not None), None)

    def _is_short(self, loop: Loop) -> bool:
        return 0 < (self._number(loop.count) or 0) <= _SHORT_LOOP

    def expanded(self, stage: Accumulate) -> Accumulate:
        direct = [read for read in reads(store.value for store in stage.stores) if self._is_inlined(read.array)]
        self.stuck.update(read.array for read in direct if self._is_recomputed(read, stage.loops))
        while direct and not self.stuck:
            try:
                values = self._written_in([store.value for store in stage.stores])
            except _Undecided as undecided:
                if not (loop := self._loop_to_unroll(stage, undecided.loops)):
                    self.stuck.add(undecided.array)
                    break
                stage = self._unrolled(stage, loop)
                continue
            varying = [node for node in postorder(values) if node.varies]
            if len(varying) * sum(isinstance(node, Read) for node in varying) > _MOST_WORK:
                self.stuck.update(read.array for read in direct)
            return Accumulate(stage.loops, tuple(store._replace(value=v) for store, v in zip(stage.stores, values)))
        return stage

    def _is_recomputed(self, read: Read, loops: Sequence[Loop]) -> bool:
        """Whether a long loop around the read's own would work out each element again and again."""
        innermost = max((k for k, loop in enumerate(loops) if loop in read.loops), default=0)
        return any(loop not in read.loops and not self._is_short(loop) for loop in loops[:innermost])

    def _loop_to_unroll(self, stage: Accumulate, wanted: Collection[Loop]) -> Loop | None:
        for loop in reversed(stage.loops):
            is_free = not any(loop in each.count.loops for each in stage.loops)
            if loop in wanted and is_free and self._is_short(loop):
                return loop if len(stage.stores) * (self._number(loop.count) or 0) <= _MOST_STORES else None
        return None

    def _unrolled(self, stage: Accumulate, loop: Loop) -> Accumulate:
        stores = []
        for step in map(ix.constant, range(self._number(loop.count) or 0)):
            for target, position, value in stage.stores:
                place = tuple(substitute_all(position, {loop: step}))
                stores.append(Store(target, place, substitute(value, {loop: step})))
        return Accumulate(tuple(each for each in stage.loops if each is not loop), tuple(stores))

    def _written_in(self, values: Sequence[Node]) -> list[Node]:
        def write_in(_: Node, node: Node) -> Node:
            return self._element(node) if isinstance(node, Read) and self._is_inlined(node.array) else node

        return rewrite(values, write_in, lambda node: node.varies and isinstance(node, Call))

    def _element(self, read: Read) -> Node:
        if read not in self._elements:
            found = ((store, self._step(store, read)) for store in self._writers[read.array])
            terms = [substitute(store.value, step) for store, step in found if step is not None]
            self._elements[read] = build.total(self._written_in(terms))
        return self._elements[read]

    def _step(self, store: Store, read: Read) -> dict[Loop, Index] | None:
        """That at which the store writes the element, if it does."""
        step: dict[Loop, Index] = {}
        for place, index, size in zip(store.position, read.index, read.array.shape):
            if is_clamped([index]) and not self._number(size):  # the array may be empty, and have no formula there
                raise _Undecided(read.array, ix.ZERO)
            loop, offset = _shifted_loop(place) or (None, place)
            if loop and offset is ix.ZERO and self.model.same(loop.count, size):
                step[loop] = index
                continue
            at, count = ix.literal(ix.sub(index, offset)), self._number(loop.count) if loop else 1
            if at is None or count is None:
                raise _Undecided(read.array, index)
            if not 0 <= at < count:
                return None
            step |= {loop: ix.constant(at)} if loop else {}
        return step


def _sent_on(array: Array, stages: list[Accumulate], model: CheckedModel) -> list[Accumulate]:
    """Without the array, if one store reads each of its elements once, and linearly."""
    readers = [stage for stage in stages if array in stage.reads]
    if len(readers) != 1:
        return stages
    (reader,) = readers
    uses = [(s, read) for s in reader.stores for read in reads([s.value]) if read.array is array]
    if len(uses) != 1:
        return stages
    ((store, read),) = uses
    partials = {each: partial for _, each, partial in local_partials(Accumulate(reader.loops, (store,)))}
    factor = partials.get(read)
    is_whole = len(read.index) == len(reader.loops) and set(read.index) == set(reader.loops)
    if not (is_whole and all(model.same(getattr(i, "count"), size) for i, size in zip(read.index, array.shape))):  # noqa: B009
        return stages
    if factor is None or factor.varies or array in arrays_read(partials.values()):
        return stages

    def sent(term: Store) -> Store:
        step = dict(zip(read.index, term.position))
        scaled = chain(substitute(factor, step), term.value)  # type: ignore[arg-type]
        return Store(store.target, tuple(substitute_all(store.position, step)), scaled)  # type: ignore[arg-type]

    (rest,) = rewrite([store.value], lambda _, node: build.ZERO if node is read else node)
    changed = []
    for stage in stages:
        stores = [each._replace(value=rest) if each is store else each for each in stage.stores]
        changed.append(Accumulate(stage.loops, tuple(map(sent, stores) if array in stage.writes else stores)))
    return changed

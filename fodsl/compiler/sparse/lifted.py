"""The sparse derivatives of an objective and rows, as formulas for their entries and for the places of those.

They need no tables, so they serve code that learns its sizes and indices only when it runs. An array that flattening
keeps is lifted: its elements become further variables, each with a row `formula - variable` that ties it to the others.
The chain rule through it is then left to the solver's factorisation, where it causes no dense Hessian.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from fodsl.compiler.program.derivatives import local_partials
from fodsl.compiler.program.simplify import along_entries, along_filters
from fodsl.compiler.program.stages import (
    Accumulate,
    Buffer,
    Program,
    Stage,
    Store,
    accumulate,
    giving,
    loops_over,
    offsets,
)
from fodsl.compiler.sparse.flatten import flattened
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.calculus import pull_back, push_forward
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Number, Read
from fodsl.language.graph.walk import postorder, rewrite
from fodsl.language.model.model import CheckedModel

# A store to this array appends an entry to a matrix. Its position is the entry's row and column.
ENTRIES = Buffer("entries", (ix.ONE, ix.ONE), False)
_RATIONAL, _TRIGONOMETRIC = {"add", "sub", "neg", "mul", "div"}, {"sin", "cos", "tan"}


class _Sums(Buffer):
    """Entries that are added up before they are listed."""


class Entry(NamedTuple):
    row: Index
    column: Index
    value: Node


class LiftedProgram:
    """For a program whose results are the rows, and last the objective.

    In the Jacobian a lifted variable's own entry comes first, and the others of its row before any in its column.
    """

    def __init__(self, program: Program, model: CheckedModel) -> None:
        program = _with_unread_results(program)
        self.model, (*rows, self.objective) = model, program.results
        self.stages, kept = flattened(program, model)
        self.kept, self.variables = kept, (*program.arguments[0], *kept)
        self.values = giving(program, [*rows, *kept, self.objective])
        self.count = offsets(kept)[1]
        self._rows, self._columns = offsets([*rows, *kept])[0], offsets(self.variables)[0]
        self._weights = {each: _companion("weight", each) for each in self.values.results}
        # What the derivatives read besides, such as the place of a largest element.
        self._before = [stage for stage in program.stages if set(kept).isdisjoint(stage.writes)]

    @property
    def gradient(self) -> Program:
        slopes = {variable: _companion("bar", variable) for variable in self.variables}
        stages = list(self._before)
        for stage in self.stages:
            seeds = [(value, build.ONE) for target, _, value in stage.stores if target is self.objective]
            stores = (Store(slopes[read.array], read.index, slope) for read, slope in pull_back(seeds).items())
            stages += accumulate(stage.loops, stores)
        return Program(tuple(stages), (self.variables,), tuple(slopes.values()))

    @property
    def jacobian(self) -> Program:
        groups = []
        for array in self.kept:
            whole = loops_over(array.shape)
            own = Entry(self._row(array, whole), self._column(Read(array, whole)), build.neg(build.ONE))
            groups.append((whole, [own]))
        for stage in self._restricted(each for each in self.stages if self.objective not in each.writes):
            partials = local_partials(stage)
            values = [value for _, _, value in partials]
            values = _with_plain_products(values) if _are_tame([store.value for store in stage.stores]) else values
            entries = [Entry(self._row(*s[:2]), self._column(read), v) for (s, read, _), v in zip(partials, values)]
            groups.append((stage.loops, entries))
        return self._listing(groups, (self.variables,))

    @property
    def hessian(self) -> Program:
        """Of the Lagrangian, in either triangle. It takes a weight for each row, and then the objective's."""
        seeds: dict[tuple[Loop, ...], list[tuple[Node, Node]]] = defaultdict(list)
        for stage in self._restricted(self.stages):
            seeds[stage.loops] += [(value, Read(self._weights[array], at)) for array, at, value in stage.stores]
        groups = [(loops, list(self._second_partials(weighted))) for loops, weighted in seeds.items()]
        return self._listing(groups, (self.variables, tuple(self._weights.values())))

    def _row(self, array: Array, position: Sequence[Index]) -> Index:
        return ix.add(self._rows[array], ix.flatten(position, array.shape))

    def _column(self, read: Read) -> Index:
        return ix.add(self._columns[read.array], ix.flatten(read.index, read.array.shape))

    def _restricted(self, stages: Iterable[Accumulate]) -> list[Accumulate]:
        """Along the entries of sparse matrices, and without the steps that a filter by index skips."""
        filtered = along_filters(Program(tuple(stages), (), ())).stages
        nests = (stage for stage in filtered if isinstance(stage, Accumulate))
        return [part for stage in nests for part in along_entries(stage, self.model.same)]

    def _second_partials(self, seeds: Sequence[tuple[Node, Node]]) -> Iterator[Entry]:
        slopes = pull_back(seeds)
        order = list(slopes)
        inputs, is_tame = _inputs(list(slopes.values()), order), _are_tame([formula for formula, _ in seeds])
        for k, read in enumerate(order):
            others = [each for each in order[k:] if inputs[slopes[each]] >> k & 1]
            moves = push_forward([slopes[each] for each in others], lambda each: build.number(int(each is read)))  # noqa: B023
            for other, value in zip(others, _with_plain_products(moves) if is_tame else moves):
                row, column = self._column(read), self._column(other)
                if other is not read and other.array is read.array and not _differ(read, other):
                    # Where two reads meet on one variable, the entry stands for no mirror image.
                    value = build.mul(build.where(build.compare("eq", row, column), 2, 1), value)
                yield Entry(row, column, value)

    def _listing(
        self, groups: Sequence[tuple[tuple[Loop, ...], list[Entry]]], arguments: tuple[tuple[Array, ...], ...]
    ) -> Program:
        stages = [stage for k, group in enumerate(groups) for stage in _appending(*group, f"sums {k + 1}")]
        return giving(Program((*self._before, *stages), arguments, ()), [ENTRIES])


def _with_unread_results(program: Program) -> Program:
    """Where a formula is given twice, the second is a copy of the first. Then both become copies."""
    read = {array for stage in program.stages for array in stage.reads}
    stages, results = list(program.stages), list(program.results)
    for k, result in enumerate(program.results):
        if result in read:
            results[k], whole = Buffer(f"copy {k + 1}", result.shape, result.varies), loops_over(result.shape)
            stages += accumulate(whole, [Store(results[k], whole, Read(result, whole))])
    return Program(tuple(stages), program.arguments, tuple(results))


def _companion(prefix: str, array: Array) -> Buffer:
    mark = "" if isinstance(array, Buffer) else ":"  # a variable may have the name of a buffer
    return Buffer(f"{prefix}:{getattr(array, 'name', '')}{mark}", array.shape, False)


def _are_tame(formulas: Sequence[Node]) -> bool:
    """Whether their slopes are finite wherever they are. Then no 0 has to beat an ∞ in the chain rule."""
    return all(map(_has_finite_slopes, postorder(formulas, lambda node: node.varies)))


def _with_plain_products(derivatives: list[Node]) -> list[Node]:
    def plain(_: Node, node: Node) -> Node:
        return build.mul(*node.arguments) if isinstance(node, Call) and node.name == "scale" else node

    return rewrite(derivatives, plain, lambda node: isinstance(node, Call))


def _has_finite_slopes(node: Node) -> bool:
    match node:
        case Call("pow", (_, Number(power))):
            return bool(power % 1 == 0)
        case Call(name, _) if node.varies:
            return name in _RATIONAL or name in _TRIGONOMETRIC
    return True


def _differ(first: Read, second: Read) -> bool:
    return any(ix.literal(ix.sub(i, j)) for i, j in zip(first.index, second.index))


def _inputs(formulas: Sequence[Node], order: Sequence[Read]) -> dict[Node, int]:
    """Which of the reads each part of the formulas depends on, as bits."""
    bits: dict[Node, int] = {read: 1 << k for k, read in enumerate(order)}
    for node in postorder(formulas, lambda node: node.varies):
        for child in node.children if node.varies else ():
            bits[node] = bits.get(node, 0) | bits[child]
        bits.setdefault(node, 0)
    return bits


def _appending(loops: tuple[Loop, ...], entries: Iterable[Entry], label: str) -> list[Accumulate]:
    """An entry whose place stays while some loop runs is first summed over that loop, so that it is listed once."""
    sums: dict[tuple[Index, Index], Node] = {}
    for row, column, value in entries:
        sums[row, column] = build.add(sums.get((row, column), build.ZERO), value)
    by_loops: dict[tuple[Loop, ...], list[Store]] = defaultdict(list)
    for (row, column), value in sums.items():
        own = tuple(loop for loop in loops if loop in row.loops | column.loops)
        if value is not build.ZERO:
            by_loops[own if ix.is_box(own) else loops].append(Store(ENTRIES, (row, column), value))
    stores, later = by_loops.pop(loops, []), []
    for k, (own, summed) in enumerate(by_loops.items()):
        shape = *(ix.maximum(loop.count, ix.ZERO) for loop in own), ix.constant(len(summed))
        totals = _Sums(f"{label} {k + 1}", shape, False)
        reads = [Read(totals, (*own, ix.constant(i))) for i in range(len(summed))]
        stores += [Store(read.array, read.index, store.value) for read, store in zip(reads, summed)]
        later.append(Accumulate(own, tuple(store._replace(value=read) for read, store in zip(reads, summed))))
    return [Accumulate(loops, tuple(stores)), *later] if stores else []


def makes_entries(stage: Stage) -> bool:
    return any(array is ENTRIES or isinstance(array, _Sums) for array in stage.writes)


def places_of(listing: Program) -> Program:
    """The stages that append entries, without the values."""
    kept = (
        (stage, [s._replace(value=build.ZERO) for s in stage.stores if s.target is ENTRIES]) for stage in listing.stages
    )
    stages = (
        replace(stage, stores=tuple(stores)) for stage, stores in kept if stores and isinstance(stage, Accumulate)
    )
    return Program(tuple(stages), (), (ENTRIES,))

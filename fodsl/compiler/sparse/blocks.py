"""The links of stages that do the same small piece of work for each of many rows, such as a step or a measurement.

The chain rule inside a row has one pattern for all rows, so its tables are those of a single row. What is left is a
small block for each row: the derivatives of the elements that the row adds to, by those that it reads from outside.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from fodsl.base.arrays import Places
from fodsl.base.sparsity import Sparsity
from fodsl.compiler.program.stages import Buffer, Store
from fodsl.compiler.sparse.chain import Chained, Link, chain
from fodsl.compiler.sparse.draft import RESULTS, VARIABLES, Draft, require_sparse
from fodsl.compiler.sparse.listed import elements
from fodsl.compiler.sparse.partials import StagePartials
from fodsl.language.graph import index as ix
from fodsl.language.graph.grid import Grid
from fodsl.language.graph.nodes import Array, Index, Loop
from fodsl.language.graph.walk import dependencies_first, substitute_all

# A block takes no notice of zeros in the data, so it has to be small.
_SHORT_LOOP, _BLOCK_STEPS = 32, 1024

Canonical = Callable[[Index], Index]


def row_loop(draft: Draft, stage: StagePartials) -> Loop | None:
    """The loop over the rows, if the others are short."""
    if not stage.loops or not ix.is_box(stage.loops) or stage.is_filtered:
        return None
    counts = {loop: draft.constants.size(loop.count) for loop in stage.loops}
    row = next((loop for loop in stage.loops if counts[loop] > _SHORT_LOOP), stage.loops[0])
    inner = [count for loop, count in counts.items() if loop is not row]
    return row if max(inner, default=0) <= _SHORT_LOOP and math.prod(inner) <= _BLOCK_STEPS else None


def block_links(
    draft: Draft, rows: Mapping[StagePartials, Loop | None], canonical: Canonical
) -> Iterator[tuple[Array, Link]]:
    """Those of the stages that have a row loop, each with the array that it leads to."""
    inside, alike = _row_axes(draft, rows, canonical), defaultdict(list)
    for stage, row in rows.items():
        if row:
            alike[canonical(row.count)].append((stage, row))
    for count, stages in alike.items():
        yield from _Block(draft, Loop(0, count), inside, stages).links()


def _row_axes(draft: Draft, rows: Mapping[StagePartials, Loop | None], canonical: Canonical) -> dict[Array, int]:
    """The buffers of which each row has a part to itself, with the axis along which the rows lie."""
    uses: dict[Array, set[tuple[Index, int] | None]] = defaultdict(set)
    for stage, row in rows.items():
        for (target, position, _), read, _ in stage.partials:
            for array, index in ((target, position), (read.array, read.index)):
                moving = [k for k, each in enumerate(index) if row in each.loops]
                is_own = len(moving) == 1 and index[moving[0]] is row and draft.locate(array)[0] is array
                uses[array].add((canonical(row.count), moving[0]) if row and is_own else None)
    return {array: use[1] for array, found in uses.items() if len(found) == 1 and (use := next(iter(found)))}


class _Outside:
    """Numbers the elements outside the block that a row touches. Two are one if they are the same in every row."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[Array, bytes], int] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def number(self, array: Array, places: Places) -> Places:
        """`places` has a line for each inner step, and in it a place for each row."""
        return np.array([self._numbers.setdefault((array, line.tobytes()), len(self)) for line in places], np.int32)

    def arrays(self) -> list[Array]:
        return [array for array, _ in self._numbers]

    def lines(self) -> list[Places]:
        """For each element, its place in each row."""
        return [np.frombuffer(line, np.int32) for _, line in self._numbers]


class _Block:
    def __init__(
        self, draft: Draft, row: Loop, inside: Mapping[Array, int], stages: Sequence[tuple[StagePartials, Loop]]
    ) -> None:
        self.draft, self.row, self.inside = draft, row, inside
        self.count = max(0, draft.constants.size(row.count))
        self.inputs, self.outputs = _Outside(), defaultdict[Array, _Outside](_Outside)
        self.inner_links: dict[Array, list[Link]] = defaultdict(list)  # to the block, its inputs are the variables
        steps = [ix.product(ix.maximum(e.count, ix.ZERO) for e in stage.loops if e is not own) for stage, own in stages]
        widths = [ix.mul(len(stage.formulas), each) for (stage, _), each in zip(stages, steps)]
        require_sparse(self.count * draft.constants.size(ix.add(*widths)))
        partials, start = draft.buffer(ix.maximum(row.count, ix.ZERO), ix.add(*widths)), ix.ZERO
        for (stage, own), width in zip(stages, widths):
            inner = [loop for loop in stage.loops if loop is not own]
            self._store_partials(stage, own, inner, partials, start)
            self._link(stage, own, inner, partials, draft.constants.size(start))
            start = ix.add(start, width)

    def _store_partials(self, stage: StagePartials, own: Loop, inner: list[Loop], into: Buffer, start: Index) -> None:
        loops = [Loop(level, loop.count) for level, loop in enumerate(inner, 1)]
        formulas = substitute_all(stage.formulas, dict(zip([own, *inner], [self.row, *loops])))
        place = ix.add(start, ix.mul(len(formulas), ix.flatten(loops, [loop.count for loop in loops])))
        stores = (Store(into, (self.row, ix.add(place, k)), formula) for k, formula in enumerate(formulas))
        self.draft.add((self.row, *loops), stores)

    def _link(self, stage: StagePartials, own: Loop, inner: list[Loop], partials: Buffer, start: int) -> None:
        draft = self.draft
        counts = [max(0, draft.constants.size(loop.count)) for loop in inner]
        steps, runs = math.prod(counts), [np.arange(each) for each in counts]
        one_row = Grid(dict(zip(inner, np.ix_(*runs))), tuple(counts))
        all_rows = Grid(dict(zip([*inner, own], np.ix_(*runs, np.arange(self.count)))), (*counts, self.count))
        seen: dict[tuple[Array, tuple[Index, ...]], Places] = {}

        def numbers(array: Array, index: tuple[Index, ...], outside: Callable[[], _Outside]) -> Places:
            if (array, index) in seen:
                return seen[array, index]
            if not steps * self.count:  # indices are not checked in a loop that never runs
                found: Places = np.zeros(0, np.int32)
            elif (axis := self.inside.get(array)) is not None:
                found = draft.constants.flat(ix.flatten(_without(index, axis), _without(array.shape, axis)), one_row)
            else:
                whole, places = elements(draft, array, index, all_rows)
                found = outside().number(whole, places.reshape(steps, self.count))
            return seen.setdefault((array, index), found)

        formulas = {formula: start + k for k, formula in enumerate(stage.formulas)}
        for (target, position, _), read, partial in stage.partials:
            if not (draft.length(target) and draft.length(read.array)):  # a clamped index may point there
                continue
            into = draft.locate(target)[0]
            rows = numbers(target, position, lambda: self.outputs[into])  # noqa: B023
            columns = numbers(read.array, read.index, lambda: self.inputs)
            at = formulas[partial] + len(formulas) * np.arange(len(rows))
            source = read.array if read.array in self.inside else VARIABLES
            self.inner_links[into].append(Link(source, rows, columns, partials, (at,)))

    def links(self) -> Iterator[tuple[Array, Link]]:
        known: dict[Array, Chained] = {}
        targets = [array for array in self.inner_links if array not in self.inside]
        for array in dependencies_first(targets, self._sources):
            if (axis := self.inside.get(array)) is None:
                height = len(self.outputs[array])
            else:
                height = self.draft.constants.size(ix.product(_without(array.shape, axis)))
            known[array] = chain(self.draft, self.inner_links[array], known, (height, len(self.inputs)), row=self.row)
        for target in targets:
            yield from ((target, link) for link in self._outer_links(target, *known[target]))

    def _outer_links(self, target: Array, pattern: Sparsity, entries: Buffer) -> Iterator[Link]:
        require_sparse(self.count * pattern.size)
        sources, inputs, outputs = self.inputs.arrays(), self.inputs.lines(), self.outputs[target].lines()
        by_source = defaultdict(list)
        for entry, (i, j) in enumerate(zip(pattern.rows.tolist(), pattern.indices.tolist())):
            is_final = target is RESULTS and sources[j] is VARIABLES
            if not (is_final and self.draft.upper and (outputs[i] > inputs[j]).all()):
                by_source[sources[j]].append((entry, outputs[i], inputs[j]))
        for source, found in by_source.items():
            own, rows, columns = zip(*found)
            at = np.arange(self.count, dtype=np.int32).repeat(len(own)), np.tile(np.array(own, np.int32), self.count)
            yield Link(source, np.array(rows).T.ravel(), np.array(columns).T.ravel(), entries, at)

    def _sources(self, array: Array) -> list[Array]:
        return [link.source for link in self.inner_links[array] if link.source is not VARIABLES]


def _without(indices: tuple[Index, ...], axis: int) -> tuple[Index, ...]:
    return indices[:axis] + indices[axis + 1 :]

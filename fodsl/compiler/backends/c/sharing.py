"""Plans how a group's rows are cut into chunks for threads, and into blocks for the cache.

The cuts depend on sizes alone, and partial sums are added in the order of the chunks, so the result has the same bits
for any number of threads.
"""

from dataclasses import dataclass
from functools import reduce

from fodsl.compiler.backends.c.nests import BLOCK, Place
from fodsl.compiler.backends.c.schedule import Group, cost
from fodsl.compiler.program.stages import Accumulate
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import SparsePart
from fodsl.language.graph.nodes import Array, Index, Loop, Read
from fodsl.language.graph.sparse import entry_count, is_sparse
from fodsl.language.graph.walk import arrays_read, reads

_CHUNK_WORK = 150_000  # operations: about what waking a thread costs, ten times over
_COPY_WORK = 12  # operations for each element of a private copy: clearing it, adding it, and the cache that it takes
_MOST_CHUNKS = 64
_BLOCK_STEPS = 4096  # inner steps in a block, which keeps its rows of a matrix in the nearest caches
_WIDEST_STENCIL = 64
_TYPICAL_ROW = 8
_PADDING = 8  # doubles between the memory of two chunks, so that they share no cache line


@dataclass(frozen=True)
class SharingPlan:
    chunks: Index
    share: Index  # rows of a chunk
    block: Index  # rows of a block
    pitch: Index | None  # the length of a row of a transposed local array
    colours: int  # 2 if neighbouring chunks write to the same rows, so that the even ones must run before the odd
    cells: dict[Place, Index]  # fixed places that each chunk sums for itself, with their offsets in its memory
    private: dict[Array, Index]  # arrays of which each chunk but the first has a copy
    local: dict[Array, Index]
    memory: Index  # doubles for each chunk


def padded_size(shape: tuple[Index, ...]) -> Index:
    """An empty array still has room for the one element that a clamped index finds."""
    return ix.product(ix.maximum(size, ix.ONE) for size in shape)


def plan(group: Group) -> SharingPlan:
    assert group.row
    rows, memory = ix.maximum(group.row.count, ix.ZERO), ix.ZERO
    cells, private, local, reach = dict[Place, Index](), dict[Array, Index](), dict[Array, Index](), 0
    for target, positions in group.stored.items():
        moving = [position for position in positions if any(index.loops for index in position)]
        for position in positions:
            if position not in moving and (target, position) not in cells:
                cells[target, position], memory = memory, ix.add(memory, 1)
        span = _span(moving, group.row)
        if span is None:
            private[target], memory = memory, ix.add(memory, padded_size(target.shape))
        reach = max(reach, span or 0)

    steps = [_steps_per_row(nest, rows) for nest in group.nests]
    work = ix.mul(rows, ix.add(*(ix.mul(each, cost(nest)) for each, nest in zip(steps, group.nests))))
    colours = 2 if reach else 1
    unit = 2 * colours
    affordable = ix.floordiv(work, ix.mul(unit, ix.add(_CHUNK_WORK, ix.mul(_COPY_WORK, memory))))
    possible = ix.minimum(ix.floordiv(rows, ix.constant(unit * max(reach, 1))), ix.constant(_MOST_CHUNKS // unit))
    chunks = ix.maximum(ix.mul(unit, ix.minimum(affordable, possible)), ix.ONE)

    widths = [ix.product(array.shape[1:]) for array in group.local]
    widest = ix.add(*widths) if group.rows_inside else reduce(ix.maximum, [*steps, *widths])
    room = 8 * _BLOCK_STEPS if group.rows_inside else _BLOCK_STEPS
    eights = ix.mul(8, ix.floordiv(ix.constant(room // 8), ix.maximum(widest, ix.ONE)))
    block = ix.minimum(ix.maximum(eights, ix.constant(8)), ix.constant(BLOCK))
    pitch = ix.minimum(block, rows) if group.rows_inside else None
    for array in group.local:
        local[array], memory = memory, ix.add(memory, padded_size((ix.minimum(block, rows), *array.shape[1:])))
    share = ix.floordiv(ix.add(rows, chunks, -1), chunks)
    return SharingPlan(chunks, share, block, pitch, colours, cells, private, local, ix.add(memory, _PADDING))


def _span(positions: list[tuple[Index, ...]], row: Loop) -> int | None:
    """How far apart the rows are that one step writes to, if they all keep pace with the loop."""
    if not positions:
        return 0
    first = positions[0][0]
    shifts = [ix.literal(ix.sub(position[0], first)) for position in positions]
    if first.loops != {row} or not ix.stride(first, row) or None in shifts:
        return None
    span = max(filter(None, shifts), default=0) - min(filter(None, shifts), default=0)
    span = max(span, *(abs(shift or 0) for shift in shifts))
    return span if span <= _WIDEST_STENCIL else None


def loads_ahead(group: Group, nest: Accumulate, block: Index) -> list[tuple[Read, Index]]:
    """What a nest that reads its block of a matrix for the second time, from the cache, can load of the next."""
    if group.rows_inside or len(nest.loops) != 2 or not group.row:
        return []
    earlier = {array for stage in group.stages[: group.stages.index(nest)] for array in stage.reads}
    distance = ix.mul(block, _steps_per_row(nest, group.row.count))
    return [
        (read, distance)
        for read in reads(nest.nodes)
        if read.array in earlier
        and not is_sparse(read)
        and read.array not in group.stored
        and group.row in read.loops
        and ix.stride(ix.flatten(read.index, read.array.shape), nest.loops[1]) == 1
    ]


def _steps_per_row(nest: Accumulate, rows: Index) -> Index:
    """An estimate, which is exact for a box."""
    counts = []
    for loop in nest.loops[1:]:
        matrices = [array.matrix for array in arrays_read([loop.count]) if isinstance(array, SparsePart)]
        mean = ix.floordiv(entry_count(matrices[0]), ix.maximum(rows, ix.ONE)) if matrices else None
        counts.append(ix.maximum(mean or ix.extreme(loop.count, 1) or ix.constant(_TYPICAL_ROW), ix.ONE))
    return ix.product(counts)

"""Fuses stages that share their outer loop, so that each block of rows passes through all of them while in cache."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

from fodsl.compiler.program.lower import is_costly
from fodsl.compiler.program.simplify import along_entries, along_filters, in_order, merged, with_primitives
from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Stage, Store
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Read, Whole
from fodsl.language.graph.sparse import is_sparse
from fodsl.language.graph.walk import postorder, reads, rewrite
from fodsl.language.model.model import CheckedModel

_COSTLY = 8  # operations
_WORTH_GATHERING = 10  # operations for each element that is copied
_SHORT_RUN = 16


@dataclass(eq=False)
class Group:
    """Stages that run block by block along `row`; or, with no row, one after another."""

    row: Loop | None
    stages: list[Stage] = field(default_factory=list)
    stored: dict[Array, list[tuple[Index, ...]]] = field(default_factory=lambda: defaultdict(list))  # the positions
    local: list[Array] = field(default_factory=list)  # buffers of which only the present block is ever needed
    rows_inside: bool = False  # the row loop runs innermost, over local buffers that are transposed

    def add(self, stage: Stage) -> None:
        self.stages.append(stage)
        for target, position, _ in stage.stores:
            self.stored[target].append(position)

    @property
    def nests(self) -> list[Accumulate]:
        """All the stages of a group with a row, since only they have loops."""
        return [stage for stage in self.stages if isinstance(stage, Accumulate)]

    @property
    def arrays(self) -> list[Array]:
        return list(dict.fromkeys(array for stage in self.stages for array in (*stage.reads, *stage.writes)))

    def writes_by_row(self, array: Array) -> bool:
        return all(position[:1] == (self.row,) for position in self.stored.get(array, ()))

    def accepts(self, stage: Stage) -> bool:
        """A stage may read what the group writes only at the present row, which is complete by then."""
        if self.row is not _row(stage):
            return False
        if self.row is None:
            return True
        assert isinstance(stage, Accumulate)
        inside = [read for read in reads(stage.nodes) if read.array in self.stored]
        return all(read.index[:1] == (self.row,) and self.writes_by_row(read.array) for read in inside)


def nests_in_order(program: Program, model: CheckedModel) -> list[Stage]:
    """The stages as C runs them: on primitives, along the entries of sparse matrices, and joined where they can be."""
    stages: list[Stage] = []
    for stage in with_primitives(along_filters(program)).stages:
        if isinstance(stage, Accumulate):
            parts = along_entries(in_order(stage, _loop_order(stage), model.canonical), model.same)
            stages += [in_order(part, part.loops, model.canonical) for part in parts]
        else:
            stages.append(stage)
    return merged(stages)


def schedule(program: Program, model: CheckedModel) -> list[Group]:
    groups, complete = [Group(None)], dict[Array, int]()
    for stage in nests_in_order(program, model):
        earliest = max((complete.get(array, 0) for array in stage.reads), default=0)
        place = next((k for k in range(earliest, len(groups)) if groups[k].accepts(stage)), len(groups))
        if place == len(groups):
            groups.append(Group(_row(stage)))
        groups[place].add(stage)
        complete.update({array: max(place, complete.get(array, 0)) for array in stage.writes})
    for number, group in enumerate(groups):
        _gather_first(group, number)
    _find_local(groups, program)
    return [group for group in groups if group.stages]


def _row(stage: Stage) -> Loop | None:
    return stage.loops[0] if stage.loops else None


def _gather_first(group: Group, number: int) -> None:
    """A loop that reads by an index from data does not vectorise. So a loop of its own copies what it reads there."""
    if not (group.row and all(ix.is_box(nest.loops) for nest in group.nests)):
        return
    copies: dict[Read, Read] = {}

    def from_copy(_: Node, node: Node) -> Node:
        if not (isinstance(node, Read) and _is_gathered(node, group)):
            return node
        loops = ix.ordered(node.loops)
        name = f"gathered:{number}:{node.key.hex()}"  # another group may copy the same elements
        buffer = Buffer(name, tuple(ix.maximum(each.count, ix.ZERO) for each in loops), False)
        return copies.setdefault(node, Read(buffer, loops))

    def with_copies(nest: Accumulate) -> Accumulate:
        # A long inner loop vectorises as it is, and in an empty one the indices are not checked.
        if not all(0 < (ix.literal(loop.count) or 0) <= _SHORT_RUN for loop in nest.loops[1:]):
            return nest
        values = rewrite([store.value for store in nest.stores], from_copy, lambda node: isinstance(node, Call))
        return replace(nest, stores=tuple(store._replace(value=value) for store, value in zip(nest.stores, values)))

    nests = list(map(with_copies, group.nests))
    if copies and sum(map(cost, nests)) >= _WORTH_GATHERING * len(copies):
        group.stages = []
        stores = [(ix.ordered(read.loops), Store(copy.array, copy.index, read)) for read, copy in copies.items()]
        for stage in merged([Accumulate(loops, (store,)) for loops, store in stores]):
            group.add(stage)
        group.stages += nests


def _is_gathered(read: Read, group: Group) -> bool:
    if read.array in group.stored or is_sparse(read):
        return False
    return any(isinstance(node, Whole) and group.row in node.loops for node in postorder(read.index))


def cost(nest: Accumulate) -> int:
    """Operations in each of its steps."""
    inner = [node for node in postorder(store.value for store in nest.stores) if nest.loops[-1] in node.loops]
    return 1 + sum(_COSTLY if is_costly(node) else 1 for node in inner)


def _find_local(groups: list[Group], program: Program) -> None:
    users = Counter(array for group in groups for array in group.arrays)
    for group in groups:
        if group.row:
            inside = [array for array in group.stored if users[array] == 1 and array not in program.results]
            group.local = list(filter(group.writes_by_row, inside))
            has_matrix = any(len(array.shape) > 1 for array in group.local)
            if has_matrix and all(ix.is_box(nest.loops) for nest in group.nests):
                _turn_rows_inside(group)


def _turn_rows_inside(group: Group) -> None:
    """A vector for each row, such as the scores of a few classes, is too short to vectorise along: go across rows.

    A matrix that a product then reads across its rows, many times over, is first copied block by block.
    """
    copies: dict[Array, Array] = {}

    def from_copy(_: Node, node: Node) -> Node:
        match node:
            case Read(array, (row, Loop())) if row is group.row and array not in group.stored and not is_sparse(node):
                return Read(copies.setdefault(array, Buffer(f"copy:{array.key.hex()}", array.shape, False)), node.index)
        return node

    nests = [nest.with_nodes(rewrite(nest.nodes, from_copy)) if len(nest.loops) > 2 else nest for nest in group.nests]
    group.stages, group.rows_inside = [], True
    for array, copy in copies.items():
        assert group.row
        whole = group.row, Loop(1, array.shape[1])
        group.add(Accumulate(whole, (Store(copy, whole, Read(array, whole)),)))
        group.local.append(copy)
    group.stages += nests


def _loop_order(stage: Accumulate) -> tuple[Loop, ...]:
    """Follows the layout of the arrays: their first axis outermost, and their last innermost."""
    if len(stage.loops) < 2 or not ix.is_box(stage.loops):
        return stage.loops
    accesses = [(read.array, read.index) for read in reads(stage.nodes)] + [store[:2] for store in stage.stores]
    depth = dict.fromkeys(stage.loops, 0.0)
    for array, position in accesses:
        moving = [index for index in position if index.loops]
        weight = 3 if getattr(array, "role", None) == "data" else 1  # data is what is large
        for k, index in enumerate(moving if len(moving) > 1 else ()):
            for loop in index.loops:
                depth[loop] += weight * (k / (len(moving) - 1) - 0.5)
    order = sorted(stage.loops, key=depth.__getitem__)
    if len(order) > 2:  # the last axis of what is stored makes the best inner loop: it needs no reduction
        last = next((store.position[-1] for store in stage.stores if store.position), None)
        order[1:] = sorted(order[1:], key=lambda loop: loop is last)
    return tuple(order)

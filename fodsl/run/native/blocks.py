"""Programs that give a block of residuals with its Jacobian, so that `lm` never needs the whole of that."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

from fodsl.compiler.program.derivatives import forward, jacobian
from fodsl.compiler.program.lower import lower
from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Stage, Store, offsets
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Index, Loop, Node, Read, Size
from fodsl.language.graph.walk import postorder, reads, renumber, rewrite, substitute_all
from fodsl.language.model.model import CheckedModel, Fit

FIRST, STEPS = Size("first step of a block"), Size("steps of a block")  # along the residuals' first axis


class ResidualGroup:
    """Residuals that share a loss: `height` steps of `width` each.

    If it is `windowed`, its programs work on STEPS steps from FIRST on; else on all of them.
    """

    def __init__(self, model: CheckedModel, arrays: Sequence[Array], fit: Fit | None, constants_given: bool) -> None:
        self.fit = fit
        variables = [each.array for each in model.variables]
        whole = lower(arrays, variables, model.names, constants_given=constants_given)
        window = _Window(whole, model) if len(arrays) == 1 and arrays[0].shape else None
        self.height, self.width = ix.ONE, offsets(arrays)[1]
        self.windowed, self.repeated, self.values = False, ix.ZERO, whole
        if window and window.pays:
            self.height, self.width = arrays[0].shape[0], ix.product(arrays[0].shape[1:])
            self.windowed, self.values = True, window.program()
            self.repeated = window.repeated  # the steps of loops that every block takes again

    @cached_property
    def linearize(self) -> Program:
        """Takes x. Gives the Jacobian column by column, and then the residuals."""
        values, matrix = self.values, jacobian(self.values)
        columns = offsets(values.arguments[0])[1]
        starts, length = offsets(values.results)
        block = Buffer("block", (ix.add(columns, 1), *(values.results[0].shape if self.windowed else [length])), True)
        owners = dict(zip(matrix.results, values.results)) | {each: each for each in values.results}

        def into_block(store: Store) -> Store:
            if (result := owners.get(store.target)) is None:
                return store
            *position, column = (*store.position, columns) if result is store.target else store.position
            flat = [ix.add(starts[result], ix.flatten(position, result.shape))]
            return Store(block, (column, *(position if self.windowed else flat)), store.value)

        both = Program(tuple(dict.fromkeys([*values.stages, *matrix.stages])), values.arguments, (block,))
        return both.map(lambda stage: replace(stage, stores=tuple(map(into_block, stage.stores))))

    @cached_property
    def bend(self) -> Program:
        """Takes x and v. Gives the residuals' second derivatives along v."""
        return forward(forward(self.values), "second", same_direction=True)


def parts(model: CheckedModel, arrays: Sequence[Array], *, constants_given: bool = True) -> list[ResidualGroup]:
    """One for each `fit` line and each other array whose length the inputs set, and one for all the rest."""
    stated = arrays[len(model.fits) :]
    long = [each for each in stated if each.shape and ix.literal(each.shape[0]) is None]
    groups: list[tuple[Sequence[Array], Fit | None]] = [([array], fit) for array, fit in zip(arrays, model.fits)]
    groups += [([array], None) for array in long] + [([each for each in stated if each not in long], None)]
    return [ResidualGroup(model, own, fit, constants_given) for own, fit in groups if own]


class _Window:
    """Finds the buffers of which each step of the result needs only the same step."""

    def __init__(self, whole: Program, model: CheckedModel) -> None:
        self.whole, self.model, self.height = whole, model, whole.results[0].shape[0]
        self.narrow: dict[Array, Buffer] = {}
        writers, needed_whole = defaultdict(list), set[Array]()
        for stage in whole.stages:
            for array in stage.writes:
                writers[array].append(stage)
        for stage in reversed(whole.stages):
            target = stage.writes[0]  # only a whole stage has more here, and it is never narrowed
            if target not in needed_whole and all(map(self._writes_by_step, writers[target])):
                assert isinstance(stage, Accumulate) and isinstance(target, Buffer)
                self.narrow[target] = Buffer(target.name, (STEPS, *target.shape[1:]), target.varies)
                needed_whole.update(read.array for read in reads(stage.nodes) if read.index[:1] != stage.loops[:1])
            else:
                needed_whole.update(stage.reads)
        self.others = [stage for stage in whole.stages if stage.writes[0] not in self.narrow]

    def _writes_by_step(self, stage: Stage) -> bool:
        if not stage.loops:
            return False
        is_as_long = self.model.same(stage.loops[0].count, self.height)
        return is_as_long and all(store.position[:1] == stage.loops[:1] for store in stage.stores)

    @cached_property
    def repeated(self) -> Index:
        return ix.add(*(ix.product(_counts(stage, self.height)) for stage in self.others))

    @property
    def pays(self) -> bool:
        """Not where every block would go over all the steps again, as for a running sum or a normalised curve."""
        counts = [count for stage in self.others for count in _counts(stage, self.height)]
        if any(self.model.same(count, self.height) for count in counts) or self.whole.results[0] not in self.narrow:
            return False
        return self._lengths(counts).isdisjoint(self._lengths([self.height]))

    def _lengths(self, sizes: Iterable[Index]) -> set[Index]:
        atoms = (node for node in postorder(sizes) if isinstance(node, Index) and not isinstance(node, Loop))
        return {self.model.canonical(atom) for atom in atoms if ix.literal(atom) is None}

    def program(self) -> Program:
        narrowed = self.whole.map(lambda stage: stage if stage in self.others else self._narrowed(stage))
        return replace(narrowed, results=(self.narrow[self.whole.results[0]],))

    def _narrowed(self, stage: Accumulate) -> Accumulate:
        row, *inner = stage.loops
        step = Loop(row.level, STEPS)
        shifted: dict[Loop, Index] = {row: ix.add(FIRST, step)}
        renamed = renumber(inner, [loop.level for loop in inner], shifted)

        def from_window(_: Node, node: Node) -> Node:
            if isinstance(node, Read) and node.array in self.narrow:
                return Read(self.narrow[node.array], (step, *node.index[1:]))
            return node

        moved = stage.with_nodes(rewrite(substitute_all(stage.nodes, {**shifted, **renamed}), from_window))
        stores = [Store(self.narrow[target], (step, *place[1:]), value) for target, place, value in moved.stores]
        return replace(moved, loops=(step, *moved.loops[1:]), stores=tuple(stores))


def _counts(stage: Stage, unknown: Index) -> list[Index]:
    if not isinstance(stage, Accumulate):
        return [size for array in stage.writes for size in array.shape]
    return [ix.extreme(loop.count, 1) or unknown for loop in stage.loops]

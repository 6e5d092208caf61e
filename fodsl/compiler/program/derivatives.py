"""Derivatives of programs, which are programs again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import assert_never

from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Scan, Stage, Store, accumulate, giving, offsets
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.build import ONE, ZERO
from fodsl.language.graph.calculus import chain, pull_back, push_forward
from fodsl.language.graph.nodes import Array, Index, Loop, Node, Read
from fodsl.language.graph.walk import postorder

_SHORT_WEIGHT = 8  # nodes


def _companion(prefix: str, array: Array, *more: Index, varies: bool = True) -> Buffer:
    # No name of a user's or of the lowering has a colon, and a variable's role sets it apart from a `let`.
    mark = "" if isinstance(array, Buffer) else ":"
    return Buffer(f"{prefix}:{getattr(array, 'name', '')}{mark}", (*array.shape, *more), varies)


def _varies(stage: Stage) -> bool:
    return any(array.varies for array in stage.writes)


def reverse(program: Program, *, weighted: bool = False) -> Program:
    """Gives the gradient of the sum of the results, then the results. If `weighted`, it takes a weight for each."""
    weights = tuple(_companion("weight", result, varies=False) for result in program.results) if weighted else ()
    sweep = _Reverse(program, dict(zip(program.results, weights)))
    for stage in reversed(program.stages):
        sweep.undo(stage)
    gradient = [_companion("bar", variable) for variable in program.arguments[0]]
    arguments = (*program.arguments, weights) if weighted else program.arguments
    return giving(Program((*program.stages, *sweep.stages), arguments, ()), [*gradient, *program.results])


class _Reverse:
    """Keeps the loops and swaps reads with writes."""

    def __init__(self, program: Program, weights: dict[Array, Buffer]) -> None:
        self.stages: list[Stage] = []
        self.stored: dict[Array, Array] = dict(weights)
        # A short constant weight stays a formula: then a sum's derivative need not wait for the sum, and they fuse.
        self.constant: dict[Array, Node] = {result: ONE for result in program.results if result not in weights}

    def weight(self, array: Array, position: tuple[Index, ...]) -> Node:
        stored = Read(self.stored[array], position) if array in self.stored else ZERO
        return build.add(stored, self.constant.get(array, ZERO))

    def undo(self, stage: Stage) -> None:
        match stage:
            case _ if not _varies(stage):
                pass
            case Accumulate():
                self._undo_stores(stage)
            case Scan():
                self._undo_scan(stage)
            case _:
                assert_never(stage)

    def _undo_scan(self, scan: Scan) -> None:
        if scan.target in self.stored:
            fed = _companion("fed", scan.target)
            self.stored[fed] = _companion("bar", fed)
            source = self.stored[scan.target]
            self.stages.append(replace(scan, target=self.stored[fed], source=source, backward=not scan.backward))
            for feed in scan.feeds(fed):
                self._undo_stores(feed, frozen=scan.target)

    def _undo_stores(self, stage: Accumulate, frozen: Array | None = None) -> None:
        seeds = [(value, self.weight(target, position)) for target, position, value in stage.stores if target.varies]
        stores = []
        for read, amount in pull_back(seeds).items():
            array = read.array
            is_sum = isinstance(array, Buffer) and not array.shape and not stage.loops
            if is_sum and not amount.varies and len(postorder([amount])) <= _SHORT_WEIGHT:
                self.constant[array] = build.add(self.constant.get(array, ZERO), amount)
            elif array is not frozen:
                stores.append(Store(self.stored.setdefault(array, _companion("bar", array)), read.index, amount))
        self.stages += accumulate(stage.loops, stores)


def forward(program: Program, label: str = "dot", *, same_direction: bool = False) -> Program:
    """Gives the results' derivatives along a direction: a new argument, or the last one again."""
    variables = program.arguments[0]
    fresh = tuple(_companion(label, each, varies=False) for each in variables)
    direction = program.arguments[-1] if same_direction else fresh
    moving: dict[Array, Array] = dict(zip(variables, direction))

    def derive(stage: Accumulate, frozen: Array | None) -> list[Stage]:
        def tangent(read: Read) -> Node:
            return Read(moving[read.array], read.index) if read.array in moving and read.array is not frozen else ZERO

        stores = [store for store in stage.stores if store.target.varies]
        moves = push_forward([store.value for store in stores], tangent)
        moved = (Store(_companion(label, target), at, move) for (target, at, _), move in zip(stores, moves))
        return accumulate(stage.loops, moved)

    arguments = program.arguments if same_direction else (*program.arguments, direction)
    return _sweep_forward(replace(program, arguments=arguments), derive, lambda array: _companion(label, array), moving)


def jacobian(program: Program) -> Program:
    """Gives the dense Jacobian of the results, row by row."""
    starts, width = offsets(program.arguments[0])
    moving: dict[Array, Array] = {}

    def rows_of(array: Array) -> Buffer:
        return _companion("rows", array, width)

    def derive(stage: Accumulate, frozen: Array | None) -> list[Stage]:
        column = Loop(ix.next_level(stage.loops), width)
        direct, chained = [], []
        for (target, position, _), read, partial in local_partials(stage):
            if read.array in starts:
                place = ix.add(starts[read.array], ix.flatten(read.index, read.array.shape))
                direct.append(Store(rows_of(target), (*position, place), partial))
            elif read.array in moving and read.array is not frozen:
                known = Read(moving[read.array], (*read.index, column))
                chained.append(Store(rows_of(target), (*position, column), chain(partial, known)))
        return accumulate(stage.loops, direct) + accumulate((*stage.loops, column), chained)

    return _sweep_forward(program, derive, rows_of, moving)


def local_partials(stage: Accumulate) -> Sequence[tuple[Store, Read, Node]]:
    """The derivative of each store by each varying element that it reads."""
    varying = (store for store in stage.stores if store.target.varies)
    return [(store, read, partial) for store in varying for read, partial in pull_back([(store.value, ONE)]).items()]


def _sweep_forward(
    program: Program,
    derive: Callable[[Accumulate, Array | None], list[Stage]],
    companion: Callable[[Array], Buffer],
    moving: dict[Array, Array],
) -> Program:
    stages: list[Stage] = []
    for stage in program.stages:
        match stage:
            case _ if not _varies(stage):
                derived = []
            case Accumulate():
                derived = derive(stage, None)
            case Scan():
                fed = _companion("fed again", stage.target)
                derived = [each for feed in stage.feeds(fed) for each in derive(feed, stage.target)]
                derived.append(replace(stage, target=companion(stage.target), source=companion(fed)))
            case _:
                assert_never(stage)
        stages += [stage, *derived]
        written = {array for each in derived for array in each.writes}
        moving.update({array: companion(array) for array in stage.writes if companion(array) in written})
    return giving(replace(program, stages=tuple(stages)), [companion(result) for result in program.results])

"""The last passes before a back end prints a program."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import count

from fodsl.compiler.program.stages import Accumulate, Program, Stage, Store, accumulate
from fodsl.language.functions.record import Operations
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import build
from fodsl.language.graph.filters import by_filter
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Number
from fodsl.language.graph.sparse import Restriction, SameSize, restrict
from fodsl.language.graph.walk import rewrite, substitute, substitute_all

_MULTIPLIED_OUT = 16  # the highest power


def with_primitives(program: Program) -> Program:
    """Writes each operation in those that back ends have, and small powers as products."""
    return program.map(lambda stage: stage.with_nodes(rewrite(stage.nodes, _primitive, _is_computed)))


def _is_computed(node: Node) -> bool:
    return not isinstance(node, Index)


def _primitive(_: Node, node: Node) -> Node:
    return _expanded(node.name, *node.arguments) if isinstance(node, Call) else node


def _expanded(name: str, *operands: build.Operand) -> Node:
    if expansion := FUNCTIONS[name].expansion:
        return expansion(Operations(_expanded), *operands)
    match node := build.call(name, *operands):
        case Call("pow", (base, Number(Fraction() as power))) if abs(power) <= _MULTIPLIED_OUT:
            return _power(base, power) or node
    return node


def _power(base: Node, power: Fraction) -> Node | None:
    if power.denominator > 2:
        return None
    result = build.call("sqrt", base) if power.denominator == 2 else build.ONE
    for bit in reversed(f"{int(abs(power)):b}"):
        result = build.mul(result, base) if bit == "1" else result
        base = Call("mul", (base, base))
    return result if power > 0 else build.div(1, result)


def along_entries(stage: Accumulate, same: SameSize) -> list[Accumulate]:
    """The stage with loops over the entries of a sparse matrix, for those of its stores that vanish with it."""
    if stage.keeps_largest or not _reads_sparse(stage):
        return [stage]
    return _restricted(stage, partial(restrict, same=same))


def along_filters(program: Program) -> Program:
    """With each sum by index at the cost of its terms. The indices must be numbers when it runs, not symbols."""
    stages: list[Stage] = []
    for stage in program.stages:
        if isinstance(stage, Accumulate) and len(stage.loops) > 1 and not (stage.keeps_largest or _reads_sparse(stage)):
            stages += _restricted(stage, by_filter)
        else:
            stages.append(stage)
    return replace(program, stages=tuple(stages))


def _reads_sparse(stage: Accumulate) -> bool:
    return any(getattr(array, "sparse", False) for array in stage.reads)


def _restricted(
    stage: Accumulate, narrow: Callable[[Sequence[Loop], Sequence[Node], Sequence[Node]], Restriction]
) -> list[Accumulate]:
    by_loops = defaultdict(list)
    for target, position, value in stage.stores:
        loops, (value, *place) = narrow(stage.loops, [value], position)
        by_loops[loops].append(Store(target, tuple(place), value))  # type: ignore[arg-type]
    return [Accumulate(loops, tuple(stores)) for loops, stores in by_loops.items()]


def in_order(stage: Accumulate, order: Sequence[Loop], canonical: Callable[[Index], Index]) -> Accumulate:
    """The stage with its loops in this order, named so that equal nests of two stages are the same nodes."""
    renamed: dict[Loop, Loop] = {}
    for level, loop in zip(count(), order):
        renamed[loop] = Loop(level, canonical(substitute(loop.count, renamed)))
    stage = replace(stage, loops=tuple(order))
    return stage.with_nodes(substitute_all(stage.nodes, renamed))


def merged(stages: Sequence[Stage], alone: Callable[[Accumulate], bool] = lambda stage: False) -> list[Stage]:
    """Joins stages that have the same loops and don't wait for one another, so that they share their work."""
    slots: list[list[Stage]] = []
    complete: dict[Array, int] = {}  # the slot of its last writer
    open_slots: dict[tuple[Loop, ...], list[int]] = defaultdict(list)
    for stage in stages:
        earliest = max((complete[array] + 1 for array in stage.reads if array in complete), default=0)
        candidates = []
        if isinstance(stage, Accumulate) and not (stage.keeps_largest or alone(stage)):
            candidates = open_slots[stage.loops]
        slot = next((k for k in candidates if k >= earliest), len(slots))
        if slot == len(slots):
            slots.append([])
            candidates.append(slot)
        slots[slot].append(stage)
        complete.update({array: max(slot, complete.get(array, 0)) for array in stage.writes})
    return [joined for slot in slots for joined in _join(slot)]


def _join(stages: list[Stage]) -> list[Stage]:
    stores = (store for stage in stages for store in stage.stores)
    return accumulate(stages[0].loops, stores) if len(stages) > 1 else stages

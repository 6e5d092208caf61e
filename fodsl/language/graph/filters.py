"""Drops a loop whose one step that counts is named by a filter, as in a sum over the edges that meet each node."""

from collections.abc import Sequence

from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Call, Index, Loop, Node, Number, Real
from fodsl.language.graph.sparse import Restriction, vanish_with
from fodsl.language.graph.walk import postorder, reads, substitute_all


def by_filter(loops: Sequence[Loop], values: Sequence[Node], others: Sequence[Node] = ()) -> Restriction:
    """Loops that skip the steps where every value is 0 because `index[k] == i` fails; the values and others on them.

    The filter stays in the values. It rejects an index that is not whole, or that had to be clamped.
    """
    for node in postorder(values, lambda node: isinstance(node, Call)):
        if not (isinstance(node, Call) and node.name == "eq" and not node.varies):
            continue
        for side, key in (node.arguments, node.arguments[::-1]):
            loop, offset = _shifted_loop(side)
            if loop and _is_picked_by(loop, key, loops) and vanish_with(values, node):
                step = ix.clamp(ix.sub(build.whole(key), offset), loop.count)
                at_most_once = Loop(ix.next_level(loops), ix.minimum(loop.count, ix.ONE))  # the loop may be empty
                kept = *(each for each in loops if each is not loop), at_most_once
                return Restriction(kept, substitute_all([*values, *others], {loop: step}))
    return Restriction(tuple(loops), [*values, *others])


def _shifted_loop(node: Node) -> tuple[Loop | None, Index]:
    match node:
        case Real(Loop() as loop):
            return loop, ix.ZERO
        case Call("add" | "sub" as name, (Real(Loop() as loop), Number(value))) if (
            value % 1 == 0 and abs(value) < 2**31
        ):
            return loop, ix.constant(int(value) if name == "add" else -int(value))
    return None, ix.ZERO


def _is_picked_by(loop: Loop, key: Node, loops: Sequence[Loop]) -> bool:
    is_table = loop not in key.loops and any(read.loops for read in reads([key]))
    return is_table and not loop.count.loops and not any(loop in each.count.loops for each in loops)

"""The largest parts of formulas that are affine in the variables."""

from collections.abc import Callable, Sequence

from fodsl.analysis.structure.formulas import Degrees
from fodsl.language.graph import define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Call, Node, Read
from fodsl.language.graph.walk import Notes, arrays_behind, arrays_read, rewrite


def with_affine(roots: Sequence[Node], change: Callable[[Node], Node], notes: Notes) -> list[Node]:
    """The formulas with each of their largest affine parts changed, also inside arrays."""
    degree, arrays = Degrees(), dict[Array, Array]()

    def step(node: Node, copy: Node) -> Node:
        if degree(node) == 1:
            return change(node)
        return Read(arrays[node.array], node.index) if isinstance(node, Read) and node.array in arrays else copy

    def changed(node: Node) -> Node:
        return rewrite([node], step, lambda each: isinstance(each, Call) and degree(each) > 1, notes)[0]

    def is_curved(array: Array) -> bool:
        return degree(Read(array, (ix.ZERO,) * len(array.shape))) > 1

    for array in filter(is_curved, arrays_behind(arrays_read(roots), is_curved)):
        arrays[array] = array.map(lambda piece: piece._replace(value=changed(piece.value)), array.shape)
    return [changed(root) for root in roots]


def affine_arrays(roots: Sequence[Node]) -> list[Array]:
    """Their largest affine parts. Through these alone the formulas depend on the variables."""
    found: list[Node] = []
    with_affine(roots, lambda node: found.append(node) or node, {})  # type: ignore[func-returns-value]
    return list(dict.fromkeys(define.tabulate((), node).array for node in found))

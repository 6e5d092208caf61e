"""Maps such as `A @ W + b`, which apply one matrix to each column of the variables. That matrix is bounded once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fodsl.analysis.structure.formulas import summands
from fodsl.analysis.structure.linear import compressed, from_entries, is_dense, stack
from fodsl.analysis.structure.region import Space
from fodsl.analysis.structure.spectrum import GramBlock, least_eigenvalue
from fodsl.base.arrays import Vector
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Loop, Node, Read

_FORMED = 300_000  # entries, up to which the whole map is formed: its sum with other terms is then bounded more tightly


def repeated_block(space: Space, loops: Sequence[Loop], node: Node, d: Vector) -> GramBlock | None:
    """A diagonal block below `Σ over loops of d·∇node ∇nodeᵀ`, if the node is such a map, and a large one."""
    if len(loops) != 2 or not ix.is_box(loops) or len(d) * space.maps.width < _FORMED:
        return None
    for axis in (1, 0):
        if found := _taken_apart(space, node, loops[1 - axis], loops[axis]):
            matrix, columns = found
            weights = d.reshape([space.constants.size(loop.count) for loop in loops]).min(axis=axis)
            least = least_eigenvalue([GramBlock(weights, matrix)], matrix.shape[1]).value
            shape = len(columns), space.maps.width
            return GramBlock(np.array(least), from_entries(np.arange(shape[0]), columns, np.ones(shape[0]), shape))
    return None


def _taken_apart(space: Space, node: Node, row: Loop, copy: Loop) -> tuple[Any, Any] | None:
    """The matrix, and the free variables that its copies are applied to."""
    constants, maps, matrices, places = space.constants, space.maps, [], []
    for inner, weight, part in summands(node, ix.next_level([row, copy]), space.notes) or [((), node, node)]:
        if not part.varies:
            continue
        if not (isinstance(part, Read) and part.array in maps.columns) or row in part.loops or copy in weight.loops:
            return None
        if any(len(inner) > 1 or loop.count.loops for loop in inner):
            return None
        shape = tuple(constants.size(loop.count) for loop in (row, *inner))
        matrix = maps.matrix((row, *inner), shape, weight) if min(shape) > 0 else None
        if matrix is None:
            return None
        matrices.append(matrix.T if inner else matrix[None])
        flat = constants.tabulate((*inner, copy), ix.flatten(part.index, part.array.shape))
        places.append(maps.columns[part.array][flat])
    columns = np.concatenate(places or [np.zeros(0, int)])
    if sum(each.size for each in matrices) * constants.size(copy.count) < _FORMED or not (columns >= 0).any():
        return None
    whole = stack(matrices).T
    return whole if is_dense(whole) else compressed(whole), columns[columns >= 0]

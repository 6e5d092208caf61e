"""Finds the stores that are products of matrices, for the back ends that have such an operation."""

from typing import NamedTuple

from fodsl.compiler.program.stages import Accumulate, Store
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Call, Loop, Node, Read
from fodsl.language.graph.sparse import SameSize, is_sparse, reads_sparse


class MatrixProduct(NamedTuple):
    """`Σ left[rows, summed]·right[summed, columns]` on a box. A side that reads a sparse matrix is all of it."""

    left: Node
    right: Node
    rows: tuple[Loop, ...]
    summed: tuple[Loop, ...]
    columns: tuple[Loop, ...]
    zero_wins: bool  # over ∞ and NaN in the other factor


def matrix_product(stage: Accumulate, store: Store, same: SameSize) -> MatrixProduct | None:
    value = store.value
    if stage.keeps_largest or not (isinstance(value, Call) and value.name in ("mul", "scale")):
        return None
    left, right = value.arguments
    summed = ix.ordered(left.loops & right.loops)
    rows, columns = (ix.ordered(side.loops.difference(summed)) for side in (left, right))
    placed = {loop for each in store.position for loop in each.loops}
    is_product = summed and placed and placed == {*rows, *columns} and value.loops == set(stage.loops)
    if not (is_product and ix.is_box(stage.loops)):
        return None
    if any(reads_sparse(side) and (len(summed) > 1 or not _is_whole_matrix(side, same)) for side in (left, right)):
        return None
    return MatrixProduct(left, right, rows, summed, columns, value.name == "scale")


def _is_whole_matrix(node: Node, same: SameSize) -> bool:
    if not (isinstance(node, Read) and is_sparse(node) and len(node.loops) == 2):
        return False
    return all(isinstance(each, Loop) and same(each.count, size) for each, size in zip(node.index, node.array.shape))

"""Finds the stores that are products of matrices, and prints them with @, for BLAS and SciPy."""

from collections.abc import Sequence

from fodsl.compiler.backends.names import Names
from fodsl.compiler.backends.numpy.formulas import NumpyFormulas
from fodsl.compiler.backends.printing import PRODUCT, UNARY, Lines, Text
from fodsl.compiler.program.stages import Accumulate, Store
from fodsl.language.graph.nodes import Call, Loop, Node, Read
from fodsl.language.graph.sparse import is_sparse, reads_sparse
from fodsl.language.model.model import CheckedModel


def may_be_product(stage: Accumulate) -> bool:
    """Added to another stage's, such a store would no longer be a product, nor vanish with its sparse matrix."""
    sums = (
        0 < len({loop for each in store.position for loop in each.loops}) < len(stage.loops) for store in stage.stores
    )
    return any(sums) or any(reads_sparse(store.value) for store in stage.stores)


def print_product(lines: Lines, names: Names, model: CheckedModel, stage: Accumulate, store: Store) -> bool:
    """Prints a store as a product of matrices or vectors, if it is one."""
    value, view = store.value, NumpyFormulas(lines, names, stage.loops).slices(store.target, store.position)
    if not (view and isinstance(value, Call) and value.name in ("mul", "scale")) or stage.keeps_largest:
        return False
    left, right = value.arguments
    kept, summed = view[1], left.loops & right.loops
    if (
        len(stage.loops) < 2
        or len(summed) != 1
        or set(kept) != left.loops ^ right.loops
        or len(kept) + 1 < len(stage.loops)
    ):
        return False
    if max(len(left.loops), len(right.loops)) > 2 or (reads_sparse(left) and reads_sparse(right)):
        return False
    if kept[0] in right.loops:
        left, right = right, left
    sides = [(left, [*(left.loops - summed), *summed]), (right, [*summed, *(right.loops - summed)])]
    if any(reads_sparse(side) and not _is_whole_matrix(side, model) for side, _ in sides):
        return False
    first, second = (_operand(lines, names, side, loops) for side, loops in sides)
    product = (
        f"{first.inside(PRODUCT)} @ {second.inside(UNARY)}"
        if value.name == "mul"
        else f"product({first.code}, {second.code})"
    )
    lines.add(f"{names.array(store.target)}{view[0]} += {product}")
    return True


def _is_whole_matrix(node: Node, model: CheckedModel) -> bool:
    if not (isinstance(node, Read) and is_sparse(node) and len(node.loops) == 2):
        return False
    return all(
        isinstance(each, Loop) and model.same(each.count, size) for each, size in zip(node.index, node.array.shape)
    )


def _operand(lines: Lines, names: Names, node: Node, loops: Sequence[Loop]) -> Text:
    if isinstance(node, Read) and is_sparse(node):
        return Text(names.array(node.array) + ".T" * (list(node.index) != list(loops)))
    grid = NumpyFormulas(lines, names, loops)
    grid.count_uses([node])
    text = grid.text(node)
    # The other side's loops take the same names, so this side is finished first.
    return text if isinstance(node, Read) and not grid.operands(node) else Text(grid.assign(node, text.code))

"""Prints products of matrices with @, for BLAS and SciPy."""

from fodsl.compiler.backends.names import Names
from fodsl.compiler.backends.numpy.formulas import NumpyFormulas
from fodsl.compiler.backends.printing import PRODUCT, UNARY, Lines, Text
from fodsl.compiler.program.products import matrix_product
from fodsl.compiler.program.stages import Accumulate, Store
from fodsl.language.graph.nodes import Loop, Node, Read
from fodsl.language.graph.sparse import is_sparse, reads_sparse
from fodsl.language.model.model import CheckedModel


def may_be_product(stage: Accumulate) -> bool:
    """Added to another stage's, such a store would no longer be a product, nor vanish with its sparse matrix."""
    placed = ({loop for each in store.position for loop in each.loops} for store in stage.stores)
    is_summed = any(0 < len(loops) < len(stage.loops) for loops in placed)
    return is_summed or any(reads_sparse(store.value) for store in stage.stores)


def print_product(lines: Lines, names: Names, model: CheckedModel, stage: Accumulate, store: Store) -> bool:
    """Prints a store as a product of matrices or vectors, if it is one."""
    found = matrix_product(stage, store, model.same)
    view = found and NumpyFormulas(lines, names, stage.loops).slices(store.target, store.position)
    if not (found and view):
        return False
    left, right, rows, summed, columns, zero_wins = found
    if max(map(len, (rows, summed, columns))) > 1 or (is_sparse(left) and is_sparse(right)):
        return False
    if view[1][0] in columns:
        left, right, rows, columns = right, left, columns, rows
    a, b = _operand(lines, names, left, rows + summed), _operand(lines, names, right, summed + columns)
    product = f"product({a.code}, {b.code})" if zero_wins else f"{a.inside(PRODUCT)} @ {b.inside(UNARY)}"
    lines.add(f"{names.array(store.target)}{view[0]} += {product}")
    return True


def _operand(lines: Lines, names: Names, node: Node, loops: tuple[Loop, ...]) -> Text:
    if isinstance(node, Read) and is_sparse(node):
        return Text(names.array(node.array) + ("" if node.index == loops else ".T"))
    grid = NumpyFormulas(lines, names, loops)
    grid.count_uses([node])
    text = grid.text(node)
    # The other side's loops take the same names, so this side is finished first.
    return text if isinstance(node, Read) and not grid.operands(node) else Text(grid.assign(node, text.code))

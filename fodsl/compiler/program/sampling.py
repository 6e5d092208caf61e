"""Works out a product of matrices only where a sparse matrix has entries, as in `sum((R != 0)*(U @ V.T - R)^2)`."""

from fodsl.language.graph import define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, SparsePart
from fodsl.language.graph.nodes import Loop, Node, Piece, Read, Whole
from fodsl.language.graph.sparse import is_sparse, part, restrict
from fodsl.language.graph.walk import open_reduction, reads, rewrite


def sampled(term: Piece) -> Piece:
    """The term of a sum on the entries alone, if it vanishes elsewhere and reads such a product."""
    found = reads([term.value])
    places = {read.index for read in found if is_sparse(read)}
    # Each entry must be met once, since its sum is added up at every meeting.
    if len(term.loops) != 2 or len(places) != 1 or not ix.as_slices(*places) or not any(map(_is_product, found)):
        return term
    loops, (value, *position) = restrict(
        term.loops, [term.value], term.position, lambda a, b: ix.unclipped(a) is ix.unclipped(b)
    )
    if loops == term.loops or not next(iter(places))[0].loops:
        return term
    entry = next(read for read in reads([value]) if isinstance(read.array, SparsePart) and len(read.loops) == 2)
    matrix = entry.array.matrix  # type: ignore[attr-defined]
    count = Whole(Read(part(matrix, "indptr"), matrix.shape[:1]))

    def on_entries(_: Node, node: Node) -> Node:
        if not (isinstance(node, Read) and isinstance(node.array, Formula) and _is_product(node)):
            return node
        over, body = open_reduction(node.array, node.index, loops[-1].level + 1)
        sums = define.assemble([Loop(0, count)], [Piece((*loops, *over), entry.index, body)])
        return Read(sums.array, entry.index)

    return Piece(loops, tuple(position), *rewrite([value], on_entries))  # type: ignore[arg-type]


def _is_product(read: Read) -> bool:
    match read.array:
        case Formula((_, _), "sum", _, (_,), _):
            return read.varies and len(read.loops) == 2
    return False

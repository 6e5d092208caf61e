"""Decides which arrays are never stored, and writes them into the one formula that uses each."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import groupby, product

from fodsl.compiler.program.safeguards import safeguarded
from fodsl.compiler.program.sampling import sampled
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula
from fodsl.language.graph.nodes import Array, Index, Loop, Node, Piece, Read
from fodsl.language.graph.walk import arrays_read, dependencies_first, is_clamped, postorder, reads, rewrite, substitute

# A short inner sum, such as over the coordinates of a point, is written out: then the loop around it can vectorise.
_SHORT_SUM, _SHORT_BODY = 4, 40
Host = tuple[Array, tuple[Loop, ...]]  # a stored array, and the loops of some of its pieces


def stored_arrays(roots: Sequence[Array], is_computed: Callable[[Array], bool]) -> dict[Array, list[Piece]]:
    """The arrays to store, each after those that it reads, with pieces that read only stored and given arrays."""
    pieces: dict[Array, list[Piece]] = {}

    def needs(array: Array) -> list[Array]:
        if not is_computed(array):
            return []
        written = _pieces(array)
        values = safeguarded([piece.value for piece in written])
        pieces[array] = [piece._replace(value=value) for piece, value in zip(written, values)]
        return arrays_read((*array.shape, *(node for piece in pieces[array] for node in piece.nodes)))

    order = [array for array in dependencies_first(roots, needs) if array in pieces]
    uses: dict[Array, set[tuple[Host, tuple[Index, ...]]]] = defaultdict(set)
    inlined, wanted = set[Array](), set(roots)
    for array in reversed(order):
        hosts = [(array, piece.loops) for piece in pieces[array]]
        is_used_once = array not in wanted and len(uses[array]) == 1
        if is_used_once and _may_inline(array, pieces[array], *next(iter(uses[array]))):
            ((host, position),), (piece,) = uses[array], pieces[array]
            pieces[array] = [piece._replace(value=substitute(piece.value, dict(zip(piece.loops, position))))]
            hosts = [host]
            inlined.add(array)
        for host, group in groupby(zip(hosts, pieces[array]), lambda pair: pair[0]):
            for read in reads(piece.value for _, piece in group):
                uses[read.array].add((host, read.index))

    def write_in(_: Node, node: Node) -> Node:
        return pieces[node.array][0].value if isinstance(node, Read) and node.array in inlined else node

    for array in order:
        values = rewrite([piece.value for piece in pieces[array]], write_in)
        pieces[array] = [piece._replace(value=value) for piece, value in zip(pieces[array], values)]
    return {array: pieces[array] for array in order if array not in inlined}


def _pieces(array: Array) -> list[Piece]:
    match array:
        case Formula(_, "sum", axes, over, body) if axes and over and (written := _written_out(over, body)):
            return [Piece(axes, axes, written)]
        case Formula(_, "sum", _, over, _) if over:
            return [sampled(*array.pieces)]
    return list(array.pieces)


def _written_out(over: Sequence[Loop], body: Node) -> Node | None:
    counts = [ix.literal(loop.count) or 0 for loop in over]
    if min(counts) < 1 or sum(counts) > _SHORT_SUM or len(postorder([body])) > _SHORT_BODY:
        return None
    steps = product(*(map(ix.constant, range(count)) for count in counts))
    return build.total(substitute(body, dict(zip(over, step))) for step in steps)


def _may_inline(array: Array, pieces: list[Piece], host: Host, position: tuple[Index, ...]) -> bool:
    """Only a plain array that is not read again on each step of another loop, nor at a clamp (it may be empty)."""
    if not (isinstance(array, Formula) and array.varies and pieces[0].loops == array.axes):
        return False
    return not is_clamped(position) and frozenset[Loop]().union(*(index.loops for index in position)) >= set(host[1])

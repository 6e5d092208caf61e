"""A number that tells on which side of each of its kinks a formula is, for code that has no intervals."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula
from fodsl.language.graph.nodes import Array, Call, Loop, Node, Number, Read
from fodsl.language.graph.sparse import reads_sparse
from fodsl.language.graph.walk import arrays_behind, arrays_read, postorder

_WEIGHTS = 7  # kinks are weighted 1 to this, so that two which are crossed in opposite senses seldom cancel
_ON_KINK = 4 * _WEIGHTS  # leaving a kink changes the label by more than crossing any other could undo
_TIED = Fraction(1, 10**12)  # an element of a `max` is computed twice, and may round differently


def side_label(roots: Sequence[Node]) -> Node:
    """It is constant while no kink, jump or end of a root's domain is crossed, reached or left.

    Those in a term that reads a sparse matrix are left out, as they would cost as much as a dense one.
    """
    switches: list[tuple[tuple[Loop, ...], Node]] = [((), switch) for root in roots for switch in _switches(root)]
    for array in arrays_behind(arrays_read(roots), lambda array: array.varies):
        switches += _of_array(array) if array.varies else ()
    terms = []
    for k, (loops, switch) in enumerate(dict.fromkeys(switches)):
        weight = ix.add(ix.mod(ix.add(k, *loops), ix.constant(_WEIGHTS)), 1)
        side = build.where(build.call("eq", switch, 0), _ON_KINK, build.indicator(build.call("lt", 0, switch)))
        terms.append(define.reduce("sum", loops, build.mul(build.real(weight), side)))
    return build.total(terms)


def _of_array(array: Array) -> Iterator[tuple[tuple[Loop, ...], Node]]:
    for loops, position, value in array.pieces:
        if reads_sparse(value):
            continue
        yield from ((ix.ordered(switch.loops), switch) for switch in _switches(value))
        if isinstance(array, Formula) and not array.is_smooth:
            gap = build.call("abs", build.sub(value, extreme := Read(array, position)))
            is_tied = build.call("le", gap, build.mul(_TIED, build.call("abs", extreme)))
            yield loops, build.where(is_tied, 0, -1)


def _switches(root: Node) -> Iterator[Node]:
    """The formulas at whose zeros the pieces meet."""
    for node in postorder([root], lambda node: node.varies and isinstance(node, Call)):
        match node.varies and node:
            case Call("lt" | "le" | "eq" | "ne" | "min" | "max", (left, right)):
                yield build.sub(left, right)
            case Call("hypot", _):
                yield node
            case Call("pow", (_, Number(power))) if power % 1 == 0:
                pass
            case Call("pow", (base, power)) if base.varies:
                yield build.where(build.call("eq", build.call("mod", power, 1), 0), 1, base)
            case Call("sqrt", (u,)):
                yield u
            case Call(name, (u, *_)) if FUNCTIONS[name].has_kinks and name not in (*CONDITIONS, "where"):
                yield u

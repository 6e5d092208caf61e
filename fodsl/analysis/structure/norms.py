"""The terms that are 1-norms or 2-norms of affine formulas. It reads the formulas alone, and needs no input's value."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from fodsl.analysis.structure.formulas import Degrees, summands
from fodsl.compiler.program.stages import offsets
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Input, Pieces
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Number, Read
from fodsl.language.graph.walk import Notes, unfold
from fodsl.language.model.terms import Term


class Magnitude(NamedTuple):
    """`weight·|argument|` at every step of the loops."""

    loops: tuple[Loop, ...]
    weight: Node
    argument: Node


class Norm(NamedTuple):
    """The sum of the magnitudes; or, for each group, the 2-norm of those that belong to it."""

    magnitudes: list[Magnitude]
    group: Index | None = None


class ScaledElement(NamedTuple):
    """`slope·x[place] + offset`, where x holds all the variables."""

    place: Index
    slope: Node
    offset: Node


def find_norms(terms: Iterable[Term], restated: Callable[[Node], Node], notes: Notes) -> dict[Term, Norm]:
    """`restated` gives a formula one spelling for each kink."""
    found, degree = {}, Degrees()
    for term in terms:
        if isinstance(term.core, Call) and degree(term.core) == float("inf"):
            norm = _as_norm(term.loops, build.where(term.guard, term.weight, 0), restated(term.core), notes)
            if norm and all(degree(each.argument) == 1 for each in norm.magnitudes):
                found[term] = norm
    return found


def _as_norm(loops: tuple[Loop, ...], weight: Node, core: Node, notes: Notes) -> Norm | None:
    match core:
        case Call("abs", (u,)):
            return Norm([Magnitude(loops, weight, u)])
        case Call("hypot", (u, v)):
            return _two_norm(loops, weight, build.add(build.power(u, 2), build.power(v, 2)), notes)
        case Call("sqrt" | "root", (square,)):
            return _two_norm(loops, weight, square, notes)
    return None


def _two_norm(loops: tuple[Loop, ...], weight: Node, square: Node, notes: Notes) -> Norm | None:
    magnitudes = []
    for inner, factor, part in summands(square, ix.next_level(loops), notes) or ():
        match unfold(part, notes):
            case Call("pow", (u, Number(2))):
                scaled = weight if factor is build.ONE else build.mul(weight, build.call("sqrt", factor))
                magnitudes.append(Magnitude(loops + inner, scaled, u))
            case _:
                return None
    if not (magnitudes and ix.is_box(loops)):
        return None
    return Norm(magnitudes, ix.flatten(loops, [ix.maximum(loop.count, ix.ZERO) for loop in loops]))


def scaled_element(u: Node, variables: Sequence[Array], notes: Notes) -> ScaledElement | None:
    """If the formula shows that u follows a single element of the variables, whatever the inputs are."""
    parts = summands(u, ix.next_level(u.loops), notes) or []
    moving = {part for _, _, part in parts if part.varies}
    if len(moving) != 1 or any(inner for inner, _, _ in parts):
        return None
    element = _element(moving.pop(), variables, notes)
    if element is None:
        return None
    slope = build.total(factor for _, factor, part in parts if part.varies)
    offset = build.total(build.mul(factor, part) for _, factor, part in parts if not part.varies)
    if element.offset is not build.ZERO:
        offset = build.add(offset, build.mul(slope, element.offset))
    return ScaledElement(element.place, build.mul(slope, element.slope), offset)


def _element(read: Node, variables: Sequence[Array], notes: Notes) -> ScaledElement | None:
    starts, length = offsets(variables)
    match read:
        case Read(Input() as array, position):
            return ScaledElement(ix.add(starts[array], ix.flatten(position, array.shape)), build.ONE, build.ZERO)
        case Read(Pieces(shape, pieces), position):
            found = {
                each: scaled_element(each.value, variables, notes) for each in pieces if each.value is not build.ZERO
            }
            elements = [each for each in found.values() if each]
            if len(elements) < len(found):
                return None

            def table(values: Sequence[Node]) -> Node:
                if all(value is build.ZERO for value in values):
                    return build.ZERO
                return Read(Pieces(shape, tuple(p._replace(value=value) for p, value in zip(found, values))), position)

            # Pieces may overlap where all but one of them are 0.
            places = table([build.where(build.truth(each.slope), build.real(each.place), 0) for each in elements])
            slopes, shifts = table([each.slope for each in elements]), table([each.offset for each in elements])
            return ScaledElement(ix.clamp(build.whole(places), length), slopes, shifts)
    return None

"""Arithmetic on indices, kept in a canonical affine form so that equal sizes are one node."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

from fodsl.language.graph.nodes import Affine, Index, IndexCall, Loop, Size

LARGEST = 2**53
_RECENT = 512  # results that are remembered: a model asks for the same few sizes and places again and again
Term = tuple[Index | int, int]


@lru_cache(maxsize=_RECENT, typed=True)
def constant(value: int) -> Index:
    return Affine(value, ())


ZERO, ONE = constant(0), constant(1)


def literal(index: Index) -> int | None:
    return index.offset if isinstance(index, Affine) and not index.terms else None


def split(index: Index) -> tuple[int, tuple[tuple[Index, int], ...]]:
    """The offset, and the atoms with their coefficients."""
    return (index.offset, index.terms) if isinstance(index, Affine) else (0, ((index, 1),))


def combine(terms: Iterable[Term]) -> Index:
    offset, atoms = 0, dict[Index, int]()
    for index, factor in terms:
        own_offset, own_terms = (index, ()) if isinstance(index, int) else split(index)
        offset += factor * own_offset
        for atom, coefficient in own_terms:
            atoms[atom] = atoms.get(atom, 0) + factor * coefficient
    if not atoms:
        return constant(offset)
    kept = tuple(sorted((term for term in atoms.items() if term[1]), key=_reading_order))
    return kept[0][0] if offset == 0 and len(kept) == 1 and kept[0][1] == 1 else Affine(offset, kept)


def _reading_order(term: tuple[Index, int]) -> tuple[bool, int, bytes]:
    atom, coefficient = term
    return coefficient < 0, atom.level if isinstance(atom, Loop) else 10**6, atom.key


@lru_cache(maxsize=_RECENT, typed=True)
def add(*terms: Index | int) -> Index:
    return combine((term, 1) for term in terms)


@lru_cache(maxsize=_RECENT, typed=True)
def sub(left: Index | int, right: Index | int) -> Index:
    return combine([(left, 1), (right, -1)])


@lru_cache(maxsize=_RECENT, typed=True)
def mul(left: Index | int, right: Index | int) -> Index:
    left, right = (constant(each) if isinstance(each, int) else each for each in (left, right))
    for factor, other in ((literal(left), right), (literal(right), left)):
        if factor is not None:
            return other if factor == 1 else combine([(other, factor)])
    return IndexCall("mul", *sorted((left, right), key=lambda each: each.key))


def product(factors: Iterable[Index]) -> Index:
    result = ONE
    for factor in factors:
        result = mul(result, factor)
    return result


def flatten(position: Sequence[Index], shape: Sequence[Index]) -> Index:
    """The place of an element in row-major order."""
    result = ZERO
    for index, size in zip(position, shape):
        result = add(mul(result, size), index)
    return result


def floordiv(left: Index, right: Index) -> Index:
    divisor = literal(right)
    offset, terms = split(left)
    if divisor and all(coefficient % divisor == 0 for _, coefficient in terms):
        return combine([(offset // divisor, 1), *((atom, coefficient // divisor) for atom, coefficient in terms)])
    return IndexCall("floordiv", left, right)


def mod(left: Index, right: Index) -> Index:
    dividend, divisor = literal(left), literal(right)
    return constant(dividend % divisor) if dividend is not None and divisor else IndexCall("mod", left, right)


@lru_cache(maxsize=_RECENT)
def maximum(left: Index, right: Index) -> Index:
    if never_negative(sub(left, right)):
        return left
    return right if never_negative(sub(right, left)) else IndexCall("max", left, right)


def minimum(left: Index, right: Index) -> Index:
    if never_negative(sub(right, left)):
        return left
    return right if never_negative(sub(left, right)) else IndexCall("min", left, right)


def clamp(index: Index, size: Index) -> Index:
    return index if always_inside(index, size) else IndexCall("clamp", index, size)


OPERATIONS: dict[str, Callable[[Index, Index], Index]] = {
    **{"mul": mul, "floordiv": floordiv, "mod": mod},
    **{"max": maximum, "min": minimum, "clamp": clamp},
}


def never_negative(index: Index) -> bool:
    """Whether that follows from the form alone: loops, sizes and `max(_, 0)` are at least 0."""
    offset, terms = split(index)
    return offset >= 0 and all(coefficient > 0 and _atom_never_negative(atom) for atom, coefficient in terms)


def _atom_never_negative(atom: Index) -> bool:
    match atom:
        case IndexCall("max", left, right):
            return never_negative(left) or never_negative(right)
        case IndexCall("mul" | "min" | "floordiv", left, right):
            return never_negative(left) and never_negative(right)
    return isinstance(atom, Loop | Size)


def always_inside(index: Index, size: Index) -> bool:
    lowest, headroom = extreme(index, -1), extreme(sub(sub(size, 1), index), -1)
    return lowest is not None and headroom is not None and never_negative(lowest) and never_negative(headroom)


def extreme(index: Index, direction: int) -> Index | None:
    """A bound without loops, from above (direction 1) or below (-1), wherever the loops run. None if none is seen."""
    while index.loops:
        # The innermost part goes first, since its bound may cancel against outer loops.
        moving = [term for term in split(index)[1] if term[0].loops]
        atom, coefficient = max(moving, key=lambda term: max(loop.level for loop in term[0].loops))
        bound = _atom_extreme(atom, direction if coefficient > 0 else -direction)
        if bound is None:
            return None
        index = combine([(index, 1), (atom, -coefficient), (bound, coefficient)])
    return index


def _atom_extreme(atom: Index, direction: int) -> Index | None:
    match atom:
        case Loop(_, count):
            return sub(count, 1) if direction > 0 else ZERO
        case IndexCall("max" | "min" as name, left, right):
            first, second = extreme(left, direction), extreme(right, direction)
            if first and second:
                return OPERATIONS[name](first, second)
            return first or second if (name == "min") == (direction > 0) else None
        case IndexCall("mod", _, right) if not right.loops:
            return maximum(sub(right, 1), ZERO) if direction > 0 else minimum(add(right, 1), ZERO)
        case IndexCall("floordiv", left, right) if (literal(right) or 0) > 0:
            bound = extreme(left, direction)
            return bound and floordiv(bound, right)
    return None


def stride(index: Index, loop: Loop) -> int | None:
    """By how much the index grows with each step of the loop. None if that is not a literal."""
    step = 0
    for atom, coefficient in split(index)[1]:
        if atom is loop:
            step = coefficient
        elif loop in atom.loops:
            return None
    return step


def ordered(loops: Iterable[Loop]) -> tuple[Loop, ...]:
    """From the outermost to the innermost."""
    return tuple(sorted(loops, key=lambda loop: (loop.level, loop.key)))


def next_level(loops: Iterable[Loop]) -> int:
    """The level for a loop inside all of these."""
    return max((loop.level + 1 for loop in loops), default=0)


def unclipped(size: Index) -> Index:
    """`n` for `max(n, 0)`: as the count of a loop they are the same."""
    return size.left if isinstance(size, IndexCall) and size.name == "max" and size.right is ZERO else size


def is_box(loops: Iterable[Loop]) -> bool:
    return not any(loop.count.loops for loop in loops)


def as_slices(position: Sequence[Index]) -> list[tuple[Loop | None, Index, int]] | None:
    """For each index its loop, start and step, if each follows at most one loop of a box, and no two the same."""
    slices: list[tuple[Loop | None, Index, int]] = []
    for index in position:
        if not index.loops:
            slices.append((None, index, 0))
            continue
        loop = next(iter(index.loops))
        step = stride(index, loop) if len(index.loops) == 1 else None
        if not step or any(loop is taken for taken, _, _ in slices):
            return None
        slices.append((loop, ZERO if index is loop else combine([(index, 1), (loop, -step)]), step))
    return slices

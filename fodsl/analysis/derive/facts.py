"""Decides conditions on indices from those that are known to hold, by Fourier-Motzkin elimination."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from fodsl.analysis.derive.algebra import compare, negation, tightened, within
from fodsl.analysis.derive.formula import ON_INDEX, Run, conjuncts, tested
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Index, IndexCall, Loop, Node, Size

_MAX_ROWS = 200


class Assumptions:
    def __init__(self, conditions: frozenset[Node] = frozenset(), rows: tuple[Index, ...] = ()) -> None:
        self.conditions = conditions
        self.rows = rows  # none of these is negative

    def given(self, *conditions: Node) -> "Assumptions":
        facts = self
        for condition in (each for whole in conditions for each in conjuncts(whole)):
            facts = Assumptions(facts.conditions | {condition}, (*facts.rows, *facts._rows_of(condition)))
        return facts

    def inside(self, runs: Iterable[Run]) -> "Assumptions":
        return self.given(*(within(*run) for run in runs))

    def _rows_of(self, condition: Node) -> list[Index]:
        if index := tested(condition, "ge0"):
            return [index]
        if index := tested(condition, "eq0"):
            return [index, ix.sub(0, index)]
        if index := tested(condition, "ne0"):
            return [ix.sub(side, 1) for side in (index, ix.sub(0, index)) if self.at_most(0, side)]
        return []

    def at_most(self, low: Index | int, high: Index | int) -> bool:
        """Whether low <= high is proved."""
        gap = ix.sub(high, low)
        if (value := ix.literal(gap)) is not None:
            return value >= 0
        for atom, coefficient in ix.split(gap)[1]:
            if isinstance(atom, IndexCall) and atom.name == ("min" if coefficient > 0 else "max"):
                cases = (ix.combine([(gap, 1), (ix.sub(side, atom), coefficient)]) for side in (atom.left, atom.right))
                if all(self.at_most(0, case) for case in cases):
                    return True
        return _contradict(ix.sub(-1, gap), self.rows)

    def same(self, first: Index | int, second: Index | int) -> bool:
        return self.at_most(first, second) and self.at_most(second, first)

    def decide(self, condition: Node) -> bool | None:
        if condition in self.conditions or negation(condition) in self.conditions:
            return condition in self.conditions
        if index := tested(condition, "ge0"):
            return True if self.at_most(0, index) else False if self.at_most(index, -1) else None
        if index := tested(condition, *ON_INDEX):
            is_zero = False if self.at_most(1, index) or self.at_most(index, -1) else self.same(index, 0) or None
            return None if is_zero is None else is_zero == (condition is compare("eq0", index))
        return None


def _atoms(row: Index) -> dict[Index, int]:
    return dict(ix.split(row)[1])


def _axioms(atom: Index, known: tuple[Index, ...]) -> Iterator[Index]:
    match atom:
        case Loop() | Size():
            yield atom
        case IndexCall("min" | "max" as name, left, right):
            yield from (ix.sub(side, atom) if name == "min" else ix.sub(atom, side) for side in (left, right))
        case IndexCall("floordiv", left, right) if (ix.literal(right) or 0) > 0:
            rest = ix.sub(left, ix.mul(right, atom))
            yield from (rest, ix.sub(right, ix.add(rest, 1)), ix.mod(left, right))
        case IndexCall("mod", left, right) if (ix.literal(right) or 0) > 0:
            gap = ix.sub(left, ix.add(ix.mul(right, ix.floordiv(left, right)), atom))
            yield from (gap, ix.sub(0, gap))
        case IndexCall("mod", _, right) if ix.sub(right, 1) in known:
            yield from (atom, ix.sub(right, ix.add(atom, 1)))


def _related(first: Index, known: tuple[Index, ...]) -> list[Index]:
    """This row, and all that is known of its atoms and of theirs."""
    rows, seen = [first], set[Index]()
    for row in rows:
        for atom in _atoms(row):
            if atom not in seen:
                seen.add(atom)
                found = (*_axioms(atom, known), *(each for each in known if atom in _atoms(each)))
                rows += [each for each in dict.fromkeys(found) if each not in rows]
    return rows


@lru_cache(maxsize=4096)
def _contradict(claim: Index, known: tuple[Index, ...]) -> bool:
    """Whether it is seen that no whole numbers make all of these at least 0."""
    rows = _related(claim, known)
    while 0 < len(rows) <= _MAX_ROWS:
        if any((ix.literal(row) or 0) < 0 for row in rows):
            return True
        atom = next((atom for row in rows for atom in _atoms(row)), None)
        if atom is None:
            break
        weighted = [(row, _atoms(row).get(atom, 0)) for row in rows]
        pairs = [ix.combine([(p, -b), (q, a)]) for p, a in weighted if a > 0 for q, b in weighted if b < 0]
        rows = list(dict.fromkeys([*(row for row, weight in weighted if not weight), *map(tightened, pairs)]))
    return False

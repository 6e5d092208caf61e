"""The chain rule through a model's `let`s."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from fodsl.analysis.derive.algebra import add, mul, only_if, replaced
from fodsl.analysis.derive.calculus import derivative
from fodsl.analysis.derive.formula import (
    Run,
    Symbol,
    base_and_exponent,
    guards_of,
    is_call,
    parts,
    size,
    symbols,
    whole_of,
)
from fodsl.analysis.derive.lets import FormulaTooLong, Lets, Room
from fodsl.analysis.derive.reading import Reader
from fodsl.analysis.derive.simplify import simplify
from fodsl.analysis.derive.sums import by_cases, sum_over
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import index as ix
from fodsl.language.graph.build import ONE, ZERO
from fodsl.language.graph.nodes import Call, Node, Number
from fodsl.language.graph.walk import dependencies_first

Wanted = dict[Symbol, tuple[Run, ...]]  # variables, each with the indices of the element to differentiate by
Namer = Callable[[Symbol], str]
_SMALL = 8  # a factor of this size is not worth a name
_PARTIAL = [name for name, each in FUNCTIONS.items() if each.arity == 1 and not each.is_always_finite]


class ChainRule:
    """Given `lets`, it names the derivative by each `let`. Else it raises TooLarge if one outgrows the room."""

    def __init__(self, reader: Reader, room: Room, lets: Lets | None) -> None:
        self.reader, self.room, self.lets = reader, room, lets
        self._links: dict[tuple[Symbol, Symbol, tuple[Run, ...]], Node] = {}

    def derivatives(self, name: Namer, runs: tuple[Run, ...], formula: Node, wanted: Wanted) -> list[Node]:
        """Those of a formula on `runs`. `name` gives the name for its derivative by a `let`."""
        top = Symbol("", runs, formula, formula.varies, False)
        order = [each for each in dependencies_first([top], _varying) if each.body]
        if not self.lets and _longest_chain(order) > self.room.depth // 2:
            raise FormulaTooLong
        found = []
        with suppress(FormulaTooLong):
            found.append(self._backwards(name, order, wanted))
        if not self.lets and len(order) > 1:  # from the inside out, a chain of `let`s nests instead of repeating
            with suppress(FormulaTooLong):
                found.append([self._forwards(order, variable, wanted) for variable in wanted])
        if not found:
            raise FormulaTooLong
        return [min(forms, key=size) for forms in zip(*found)]

    def _link(self, user: Symbol, used: Symbol, wanted: Wanted) -> Node:
        runs = wanted.get(used, used.runs)
        if (user, used, runs) not in self._links:
            assert user.body
            slope = derivative(user.body, used, runs)
            if user.name:  # `1 - h^2`, where h is the tanh
                slope = replaced(slope, {user.body: whole_of(user)})
            self._links[user, used, runs] = self._total([slope], (*user.runs, *runs))
        return self._links[user, used, runs]

    def _total(self, terms: Sequence[Node], runs: Sequence[Run]) -> Node:
        total = add(*terms)
        if not self.lets:
            Room(4 * self.room.size, 2 * self.room.depth).checked(total)
        total = simplify(by_cases(total), self.reader.facts.inside(runs))
        return total if self.lets else self.room.checked(total)

    def _forwards(self, order: Sequence[Symbol], variable: Symbol, wanted: Wanted) -> Node:
        slopes: dict[Symbol, Node] = {}
        for user in order:
            terms = [
                self._link(user, used, wanted)
                if used is variable
                else sum_over(used.runs, mul(self._link(user, used, wanted), slopes[used]))
                for used in _varying(user)
                if used is variable or slopes.get(used, ZERO) is not ZERO
            ]
            slopes[user] = self._total(terms, (*user.runs, *wanted[variable]))
        return slopes[order[-1]]

    def _backwards(self, name: Namer, order: Sequence[Symbol], wanted: Wanted) -> list[Node]:
        top, fragile = order[-1], _fragile(order)
        terms: dict[Symbol, list[Node]] = {}
        for user in reversed(order):
            runs = (*top.runs, *user.runs)
            weight = ONE if user is top else self._total(terms.get(user, []), runs)
            if self.lets and size(weight) > _SMALL:
                weight = _named(self.lets, name(user), runs, weight, user in fragile)
            for used in _varying(user) if weight is not ZERO else ():
                if used.body or used in wanted:
                    term = mul(weight, self._link(user, used, wanted))
                    terms.setdefault(used, []).append(term if user is top else sum_over(user.runs, term))
        return [
            self._total(terms[each], (*top.runs, *runs)) if each in terms else ZERO for each, runs in wanted.items()
        ]


def _varying(symbol: Symbol) -> list[Symbol]:
    return [each for each in symbols(symbol.body) if each.varies] if symbol.body else []


def _longest_chain(order: Sequence[Symbol]) -> int:
    lengths: dict[Symbol, int] = {}
    for symbol in order:
        lengths[symbol] = 1 + max((lengths.get(each, 0) for each in _varying(symbol)), default=0)
    return lengths[order[-1]]


def _named(lets: Lets, name: str, runs: Sequence[Run], weight: Node, is_fragile: bool) -> Node:
    guards, core = guards_of(weight)
    diagonals = {Call("eq0", (ix.sub(a.at, b.at),)) for a in runs for b in runs if a.stop is b.stop}
    inside = only_if([each for each in guards if each not in diagonals], core)
    element = lets.name(name, runs, inside)
    # Where a branch doesn't use the `let`, its slope may be undefined, and 0 times that would be too.
    skip = [Call("nonzero", (element,))] if is_fragile and any(is_call(each, "where") for each in parts(inside)) else []
    return only_if([*(each for each in guards if each in diagonals), *skip], element)


def _fragile(order: Sequence[Symbol]) -> set[Symbol]:
    """The `let`s that may not be finite everywhere."""
    found: set[Symbol] = set()
    for symbol in order:
        if symbol.body and (found & symbols(symbol.body).keys() or any(map(_may_fail, parts(symbol.body)))):
            found.add(symbol)
    return found


def _may_fail(node: Node) -> bool:
    exponent = base_and_exponent(node)[1]
    return is_call(node, *_PARTIAL) or not (isinstance(exponent, Number) and exponent.value % 1 == 0 < exponent.value)

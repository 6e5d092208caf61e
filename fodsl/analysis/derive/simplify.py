"""Shortens formulas: drops the guards that are known to hold, and multiplies out or factors where that is shorter."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache, partial, reduce
from itertools import product
from typing import Any

from fodsl.analysis.derive import algebra, formula
from fodsl.analysis.derive.algebra import NEUTRAL, add, compare, div, mul, number, power, rebuild, substitute, where
from fodsl.analysis.derive.facts import Assumptions
from fodsl.analysis.derive.formula import ON_INDEX, Reduce, Run, factors_of, guards_of, is_plain, size, terms_of, tested
from fodsl.analysis.derive.sums import sum_over
from fodsl.language.functions.registry import CONDITIONS
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Table
from fodsl.language.graph.build import FALSE, ONE, TRUE, ZERO
from fodsl.language.graph.nodes import Affine, Call, Index, IndexCall, Loop, Node, Number, Read

_PASSES = 4
_MAX_TERMS = 40  # of a sum that is multiplied out on trial
_MAX_UNROLLED = 8


def simplify(node: Node, facts: Assumptions) -> Node:
    for _ in range(_PASSES):
        before, node = node, _Pass(facts).visit(node)
        if node is before:
            break
    return node


class _Pass:
    def __init__(self, facts: Assumptions) -> None:
        self.facts = facts
        self.done: dict[Node, Node] = {}

    def visit(self, node: Node) -> Any:
        if node not in self.done:
            self.done[node] = self._simplified(node)
        return self.done[node]

    def _simplified(self, node: Node) -> Node:
        match node:
            case Reduce():
                return self._reduction(node)
            case Call("where", (condition, then, otherwise)):
                return self._choice(self.visit(condition), then, otherwise)
            case Call("and", conditions):
                return self._conjunction(conditions)
        node = rebuild(node, list(map(self.visit, formula.operands(node))))
        match node:
            case Index():
                return self._index(node)
            case Call(name, _) if name in ON_INDEX or name in CONDITIONS:
                return self._condition(node)
            case Call("add", _):
                return _shortest(_with_sums_joined(node))
            case Read(Table(shape, values), position):
                place = ix.literal(ix.flatten(position, shape))
                return number(values[place]) if place is not None and 0 <= place < len(values) else node
        return node

    def _condition(self, condition: Node) -> Node:
        if (holds := self.facts.decide(condition)) is not None:
            return TRUE if holds else FALSE
        if (index := tested(condition, "ne0")) and self.facts.at_most(0, index):
            return compare("ge0", ix.sub(index, 1))
        index = tested(condition, "ge0")
        return compare("eq0", index) if index and self.facts.at_most(index, 0) else condition

    def _conjunction(self, conditions: Sequence[Node]) -> Node:
        kept: list[Node] = []
        for condition in sorted(conditions, key=lambda each: (not is_plain(each), not _equation(each))):
            kept += formula.conjuncts(_Pass(self.facts.given(*kept)).visit(condition))
        for condition in list(filter(is_plain, kept)):
            if self.facts.given(*(each for each in kept if each is not condition and is_plain(each))).decide(condition):
                kept.remove(condition)
        return algebra.both(*kept)

    def _choice(self, condition: Node, then: Node, otherwise: Node) -> Node:
        if condition is TRUE or condition is FALSE:
            return self.visit(then if condition is TRUE else otherwise)
        for solved in filter(None, map(_equation, formula.conjuncts(condition))):
            then = substitute(then, solved)
        if otherwise is not ZERO:
            otherwise = _Pass(self.facts.given(algebra.negation(condition))).visit(otherwise)
        return where(condition, _Pass(self.facts.given(condition)).visit(then), otherwise)

    def _index(self, index: Index) -> Index:
        facts = self.facts
        match index:
            case IndexCall("min" | "max" as name, left, right):
                for low, high in ((left, right), (right, left)):
                    if facts.at_most(low, high):
                        return low if name == "min" else high
            case IndexCall("mod", left, right):
                for atom, coefficient in ix.split(left)[1]:
                    if isinstance(atom, IndexCall) and atom.name == "mod" and atom.right is right:
                        left = ix.add(left, ix.mul(coefficient, ix.sub(atom.left, atom)))
                return left if facts.at_most(0, left) and facts.at_most(ix.add(left, 1), right) else ix.mod(left, right)
            case Affine(_, terms):
                for atom, coefficient in terms:
                    if isinstance(atom, IndexCall) and atom.name == "floordiv" and (step := ix.literal(atom.right)):
                        rest = ix.sub(atom.left, ix.mul(step, atom))
                        if coefficient % step == 0 and facts.same(rest, 0):
                            index = ix.add(index, ix.mul(coefficient // step, rest))
                return min([index, *_with_remainders(index)], key=size)
        return index

    def _reduction(self, node: Reduce) -> Node:
        (at, start, stop), body = algebra.opened(node)
        run = Run(at, self.visit(start), self.visit(stop))
        if self.facts.at_most(run.stop, run.start):
            return NEUTRAL[node.kind]
        if self.facts.same(ix.add(run.start, 1), run.stop):
            return self.visit(substitute(body, {at: run.start}))
        body = _Pass(self.facts.inside([run])).visit(body)
        if node.kind == "sum" and at not in body.loops and self.facts.at_most(run.start, run.stop):
            return mul(algebra.real(ix.sub(run.stop, run.start)), body)
        whole = sum_over([run], body) if node.kind == "sum" else algebra.reduction(node.kind, run, body)
        count = ix.literal(ix.sub(run.stop, run.start))
        if node.kind == "logsumexp" or not count or count > _MAX_UNROLLED or not is_listed(body, at):
            return whole
        steps = [self.visit(substitute(body, {at: ix.add(run.start, k)})) for k in range(count)]
        operation = {"sum": "add", "prod": "mul"}.get(node.kind, node.kind)
        return min(reduce(partial(algebra.apply, operation), steps), whole, key=size)


def _with_remainders(index: Index) -> Iterator[Index]:
    """The same index with `e % width` for `e - width*(e // width)`."""
    for quotient in (each for each in formula.parts(index) if isinstance(each, IndexCall) and each.name == "floordiv"):
        rest = ix.sub(quotient.left, ix.mul(quotient.right, quotient))
        if set(ix.split(rest)[1]) <= set(ix.split(index)[1]):
            yield ix.add(ix.sub(index, rest), ix.mod(quotient.left, quotient.right))


def is_listed(node: Node, at: Loop) -> bool:
    """Whether it treats single values of the index each in its own way."""
    return any(
        formula.is_call(each, "eq0", "ne0") and each.loops == {at} and size(each) < 4 for each in formula.parts(node)
    )


def _equation(condition: Node) -> dict[Loop, Index]:
    """The value that a plain equation gives to its latest index."""
    index = tested(condition, "eq0")
    if index and is_plain(condition):
        at = algebra.leading(index)[0]
        if isinstance(at, Loop) and ix.stride(index, at) == 1:
            return {at: ix.sub(at, index)}
    return {}


def _with_sums_joined(total: Node) -> Node:
    """One sum for all those that have the same filter."""
    alike: dict[object, list[Node]] = {}
    for term in total.children:
        match factors_of(term)[1]:
            case [Reduce("sum", at, start, stop, body)] if guards_of(body)[0]:
                alike.setdefault((at, start, stop, guards_of(body)[0]), []).append(term)
            case _:
                alike[term] = [term]

    def joined(terms: list[Node]) -> Node:
        sums: list[Any] = [factors_of(term)[1][0] for term in terms]
        body = add(*(mul(number(factors_of(term)[0]), each.body) for term, each in zip(terms, sums)))
        return rebuild(sums[0], [sums[0].start, sums[0].stop, body])

    return add(*(joined(terms) if len(terms) > 1 else terms[0] for terms in alike.values()))


@lru_cache(maxsize=4096)
def _shortest(total: Node) -> Node:
    guarded = [term for term in terms_of(total) if guards_of(term)[0]]
    if guarded:
        rest = add(*(term for term in terms_of(total) if not guards_of(term)[0]))
        return add(_shortest(rest), *_paired(guarded))
    forms = dict.fromkeys([total, _multiplied_out(total, deeply=False), _multiplied_out(total, deeply=True)])
    return min([*forms, *map(_factored, forms)], key=size)


def _paired(guarded: list[Node]) -> list[Node]:
    """The terms, with those under opposite guards as one choice."""
    chosen: dict[Node, Node] = {}
    for term in guarded:
        condition, value, _ = term.children
        if other := chosen.get(algebra.negation(condition)):
            chosen[other.children[0]] = where(other.children[0], other.children[1], value)
        else:
            chosen[condition] = add(chosen.get(condition, ZERO), term)
    return list(chosen.values())


def _multiplied_out(node: Node, deeply: bool) -> Node:
    """Only if terms then merge. Powers stay whole: written out, they would lose digits."""
    terms: list[Node] = []
    for term in terms_of(node):
        sums = [terms_of(each) for each in (term.children if formula.is_call(term, "mul") else [term])]
        is_kept = max(map(len, sums)) == 1 or (not deeply and len(factors_of(term)[1]) > 1)
        if is_kept or any(guards_of(u)[0] for each in sums for u in each):
            terms.append(term)
        elif len(terms) + math.prod(map(len, sums)) > _MAX_TERMS:
            return node
        else:
            terms += [mul(*factors) for factors in product(*sums)]
    total = add(*terms)
    return total if len(terms_of(total)) < sum(len(terms_of(term)) for term in terms) else node


def _factored(total: Node) -> Node:
    terms = terms_of(total)
    if len(terms) < 2 or any(guards_of(term)[0] for term in terms):
        return total
    coefficients, factors = zip(*map(factors_of, terms))
    powers = [dict(map(formula.base_and_exponent, each)) for each in factors]
    common = [number(abs(coefficients[0])) if len({abs(each) for each in coefficients}) == 1 else ONE]
    for base, first in powers[0].items():
        exponents = [each.get(base) for each in powers]
        values = [each.value for each in exponents if isinstance(each, Number)]
        if len(values) == len(terms) and (min(values) > 0 or max(values) < 0):
            common.append(power(base, number(min(values, key=lambda value: abs(Fraction(value))))))
        elif all(each is first for each in exponents):
            common.append(power(base, first))
    factor = mul(*common, number(-1 if max(coefficients) < 0 else 1))
    return total if factor is ONE else mul(factor, add(*(div(term, factor) for term in terms)))

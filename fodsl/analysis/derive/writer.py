"""Writes formulas with their indices spelled out."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import count
from typing import Self

from fodsl.analysis.derive import algebra, formula, notation
from fodsl.analysis.derive.algebra import NEUTRAL, leading, neg, opened, real
from fodsl.analysis.derive.facts import Assumptions
from fodsl.analysis.derive.formula import ON_INDEX, Reduce, Run, Symbol, guards_of, is_call, size, terms_of, tested
from fodsl.analysis.derive.notation import AND, ATOM, COMPARISON, OR, SUM, Typeset, infix, literal
from fodsl.analysis.derive.spelling import rewritten
from fodsl.base.errors import ModelError
from fodsl.language.functions.registry import SPELLINGS
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Table
from fodsl.language.graph.build import ONE
from fodsl.language.graph.nodes import Affine, Array, Call, Index, IndexCall, Loop, Node, Number, Read, Real, Size

SUMMED, FREE = "ijpqrsuv", "klpqrsuv"  # the letters of indices
_OTHER_NAMES = {name: other for other, name in SPELLINGS.items()} | {"range": "arange", "pi": "π"}
_RELATIONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "eq0": "==", "ne0": "!="}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


class Writer:
    def __init__(self, taken: frozenset[str], facts: Assumptions) -> None:
        self.taken, self.facts = taken, facts
        self.indices: dict[Loop, Typeset] = {}

    def is_free(self, function: str) -> bool:
        return not self.taken.issuperset((function, _OTHER_NAMES.get(function, function)))

    def built_in(self, function: str) -> str:
        if not self.is_free(function):
            message = f"the derivative needs the built-in {function}, which your {function} hides"
            raise ModelError(message, None, f"rename your {function}")
        return _OTHER_NAMES[function] if function in self.taken else function

    def call(self, function: str, *arguments: Typeset) -> Typeset:
        return notation.call(self.built_in(function), *arguments)

    def given(self, *conditions: Node) -> Self:
        inner = copy.copy(self)
        inner.facts = self.facts.given(*conditions)
        return inner

    def _unused(self, letters: str) -> Typeset:
        used = self.taken | {each.plain for each in self.indices.values()}
        words = (f"{letter}{k or ''}" for k in count() for letter in letters)
        return notation.name(next(word for word in words if word not in used))

    def inside(self, run: Run, letters: str) -> tuple[Self, Typeset]:
        """The writer for the steps of a run, and its `for` clause."""
        inner, index = self.given(algebra.within(*run)), self._unused(letters)
        inner.indices = self.indices | {run.at: index}
        start, stop = self.index(run.start), self.index(run.stop)
        steps = self.call("range", stop) if run.start is ix.ZERO else self.call("range", start, stop)
        return inner, notation.clause(index, steps, start, stop)

    def index(self, index: Index) -> Typeset:
        return self.write(real(index))

    def write(self, node: Node) -> Typeset:
        match node:
            case Number(float()):
                return Typeset("1/0" if "inf" in self.taken else "inf", r"\infty", SUM if "inf" in self.taken else ATOM)
            case Number() | Call("add" | "mul" | "pow", _):
                return self._sum(terms_of(node))
            case Real(atom):
                return self._atom(atom)
            case Read():
                return self.read(node)
            case Reduce():
                return self.reduction(node)
        assert isinstance(node, Call)
        return self.operation(node)

    def operation(self, node: Call) -> Typeset:
        name, arguments = node.name, node.arguments
        if other := rewritten(name, arguments, self.is_free):
            return self.write(other)
        if name == "where":
            condition, then, otherwise = arguments
            other_branch = self.given(algebra.negation(condition)).write(otherwise)
            return notation.choice(self.write(condition), self.given(condition).write(then), other_branch)
        if name in ON_INDEX:
            left, relation, right = self._relation(node)
            return infix(COMPARISON, left, (relation, right))
        if name == "and":
            first, *others = self._conjuncts(arguments)
            return infix(AND, first, *(("and", each) for each in others)) if others else first
        return self._function(name, arguments)

    def _function(self, name: str, arguments: Sequence[Node]) -> Typeset:
        texts = list(map(self.write, arguments))
        if name in _RELATIONS:
            relation, is_mirrored = _RELATIONS[name], arguments[1].varies > arguments[0].varies
            if is_mirrored or isinstance(arguments[0], Number | Reduce):
                return infix(COMPARISON, texts[1], (_MIRRORED.get(relation, relation), texts[0]))
            return infix(COMPARISON, texts[0], (relation, texts[1]))
        match name:
            case "pi":
                return Typeset(self.built_in("pi"), r"\pi")
            case "or":
                return infix(OR, texts[0], ("or", texts[1]))
            case "not":
                return notation.denied(*texts)
            case "mod":
                return infix(SUM, texts[0], ("%", texts[1]), tight=ATOM)
            case "floordiv":
                return notation.quotient(*texts)
        return self.call(name, *texts)

    def _relation(self, condition: Node) -> tuple[Typeset, str, Typeset]:
        """A condition on an index, solved for its leading part."""
        gap = tested(condition, *ON_INDEX)
        assert gap and isinstance(condition, Call)
        atom, coefficient = leading(gap)
        sign = 1 if coefficient > 0 else -1
        left = ix.mul(abs(coefficient), atom)
        right = ix.sub(left, ix.mul(sign, gap))
        if condition.name != "ge0":
            return self.index(left), _RELATIONS[condition.name], self.index(right)
        strict = ix.sub(right, sign)
        if abs(ix.split(strict)[0]) < abs(ix.split(right)[0]) or (sign < 0 and ix.split(right)[0]):
            return self.index(left), ">" if sign > 0 else "<", self.index(strict)
        return self.index(left), ">=" if sign > 0 else "<=", self.index(right)

    def _conjuncts(self, conditions: Sequence[Node]) -> Iterator[Typeset]:
        pending = list(conditions)
        while pending:
            pair = [self._relation(each) for each in pending[:2] if tested(each, "ge0")]
            if len(pair) == 2 and pair[0][0] == pair[1][0] and pair[0][1][0] != pair[1][1][0]:
                (middle, below, high), (_, above, low) = sorted(pair, key=lambda each: each[1])
                yield infix(COMPARISON, low, (_MIRRORED[above], middle), (below, high))
                del pending[:2]
            else:
                yield self.write(pending.pop(0))

    def _atom(self, atom: Index) -> Typeset:
        if isinstance(atom, Loop):
            return self.indices[atom]
        if isinstance(atom, IndexCall):
            return self.operation(Call(atom.name, (real(atom.left), real(atom.right))))
        assert isinstance(atom, Size)
        word, *what = atom.name.split()
        array = notation.name(word)
        if not what:
            return array
        if what[0] == "shape" and (axis := int(what[1])):
            array = notation.subscript(array, [literal(0)] * axis)
        if self.is_free("len"):
            return notation.call("len", array)
        step = Typeset(f"for {self._unused(SUMMED).plain} in {array.plain}", array.latex)
        return notation.generator(self.built_in("sum"), literal(1), [step])

    def _sum(self, terms: Sequence[Node]) -> Typeset:
        if not any(term.varies for term in terms):  # an index comes first, and a number last
            terms = sorted(terms, key=lambda term: (isinstance(term, Number), not term.loops))
        elif len(terms) > 2:
            terms = sorted(terms, key=lambda term: isinstance(term, Number))
        signed = [(is_negative(term), term) for term in terms]
        if len(terms) <= 3 and not any(guards_of(term)[0] for term in terms):  # rather `b - a` than `-a + b`
            signed.insert(0, signed.pop(next((k for k, (minus, _) in enumerate(signed[:2]) if not minus), 0)))
        return notation.total([(minus, self._product(neg(term) if minus else term)) for minus, term in signed])

    def _product(self, node: Node) -> Typeset:
        if not (is_call(node, "mul", "pow") or (isinstance(node, Number) and isinstance(node.value, Fraction))):
            return self.write(node)
        coefficient, factors = formula.factors_of(node)
        top, bottom = list[Typeset](), list[Typeset]()
        for base, exponent in map(formula.base_and_exponent, self.in_order(factors)):
            is_below = isinstance(exponent, Number) and exponent.value < 0
            exponent, text = neg(exponent) if is_below else exponent, self.write(base)
            raised = text if exponent is ONE else notation.raised(text, self.write(exponent))
            (bottom if is_below else top).append(raised)
        is_simple_part = coefficient.numerator == 1 and coefficient.denominator in (2, 4, 8) and factors
        if notation.is_decimal(coefficient) and not is_simple_part:
            return notation.fraction(top if coefficient == 1 else [literal(coefficient), *top], bottom)
        above, below = ([] if each == 1 else [literal(each)] for each in coefficient.as_integer_ratio())
        return notation.fraction(above + top, below + bottom)

    def in_order(self, factors: Sequence[Node]) -> list[Node]:
        return sorted(factors, key=self._place)

    @staticmethod
    def _place(factor: Node) -> tuple[bool, int, bool, str]:
        """Names come first, constants before variables; then functions, brackets and sums."""
        base = formula.base_and_exponent(factor)[0]
        spelled = base.array.name if isinstance(base, Read) and isinstance(base.array, Symbol) and base.varies else ""
        is_function = isinstance(base, Call) and bool(base.varies or base.loops or is_call(base, "add"))
        return isinstance(base, Reduce), is_function + is_call(base, "add", "where"), base.varies, spelled

    def array(self, array: Array) -> Typeset:
        if isinstance(array, Symbol):
            return notation.name(array.name)
        assert isinstance(array, Table)
        items = [self.write(algebra.number(value)) for value in array.values]
        for length in reversed([ix.literal(each) or 1 for each in array.shape[1:]]):
            items = [notation.array(items[k : k + length]) for k in range(0, len(items), length)]
        return notation.array(items)

    def position(self, index: Index, length: Index) -> Typeset:
        from_end = ix.sub(index, length)
        return self.index(from_end if ix.literal(index) is None and (ix.literal(from_end) or 0) < 0 else index)

    def read(self, node: Read) -> Typeset:
        array = self.array(node.array)
        positions = list(map(self.position, node.index, node.array.shape))
        return notation.subscript(array, positions) if positions else array

    def reduction(self, node: Reduce) -> Typeset:
        inner, clauses, kind = self, list[Typeset](), node.kind
        body: Node = node
        while isinstance(body, Reduce) and body.kind == kind and (not clauses or self.is_free(kind)):
            run, body = _shifted(*opened(body))
            inner, clause = inner.inside(run, SUMMED)
            guards, body = guards_of(body, NEUTRAL[kind])
            clauses += [clause, *([notation.keep(inner.write(algebra.both(*guards)))] if guards else [])]
            inner = inner.given(*guards)
        element = inner.write(body)
        if kind == "sum" and not self.is_free(kind):
            elements, ones = (notation.comprehension(each, clauses) for each in (element, literal(1)))
            return replace(infix(SUM, elements, ("@", ones)), is_array=False)
        return notation.generator(self.built_in(kind), element, clauses)


def is_negative(term: Node) -> bool:
    core = guards_of(term)[1]
    return all(formula.factors_of(each)[0] < 0 for each in terms_of(core))


def _shifted(run: Run, body: Node) -> tuple[Run, Node]:
    """The graph counts every loop from 0: this finds the start that makes the body shortest."""
    offsets = [
        ix.sub(each, run.at)
        for each in formula.parts(body)
        if isinstance(each, Affine) and ix.stride(each, run.at) == 1
    ]
    shifts = [
        each
        for each in offsets
        if size(each) < 5 and ix.never_negative(each) and all(loop.level > 0 for loop in each.loops)
    ]
    bodies = {each: algebra.substitute(body, {run.at: ix.sub(run.at, each)}) for each in (ix.ZERO, ix.ONE, *shifts)}
    shift, body = min(bodies.items(), key=lambda pair: size(pair[1]))
    return Run(run.at, ix.add(run.start, shift), ix.add(run.stop, shift)), body

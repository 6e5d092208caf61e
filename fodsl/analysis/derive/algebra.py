"""Makes formulas, collecting like terms and factors. Guards move outwards: nothing ever leaves its guard."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any, TypeVar

from fodsl.analysis.derive import formula
from fodsl.analysis.derive.formula import ON_INDEX, Reduce, Run, factors_of, guards_of, is_call, operands, terms_of
from fodsl.language.functions.record import Operations
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.build import FALSE, INFINITY, MINUS_ONE, ONE, TRUE, ZERO
from fodsl.language.graph.nodes import Call, Index, IndexCall, Loop, Node, Number, Real, Whole

Kind = TypeVar("Kind", bound=Node)
_EXACT_BITS = 200
_OPPOSITE = {"eq0": "ne0", "ne0": "eq0", "eq": "ne", "ne": "eq", "true": "false", "false": "true"}


def number(value: int | Fraction | float) -> Node:
    if isinstance(value, float) and math.isinf(value):
        return INFINITY if value > 0 else neg(INFINITY)
    return Number(Fraction(value))


def _product(coefficient: Fraction, factors: Sequence[Node]) -> Node:
    if not coefficient or not factors:
        return Number(coefficient)
    if len(factors) == 1 and coefficient == 1:
        return factors[0]
    if len(factors) == 1 and coefficient == -1 and is_call(factors[0], "add"):
        return add(*map(neg, factors[0].children))
    return Call("mul", tuple(factors) if coefficient == 1 else (Number(coefficient), *factors))


@lru_cache(maxsize=4096)
def mul(*given: Node) -> Node:
    coefficient, guards, exponents = Fraction(1), list[Node](), dict[Node, list[Node]]()
    for conditions, core in map(guards_of, given):
        own, factors = factors_of(core)
        coefficient *= own
        guards += conditions
        for base, exponent in map(formula.base_and_exponent, factors):
            exponents.setdefault(base, []).append(exponent)
    powers = [factors_of(power(base, add(*each))) for base, each in exponents.items()]
    coefficient *= math.prod(own for own, _ in powers if own != 1)
    value = _product(coefficient, [factor for _, factors in powers for factor in factors])
    return only_if(guards, value) if guards else value


def add(*given: Node) -> Node:
    if len(given) == 1:
        return given[0]
    alike: dict[tuple[bool, frozenset[Node]], list[Node]] = {}
    for term in (term for each in given for term in terms_of(each)):
        guards = guards_of(term)[0]
        if term is not ZERO:
            alike.setdefault((bool(guards), frozenset(guards or factors_of(term)[1])), []).append(term)
    terms: list[Node] = []
    for first, *others in alike.values():
        if others and (guards := guards_of(first)[0]):
            first = only_if(guards, add(*(guards_of(each)[1] for each in (first, *others))))
        elif others:
            first = _product(sum((factors_of(each)[0] for each in others), factors_of(first)[0]), factors_of(first)[1])
        terms += terms_of(first) if first is not ZERO else ()
    return Call("add", tuple(terms)) if len(terms) > 1 else terms[0] if terms else ZERO


def neg(u: Node) -> Node:
    return mul(MINUS_ONE, u)


def sub(u: Node, v: Node) -> Node:
    return add(u, neg(v))


def div(u: Node, v: Node) -> Node:
    return mul(u, power(v, MINUS_ONE))


def _is_moderate(base: Fraction, exponent: Fraction | float) -> bool:
    """Whether the power is short enough to write out, and so far from overflowing."""
    return abs(exponent) == 1 or math.log2(abs(base.numerator) * base.denominator) * abs(float(exponent)) <= _EXACT_BITS


def power(base: Node, exponent: Node) -> Node:
    if exponent is ZERO or base is ONE:
        return ONE
    if exponent is ONE:
        return base
    if isinstance(exponent, Number) and exponent.value % 1 == 0:  # only whole powers go through products and roots
        match base:
            case Number(Fraction() as value) if value and _is_moderate(value, exponent.value):
                return Number(value ** int(exponent.value))
            case Number(0) if exponent.value > 0:
                return ZERO
            case Call("mul", factors) if _is_moderate(factors_of(base)[0], exponent.value):
                return mul(*(power(each, exponent) for each in factors))
            case Call("pow", (inner, first)):
                return power(inner, mul(first, exponent))
            case Call("sqrt", (inner,)) if exponent.value % 2 == 0:
                return power(inner, number(exponent.value / 2))
    return Call("pow", (base, exponent))


def where(condition: Node, then: Node, otherwise: Node) -> Node:
    if condition is TRUE or condition is FALSE or then is otherwise:
        return otherwise if condition is FALSE else then
    if then is ZERO:
        return where(negation(condition), otherwise, ZERO)
    inner, core = guards_of(then, otherwise)
    return where(both(condition, *inner), core, otherwise) if inner else Call("where", (condition, then, otherwise))


def only_if(conditions: Iterable[Node], value: Node) -> Node:
    return where(both(*conditions), value, ZERO)


def both(*given: Node) -> Node:
    conditions = tuple(dict.fromkeys(each for condition in given for each in formula.conjuncts(condition)))
    if FALSE in conditions:
        return FALSE
    return Call("and", conditions) if len(conditions) > 1 else conditions[0] if conditions else TRUE


def negation(condition: Node) -> Node:
    match condition:
        case Call("ge0", (Index() as index,)):
            return compare("ge0", ix.sub(-1, index))
        case Call("lt" | "le" as name, (left, right)):
            return Call("le" if name == "lt" else "lt", (right, left))
        case Call("not", (inner,)):
            return inner
        case Call(name, arguments) if name in _OPPOSITE:
            return Call(_OPPOSITE[name], arguments)
    return Call("not", (condition,))


def leading(index: Index) -> tuple[Index, int]:
    """The atom that a condition on this index is about, and its coefficient."""
    return max(ix.split(index)[1], key=lambda term: max((loop.level for loop in term[0].loops), default=-math.inf))


def tightened(index: Index) -> Index:
    """The index with the smallest coefficients that is negative exactly where this one is."""
    offset, terms = ix.split(index)
    divisor = math.gcd(*(coefficient for _, coefficient in terms))
    if divisor < 2:
        return index
    return ix.combine([(offset // divisor, 1), *((atom, coefficient // divisor) for atom, coefficient in terms)])


def compare(name: str, index: Index) -> Node:
    value = ix.literal(index)
    if value is not None:
        return TRUE if {"ge0": value >= 0, "eq0": value == 0, "ne0": value != 0}[name] else FALSE
    if name == "ge0":
        return Call(name, (tightened(index),))
    return Call(name, (ix.sub(0, index) if leading(index)[1] < 0 else index,))


def equal(first: Index, second: Index) -> Node:
    return compare("eq0", ix.sub(first, second))


def within(index: Index, start: Index, stop: Index) -> Node:
    return both(compare("ge0", ix.sub(index, start)), compare("ge0", ix.sub(stop, ix.add(index, 1))))


def real(index: Index) -> Node:
    def of_atom(atom: Index) -> Node:
        if isinstance(atom, IndexCall) and atom.name == "mul":
            return mul(real(atom.left), real(atom.right))
        return atom.value if isinstance(atom, Whole) else Real(atom)

    offset, terms = ix.split(index)
    return add(*(mul(number(coefficient), of_atom(atom)) for atom, coefficient in terms), number(offset))


_MAKERS: dict[str, Callable[..., Node]] = {
    **{"add": add, "sub": sub, "neg": neg, "mul": mul, "scale": mul, "div": div, "pow": power, "where": where},
    **{"and": both, "not": negation, **{name: partial(compare, name) for name in ON_INDEX}},
}


def _root(square: Fraction) -> Node:
    """With small square factors taken out: `10*sqrt(2)`."""
    outside = Fraction(*(max(k for k in range(1, 101) if part % k**2 == 0) for part in square.as_integer_ratio()))
    rest = square / outside**2
    return Number(outside) if rest == 1 else mul(Number(outside), Call("sqrt", (Number(rest),)))


def apply(name: str, *given: Node | int | Fraction | float) -> Node:
    arguments = [each if isinstance(each, Node) else number(each) for each in given]
    if name in _MAKERS:
        return _MAKERS[name](*arguments)
    exact = FUNCTIONS[name].exact if name in FUNCTIONS else None
    if exact and all(isinstance(each, Number) and each.value == exact[0] for each in arguments):
        return number(exact[1])
    if name == "sqrt" and isinstance(square := arguments[0], Number) and 0 < square.value < math.inf:
        return _root(Fraction(square.value))
    is_open = name in ("lt", "le") and (arguments[0] is NEUTRAL["max"] or arguments[1] is INFINITY)
    if is_open and any(each.varies for each in arguments):
        return TRUE
    if name == "or" and {TRUE, FALSE} & set(arguments):
        return negation(both(*map(negation, arguments)))
    return build.call(name, *arguments)


F = Operations(apply)
NEUTRAL = {"sum": ZERO, "prod": ONE, "min": INFINITY, "max": neg(INFINITY), "logsumexp": neg(INFINITY)}


def rebuild(node: Node, children: Sequence[Any]) -> Node:
    """The same operation on other operands."""
    match node:
        case _ if tuple(children) == operands(node):
            return node
        case Call(name, _):
            return apply(name, *children)
        case Real():
            return real(*children)
        case Reduce(kind, at, _, _, _):
            return children[2] if children[2] is NEUTRAL[kind] else Reduce(kind, at, *children)
    return build.rebuild(node, children)


def substitute(root: Kind, values: Mapping[Loop, Index]) -> Kind:
    done: dict[Node, Node] = {loop: value for loop, value in values.items() if loop in root.loops}
    changed = frozenset(done)

    def visit(node: Node) -> Any:
        if node not in done and not changed.isdisjoint(node.loops):
            if isinstance(node, Reduce) and node.at in changed:
                return substitute(node, values)
            done[node] = rebuild(node, list(map(visit, operands(node))))
        return done.get(node, node)

    return visit(root)


def replaced(root: Node, done: dict[Node, Node]) -> Node:
    if root not in done:
        done[root] = rebuild(root, [replaced(each, done) for each in operands(root)])
    return done[root]


def moved(node: Kind, runs: Sequence[Run], position: Iterable[Index]) -> Kind:
    return substitute(node, {run.at: index for run, index in zip(runs, position)})


def reduction(kind: str, run: Run, body: Node) -> Node:
    at = formula.bound_index(body)
    return body if body is NEUTRAL[kind] else Reduce(kind, at, run.start, run.stop, substitute(body, {run.at: at}))


def opened(node: Reduce) -> tuple[Run, Node]:
    """A reduction's run and body, on a new index."""
    run = formula.new_run(node.stop, node.start)
    return run, substitute(node.body, {node.at: run.at})

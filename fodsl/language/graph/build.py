"""Makes formulas. It folds what is exact and never reorders, so that a formula rounds as it was written."""

import math
import operator
import sys
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any

from fodsl.language.functions.record import Operations
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Affine, Call, Index, IndexCall, Loop, Node, Number, Read, Real, Whole

Operand = Node | int | Fraction | float
_EXACT_BITS = 8000


@lru_cache(maxsize=256, typed=True)
def number(value: int | Fraction | float) -> Number:
    if isinstance(value, float) and math.isinf(value):
        return Number(value)
    exact = Fraction(value)
    if abs(exact) > sys.float_info.max:
        raise OverflowError
    if exact.denominator.bit_length() > _EXACT_BITS:
        exact = Fraction(float(exact))
    return Number(exact)


ZERO, ONE, TWO, HALF, MINUS_ONE = number(0), number(1), number(2), number(0.5), number(-1)
INFINITY, MINUS_INFINITY = number(math.inf), number(-math.inf)
TRUE, FALSE = Call("true", ()), Call("false", ())


def _exact_power(base: Fraction, exponent: Fraction) -> Fraction | None:
    if exponent.denominator != 1:
        return None
    size = max(base.numerator.bit_length(), base.denominator.bit_length())
    if abs(base) in (0, 1) or size * abs(exponent) <= _EXACT_BITS:
        return base ** int(exponent)
    if exponent * (math.log2(abs(base.numerator)) - math.log2(base.denominator)) > sys.float_info.max_exp:
        raise OverflowError
    return None


_EXACT: dict[str, Callable[..., Fraction | None]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "mod", "floordiv")},
    **{"scale": operator.mul, "div": operator.truediv, "pow": _exact_power},
}
_ALSO_FOR_INFINITY: dict[str, Callable[..., Fraction | float | bool]] = {
    **{name: getattr(operator, name) for name in ("neg", "lt", "le", "eq", "ne")},
    **{"abs": abs, "min": min, "max": max, "sign": lambda value: (value > 0) - (value < 0)},
}


def call(name: str, *operands: Operand) -> Node:
    arguments = tuple(each if isinstance(each, Node) else number(each) for each in operands)
    try:
        return fold(name, arguments) or _simplify(name, arguments) or Call(name, arguments)
    except OverflowError:
        return Call(name, arguments)


def fold(name: str, arguments: Sequence[Node]) -> Node | None:
    """The exact result, for literals. Raises OverflowError where that is more than a double holds."""
    if arguments and not isinstance(arguments[0], Number):
        return None
    values = [each.value for each in arguments if isinstance(each, Number)]
    if len(values) < len(arguments):
        return None
    is_finite = all(isinstance(value, Fraction) for value in values)
    rule = _ALSO_FOR_INFINITY.get(name) or (_EXACT.get(name) if is_finite else None)
    try:
        result = rule(*values) if rule else None
    except ZeroDivisionError:
        return None
    if isinstance(result, bool):
        return TRUE if result else FALSE
    return None if result is None else number(result)


def _simplify(name: str, arguments: tuple[Node, ...]) -> Node | None:
    match name, arguments:
        case ("add", (Number(0), u)) | ("add" | "sub", (u, Number(0))):
            return u
        case ("mul" | "scale", (Number(1), u)) | ("mul" | "scale" | "div" | "pow", (u, Number(1))):
            return u
        case ("sub", (Number(0), u)) | ("mul" | "scale", (Number(-1), u) | (u, Number(-1))):
            return neg(u)
        case "scale", (Number(0), _) | (_, Number(0)):
            return ZERO
        case "scale", (Number(Fraction()), _) | (_, Number(Fraction())):
            return mul(*arguments)
        case "pow", (_, Number(0)):
            return ONE
        case "neg", (Call("neg", (u,)),):
            return u
        case "abs", (Call("neg" | "abs", (u,)),):
            return call("abs", u)
        case "add", (u, Call("neg", (v,))):
            return sub(u, v)
        case "sub", (u, Call("neg", (v,))):
            return add(u, v)
        case "where", (condition, u, v) if condition is TRUE or condition is FALSE or u is v:
            return v if condition is FALSE else u
        case "not", (Call("not", (u,)),):
            return u
        case "not", (u,) if u is TRUE or u is FALSE:
            return FALSE if u is TRUE else TRUE
        case "and" | "or", (u, v) if {u, v} & {TRUE, FALSE}:
            neutral, absorbing = (TRUE, FALSE) if name == "and" else (FALSE, TRUE)
            return absorbing if absorbing in arguments else v if u is neutral else u
    return None


add, sub, mul, div, neg = (partial(call, name) for name in ("add", "sub", "mul", "div", "neg"))
power, where = partial(call, "pow"), partial(call, "where")


def total(terms: Iterable[Node]) -> Node:
    result: Node = ZERO
    for term in terms:
        result = add(result, term)
    return result


def all_of(conditions: Iterable[Node]) -> Node:
    result: Node = TRUE
    for condition in conditions:
        result = call("and", result, condition)
    return result


def truth(value: Node) -> Node:
    """The condition that a number is not 0."""
    match value:
        case Call("where", (condition, Number(1), Number(0))):
            return condition
    return call("ne", value, ZERO)


def indicator(condition: Node) -> Node:
    return where(condition, ONE, ZERO)


def real(index: Index) -> Node:
    if isinstance(index, Whole) and not index.loops and isinstance(index.value, Read):
        return index.value
    value = ix.literal(index)
    return Real(index) if value is None else number(value)


def whole(value: Node) -> Index:
    if isinstance(value, Number):
        return ix.constant(round(value.value) if abs(value.value) <= ix.LARGEST else 0)
    return value.index if isinstance(value, Real) else Whole(value)


def compare(name: str, left: Index | int, right: Index | int) -> Node:
    """A condition on two indices: `lt`, `le`, `eq` or `ne`."""
    gap = ix.sub(right, left)
    if ix.literal(gap) is not None:
        return call(name, ZERO, real(gap))
    if name in ("lt", "le") and ix.never_negative(ix.sub(gap, name == "lt")):
        return TRUE
    return call(name, real(ix.add(left)), real(ix.add(right)))


def rebuild(node: Node, children: Sequence[Any]) -> Node:
    """The same operation on other operands."""
    match node:
        case Call(name, _):
            return call(name, *children)
        case Read(array, _):
            return Read(array, tuple(children))
        case Affine(offset, terms):
            return ix.combine([(offset, 1), *((child, term[1]) for child, term in zip(children, terms))])
        case IndexCall(name, _, _):
            return ix.OPERATIONS[name](*children)
        case Loop(level, _):
            return Loop(level, *children)
        case Real():
            return real(*children)
        case Whole():
            return whole(*children)
    return node


OPERATIONS = Operations(call)

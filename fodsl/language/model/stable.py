"""Rewrites formulas whose plain evaluation would overflow, or divide 0 by 0, on the way to a finite value."""

from collections.abc import Callable
from functools import partial

from fodsl.language.graph import build, define
from fodsl.language.graph.arrays import Formula
from fodsl.language.graph.build import MINUS_INFINITY, ONE, ZERO, call
from fodsl.language.graph.index import next_level
from fodsl.language.graph.nodes import Call, Node, Number, Read, Real
from fodsl.language.graph.walk import Notes, open_reduction, unfold

_DEPTH = 12
_EVEN = ("cos", "cosh", "huber")  # in their first argument


def apply(name: str, arguments: list[Node], notes: Notes) -> Node:
    """An operation that the user wrote, in a form with the same value."""
    rule = _RULES.get(name)
    if name in _EVEN:
        arguments = [signed(arguments[0], notes), *arguments[1:]]
    return build.fold(name, arguments) or (rule and rule(notes, *arguments)) or call(name, *arguments)


def signed(u: Node, notes: Notes | None = None, depth: int = _DEPTH // 2) -> Node:
    """A formula of the same size as u, without the `abs` around its varying factors."""
    match depth and u.varies and unfold(u, notes):
        case Call("abs", (v,)):
            return signed(v, notes, depth - 1)
        case Call("mul" | "div" | "neg" as name, parts):
            if (plain := tuple(signed(each, notes, depth - 1) for each in parts)) != parts:
                return call(name, *plain)
    return u


def with_expm1(name: str, left: Node, right: Node, notes: Notes | None = None) -> Node | None:
    """For `c·exp(v) − c`, however it is written, a form that keeps its digits near v = 0."""
    second = right if name == "add" else build.neg(right)
    for growing, constant in ((left, second), (second, left)):
        if (found := _exp_factor(growing, notes)) and found[0] is build.neg(constant):
            return build.mul(found[0], call("expm1", found[1]))
        match growing:
            case Call("neg", (inner,)) if (found := _exp_factor(inner, notes)) and found[0] is constant:
                return build.neg(build.mul(constant, call("expm1", found[1])))
    return None


def _log(notes: Notes, u: Node) -> Node | None:
    match unfold(u, notes):
        case Call("cosh", (v,)):
            return call("logcosh", v)
    return _exponent(u, notes) if not isinstance(u, Number) else None


def _log_to(base: int, notes: Notes, u: Node) -> Node | None:
    natural = _log(notes, u)
    return natural and build.div(natural, call("log", base))


def _exponent(u: Node, notes: Notes, depth: int = _DEPTH) -> Node | None:
    """log(u), if u is made of exponentials and positive numbers by sums, products and powers."""
    if depth == 0:
        return None
    match unfold(u, notes):
        case Number(value) as number if value >= 0:
            return ZERO if value == 1 else MINUS_INFINITY if value == 0 else call("log", number)
        case Call("exp", (v,)):
            return v
        case Call("sigmoid", (v,)):
            return build.neg(call("softplus", build.neg(v)))
        case Call("div", (top, Real() as count)):
            inner = _exponent(top, notes, depth - 1)
            return inner and build.sub(inner, call("log", count))
        case Call("pow", (base, power)):
            inner = _exponent(base, notes, depth - 1)
            return None if inner is None or not inner.varies else build.mul(power, inner)
        case Call("add" | "mul" | "div" | "where" as name, (*condition, left, right)):
            second = _exponent(right, notes, depth - 1)
            first = second and _exponent(left, notes, depth - 1)
            if not (first and second):
                return None
            if name == "add" and ZERO in (first, second):
                return call("softplus", build.add(first, second))
            return call({"add": "logaddexp", "mul": "add", "div": "sub"}.get(name, name), *condition, first, second)
        case Read(Formula(_, "sum", _, _, _) as array, position) as read:
            over, body = open_reduction(array, position, next_level(read.loops), notes)
            inner = _exponent(body, notes, depth - 1)
            return inner and define.reduce("logsumexp", over, inner, notes)
    return None


def _one_plus_exp(u: Node, notes: Notes) -> Node | None:
    match unfold(u, notes):
        case Call("add", (Number(1), other) | (other, Number(1))):
            match unfold(other, notes):
                case Call("exp", (v,)):
                    return v
    return None


def _exp_factor(u: Node, notes: Notes | None) -> tuple[Node, Node] | None:
    """(c, v) where u is c·exp(v)."""
    match unfold(u, notes):
        case Call("exp", (v,)):
            return ONE, v
        case Call("mul", (left, right)):
            for factor, other in ((left, right), (right, left)):
                match unfold(other, notes):
                    case Call("exp", (v,)):
                        return factor, v
    return None


def _div(notes: Notes, top: Node, bottom: Node) -> Node | None:
    match unfold(top, notes):
        case Call("add" | "sub", terms) if any(_exp_factor(each, notes) for each in terms):
            return None  # top·sigmoid would be inf·0; the program's safeguards shift both sides
    growing = _exp_factor(top, notes)
    if (u := _one_plus_exp(bottom, notes)) and (not growing or growing[1] is u):
        return build.mul(growing[0], call("sigmoid", u)) if growing else build.mul(top, call("sigmoid", build.neg(u)))
    if growing and bottom.varies and (log_bottom := _exponent(bottom, notes)):
        return build.mul(growing[0], call("exp", build.sub(growing[1], log_bottom)))
    return None


def _sub(notes: Notes, left: Node, right: Node) -> Node | None:
    match left is ONE and unfold(right, notes):
        case Call("sigmoid", (u,)):
            return call("sigmoid", build.neg(u))
    return _constant_expm1("sub", notes, left, right)


def _constant_expm1(name: str, notes: Notes, left: Node, right: Node) -> Node | None:
    """One that varies is left to the program's safeguards, so that `derive` prints it as it was written."""
    return None if left.varies or right.varies else with_expm1(name, left, right, notes)


def _mul(notes: Notes, left: Node, right: Node) -> Node | None:
    if left is right:
        return apply("pow", [left, build.TWO], notes)
    match left, right:
        case Call("mul", (factor, u)), _ if u is right:
            return build.mul(factor, apply("pow", [u, build.TWO], notes))
        case (u, Call("log", (v,))) | (Call("log", (v,)), u) if u is v:
            return call("xlogx", u)
        case Call("neg", (u,)), Call("log", (v,)) if u is v:
            return build.neg(call("xlogx", u))
    return None


def _square_of_length(u: Node, notes: Notes) -> Node | None:
    """u², if u is a norm: its square has no kink."""
    match unfold(u, notes):
        case Call("root", (square,)):
            return square
        case Call("sqrt", (square,)) if _is_sum_of_squares(square):
            return square
        case Call("hypot", (a, b)):
            return build.add(build.power(a, 2), build.power(b, 2))
    return None


def _is_sum_of_squares(u: Node, depth: int = _DEPTH) -> bool:
    match u:
        case Number(value):
            return value >= 0
        case Call("pow", (_, Number(power))):
            return power % 2 == 0
        case Call("add", parts):
            return depth > 0 and all(_is_sum_of_squares(each, depth - 1) for each in parts)
        case Read(Formula(_, "sum", _, _, body), _):
            return depth > 0 and _is_sum_of_squares(body, depth - 1)
    return False


def _pow(notes: Notes, base: Node, power: Node) -> Node | None:
    literal = power.value if isinstance(power, Number) else None
    if (literal is None or literal > 1) and (square := _square_of_length(base, notes)):
        return build.power(square, build.div(power, 2))
    if (literal is None or literal < 0) and (u := _one_plus_exp(base, notes)):
        return call("sigmoid", build.neg(u)) if literal == -1 else call("exp", build.mul(power, call("softplus", u)))
    if literal is not None and literal % 2 == 0:
        match unfold(base, notes):
            case Call("abs", (u,)):
                return apply("pow", [u, power], notes)
            case _ if (plain := signed(base, notes)) is not base:
                return apply("pow", [plain, power], notes)
            case Call("mul" | "div" as name, parts) if any(_square_of_length(each, notes) for each in parts):
                return call(name, *(apply("pow", [each, power], notes) for each in parts))
    return None


_RULES: dict[str, Callable[..., Node | None]] = {
    **{"log": _log, "log2": partial(_log_to, 2), "log10": partial(_log_to, 10)},
    **{"log1p": lambda notes, u: _log(notes, build.add(1, u)), "div": _div, "sub": _sub, "mul": _mul, "pow": _pow},
    "add": partial(_constant_expm1, "add"),
}

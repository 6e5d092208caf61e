"""Keeps values finite, and their digits, where the model's own stable forms don't apply.

These forms serve only to compute: the analysis and the printed formulas see the model as it was written.
"""

from functools import lru_cache

from fodsl.compiler.program.smooth_kinks import through_kinks
from fodsl.language.graph import build, define
from fodsl.language.graph.arrays import Formula
from fodsl.language.graph.build import INFINITY, ZERO, call
from fodsl.language.graph.index import next_level
from fodsl.language.graph.nodes import Call, Loop, Node, Number, Read
from fodsl.language.graph.sparse import reads_sparse
from fodsl.language.graph.walk import open_reduction, rewrite, unfold
from fodsl.language.model.stable import signed, with_expm1

_DEPTH = 10
_ORDINARY = 300  # exponents up to this size are left alone, so that a formula rounds as it was written
_LOGARITHMS = {"log": build.ONE, "log2": call("log", 2), "log10": call("log", 10)}


def safeguarded(formulas: list[Node]) -> list[Node]:
    return rewrite(through_kinks(formulas), lambda _, node: _safer(node) or node, lambda node: node.varies)


def _safer(node: Node) -> Node | None:
    match node.varies and node:
        case Call(name, (u,)) if name in _LOGARITHMS and (exponent := _exponent(u)):
            shift = _shift(exponent)
            return build.add(call(name, _shrunk(u, shift)), build.div(shift, _LOGARITHMS[name]))
        case Call("div", (top, bottom)) if _exponent(top) and (exponent := _exponent(bottom)):
            return build.div(_shrunk(top, _shift(exponent)), _shrunk(bottom, _shift(exponent)))
        case Call("mul", (left, right)) if _is_entropy(left, right) or _is_entropy(right, left):
            return call("scale", left, right)
        case Call("pow", (u, power)) if not (power.varies or isinstance(power, Number)) and signed(u) is not u:
            return build.where(call("eq", power, 2), build.power(signed(u), 2), node)  # it has no kink, but abs has
        case Call("sub", (u, total)) if u.varies and (size := _size_of_logarithm(total)):
            return build.sub(_less(u, _shift(size)), _less(total, _shift(size)))  # the logarithm of a softmax
        case Call("add" | "sub" as name, (left, right)):
            return with_expm1(name, left, right)
    return None


def _size_of_logarithm(u: Node, depth: int = _DEPTH) -> Node | None:
    """About u, if it is the logarithm of a sum of varying exponentials."""
    match depth and u.varies and u:
        case Call("logaddexp", parts):
            return call("max", *(_size_of_logarithm(each, depth - 1) or each for each in parts))
        case Call("sub", (total, Call("log", _) as count)) if not count.varies:
            return _size_of_logarithm(total, depth - 1)
        case Read(Formula(_, "logsumexp", _, _, _), _) as read:
            return define.reduce("max", *_opened(read))
    return None


def _less(u: Node, shift: Node, depth: int = _DEPTH) -> Node:
    """u − shift, with the shift taken off before anything small is added, such as the logarithm of a weight."""
    match depth and u.varies and u:
        case Call("logaddexp", parts):
            return call("logaddexp", *(_less(each, shift, depth - 1) for each in parts))
        case Call("add" | "sub" as name, (large, Call("log", _) as small)) if not small.varies:
            return call(name, _less(large, shift, depth - 1), small)
        case Call("add", (Call("log", _) as small, large)) if not small.varies:
            return build.add(small, _less(large, shift, depth - 1))
        case Read(Formula(_, "logsumexp", _, _, _), _) as read:
            over, body = _opened(read, shift)
            return define.reduce("logsumexp", over, _less(body, shift, depth - 1))
    return build.sub(u, shift)


def _factors(u: Node, depth: int = _DEPTH) -> set[Node]:
    match depth and u:
        case Call("mul" | "neg" | "div" as name, parts):
            return {u}.union(*(_factors(each, depth - 1) for each in (parts[:1] if name == "div" else parts)))
    return {u}


def _is_entropy(weight: Node, logarithm: Node) -> bool:
    """Like p·log(p/q), which is 0 at p = 0."""
    match logarithm:
        case Call(name, (u,)) if name in _LOGARITHMS:
            return any(not isinstance(each, Number) for each in _factors(weight) & _factors(u))
    return False


def _opened(read: Read, beside: Node = ZERO) -> tuple[tuple[Loop, ...], Node]:
    assert isinstance(read.array, Formula)
    return open_reduction(read.array, read.index, next_level(read.loops | beside.loops))


@lru_cache(4096)
def _exponent(u: Node, depth: int = _DEPTH) -> Node | None:
    """About log|u|, as far as varying exponentials set it; None if there are none."""
    match depth and u.varies and unfold(u):
        case Call("exp", (v,)):
            return v
        case Call("expm1", (v,)):
            return call("max", v, ZERO)
        case Call("neg", (v,)):
            return _exponent(v, depth - 1)
        case Call("add" | "sub" | "mul" | "div" as name, parts):
            first, second = (_exponent(each, depth - 1) for each in parts)
            if first or second:
                return call({"mul": "add", "div": "sub"}.get(name, "max"), first or ZERO, second or ZERO)
        case Call("where", (keep, v, Number(0))) if inner := _exponent(v, depth - 1):
            return build.where(keep, inner, build.MINUS_INFINITY)
        case Read(Formula(_, "sum", _, _, _), _) as read:
            over, body = _opened(read)
            # The largest is found in a stored array, which must not outgrow a matrix.
            if (inner := _exponent(body, depth - 1)) and len(inner.loops) <= 2 and not reads_sparse(body):
                return define.reduce("max", [loop for loop in over if loop in inner.loops], inner)
    return None


def _shift(exponent: Node) -> Node:
    size = call("abs", exponent)
    return build.where(call("and", call("lt", _ORDINARY, size), call("lt", size, INFINITY)), exponent, 0)


def _shrunk(u: Node, shift: Node, depth: int = _DEPTH) -> Node:
    """u·exp(−shift), with the shift taken into its exponentials."""
    match _exponent(u, depth) and unfold(u):
        case Call("exp", (v,)):
            return call("exp", build.sub(v, shift))
        case Call("expm1", (v,)):
            shifted = build.sub(call("exp", build.sub(v, shift)), call("exp", build.neg(shift)))
            return build.where(call("eq", shift, 0), u, shifted)
        case Call("add" | "sub" | "neg" as name, parts):
            return call(name, *(_shrunk(each, shift, depth - 1) for each in parts))
        case Call("mul" | "div" as name, (left, right)):
            exponent = _exponent(right, depth - 1)
            if not exponent:
                return call(name, _shrunk(left, shift, depth - 1), right)
            if not _exponent(left, depth - 1):
                return call(name, left, _shrunk(right, shift if name == "mul" else build.neg(shift), depth - 1))
            own = _shift(exponent)
            rest = call("sub" if name == "mul" else "add", shift, own)
            return call(name, _shrunk(left, rest, depth - 1), _shrunk(right, own, depth - 1))
        case Call("where", (keep, v, _)):
            return build.where(keep, _shrunk(v, shift, depth - 1), 0)
        case Read() as read:
            over, body = _opened(read)
            return define.reduce("sum", over, _shrunk(body, shift, depth - 1))
    return build.mul(u, call("exp", build.neg(shift)))

"""Other ways to write the functions that the language lacks, or that a model hides with a name of its own."""

import math
from collections.abc import Callable
from fractions import Fraction

from fodsl.analysis.derive.algebra import F
from fodsl.language.graph.nodes import Node

E, PI = Fraction("2.718281828459045235360287"), Fraction("3.141592653589793238462643")


def _log_to(base: int) -> Callable[[Node], Node]:
    return lambda u: F.div(F.log(u), F.log(base))


def _half_sum(sign: int) -> Callable[[Node], Node]:
    return lambda u: F.div(F.add(F.exp(u), F.mul(sign, F.exp(F.neg(u)))), 2)


def _half_angle(u: Node) -> Node:
    return F.tan(F.div(u, 2))


_ALWAYS: dict[str, Callable[..., Node]] = {
    "nonzero": lambda u: F.ne(u, 0),
    "root": F.sqrt,
    "logcosh": lambda u: F.log(F.cosh(u)),
    "logaddexp": lambda a, b: F.log(F.add(F.exp(a), F.exp(b))),
    "xlogx": lambda u: F.mul(u, F.log(u)),
    "soft_l1": lambda u: F.sub(F.hypot(1, u), 1),
    "cauchy": lambda u: F.div(F.log1p(F.pow(u, 2)), 2),
}
_IF_HIDDEN: dict[str, Callable[..., Node]] = {
    "pi": lambda: F.add(PI),
    "exp": lambda u: F.pow(E, u),
    "expm1": lambda u: F.sub(F.exp(u), 1),
    "log1p": lambda u: F.log(F.add(1, u)),
    "sqrt": lambda u: F.pow(u, Fraction(1, 2)),
    "hypot": lambda a, b: F.sqrt(F.add(F.pow(a, 2), F.pow(b, 2))),
    "tanh": lambda u: F.sub(F.mul(2, F.sigmoid(F.mul(2, u))), 1),
    "sigmoid": lambda u: F.div(1, F.add(1, F.exp(F.neg(u)))),
    "softplus": lambda u: F.log(F.add(1, F.exp(u))),
    "abs": lambda u: F.where(F.lt(u, 0), F.neg(u), u),
    "sign": lambda u: F.where(F.lt(0, u), 1, F.where(F.lt(u, 0), -1, 0)),
    "min": lambda a, b: F.where(F.le(a, b), a, b),
    "max": lambda a, b: F.where(F.le(b, a), a, b),
    **{"sinh": _half_sum(-1), "cosh": _half_sum(1), "log2": _log_to(2), "log10": _log_to(10)},
}
# These lean on one other function each, which must not be hidden as well.
_THROUGH: list[tuple[str, str, Callable[..., Node]]] = [
    ("cos", "sin", lambda u: F.sin(F.add(u, F.div(F.pi(), 2)))),
    ("sin", "cos", lambda u: F.cos(F.sub(u, F.div(F.pi(), 2)))),
    ("cos", "tan", lambda u: F.sub(F.div(2, F.add(1, F.pow(_half_angle(u), 2))), 1)),
    ("sin", "tan", lambda u: F.div(F.mul(2, _half_angle(u)), F.add(1, F.pow(_half_angle(u), 2)))),
    ("log", "log2", lambda u: F.mul(Fraction(repr(math.log(2))), F.log2(u))),
]


def rewritten(name: str, arguments: tuple[Node, ...], is_free: Callable[[str], bool]) -> Node | None:
    """The same value by other functions, where this one can't be called."""
    if name in _ALWAYS:
        return _ALWAYS[name](*arguments)
    if is_free(name):
        return None
    rule = _IF_HIDDEN.get(name) or next((rule for own, other, rule in _THROUGH if own == name and is_free(other)), None)
    return rule(*arguments) if rule else None

# ruff: noqa: E501
"""The operations of formulas, one record each."""

from fractions import Fraction
from functools import reduce
from math import inf, pi
from typing import Any

import numpy as np

from fodsl.language.functions import numeric
from fodsl.language.functions.record import NOT_NEGATIVE, NOT_POSITIVE, Function

_HALF = Fraction(1, 2)
_UNIT = (-1.0, 1.0)
_HALF_TURN, _QUARTER_TURN = pi + 1e-15, pi / 2 + 1e-15
_ATAN_BEND = 0.6495190528383291  # 3√3/8
_TANH_BEND = 0.7698003589195011  # 4/(3√3)
_ASINH_BEND = 0.3849001794597506  # 2/(3√3)
_SIGMOID_BEND = 0.0962250448649377  # 1/(6√3)
_ERF_SLOPE = 1.1283791670955128  # 2/√π
_ERF_BEND = 0.9678828980765735  # √(8/(πe))


def _plain(name: str, numpy: Any, meaning: Any = None, arity: int = 1, **facts: Any) -> Function:
    """A function that C, CasADi and, unless a meaning is given, sympy know by this name."""
    spelling = f"{name}({', '.join(['{}'] * arity)})"
    facts = {"c": spelling, "casadi": name} | facts
    return Function(name, arity, meaning or (lambda S, *u: getattr(S, name)(*u)), numpy=numpy, **facts)


def _operator(name: str, arity: int, meaning: Any, numpy: Any, c: str, casadi: str | None, **facts: Any) -> Function:
    return Function(name, arity, meaning, numpy=numpy, c=c, casadi=casadi, public=False, **facts)


def _stepwise(name: str, arity: int, meaning: Any, numpy: Any, c: str, casadi: str | None) -> Function:
    return _operator(name, arity, meaning, numpy, c, casadi, partials=lambda F, *u: (0,) * len(u), smooth=False)


def _choice(F: Any, condition: Any) -> tuple[Any, Any]:
    return F.where(condition, 1, 0), F.where(condition, 0, 1)


def _decay(F: Any, u: Any) -> Any:
    return F.exp(F.neg(F.abs(u)))


def _bell(F: Any, u: Any) -> Any:
    return F.mul(F.sigmoid(u), F.sigmoid(F.neg(u)))


def _over(F: Any, top: Any, length: Any) -> Any:
    return F.where(F.eq(length, 0), 0, F.div(top, length))


def _tetragamma(F: Any, u: Any) -> Any:
    """By reflection, twelve steps of the recurrence, and the asymptotic series."""
    is_reflected = F.le(u, 0)
    v = F.where(is_reflected, F.sub(1, u), u)
    series = {2: 1, 3: 1, 4: _HALF, 6: Fraction(-1, 6), 8: Fraction(1, 6), 10: Fraction(-3, 10), 12: Fraction(5, 6)}
    terms = [F.mul(2, F.pow(F.add(v, k), -3)) for k in range(12)]
    terms += [F.mul(factor, F.pow(F.add(v, 12), -power)) for power, factor in series.items()]
    part = F.sub(u, F.floordiv(u, 1))
    sine, cosine = F.sin(F.mul(F.pi(), part)), F.sin(F.mul(F.pi(), F.sub(_HALF, part)))
    pole = F.mul(F.mul(2, cosine), F.pow(F.div(F.pi(), sine), 3))
    return F.neg(reduce(F.add, terms, F.where(is_reflected, pole, 0)))


# fmt: off
_ARITHMETIC = [
    _operator("add", 2, lambda S, a, b: a + b, np.add, "{} + {}", "plus"),
    _operator("sub", 2, lambda S, a, b: a - b, np.subtract, "{} - {}", "minus"),
    _operator("mul", 2, lambda S, a, b: a * b, np.multiply, "{} * {}", "times"),
    _operator("neg", 1, lambda S, a: -a, np.negative, "-{}", None),
    _operator("div", 2, lambda S, a, b: a / b, np.divide, "{} / {}", "rdivide",
              partials=lambda F, a, b: (F.div(1, b), F.neg(F.scale(F.div(a, b), F.div(1, b))))),
    _operator("pow", 2, lambda S, a, b: a**b, np.power, "pow({}, {})", "power",
              partials=lambda F, a, b: (F.scale(b, F.pow(a, F.sub(b, 1))), F.scale(F.pow(a, b), F.log(a)))),
    # The product of the chain rule: a factor that is exactly 0 wins over an infinite or undefined one.
    _operator("scale", 2, lambda S, a, b: a * b, numeric.scale, "scale({}, {})", None),
    _operator("pi", 0, lambda S: S.pi, lambda: np.float64(pi), repr(pi), None),
    _stepwise("mod", 2, lambda S, a, b: S.Mod(a, b), np.mod, "remainder_of({}, {})", None),
    _stepwise("floordiv", 2, lambda S, a, b: S.floor(a / b), np.floor_divide, "quotient_of({}, {})", None),
]

_CONDITIONS = [
    _stepwise("true", 0, lambda S: S.true, lambda: np.True_, "1", None),
    _stepwise("false", 0, lambda S: S.false, lambda: np.False_, "0", None),
    _stepwise("lt", 2, lambda S, a, b: S.Lt(a, b), np.less, "{} < {}", "lt"),
    _stepwise("le", 2, lambda S, a, b: S.Le(a, b), np.less_equal, "{} <= {}", "le"),
    _stepwise("eq", 2, lambda S, a, b: S.Eq(a, b), np.equal, "{} == {}", "eq"),
    _stepwise("ne", 2, lambda S, a, b: S.Ne(a, b), np.not_equal, "{} != {}", "ne"),
    _stepwise("and", 2, lambda S, a, b: S.And(a, b), np.logical_and, "{} & {}", "logic_and"),
    _stepwise("or", 2, lambda S, a, b: S.Or(a, b), np.logical_or, "{} | {}", "logic_or"),
    _stepwise("not", 1, lambda S, a: S.Not(a), np.logical_not, "!{}", "logic_not"),
    _operator("where", 3, lambda S, c, a, b: S.Piecewise((a, c), (b, True)), np.where, "{} ? {} : {}", "if_else",
              partials=lambda F, c, a, b: (0, *_choice(F, c)), smooth=False),
]

_KINKED = [
    _plain("abs", np.absolute, lambda S, u: S.Abs(u), c="fabs({})", casadi="fabs", partials=lambda F, u: (F.sign(u),),
           value=NOT_NEGATIVE, derivative_range=_UNIT, second_derivative_range=NOT_NEGATIVE, smooth=False),
    _plain("sign", np.sign, partials=lambda F, u: (0,), value=_UNIT, derivative_range=NOT_NEGATIVE, smooth=False),
    _plain("min", np.minimum, lambda S, a, b: S.Min(a, b), 2, c="smaller({}, {})", casadi="fmin",
           partials=lambda F, a, b: _choice(F, F.le(a, b)), smooth=False),
    _plain("max", np.maximum, lambda S, a, b: S.Max(a, b), 2, c="larger({}, {})", casadi="fmax",
           partials=lambda F, a, b: _choice(F, F.le(b, a)), smooth=False),
    _plain("hypot", np.hypot, lambda S, a, b: S.sqrt(a**2 + b**2), 2, smooth=False,
           partials=lambda F, a, b: (_over(F, a, F.hypot(a, b)), _over(F, b, F.hypot(a, b)))),
    # The square root in a norm, whose derivative is 0 at 0.
    Function("root", 1, lambda S, u: S.sqrt(u), lambda F, u: F.sqrt(u),
             partials=lambda F, u: (_over(F, _HALF, F.root(u)),), public=False, smooth=False,
             domain=NOT_NEGATIVE, value=NOT_NEGATIVE, derivative_range=NOT_NEGATIVE, second_derivative_range=NOT_POSITIVE),
    Function("huber", 2, lambda S, u, c: S.Piecewise((u**2 / 2, S.Abs(u) <= c), (c * (S.Abs(u) - c / 2), True)),
             lambda F, u, c: F.where(F.le(F.abs(u), c), F.mul(_HALF, F.mul(u, u)),
                                     F.mul(c, F.sub(F.abs(u), F.mul(_HALF, c)))),
             partials=lambda F, u, c: (F.where(F.le(F.abs(u), c), u, F.mul(c, F.sign(u))),
                                       F.where(F.le(F.abs(u), c), 0, F.sub(F.abs(u), c))), smooth=False),
]

_CONVEX_RISING: dict[str, Any] = {"derivative_range": NOT_NEGATIVE, "second_derivative_range": NOT_NEGATIVE}
_CONCAVE_RISING: dict[str, Any] = {"derivative_range": NOT_NEGATIVE, "second_derivative_range": NOT_POSITIVE}

_ELEMENTARY = [
    _plain("exp", np.exp, value=NOT_NEGATIVE, **_CONVEX_RISING),
    _plain("expm1", np.expm1, lambda S, u: S.exp(u) - 1, value=(-1, inf), **_CONVEX_RISING),
    _plain("log", np.log, domain=NOT_NEGATIVE, **_CONCAVE_RISING),
    _plain("log1p", np.log1p, lambda S, u: S.log(1 + u), domain=(-1, inf), **_CONCAVE_RISING),
    _plain("log2", np.log2, lambda S, u: S.log(u, 2), casadi=None, domain=NOT_NEGATIVE, **_CONCAVE_RISING),
    _plain("log10", np.log10, lambda S, u: S.log(u, 10), domain=NOT_NEGATIVE, **_CONCAVE_RISING),
    _plain("sqrt", np.sqrt, domain=NOT_NEGATIVE, value=NOT_NEGATIVE, **_CONCAVE_RISING),
    _plain("sin", np.sin, value=_UNIT, derivative_range=_UNIT, second_derivative_range=_UNIT),
    _plain("cos", np.cos, value=_UNIT, derivative_range=_UNIT, second_derivative_range=_UNIT),
    _plain("tan", np.tan, smooth=False),  # it has poles, so it is neither rising nor bounded
    _plain("asin", np.arcsin, domain=_UNIT, value=(-_QUARTER_TURN, _QUARTER_TURN), derivative_range=(1, inf)),
    _plain("acos", np.arccos, domain=_UNIT, value=(0, _HALF_TURN), derivative_range=(-inf, -1)),
    _plain("atan", np.arctan, value=(-_QUARTER_TURN, _QUARTER_TURN), derivative_range=(0, 1), second_derivative_range=(-_ATAN_BEND, _ATAN_BEND)),
    _plain("atan2", np.arctan2, arity=2, value=(-_HALF_TURN, _HALF_TURN), smooth=False),
    _plain("sinh", np.sinh, derivative_range=(1, inf)),
    _plain("cosh", np.cosh, value=(1, inf), second_derivative_range=(1, inf)),
    _plain("tanh", np.tanh, partials=lambda F, u: (F.mul(4, _bell(F, F.mul(2, u))),),
           value=_UNIT, derivative_range=(0, 1), second_derivative_range=(-_TANH_BEND, _TANH_BEND)),
    _plain("asinh", np.arcsinh, derivative_range=(0, 1), second_derivative_range=(-_ASINH_BEND, _ASINH_BEND)),
    _plain("acosh", np.arccosh, domain=(1, inf), value=NOT_NEGATIVE, **_CONCAVE_RISING),
    _plain("atanh", np.arctanh, domain=_UNIT, derivative_range=(1, inf)),
    _plain("erf", numeric.erf, value=_UNIT, derivative_range=(0, _ERF_SLOPE), second_derivative_range=(-_ERF_BEND, _ERF_BEND)),
    _plain("erfc", numeric.erfc, casadi=None, value=(0, 2), derivative_range=(-_ERF_SLOPE, 0), second_derivative_range=(-_ERF_BEND, _ERF_BEND)),
    # It has poles at 0, -1, -2, ..., and is convex between them.
    _plain("lgamma", numeric.lgamma, lambda S, u: S.loggamma(u) if u.is_positive else S.log(S.Abs(S.gamma(u))),
           casadi=None, partials=lambda F, u: (F.digamma(u),), smooth=False),
    _plain("digamma", numeric.digamma, casadi=None, partials=lambda F, u: (F.trigamma(u),), smooth=False),
    _plain("trigamma", numeric.trigamma, casadi=None, partials=lambda F, u: (_tetragamma(F, u),),
           value=NOT_NEGATIVE, smooth=False),
]

_OVERFLOW_SAFE = [
    Function("sigmoid", 1, lambda S, u: 1 / (1 + S.exp(-u)),
             lambda F, u: F.div(F.where(F.le(0, u), 1, _decay(F, u)), F.add(1, _decay(F, u))),
             partials=lambda F, u: (_bell(F, u),),
             value=(0, 1), derivative_range=(0, 0.25), second_derivative_range=(-_SIGMOID_BEND, _SIGMOID_BEND)),
    Function("softplus", 1, lambda S, u: S.log(1 + S.exp(u)),
             lambda F, u: F.add(F.where(F.le(0, u), u, 0), F.log1p(_decay(F, u))),
             partials=lambda F, u: (F.sigmoid(u),), value=NOT_NEGATIVE, derivative_range=(0, 1), second_derivative_range=(0, 0.25)),
    Function("logcosh", 1, lambda S, u: S.log(S.cosh(u)),
             lambda F, u: F.where(F.lt(F.abs(u), 40), F.log1p(F.mul(2, F.pow(F.sinh(F.mul(_HALF, u)), 2))),
                                  F.sub(F.abs(u), F.log(2))),
             partials=lambda F, u: (F.tanh(u),), value=NOT_NEGATIVE, derivative_range=_UNIT, second_derivative_range=(0, 1), public=False),
    Function("logaddexp", 2, lambda S, a, b: S.log(S.exp(a) + S.exp(b)),
             lambda F, a, b: F.add(F.max(a, b), F.log1p(F.where(F.eq(a, b), 1, _decay(F, F.sub(a, b))))),
             partials=lambda F, a, b: (F.sigmoid(F.sub(a, b)), F.sigmoid(F.sub(b, a))), public=False),
    Function("xlogx", 1, lambda S, u: u * S.log(u), lambda F, u: F.scale(u, F.log(u)), public=False,
             domain=NOT_NEGATIVE, value=(-0.3678794411714424, inf), second_derivative_range=NOT_NEGATIVE),
]

_LOSSES = [
    Function("soft_l1", 1, lambda S, u: S.sqrt(1 + u**2) - 1,
             lambda F, u: F.mul(u, F.div(u, F.add(1, F.hypot(1, u)))), public=False,
             value=NOT_NEGATIVE, derivative_range=_UNIT, second_derivative_range=(0, 1)),
    Function("cauchy", 1, lambda S, u: S.log(1 + u**2) / 2, lambda F, u: F.mul(_HALF, F.log1p(F.mul(u, u))),
             public=False, value=NOT_NEGATIVE, derivative_range=(-0.5, 0.5), second_derivative_range=(-0.125, 1)),
]
# fmt: on

FUNCTIONS = {each.name: each for each in _ARITHMETIC + _CONDITIONS + _KINKED + _ELEMENTARY + _OVERFLOW_SAFE + _LOSSES}
CONDITIONS = frozenset(each.name for each in _CONDITIONS) - {"where"}
SPELLINGS = {"ln": "log", "minimum": "min", "maximum": "max"} | {
    f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")
}


class _OnArrays:
    """The operations on NumPy arrays."""

    def __getattr__(self, name: str) -> Any:
        function = FUNCTIONS[name]

        def apply(*arguments: Any) -> Any:
            operands = [np.float64(each) if isinstance(each, int | Fraction) else each for each in arguments]
            return function.expansion(self, *operands) if function.expansion else function.numpy(*operands)  # type: ignore[misc]

        setattr(self, name, apply)
        return apply


ON_ARRAYS: Any = _OnArrays()

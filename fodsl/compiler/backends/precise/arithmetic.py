"""The registry's operations on arrays of `Decimal`, at the precision of the current context."""

from collections.abc import Callable
from decimal import Decimal, getcontext, localcontext
from fractions import Fraction
from functools import cache, lru_cache, partial

import numpy as np

from fodsl.base.arrays import Decimals, as_decimals
from fodsl.language.functions.record import Operations
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS, ON_ARRAYS

ZERO, ONE = Decimal(0), Decimal(1)
_ON_OBJECTS = {"add", "sub", "mul", "div", "neg", "abs", "min", "max", "where", *CONDITIONS}  # NumPy's own will do
_HUGE = 400  # a decimal exponent from which mpmath's functions would take very long


def _power(base: Decimal, exponent: Decimal) -> Decimal:
    return base**exponent if exponent else ONE


def _expm1(u: Decimal) -> Decimal:
    digits, lost = getcontext().prec, max(0, -u.adjusted())
    with localcontext(prec=digits + min(lost, digits)):
        return u if lost > digits else u.exp() - 1


_ELEMENTWISE: dict[str, Callable[..., Decimal]] = {
    "scale": lambda a, b: a * b if a and b else ZERO,
    "sign": lambda a: a.compare(0),
}
_COSTLY: dict[str, Callable[..., Decimal]] = {
    "pow": _power,
    "sqrt": Decimal.sqrt,
    "exp": Decimal.exp,
    "log": Decimal.ln,
    "expm1": _expm1,
}


def exactly(number: Fraction | float | int) -> Decimal:
    return Decimal(number.numerator) / number.denominator if isinstance(number, Fraction) else Decimal(number)


@cache
def _in_mpmath(name: str) -> Callable[..., object]:
    import mpmath

    function = FUNCTIONS[name]
    if function.numpy is getattr(np, name, None) and hasattr(mpmath, name):  # this spares importing sympy
        return getattr(mpmath, name)
    import sympy

    symbols = sympy.symbols(f"u:{function.arity}", real=True)
    return sympy.lambdify(symbols, function.sympy(sympy, *symbols), "mpmath")


def _by_meaning(name: str, *arguments: Decimal) -> Decimal:
    """Doubles decide where the function has no value, or the arguments are out of all range."""
    import mpmath

    rounded = float(getattr(ON_ARRAYS, name)(*map(np.float64, arguments)))
    if not (np.isfinite(rounded) and all(each.is_finite() and each.adjusted() < _HUGE for each in arguments)):
        return Decimal(rounded)
    with mpmath.workdps(getcontext().prec + 5):
        value = mpmath.re(_in_mpmath(name)(*(mpmath.mpf(str(each)) for each in arguments)))
        return +Decimal(str(value)) if mpmath.mag(value) > getcontext().Emin else ZERO


@lru_cache(2048)
def _costly(name: str, digits: int, *arguments: Decimal) -> Decimal:
    """The programs of the value and of each derivative all ask for the same ones."""
    return _COSTLY[name](*arguments) if name in _COSTLY else _by_meaning(name, *arguments)


def _apply(name: str, *arguments: Decimals | Fraction | int) -> Decimals:
    function = FUNCTIONS[name]
    operands = [as_decimals(exactly(each)) if isinstance(each, int | Fraction) else each for each in arguments]
    if function.numpy and name in _ON_OBJECTS:
        return np.asarray(function.numpy(*operands), bool if name in CONDITIONS else object)
    if function.expansion:
        return function.expansion(ON_DECIMALS, *operands)
    one = _ELEMENTWISE.get(name) or partial(_costly, name, getcontext().prec)
    return np.asarray(np.frompyfunc(one, function.arity, 1)(*operands) if operands else one(), object)


ON_DECIMALS: Operations[Decimals] = Operations(_apply)

"""The records' meanings in mpmath, which also differentiates them numerically."""

from functools import cache

import mpmath
import sympy

from fodsl.language.functions.registry import FUNCTIONS


def meaning(function):
    symbols = sympy.symbols(f"u:{function.arity}", real=True)
    return sympy.lambdify(symbols, function.sympy(sympy, *symbols), [{"polygamma": mpmath.psi}, "mpmath"])


@cache
def _meaning(name):
    return meaning(FUNCTIONS[name])


@cache
def derivative(name, point, order=0, by=0):
    orders = [order * (k == by) for k in range(len(point))]
    with mpmath.workdps(70):
        return float(mpmath.diff(_meaning(name), list(map(mpmath.mpf, point)), orders, h=mpmath.mpf("1e-22")))

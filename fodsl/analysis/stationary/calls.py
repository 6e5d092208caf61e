"""The registry's records for sympy's own functions."""

from functools import cache

import sympy

from fodsl.language.functions.record import Function
from fodsl.language.functions.registry import FUNCTIONS


@cache
def _records() -> dict[tuple[object, ...], Function]:
    """By the sympy function that is its meaning, and the constants that lead its arguments: (polygamma, 0)."""
    found = {}
    for function in (each for each in FUNCTIONS.values() if each.public):
        for assumed in ("real", "positive"):
            symbols = sympy.symbols(f"u:{function.arity}", **{assumed: True})
            call = function.sympy(sympy, *symbols)
            if call.is_Function and call.args[-function.arity :] == symbols:
                found[call.func, *call.args[: -function.arity]] = function
    return found


def record_of(call: sympy.Expr) -> tuple[Function, tuple[sympy.Expr, ...]] | None:
    """The function of the language that this is a call of, and its arguments there."""
    for lead in range(len(call.args)) if call.is_Function else ():
        if function := _records().get((call.func, *call.args[:lead])):
            return function, call.args[lead:]
    return None


def records_in(expression: sympy.Expr) -> list[Function | None]:
    """One for each call. None stands for a function that the language lacks."""
    calls = expression.atoms(sympy.Function, sympy.Max, sympy.Min, sympy.Derivative)
    return [found[0] if found else None for found in map(record_of, calls)]

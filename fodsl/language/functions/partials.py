"""The partial derivatives of each operation, which sympy works out from its meaning.

They are kept as plain nested tuples in the cache, so that only the first run ever loads sympy for them.
"""

import pickle
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, reduce
from typing import Any

from fodsl.base import cache as disk
from fodsl.language.functions.registry import FUNCTIONS

Recipe = Any  # the position of an argument, a Fraction, or an operation's name followed by recipes


def partials(name: str, operations: Any, arguments: Sequence[Any]) -> tuple[Any, ...]:
    """The derivative of an operation by each argument, made of `operations`. Constants may come as plain numbers."""
    if stated := FUNCTIONS[name].partials:
        return stated(operations, *arguments)

    def follow(recipe: Recipe) -> Any:
        if isinstance(recipe, tuple):
            return getattr(operations, recipe[0])(*map(follow, recipe[1:]))
        return recipe if isinstance(recipe, Fraction) else arguments[recipe]

    return tuple(map(follow, _recipes()[name]))


@cache
def _recipes() -> dict[str, list[Recipe]]:
    return pickle.loads(disk.content("partials", [], lambda: pickle.dumps(_differentiate_all())))


def _differentiate_all() -> dict[str, list[Recipe]]:
    import sympy

    recipes = {}
    for function in FUNCTIONS.values():
        if function.partials is None:
            symbols = sympy.symbols(f"u:{function.arity}")
            meaning = function.sympy(sympy, *symbols)
            recipes[function.name] = [_recipe(meaning.diff(symbol), symbols) for symbol in symbols]
    return recipes


def _recipe(formula: Any, symbols: Sequence[Any]) -> Recipe:
    if formula.is_Symbol:
        return symbols.index(formula)
    if formula.is_Rational:
        return Fraction(formula.p, formula.q)
    # Not as_numer_denom, which would turn exp(-u) into a division by a number that overflows.
    divisors = [each for each in formula.as_ordered_factors() if each.is_Pow and each.exp.is_negative]
    if divisors:
        return "div", _recipe(formula / divisors[0], symbols), _recipe(1 / divisors[0], symbols)
    parts = [_recipe(each, symbols) for each in formula.args]
    if formula.is_Add or formula.is_Mul:
        return reduce(lambda left, right: ("add" if formula.is_Add else "mul", left, right), parts)
    if formula.is_Pow:
        return ("sqrt", parts[0]) if parts[1] == Fraction(1, 2) else ("pow", *parts)
    return type(formula).__name__.lower(), *parts

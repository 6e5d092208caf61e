"""The partial derivatives of each operation, which sympy works out from its meaning.

They are kept as plain trees in the cache, so that only the first run ever loads sympy for them.
"""

import pickle
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, reduce
from typing import TYPE_CHECKING, TypeAlias

from fodsl.base import cache as disk
from fodsl.language.functions.record import Operations, T
from fodsl.language.functions.registry import FUNCTIONS

if TYPE_CHECKING:
    from sympy import Expr

# The position of an argument, a constant, or an operation's name with its operands.
_Tree: TypeAlias = int | Fraction | tuple[str, list["_Tree"]]


def partials(name: str, operations: Operations[T], arguments: Sequence[T]) -> tuple[T | int | Fraction, ...]:
    """The derivative of an operation by each argument, made of `operations`. Constants may come as plain numbers."""
    if stated := FUNCTIONS[name].partials:
        return stated(operations, *arguments)

    def follow(tree: _Tree) -> T | Fraction:
        if isinstance(tree, tuple):
            return getattr(operations, tree[0])(*map(follow, tree[1]))
        return tree if isinstance(tree, Fraction) else arguments[tree]

    return tuple(map(follow, _trees()[name]))


@cache
def _trees() -> dict[str, list[_Tree]]:
    return pickle.loads(disk.content("partials", [], lambda: pickle.dumps(_differentiate_all())))


def _differentiate_all() -> dict[str, list[_Tree]]:
    import sympy

    trees = {}
    for function in FUNCTIONS.values():
        if function.partials is None:
            symbols = sympy.symbols(f"u:{function.arity}")
            meaning = function.sympy(sympy, *symbols)
            trees[function.name] = [_tree(meaning.diff(symbol), symbols) for symbol in symbols]
    return trees


def _tree(formula: "Expr", symbols: Sequence["Expr"]) -> _Tree:
    if formula.is_Symbol:
        return symbols.index(formula)
    if formula.is_Rational:
        return Fraction(formula.p, formula.q)
    # Not as_numer_denom, which would turn exp(-u) into a division by a number that overflows.
    divisors = [each for each in formula.as_ordered_factors() if each.is_Pow and each.exp.is_negative]
    if divisors:
        return "div", [_tree(formula / divisors[0], symbols), _tree(1 / divisors[0], symbols)]
    parts = [_tree(each, symbols) for each in formula.args]
    if formula.is_Add or formula.is_Mul:
        return reduce(lambda left, right: ("add" if formula.is_Add else "mul", [left, right]), parts)
    if formula.is_Pow:
        return ("sqrt", parts[:1]) if parts[1] == Fraction(1, 2) else ("pow", parts)
    return type(formula).__name__.lower(), parts

"""Sympy expressions as text in the language."""

import sympy
from sympy import Expr
from sympy.printing.str import StrPrinter

from fodsl.analysis.stationary.calls import record_of


class _Printer(StrPrinter):
    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"

    def _print_Infinity(self, _: Expr) -> str:
        return "inf"

    def _print_NegativeInfinity(self, _: Expr) -> str:
        return "-inf"

    def _print_Function(self, call: Expr) -> str:
        found = record_of(call)
        name, arguments = (found[0].name, found[1]) if found else (call.func.__name__, call.args)
        return f"{name}({self.stringify(arguments, ', ')})"

    _print_LatticeOp = _print_Function


def text(expression: Expr) -> str:
    return _Printer({"full_prec": False}).doprint(expression).replace("**", "^")


def is_in_language(expression: Expr) -> bool:
    """Whether the language has all its parts; it has no complex numbers and no Lambert W."""
    return all(
        part.is_Add or part.is_Mul or part.is_Pow or part.is_Symbol or part.is_Rational
        or part in (sympy.pi, sympy.E) or record_of(part)
        for part in sympy.preorder_traversal(expression)
    )  # fmt: skip


def relation(expression: Expr, sign: str = "==") -> str:
    """`expression sign 0`, with the constant term on the right."""
    if sign in ("==", "!="):
        parts = [each for each in sympy.Mul.make_args(expression) if each != -1]
        expression = sympy.Mul(*(u.base if u.is_Pow and u.exp.is_positive else u for u in parts))
    constant, rest = expression.as_coeff_Add() if expression.free_symbols else (sympy.S.Zero, expression)
    if rest.could_extract_minus_sign():
        constant, rest, sign = -constant, -rest, sign.replace(">", "<")
    return f"{text(rest)} {sign} {text(-constant)}"

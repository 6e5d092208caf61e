"""The variables in which a gradient repeats."""

import sympy
from sympy import Expr

from fodsl.analysis.stationary.form import SymbolicModel

_WAVES = (sympy.sin, sympy.cos, sympy.tan)


def periods(model: SymbolicModel) -> dict[Expr, Expr]:
    """For each variable without bounds, a shift that leaves the gradient and the domain as they are."""
    slopes, domain = sympy.Tuple(*model.gradient), sympy.Tuple(*(each.expression for each in model.domain))
    found = {}
    for x, low, high in zip(model.variables, model.lower, model.upper):
        rates = [call.args[0].diff(x) for call in slopes.atoms(*_WAVES) if call.has(x)]
        if low.is_finite or high.is_finite or not rates or not all(rate.is_number and rate != 0 for rate in rates):
            continue
        if all((rate / rates[0]).is_Rational for rate in rates):
            whole = 2 * sympy.pi / abs(rates[0] * sympy.gcd_list([rate / rates[0] for rate in rates]))
            parts = _opened(sympy.Tuple(slopes, domain))
            if repeats := [shift for shift in (whole / 2, whole) if _opened(parts.xreplace({x: x + shift})) == parts]:
                found[x] = repeats[0]
    return found


def _opened(parts: Expr) -> Expr:
    """With the arguments of waves multiplied out, so that sympy drops whole turns from them."""
    return parts.replace(lambda u: isinstance(u, _WAVES), lambda u: u.func(sympy.expand(u.args[0])))

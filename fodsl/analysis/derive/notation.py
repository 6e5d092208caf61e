"""Pieces of text, each spelled both in the language and in LaTeX, and joined with no more brackets than they need."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from fractions import Fraction

from fodsl.language.functions.registry import FUNCTIONS

CHOICE, OR, AND, NOT, COMPARISON, SUM, MATRIX, PRODUCT, POWER, ATOM = range(10)  # how tightly each binds

_GREEK_NAMES = re.findall(
    r"\w+",
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
)
_GREEK = {
    unicodedata.lookup(
        f"GREEK {'CAPITAL' if name.istitle() else 'SMALL'} LETTER {name.upper().replace('MB', 'M')}"
    ): name
    for name in _GREEK_NAMES
}
_OPERATORS = {
    "<=": r"\le",
    ">=": r"\ge",
    "==": "=",
    "!=": r"\ne",
    "and": r"\land",
    "or": r"\lor",
    "%": r"\bmod",
    "@": r"\,",
}
_SHAPES = {
    **{name: each.latex for name, each in FUNCTIONS.items() if each.latex},
    "norm": r"\left\|%s\right\|",
    **{"ones": r"\mathbf{1}_{%s}", "zeros": r"\mathbf{0}_{%s}", "eye": r"\mathbf{I}_{%s}"},
}
_SIGNS = {"sum": r"\sum", "prod": r"\prod", "min": r"\min", "max": r"\max"}


@dataclass(frozen=True)
class Typeset:
    plain: str
    latex: str
    level: int = ATOM
    is_array: bool = False
    terms: tuple["Typeset", ...] = ()  # of a sum, each with its sign: where a long line may break
    is_closed: bool = False  # its LaTeX needs no brackets in a sum or a product


def _joined(level: int, plain: str, latex: str, parts: Sequence[Typeset]) -> Typeset:
    return Typeset(plain, latex, level, any(part.is_array for part in parts))


def at_least(level: int, text: Typeset) -> Typeset:
    if text.level >= level:
        return text
    latex = text.latex if text.is_closed and level < ATOM else rf"\left({text.latex}\right)"
    return Typeset(f"({text.plain})", latex, ATOM, text.is_array)


def _letters(word: str) -> str:
    def letter(each: str) -> str:
        if each.isascii():
            return each.replace("_", r"\_")
        return f"{{\\{_GREEK[each]}}}" if each in _GREEK else rf"\langle\mathtt{{{ord(each):04X}}}\rangle "

    if word in _GREEK_NAMES:
        return f"{{\\{word}}}"
    spelled = "".join(map(letter, word))
    return spelled if len(word) == 1 or word.isdigit() else rf"\mathit{{{spelled}}}"


def name(word: str) -> Typeset:
    found = re.fullmatch(r"([^\W\d_]+)(?:_([^\W_]+)|([0-9]+))", word)
    return Typeset(word, f"{{{_letters(found[1])}_{{{_letters(found[2] or found[3])}}}}}" if found else _letters(word))


def is_decimal(value: Fraction) -> bool:
    return pow(10, value.denominator.bit_length(), value.denominator) == 0


def literal(value: Fraction | int) -> Typeset:
    """A number that is not negative, to 25 digits."""
    with localcontext(prec=25):
        digits = (Decimal(value.numerator) / value.denominator).normalize()
    plain = min(f"{digits:f}", f"{digits:e}".replace("+", ""), key=lambda each: len(each) + 3 * ("e" in each))
    mantissa, _, exponent = plain.partition("e")
    return Typeset(plain, rf"{{{mantissa} \cdot 10^{{{exponent}}}}}" if exponent else plain)


def total(terms: Sequence[tuple[bool, Typeset]]) -> Typeset:
    """The sum of terms, each with whether it is subtracted."""
    if len(terms) == 1 and not terms[0][0]:
        return terms[0][1]
    signed: list[Typeset] = []
    for is_negative, term in terms:
        sign, term = ("- " if is_negative else "+ ") if signed else "-" if is_negative else "", at_least(MATRIX, term)
        signed.append(Typeset(sign + term.plain, sign + term.latex, SUM, term.is_array))
    plain, latex = " ".join(each.plain for each in signed), " ".join(each.latex for each in signed)
    return replace(_joined(SUM, plain, latex, signed), terms=tuple(signed))


def _row(factors: Sequence[Typeset]) -> Typeset:
    if len(factors) == 1:
        return factors[0]
    plain, latex, has_array = [], "", False
    for factor in factors:
        is_scaled_matrix = factor is factors[-1] and factor.level == MATRIX and not has_array
        factor = factor if is_scaled_matrix else at_least(PRODUCT, factor)
        starts_with_digit = factor.latex.lstrip("{")[0].isdigit()
        gap = r" \odot " if has_array and factor.is_array else r" \cdot " if starts_with_digit else r" \, "
        plain.append(factor.plain)
        latex += gap * bool(latex) + factor.latex
        has_array |= factor.is_array
    return Typeset("*".join(plain), latex, min(PRODUCT, factor.level), has_array)


def fraction(top: Sequence[Typeset], bottom: Sequence[Typeset]) -> Typeset:
    above = _row(top or [literal(1)])
    if not bottom:
        return above
    below, left = _row(bottom), at_least(PRODUCT if bottom[-1].is_array else MATRIX, above)
    plain = f"{left.plain}/{at_least(POWER, below).plain}"
    if len(above.latex) > 120 and not below.is_array:
        latex = rf"\frac{{1}}{{{below.latex}}} \, {at_least(MATRIX, above).latex}"
    else:
        latex = rf"\frac{{{above.latex}}}{{{below.latex}}}"
    return _joined(min(PRODUCT, left.level), plain, latex, [above, below])


def raised(base: Typeset, exponent: Typeset) -> Typeset:
    base = at_least(ATOM, base)
    plain = f"{base.plain}^{at_least(ATOM, exponent).plain}"
    return _joined(POWER, plain, f"{{{base.latex}}}^{{{exponent.latex}}}", [base, exponent])


def infix(level: int, first: Typeset, *rest: tuple[str, Typeset], tight: int | None = None) -> Typeset:
    """Operands joined by operators. Those that bind less tightly than `tight` get brackets."""
    first = at_least(tight or level + 1, first)
    plain, latex = first.plain, first.latex
    for operator, operand in rest:
        operand = at_least(tight or level + 1, operand)
        plain += f" {operator} {operand.plain}"
        latex += f" {_OPERATORS.get(operator, operator)} {operand.latex}"
    return _joined(level, plain, latex, [first, *(operand for _, operand in rest)])


def quotient(left: Typeset, right: Typeset) -> Typeset:
    plain = f"{at_least(ATOM, left).plain}//{at_least(ATOM, right).plain}"
    latex = rf"\left\lfloor\frac{{{left.latex}}}{{{right.latex}}}\right\rfloor"
    return replace(_joined(SUM, plain, latex, [left, right]), is_closed=True)


def denied(condition: Typeset) -> Typeset:
    inner = at_least(ATOM, condition)
    return _joined(NOT, f"not {inner.plain}", rf"\lnot {inner.latex}", [inner])


def listed(items: Sequence[Typeset]) -> Typeset:
    return _joined(ATOM, ", ".join(each.plain for each in items), ", ".join(each.latex for each in items), items)


def array(items: Sequence[Typeset]) -> Typeset:
    inner = listed(items)
    return Typeset(f"[{inner.plain}]", rf"\left[{inner.latex}\right]", ATOM, True)


def call(function: str, *arguments: Typeset) -> Typeset:
    inner = listed(arguments)
    shape = _SHAPES.get(function, rf"\operatorname{{{function}}}\left(%s\right)")
    return _joined(ATOM, f"{function}({inner.plain})", shape % inner.latex, arguments)


def subscript(base: Typeset, items: Sequence[Typeset], *, is_array: bool = False) -> Typeset:
    base, inner = at_least(ATOM, base), listed(items)
    return Typeset(f"{base.plain}[{inner.plain}]", f"{{{base.latex}}}_{{{inner.latex}}}", ATOM, is_array)


def transposed(matrix: Typeset) -> Typeset:
    matrix = at_least(ATOM, matrix)
    return Typeset(f"{matrix.plain}.T", rf"{{{matrix.latex}}}^{{\top}}", ATOM, True)


def choice(condition: Typeset, then: Typeset, otherwise: Typeset) -> Typeset:
    plain = f"{at_least(OR, then).plain} if {at_least(OR, condition).plain} else {otherwise.plain}"
    rows = rf"{then.latex} & \text{{if }} {condition.latex} \\ {{}}{otherwise.latex} & \text{{otherwise}}"
    latex = rf"\left.\begin{{cases}} {{}}{rows} \end{{cases}}\right\}}"
    return replace(_joined(CHOICE, plain, latex, [condition, then, otherwise]), is_closed=True)


def clause(index: Typeset, steps: Typeset, start: Typeset, stop: Typeset) -> Typeset:
    return Typeset(f"for {index.plain} in {steps.plain}", rf"{start.latex} \le {index.latex} < {stop.latex}")


def keep(condition: Typeset) -> Typeset:
    return Typeset(f"if {at_least(OR, condition).plain}", condition.latex)


def comprehension(element: Typeset, clauses: Sequence[Typeset]) -> Typeset:
    plain = " ".join([at_least(OR, element).plain if len(clauses) > 1 else element.plain, *(c.plain for c in clauses)])
    return Typeset(f"[{plain}]", rf"\left[{element.latex}\right]_{{{listed(clauses).latex}}}", ATOM, True)


def generator(function: str, element: Typeset, clauses: Sequence[Typeset]) -> Typeset:
    sign = _SIGNS.get(function, rf"\operatorname*{{{function}}}")
    below = r" \\ {}".join(each.latex for each in clauses)
    latex = rf"\left({sign}_{{\substack{{{below}}}}} {at_least(MATRIX, element).latex}\right)"
    return Typeset(f"{function}({comprehension(element, clauses).plain[1:-1]})", latex)

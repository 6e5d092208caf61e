"""Turns a parse failure into an error that says what was probably meant."""

import re
import unicodedata

from lark import Token, UnexpectedInput, UnexpectedToken

from fodsl.base.errors import ModelError, Source, Span, suggest
from fodsl.language.functions.registry import FUNCTIONS

_STATEMENTS = {"param", "data", "var", "let", "def", "fit", "minimize", "maximize", "minimise", "maximise"}
_KEYWORDS = _STATEMENTS | {"for", "in", "if", "else", "and", "or", "not"}
_OTHER_WORDS = {"min": "minimize", "max": "maximize", "s": "subject to", "st": "subject to"}
_FUNCTION_NAMES = {name for f in FUNCTIONS.values() if f.public and f.arity == 1 for name in (f.name, *f.aliases)}
_CLOSING = {"(": ")", "[": "]"}
_HOW_TO_START = "a statement starts with param, data, var, let, def, minimize, maximize, fit or subject to"
_CHARACTER_HINTS = {
    ";": "statements need no separator: start the next one with its keyword",
    "|": "write abs(x) or norm(x) for bars, and `or` between conditions",
    "&": "write `and` between conditions",
    "!": "write `not` before a condition, or != for unequal",
    "{": "use round brackets to group, and square ones for arrays",
    ".": "only .T follows a value: write sum(x) for x.sum(), and exp(x) for np.exp(x)",
    "'": "write A.T for a transpose; a file name needs its closing quote",
    '"': "this quote is not closed on its line",
    "√": "write sqrt(x)",
    "∞": "write inf",
    **dict.fromkeys("\u2010\u2011\u2012\u2014", "this is a dash or a hyphen: write - for a minus"),
    "∑": "write sum(x[i] for i in range(n))",
    "‖": "write norm(x), or norm1(x) for the 1-norm",
    "∈": "write `in`",
    "\\": "a formula may break over lines anywhere, with no mark",
}


def explain(fault: UnexpectedInput, source: Source, tokens: list[Token]) -> ModelError:
    if not isinstance(fault, UnexpectedToken):
        position = fault.pos_in_stream or 0
        character = source.text[position]
        shown = f"`{character}`" if character.isprintable() else f"U+{ord(character):04X}"
        hint = _CHARACTER_HINTS.get(character) or f"{unicodedata.name(character, 'it').lower()} has no meaning here"
        return ModelError(f"unexpected character {shown}", Span(source, position, position + 1), hint)

    token, at_end = fault.token, fault.token.type == "$END"
    before = [each for each in tokens if at_end or (each.start_pos or 0) < (token.start_pos or 0)]
    starts = [k for k, each in enumerate(before) if _starts_statement(each)]
    statement = before[starts[-1] :] if starts else before
    if at_end or _starts_statement(token):
        return _unfinished(source, statement, token)
    line = source.text[token.start_pos :].partition("\n")[0].partition("#")[0]
    return ModelError(f"unexpected `{token}`", _span(source, token), _hint(statement, token, fault.expected, line))


def _starts_statement(token: Token) -> bool:
    return token in _STATEMENTS or token.type == "_SUBJECT_TO"


def _span(source: Source, token: Token) -> Span:
    return Span(source, token.start_pos or 0, token.end_pos or 0)


def _open_brackets(statement: list[Token]) -> list[Token]:
    opened: list[Token] = []
    for token in statement:
        if token in _CLOSING:
            opened.append(token)
        elif opened and token == _CLOSING[opened[-1]]:
            opened.pop()
    return opened


def _unfinished(source: Source, statement: list[Token], token: Token) -> ModelError:
    if not statement:
        return ModelError("expected a name", Span(source, 0, len(source.text)), "write NAME=VALUE")
    last = statement[-1]
    if token.type != "$END" and token.line == last.end_line:
        return ModelError(f"`{token}` is a keyword, and can't be a name", _span(source, token), "choose another name")
    if opened := _open_brackets(statement):
        bracket = opened[-1]
        return ModelError(f"this `{bracket}` is never closed", _span(source, bracket), f"add `{_CLOSING[bracket]}`")
    hint = "finish the statement, or remove what is left over"
    if statement[0] == "fit" and "~" not in statement:
        hint = "write `fit observed ~ curve`"
    elif "if" in statement and "else" not in statement:
        hint = "a conditional needs both branches: `a if condition else b`"
    return ModelError(f"the statement is not finished after `{last}`", _span(source, last), hint)


def _missing_keyword(previous: Token | None, line: str) -> str:
    if re.search("[<>=]=|[≤≥]", line) and previous and previous.type == "_SUBJECT_TO":
        return "put a comma between constraints, also at the end of a line"
    if head := re.match(r"(\w+\([\w, ]+\))\s*=(?!=)", line):
        return f"write `def {head[1]} = ...` for a function"
    return _HOW_TO_START


def _hint(statement: list[Token], token: Token, expected: set[str], line: str) -> str:
    """`line` is the text from the token to the end of its line."""
    if not statement:
        return suggest(token, _STATEMENTS) or _missing_keyword(None, line)
    keyword, last, opened = statement[0], statement[-1], _open_brackets(statement)
    is_operand = token.type in ("NAME", "NUMBER", "LPAR")
    if token in _OTHER_WORDS and token.line != last.end_line and not opened:
        return f"write `{_OTHER_WORDS[token]}`"
    if is_operand and token.line != last.end_line and not opened:
        return suggest(token, _STATEMENTS | {"subject to"}) or _missing_keyword(keyword, line)
    if keyword == "var" and token.type == "COMPARE":
        return f"write bounds as `in {'[0, inf]' if token in ('>', '>=', '≥') else '[-inf, 0]'}`, with your limit for 0"
    if token == "=" and keyword == "fit":
        return "write `fit observed ~ curve`"
    if token == "=" and keyword.lower().startswith(("minimi", "maximi")) and not opened:
        return "the objective is one expression: name it with `let` first, if it needs a name"
    if token == "=":
        return "write `==` to say that two sides are equal"
    if keyword == "data" and "STRING" in expected and last == "from":
        return 'put the file name in quotes: from "run.csv"'
    if is_operand and last in _FUNCTION_NAMES and "STAR" in expected:
        return f"a function's argument goes in brackets: {last}({token})"
    if is_operand and len(statement) > 3 and statement[-3] in _FUNCTION_NAMES and statement[-2] in ("^", "**"):
        return f"the power goes after the argument: {statement[-3]}(x)^{last}"
    if is_operand and "STAR" in expected and "NAME" not in expected:
        return f"write `{last}*{token}` to multiply"
    if token.type == "NAME" and "COMMA" in expected:
        return "separate declarations with commas"
    if token in (")", "]") and "NAME" not in expected:
        return f"expected `{_CLOSING[opened[-1]]}`" if opened else "this bracket closes nothing"
    if token == ":" and keyword == "def" and not opened and "=" not in statement:
        return "write `def f(u) = expression`"
    if token == ":" and len(statement) > 1 and statement[-2] == "in":
        return "write range(a, b), which leaves out b"
    if token == "," and len(statement) > 1 and statement[-2] == "for":
        return "a `for` has one index: write `for i in range(m) for j in range(n)`"
    if token == "[" and keyword in ("var", "param", "data") and last == "]":
        return "write all the sizes in one pair of brackets: X[p, q]"
    if token == "[" and keyword == "let":
        return "a `let` takes its shape from its value: write `let r = [... for i in range(n)]`"
    if token == "for":
        return "a `for` belongs inside sum(...) or [...], or after a constraint"
    if token in _KEYWORDS and "NAME" in expected:
        return f"`{token}` is a keyword, and can't be a name"
    if "NAME" in expected:
        return f"expected a {'value' if 'LPAR' in expected else 'name'} after `{last}`"
    return f"it can't follow `{last}`"

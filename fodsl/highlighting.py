"""The Pygments lexer for .fo files. It is made from the editors' TextMate grammar, so that the two agree."""

import json
import re
from collections.abc import Iterator
from typing import ClassVar

from pygments import token
from pygments.lexer import RegexLexer

from fodsl.base.resources import resource


def _call(lexer: RegexLexer, found: re.Match[str]) -> Iterator[tuple[int, object, str]]:
    from fodsl.language.model.calls import NAMES  # not when Pygments merely lists its lexers

    yield found.start(), token.Name.Builtin if found[0] in NAMES else token.Name.Function, found[0]


_TOKENS = {
    "comment.line": token.Comment.Single,
    "string.quoted": token.String,
    "keyword.control": token.Keyword,
    "keyword.operator": token.Operator,
    "constant.numeric": token.Number,
    "constant.language": token.Name.Constant,
    "entity.name.function": _call,
    "variable.other": token.Name,
    "punctuation.other": token.Punctuation,
}


def _rules() -> list[tuple[str, object]]:
    patterns = json.loads(resource("grammar", "fodsl.tmLanguage.json").read_text("utf-8"))["patterns"]
    return [(each["match"], _TOKENS[each["name"].removesuffix(".fodsl")]) for each in patterns]


class FodslLexer(RegexLexer):
    name = "fodsl"
    aliases: ClassVar = ["fodsl", "fo"]
    filenames: ClassVar = ["*.fo"]
    tokens: ClassVar = {"root": [(r"[\s\ufeff\u200b]+", token.Whitespace), *_rules()]}

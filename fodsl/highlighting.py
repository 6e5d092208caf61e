"""The Pygments lexer for .fo files. It is made from the editors' TextMate grammar, so that the two agree."""

import json
from typing import Any, ClassVar

from pygments import token
from pygments.lexer import RegexLexer

from fodsl.base.resources import resource

_TOKENS = {
    "comment.line": token.Comment.Single,
    "string.quoted": token.String,
    "keyword.control": token.Keyword,
    "keyword.operator": token.Operator,
    "constant.numeric": token.Number,
    "constant.language": token.Name.Constant,
    "support.function": token.Name.Builtin,
    "variable.other": token.Name,
    "punctuation.other": token.Punctuation,
}


def _rules() -> list[tuple[str, Any]]:
    patterns = json.loads(resource("grammar", "fodsl.tmLanguage.json").read_text("utf-8"))["patterns"]
    return [(each["match"], _TOKENS[each["name"].removesuffix(".fodsl")]) for each in patterns]


class FodslLexer(RegexLexer):
    name = "fodsl"
    aliases: ClassVar = ["fodsl", "fo"]
    filenames: ClassVar = ["*.fo"]
    tokens: ClassVar = {"root": [(r"[\s\ufeff\u200b]+", token.Whitespace), *_rules()]}

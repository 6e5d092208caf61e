"""Runs the lark grammar over a text."""

import threading
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache

from lark import Lark, Token, UnexpectedInput

from fodsl.base.errors import ModelError, Source, Span
from fodsl.base.limits import NESTING
from fodsl.base.resources import resource
from fodsl.language.syntax.builder import TreeBuilder
from fodsl.language.syntax.mistakes import explain
from fodsl.language.syntax.tree import Expression

_MOST_OPEN = 100 * NESTING  # symbols on the parser's stack, of which one level of nesting takes a few
_builder = TreeBuilder()
_builder_in_use = threading.Lock()


@cache
def _parser() -> Lark:
    grammar = resource("grammar", "fodsl.lark").read_text("utf-8")
    return Lark(grammar, parser="lalr", start=["model", "assignments"], transformer=_builder)


def read(source: Source, start: str) -> object:
    with _builder_in_use:
        _builder.source = source
        try:
            result = _parse(source, start)
        except UnexpectedInput as fault:
            raise explain(fault, source, list(_tokens(source.text))) from None
    _check_nesting(result)
    return result


def _parse(source: Source, start: str) -> object:
    """Token by token, so that a text that is nested far too deep is refused without being read to its end."""
    parser, token = _parser().parse_interactive(source.text, start=start), None
    for token in parser.iter_parse():
        if len(parser.parser_state.state_stack) > _MOST_OPEN:
            raise _too_deep(Span(source, token.start_pos or 0, token.end_pos or 0))
    return parser.feed_eof(token)


def _too_deep(span: Span) -> ModelError:
    return ModelError(f"this is nested more than {NESTING} deep", span, "name inner parts with `let`")


def _tokens(text: str) -> Iterator[Token]:
    """The tokens up to the first character that starts none."""
    try:
        yield from _parser().lex(text)
    except UnexpectedInput:
        return


def _check_nesting(root: object) -> None:
    pending = [(root, 0)]
    while pending:
        item, depth = pending.pop()
        if isinstance(item, Expression) and (depth := depth + 1) > NESTING:
            raise _too_deep(item.span)
        if isinstance(item, tuple):
            pending += [(each, depth) for each in item]
        elif is_dataclass(item) and not isinstance(item, Span):
            pending += [(getattr(item, field.name), depth) for field in fields(item)]

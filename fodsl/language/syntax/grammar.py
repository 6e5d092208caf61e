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
            result = _parser().parse(source.text, start=start)
        except UnexpectedInput as fault:
            raise explain(fault, source, list(_tokens(source.text))) from None
    _check_nesting(result)
    return result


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
            raise ModelError(f"this is nested more than {NESTING} deep", item.span, "name inner parts with `let`")
        if isinstance(item, tuple):
            pending += [(each, depth) for each in item]
        elif is_dataclass(item) and not isinstance(item, Span):
            pending += [(getattr(item, field.name), depth) for field in fields(item)]

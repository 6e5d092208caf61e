"""Refuses a model that grows too large when its functions are written out, by counting and before any is."""

from collections.abc import Iterator, Sequence
from dataclasses import is_dataclass
from typing import NamedTuple

from fodsl.base.errors import ModelError, Span
from fodsl.base.limits import EXPANSION, NESTING
from fodsl.language.syntax import tree


class _Extent(NamedTuple):
    expressions: int
    depth: int


_NONE = _Extent(0, 0)


def check_expansion(statements: Sequence[tree.Statement]) -> None:
    """An argument is checked once, however often it is used, so each call adds just the body of its function."""
    bodies: dict[str, _Extent] = {}
    total = 0

    def body_called(expression: tree.Expression) -> _Extent:
        return bodies.get(expression.function.name, _NONE) if isinstance(expression, tree.FunctionCall) else _NONE

    for statement in statements:
        if isinstance(statement, tree.DefinitionStatement):
            found = [(body_called(each), depth) for each, depth in _expressions(statement)]
            count = min(sum(1 + body.expressions for body, _ in found), EXPANSION + 1)
            bodies.setdefault(statement.name.name, _Extent(count, max(depth + body.depth for body, depth in found)))
        elif bodies:
            for expression, depth in _expressions(statement):
                body = body_called(expression)
                total += body.expressions
                if total > EXPANSION or depth + body.depth > 2 * NESTING:
                    message = "this grows too large when its functions are written out"
                    raise ModelError(message, expression.span, "name parts with `let`")


def _expressions(statement: tree.Statement) -> Iterator[tuple[tree.Expression, int]]:
    """Each with its depth."""
    pending: list[tuple[object, int]] = [(getattr(statement, "body", statement), 0)]
    while pending:
        item, depth = pending.pop()
        if isinstance(item, tree.Expression):
            yield item, (depth := depth + 1)
        if isinstance(item, tuple):
            pending += [(each, depth) for each in reversed(item)]
        elif is_dataclass(item) and not isinstance(item, Span):
            parts = [each for name, each in vars(item).items() if name not in ("function", "name", "index")]
            pending += [(each, depth) for each in reversed(parts)]

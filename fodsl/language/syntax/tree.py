"""The syntax tree. Names are NFKC-normalised and operators are in their ASCII spelling."""

from dataclasses import dataclass
from fractions import Fraction

from fodsl.base.errors import Span
from fodsl.language.data.request import DataRequest


@dataclass(frozen=True)
class Expression:
    span: Span


@dataclass(frozen=True)
class NumberLiteral(Expression):
    value: Fraction


@dataclass(frozen=True)
class Name(Expression):
    name: str


@dataclass(frozen=True)
class Unary(Expression):
    operator: str  # + - not
    operand: Expression


@dataclass(frozen=True)
class Chain(Expression):
    """Operators of one precedence, applied from the left. Flat, so that a long sum is not a deep tree."""

    operands: tuple[Expression, ...]
    operators: tuple[str, ...]  # + - * / @ % // ^ and or


@dataclass(frozen=True)
class Comparison(Expression):
    operands: tuple[Expression, ...]
    operators: tuple[str, ...]  # < <= > >= == !=


@dataclass(frozen=True)
class Conditional(Expression):
    condition: Expression
    then: Expression
    otherwise: Expression


@dataclass(frozen=True)
class Slice(Expression):
    start: Expression | None
    stop: Expression | None
    step: Expression | None


@dataclass(frozen=True)
class Subscript(Expression):
    array: Expression
    indices: tuple[Expression, ...]


@dataclass(frozen=True)
class Transpose(Expression):
    array: Expression


@dataclass(frozen=True)
class Keyword:
    """`name = value`, in a call, after `with`, or on the command line (where the value may be left out)."""

    name: Name
    value: Expression | None


@dataclass(frozen=True)
class FunctionCall(Expression):
    function: Name
    arguments: tuple[Expression, ...]
    keywords: tuple[Keyword, ...]


@dataclass(frozen=True)
class ArrayLiteral(Expression):
    """`[a, b]`, or `(a, b)`."""

    items: tuple[Expression, ...]


@dataclass(frozen=True)
class For:
    index: Name
    over: Expression


Clause = For | Expression  # an expression is a filter


@dataclass(frozen=True)
class Generator(Expression):
    element: Expression
    clauses: tuple[Clause, ...]
    is_list: bool  # in square brackets


class Statement:
    """A line with several declarations gives one of these for each; only `data` stays whole."""


@dataclass(frozen=True)
class ParamStatement(Statement):
    name: Name
    shape: tuple[Expression, ...] | None
    value: Expression | None


@dataclass(frozen=True)
class VariableStatement(Statement):
    name: Name
    shape: tuple[Expression, ...] | None
    start: Expression | None
    bounds: Expression | None


@dataclass(frozen=True)
class LetStatement(Statement):
    name: Name
    value: Expression


@dataclass(frozen=True)
class DataStatement(Statement):
    request: DataRequest
    shapes: tuple[tuple[Expression, ...] | None, ...]  # one for each of `request.wanted`


@dataclass(frozen=True)
class DefinitionStatement(Statement):
    name: Name
    arguments: tuple[Name, ...]
    body: Expression


@dataclass(frozen=True)
class ObjectiveStatement(Statement):
    span: Span
    maximize: bool
    value: Expression


@dataclass(frozen=True)
class FitStatement(Statement):
    span: Span
    observed: Expression
    curve: Expression
    keywords: tuple[Keyword, ...]


@dataclass(frozen=True)
class ConstraintStatement(Statement):
    relation: Expression
    clauses: tuple[Clause, ...]

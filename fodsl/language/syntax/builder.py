"""Makes the syntax tree while lark parses: one method for each rule of the grammar."""

import unicodedata
from dataclasses import replace
from fractions import Fraction
from typing import Any, TypeVar

from lark import Token, Transformer, v_args

from fodsl.base.errors import ModelError, Source, Span
from fodsl.base.limits import LITERAL_DIGITS
from fodsl.language.data.request import DataRequest, Wanted
from fodsl.language.syntax import tree
from fodsl.language.syntax.tree import Expression

_ASCII = {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/"}
_ASCII |= {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
Shape = tuple[Expression, ...] | None
Bracketed = tuple[*tuple[Expression, ...], Token]  # the items, and the closing bracket
Item = TypeVar("Item")


@v_args(inline=True)
class TreeBuilder(Transformer[Token, object]):
    source: Source

    def _span(self, first: Token | Expression, last: Token | Expression | None = None) -> Span:
        last = first if last is None else last
        start = first.start_pos if isinstance(first, Token) else first.span.start
        end = last.end_pos if isinstance(last, Token) else last.span.end
        return Span(self.source, start or 0, end or 0)

    def _gather(self, *items: Item) -> tuple[Item, ...]:
        return items

    assignments = params = variables = lets = constraints = shape = clauses = _gather

    def model(self, *statements: tree.Statement | tuple[tree.Statement, ...]) -> tuple[tree.Statement, ...]:
        return tuple(each for group in statements for each in (group if isinstance(group, tuple) else [group]))

    def keyword(self, name: Token, value: Expression | None) -> tree.Keyword:
        return tree.Keyword(self.name(name), value)

    assignment = keyword

    def param(self, name: Token, shape: Shape, value: Expression | None) -> tree.ParamStatement:
        return tree.ParamStatement(self.name(name), shape, value)

    def variable(
        self, name: Token, shape: Shape, start: Expression | None, bounds: Expression | None
    ) -> tree.VariableStatement:
        return tree.VariableStatement(self.name(name), shape, start, bounds)

    def let(self, name: Token, value: Expression) -> tree.LetStatement:
        return tree.LetStatement(self.name(name), value)

    def data(
        self, keyword: Token, *rest: *tuple[*tuple[tuple[Wanted, Shape], ...], Token | None]
    ) -> tree.DataStatement:
        wanted, shapes, path = tuple(each[0] for each in rest[:-1]), tuple(each[1] for each in rest[:-1]), rest[-1]
        span = self._span(keyword).to(wanted[-1].span if path is None else self._span(path))
        return tree.DataStatement(DataRequest(wanted, None if path is None else path[1:-1], span), shapes)

    def column(self, name: Token, shape: Shape) -> tuple[Wanted, Shape]:
        return Wanted(self.name(name).name, len(shape) if shape else 1, self._span(name)), shape

    def renamed_column(self, heading: Token, name: Token, shape: Shape) -> tuple[Wanted, Shape]:
        wanted = replace(self.column(name, shape)[0], span=self._span(heading, name))
        if heading.type == "STAR":
            return replace(wanted, rest=True, rank=len(shape) if shape else 2), shape
        if heading.type != "NUMBER":
            return replace(wanted, column=heading[1:-1] if heading.type == "STRING" else str(heading)), shape
        position = self.number(heading).value
        if position.denominator != 1:
            raise ModelError("a column's position is a whole number", wanted.span, "put a heading in quotes")
        return replace(wanted, column=int(position)), shape

    def definition(self, name: Token, *rest: *tuple[*tuple[Token, ...], Expression]) -> tree.DefinitionStatement:
        return tree.DefinitionStatement(self.name(name), tuple(map(self.name, rest[:-1])), rest[-1])

    def objective(self, sense: Token, value: Expression) -> tree.ObjectiveStatement:
        return tree.ObjectiveStatement(self._span(sense), sense.startswith("max"), value)

    def fit(
        self, keyword: Token, observed: Expression, curve: Expression, *keywords: tree.Keyword
    ) -> tree.FitStatement:
        return tree.FitStatement(self._span(keyword, curve), observed, curve, keywords)

    def constraint(self, relation: Expression, clauses: tuple[tree.Clause, ...] | None) -> tree.ConstraintStatement:
        return tree.ConstraintStatement(relation, clauses or ())

    def conditional(self, then: Expression, condition: Expression, otherwise: Expression) -> Expression:
        return tree.Conditional(self._span(then, otherwise), condition, then, otherwise)

    def _chain(self, *items: Any) -> tree.Chain:
        operators = tuple(_ASCII.get(each, str(each)) for each in items[1::2])
        return tree.Chain(self._span(items[0], items[-1]), items[::2], operators)

    disjunction = conjunction = sum = product = _chain

    def comparison(self, *items: Expression | Token) -> Expression:
        chain = self._chain(*items)
        return tree.Comparison(chain.span, chain.operands, chain.operators)

    def unary(self, operator: Token, operand: Expression) -> Expression:
        return tree.Unary(self._span(operator, operand), _ASCII.get(operator, str(operator)), operand)

    def power(self, base: Expression, exponent: Expression) -> Expression:
        return self._chain(base, "^", exponent)

    def superscript(self, base: Expression, digits: Token) -> Expression:
        return self.power(base, self.number(digits.update(value=unicodedata.normalize("NFKC", digits))))

    def subscript(self, array: Expression, *rest: *Bracketed) -> Expression:
        return tree.Subscript(self._span(array, rest[-1]), array, rest[:-1])

    def slice(
        self, start: Expression | None, colon: Token, stop: Expression | None, step: Expression | None = None
    ) -> Expression:
        return tree.Slice(self._span(start or colon, step or stop or colon), start, stop, step)

    def transpose(self, array: Expression, mark: Token) -> Expression:
        return tree.Transpose(self._span(array, mark), array)

    def number(self, token: Token) -> tree.NumberLiteral:
        text = token.replace("_", "").replace("−", "-").lower()
        if len(text) > LITERAL_DIGITS or abs(int(text.partition("e")[2] or 0)) > LITERAL_DIGITS:
            raise ModelError(f"this number has more than {LITERAL_DIGITS} digits", self._span(token))
        return tree.NumberLiteral(self._span(token), Fraction(text))

    def name(self, token: Token) -> tree.Name:
        return tree.Name(self._span(token), unicodedata.normalize("NFKC", str(token)))

    def call(self, function: Token, *rest: *tuple[*tuple[Expression | tree.Keyword, ...], Token]) -> Expression:
        arguments = tuple(each for each in rest[:-1] if isinstance(each, Expression))
        keywords = tuple(each for each in rest[:-1] if isinstance(each, tree.Keyword))
        return tree.FunctionCall(self._span(function, rest[-1]), self.name(function), arguments, keywords)

    def bracketed(self, opening: Token, inner: Expression, closing: Token) -> Expression:
        return replace(inner, span=self._span(opening, closing))

    def array(self, opening: Token, *rest: *Bracketed) -> Expression:
        return tree.ArrayLiteral(self._span(opening, rest[-1]), rest[:-1])

    def generator(self, element: Expression, clauses: tuple[tree.Clause, ...]) -> tree.Generator:
        last = clauses[-1].over if isinstance(clauses[-1], tree.For) else clauses[-1]
        return tree.Generator(self._span(element, last), element, clauses, is_list=False)

    def comprehension(
        self, opening: Token, element: Expression, clauses: tuple[tree.Clause, ...], closing: Token
    ) -> Expression:
        return tree.Generator(self._span(opening, closing), element, clauses, is_list=True)

    def loop(self, index: Token, over: Expression) -> tree.For:
        return tree.For(self.name(index), over)

"""Checks an expression of the syntax tree, and gives its formula."""

from collections import ChainMap
from collections.abc import Iterator, MutableMapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from fodsl.base.errors import ModelError, Span, suggest
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Index, Loop, Node
from fodsl.language.model import calls, lists
from fodsl.language.model.broadcast import broadcast, elementwise
from fodsl.language.model.context import Context
from fodsl.language.model.indexing import IndexRange, Item, Pick, subscript
from fodsl.language.model.reductions import is_cheaper_from_right, matrix_product
from fodsl.language.model.value import Value, axes_of
from fodsl.language.model.whole import to_index
from fodsl.language.syntax import tree

CONSTANTS = {"pi": build.call("pi"), "π": build.call("pi"), "inf": build.INFINITY}
_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "%": "mod", "//": "floordiv"}
_COMPARISONS = {"<": "lt", "<=": "le", "==": "eq", "!=": "ne", ">": "lt", ">=": "le"}
_MAX_LOOPS = 64
_INSTEAD = {
    "e": "write exp(x) for e^x, or declare e",
    "None": "None stands only in an index: t[:, None]",
    **dict.fromkeys(("True", "False"), "write 1 for true and 0 for false"),
    **dict.fromkeys(("pow", "power", "square"), "write x^p for a power"),
    **dict.fromkeys(("floor", "ceil", "round", "int"), "write a//b for a division that rounds down"),
    **dict.fromkeys(("array", "stack", "vstack"), "write a list: [a, b]"),
    **dict.fromkeys(("concatenate", "hstack"), "write concat(a, b)"),
    "outer": "write a[:, None]*b",
    "trace": "write sum(diag(A))",
    "transpose": "write A.T",
    "clip": "write min(max(x, lower), upper)",
    "relu": "write max(x, 0)",
}


@dataclass(frozen=True)
class Definition:
    """A `def`, with the names that its body may use."""

    statement: tree.DefinitionStatement
    earlier: int  # how many names were declared before it
    is_elementwise: bool  # then a condition around a call guards the elements of its arguments


def _is_literal(expression: tree.Expression) -> bool:
    match expression:
        case tree.Unary(_, _, operand):
            return _is_literal(operand)
        case tree.ArrayLiteral(_, items):
            return all(map(_is_literal, items))
    return isinstance(expression, tree.NumberLiteral)


class Checker:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.declared = context.model.scope
        self.local: MutableMapping[str, Value] = {}
        self.order: dict[str, int] = {}
        self.visible: float = float("inf")  # inside a `def`, only the names declared before it
        self.all_declared: dict[str, Span] = {}

    def find(self, name: str) -> Value | Definition | None:
        if name in self.local:
            return self.local[name]
        return self.declared.get(name) if self.order.get(name, -1) < self.visible else None

    def value(self, expression: tree.Expression) -> Value:
        span = expression.span
        try:
            value: Value = getattr(self, f"_{type(expression).__name__.lower()}")(expression)
        except OverflowError:
            message = "this number is too large: a double ends near 1.8e308"
            raise ModelError(message, span, "write inf for no limit") from None
        self.context.spans.setdefault(value.body, span)
        return value

    def is_elementwise(self, expression: tree.Expression) -> bool:
        """Whether its form shows that each element depends only on the same elements of the names in it."""
        match expression:
            case tree.Unary(_, _, operand):
                return self.is_elementwise(operand)
            case tree.Chain(_, operands, operators) | tree.Comparison(_, operands, operators):
                return "@" not in operators and all(map(self.is_elementwise, operands))
            case tree.Conditional():
                return all(map(self.is_elementwise, (expression.condition, expression.then, expression.otherwise)))
            case tree.FunctionCall(_, function, arguments, ()):
                found = self.find(function.name)
                is_plain = found.is_elementwise if isinstance(found, Definition) else calls.is_elementwise(expression)
                return is_plain and all(map(self.is_elementwise, arguments))
        return isinstance(expression, tree.NumberLiteral | tree.Name)

    def whole_array(self, expression: tree.Expression) -> Value:
        """An operand whose axes are not those of the result."""
        with self.context.not_elementwise():
            return self.value(expression)

    def _numberliteral(self, number: tree.NumberLiteral) -> Value:
        return Value(build.number(number.value))

    def _name(self, name: tree.Name) -> Value:
        found = self.find(name.name)
        if isinstance(found, Value):
            return found
        if found is None and name.name in CONSTANTS:
            return Value(CONSTANTS[name.name])
        if found is not None or (name.name in calls.NAMES and name.name not in self.all_declared):
            raise ModelError(f"{name.name} is a function", name.span, f"call it: {name.name}(...)")
        raise self.unknown(name, [*CONSTANTS])

    def unknown(self, name: tree.Name, built_in: Sequence[str]) -> ModelError:
        if name.name in self.all_declared:
            hint = f"it is declared on line {self.all_declared[name.name].line}, and can be used only after that"
        elif len(name.name) in (2, 3) and all(isinstance(self.find(letter), Value) for letter in name.name):
            hint = f"write {'*'.join(name.name)} to multiply, or declare {name.name}"
        else:
            hint = _INSTEAD.get(name.name) or suggest(name.name, [*built_in, *self.declared, *self.local])  # type: ignore[assignment]
        hint = hint or "declare it first, with var, param, data, let or def"
        return ModelError(f"unknown name {name.name}", name.span, hint)

    def _unary(self, unary: tree.Unary) -> Value:
        operand = self.value(unary.operand)
        if unary.operator == "not":
            return Value(build.indicator(build.call("not", build.truth(operand.body))), operand.axes, True)
        return operand if unary.operator == "+" else Value(build.neg(operand.body), operand.axes)

    def _chain(self, chain: tree.Chain) -> Value:
        if chain.operators[0] in ("and", "or"):
            return self._connective(chain)
        last_product = max((k + 1 for k, operator in enumerate(chain.operators) if operator == "@"), default=-1)
        result, *others = (
            self.whole_array(each) if k <= last_product else self.value(each) for k, each in enumerate(chain.operands)
        )
        if set(chain.operators) == {"@"} and is_cheaper_from_right([result, *others]):
            *matrices, result = result, *others
            for matrix in reversed(matrices):
                result = matrix_product(self.context, matrix, result, chain.span)
            return result
        for operator, operand, right in zip(chain.operators, chain.operands[1:], others):
            span = chain.operands[0].span.to(operand.span)
            if operator == "@":
                result = matrix_product(self.context, result, right, span)
                continue
            if operator in ("%", "//"):
                self._check_division(operator, result, right, span)
            result = elementwise(self.context, _OPERATORS[operator], [result, right], span)
        return result

    def _check_division(self, operator: str, left: Value, right: Value, span: Span) -> None:
        for side in (left, right):
            self.context.constant(side, span, f"the sides of {operator}")
        self.context.require(build.call("ne", right.body, 0), span, lambda _: (f"{operator} divides by 0 here", None))

    def _connective(self, chain: tree.Chain) -> Value:
        name, result = chain.operators[0], self.value(chain.operands[0])
        for operand in chain.operands[1:]:
            so_far = build.truth(result.body)
            with self.context.guarded_by(so_far if name == "and" else build.call("not", so_far)):
                right = self.value(operand)
            axes, bodies = broadcast(self.context, [result, right], chain.span)
            result = Value(build.indicator(build.call(name, *map(build.truth, bodies))), axes, True)
        return result

    def _comparison(self, comparison: tree.Comparison) -> Value:
        axes, sides = broadcast(self.context, list(map(self.value, comparison.operands)), comparison.span)
        holds = build.all_of(
            build.call(_COMPARISONS[operator], *((right, left) if operator.startswith(">") else (left, right)))
            for operator, left, right in zip(comparison.operators, sides, sides[1:])
        )
        return Value(build.indicator(holds), axes, True)

    def _conditional(self, conditional: tree.Conditional) -> Value:
        condition = self.value(conditional.condition)
        holds = build.truth(condition.body)
        with self.context.guarded_by(holds):
            then = self.value(conditional.then)
        with self.context.guarded_by(build.call("not", holds)):
            otherwise = self.value(conditional.otherwise)
        axes, (test, *branches) = broadcast(self.context, [condition, then, otherwise], conditional.span)
        return Value(build.where(build.truth(test), *branches), axes, then.is_condition and otherwise.is_condition)

    def _transpose(self, transpose: tree.Transpose) -> Value:
        array = self.whole_array(transpose.array)
        axes = axes_of(array.counts[::-1])
        return Value(array.at(axes[::-1], self.context.spans), axes, array.is_condition)

    def _subscript(self, expression: tree.Subscript) -> Value:
        array, items = self.whole_array(expression.array), list(map(self._item, expression.indices))
        name = expression.array.span.text
        return subscript(self.context, array, items, name if len(name) < 30 else "this array", expression.span)

    def _item(self, index: tree.Expression) -> Item:
        if isinstance(index, tree.Name) and index.name == "None":
            return None
        if not isinstance(index, tree.Slice):
            return Pick(index.span, self.whole_array(index), _is_literal(index))
        start, stop, step = map(self._limit, (index.start, index.stop, index.step))
        return IndexRange(index.span, start, stop, step or ix.ONE)

    def _limit(self, limit: tree.Expression | None) -> Index | None:
        if limit is None:
            return None
        what = "a limit of a slice"
        return to_index(self.context, self.context.scalar(self.whole_array(limit), limit.span, what), limit.span, what)

    def _arrayliteral(self, array: tree.ArrayLiteral) -> Value:
        return lists.stack(self.context, list(map(self.whole_array, array.items)), array.span)

    def _generator(self, generator: tree.Generator) -> Value:
        if not generator.is_list:
            message = "a generator stands only in a reduction, such as sum"
            raise ModelError(message, generator.span, "write [...] for a list")
        return lists.comprehension(self.context, *self.steps(generator), generator.span)

    def steps(self, generator: tree.Generator) -> tuple[list[Loop], Node, Value]:
        """A generator's loops, the condition of its filters, and its element."""
        with self.inside(generator.clauses) as (loops, keep):
            return loops, keep, self.value(generator.element)

    @contextmanager
    def inside(self, clauses: Sequence[tree.Clause]) -> Iterator[tuple[list[Loop], Node]]:
        context, loops, filters = self.context, list[Loop](), list[Node]()
        with ExitStack() as stack:
            stack.enter_context(context.not_elementwise())
            stack.enter_context(self.scope(ChainMap({}, self.local), self.visible))
            for clause in clauses:
                if isinstance(clause, tree.For):
                    loops.append(self._open_loop(clause, stack))
                else:
                    filters.append(build.truth(context.scalar(self.value(clause), clause.span, "a filter")))
                    stack.enter_context(context.guarded_by(filters[-1]))
            yield loops, build.all_of(filters)

    def _open_loop(self, clause: tree.For, stack: ExitStack) -> Loop:
        context, name, span = self.context, clause.index.name, clause.over.span
        over = self.value(clause.over)
        if not over.rank:
            raise ModelError("a `for` runs over a range or an array", span, f"write range({span.text})")
        if context.level >= _MAX_LOOPS:
            raise ModelError(f"this is inside more than {_MAX_LOOPS} loops", span)
        loop, axes = Loop(context.level, over.counts[0]), axes_of(over.counts[1:])
        self.local[name] = element = replace(over, body=over.at([loop, *axes], context.spans), axes=axes)
        named = () if axes or element.body.varies else ((name, element.body),)
        stack.enter_context(context.at(loops=(*context.place.loops, loop), indices=context.place.indices + named))
        return loop

    @contextmanager
    def scope(self, local: MutableMapping[str, Value], visible: float) -> Iterator[None]:
        before = self.local, self.visible
        self.local, self.visible = local, visible
        try:
            yield
        finally:
            self.local, self.visible = before

    def _functioncall(self, call: tree.FunctionCall) -> Value:
        name, found = call.function.name, self.find(call.function.name)
        if isinstance(found, Definition):
            return self._expand(found, call)
        if found is not None or name in CONSTANTS:
            hint = f"write {name}[...] for an element, or {name}*(...) to multiply"
            hidden = f"; your {name} hides the built-in one" if name in calls.NAMES else ""
            raise ModelError(f"{name} is not a function{hidden}", call.function.span, hint)
        if name not in calls.NAMES:
            raise self.unknown(call.function, calls.NAMES)
        return calls.built_in(self, call)

    def _expand(self, definition: Definition, call: tree.FunctionCall) -> Value:
        names = [each.name for each in definition.statement.arguments]
        given = dict(zip(names, call.arguments)) | {each.name.name: each.value for each in call.keywords}
        if sorted(given) != sorted(names) or len(call.arguments) + len(call.keywords) != len(names):
            raise ModelError(f"{call.function.name} takes the arguments ({', '.join(names)})", call.span)
        check = self.value if definition.is_elementwise else self.whole_array
        values = {name: check(argument) for name, argument in given.items() if argument}
        with self.scope(values, definition.earlier):
            return self.value(definition.statement.body)

"""A model's statements as LaTeX, in the form in which they were written. Only names and numbers reach it."""

from collections.abc import Sequence

from fodsl.analysis.derive import notation
from fodsl.analysis.derive.notation import AND, COMPARISON, MATRIX, OR, PRODUCT, Typeset
from fodsl.base.limits import deep_recursion
from fodsl.language.syntax import tree

_MOST_ROWS, _MOST_ITEMS, _MOST_OPERANDS = 60, 8, 200
_DOTS = Typeset("...", r"\ldots")
_NOTHING = Typeset("", "")


def typeset(statements: Sequence[tree.Statement]) -> str:
    with deep_recursion():
        rows = [_statement(each) for each in statements[:_MOST_ROWS]]
    lines = [rf"&\text{{{keyword}}} && {latex}" for keyword, latex in rows]
    if len(statements) > _MOST_ROWS:
        lines.append(r"&\vdots")
    return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"


def _statement(statement: tree.Statement) -> tuple[str, str]:
    match statement:
        case tree.ParamStatement(name, shape, value):
            return "param", _declared(name.name, shape) + _after("=", value)
        case tree.VariableStatement(name, shape, start, bounds):
            details = _after(r",\ \text{from}\ ", start) + _after(r",\ \text{in}\ ", bounds)
            return "var", _declared(name.name, shape) + details
        case tree.DataStatement(request, shapes):
            return "data", r",\ ".join(_declared(each.name, shape) for each, shape in zip(request.wanted, shapes))
        case tree.LetStatement(name, value):
            return "let", _text(name).latex + _after("=", value)
        case tree.DefinitionStatement(name, arguments, body):
            return "def", _text(tree.FunctionCall(name.span, name, arguments, ())).latex + _after("=", body)
        case tree.ObjectiveStatement(_, maximize, value):
            return "maximize" if maximize else "minimize", _text(value).latex
        case tree.FitStatement(_, observed, curve, keywords):
            options = "".join(rf",\quad {_keyword(each).latex}" for each in keywords)
            return "fit", _text(observed).latex + _after(r"\sim", curve) + options
    assert isinstance(statement, tree.ConstraintStatement)
    parts = _text(statement.relation), *map(_clause, statement.clauses)
    return "subject to", r",\quad ".join(each.latex for each in parts)


def _declared(name: str, shape: Sequence[tree.Expression] | None) -> str:
    sizes = r" \times ".join(notation.at_least(PRODUCT, _text(size)).latex for size in shape or ())
    return notation.name(name).latex + (rf" \in \mathbb{{R}}^{{{sizes}}}" if shape else "")


def _after(sign: str, expression: tree.Expression | None) -> str:
    return f" {sign} {_text(expression).latex}" if expression else ""


def _keyword(keyword: tree.Keyword) -> Typeset:
    return Typeset("", _text(keyword.name).latex + _after("=", keyword.value))


def _clause(clause: tree.Clause) -> Typeset:
    match clause:
        case tree.For(index, tree.FunctionCall(_, tree.Name(_, "range"), (*first, stop), ())) if len(first) < 2:
            start = _text(first[0]) if first else notation.literal(0)
            return notation.clause(_text(index), _NOTHING, start, _text(stop))
        case tree.For(index, over):
            return Typeset("", _text(index).latex + _after(r"\in", over))
    return _text(clause)


def _text(expression: tree.Expression) -> Typeset:
    match expression:
        case tree.NumberLiteral(_, value):
            return notation.literal(value)
        case tree.Name(_, name):
            return Typeset(name, r"\infty") if name == "inf" else notation.name(name)
        case tree.Unary(_, "not", operand):
            return notation.denied(_text(operand))
        case tree.Unary(_, sign, operand):
            return notation.total([(sign == "-", _text(operand))])
        case tree.Chain(_, operands, operators):
            return _chain([_text(each) for each in operands[:_MOST_OPERANDS]] + [_DOTS], operators[:_MOST_OPERANDS])
        case tree.Comparison(_, operands, operators):
            return notation.infix(COMPARISON, _text(operands[0]), *zip(operators, map(_text, operands[1:])))
        case tree.Conditional(_, condition, then, otherwise):
            return notation.choice(_text(condition), _text(then), _text(otherwise))
        case tree.Slice(_, start, stop, step):
            limits = (start, stop, step) if step else (start, stop)
            return Typeset("", ":".join(_text(each).latex if each else "" for each in limits))
        case tree.Subscript(_, array, indices):
            return notation.subscript(_text(array), list(map(_text, indices)))
        case tree.Transpose(_, array):
            return notation.transposed(_text(array))
        case tree.ArrayLiteral(_, items):
            return notation.array([*map(_text, items[:_MOST_ITEMS]), *([_DOTS] if len(items) > _MOST_ITEMS else [])])
        case tree.Generator(_, element, clauses, _):
            return notation.comprehension(_text(element), list(map(_clause, clauses)))
    assert isinstance(expression, tree.FunctionCall)
    return _call(expression)


def _call(call: tree.FunctionCall) -> Typeset:
    name = call.function.name
    spelled = name if name.isascii() and name.isalnum() else notation.name(name).latex
    match call.arguments:
        case (tree.Generator(_, element, clauses, False),):
            return notation.generator(spelled, _text(element), list(map(_clause, clauses)))
    return notation.call(spelled, *map(_text, call.arguments), *map(_keyword, call.keywords))


def _chain(operands: Sequence[Typeset], operators: Sequence[str]) -> Typeset:
    result, rest = operands[0], list(zip(operators, operands[1:]))
    if operators[0] in ("+", "-"):
        return notation.total([(False, result), *((sign == "-", term) for sign, term in rest)])
    if operators[0] in ("and", "or"):
        return notation.infix(AND if operators[0] == "and" else OR, result, *rest)
    for operator, operand in rest:
        if operator in ("*", "/"):
            top, bottom = ([result, operand], []) if operator == "*" else ([result], [operand])
            result = notation.fraction(top, bottom)
        elif operator in ("^", "//"):
            result = (notation.raised if operator == "^" else notation.quotient)(result, operand)
        else:
            result = notation.infix(MATRIX, result, (operator, operand), tight=PRODUCT)
    return result

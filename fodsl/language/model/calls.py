"""Checks the calls of built-in functions."""

from functools import reduce
from typing import Protocol

from fodsl.base.errors import ModelError, counted
from fodsl.language.functions.registry import FUNCTIONS, SPELLINGS
from fodsl.language.graph import build
from fodsl.language.graph.nodes import Loop, Node, Number
from fodsl.language.model.broadcast import elementwise
from fodsl.language.model.builtins import BUILTINS, Arguments, checked_axis
from fodsl.language.model.context import Context
from fodsl.language.model.reductions import REDUCTIONS, reduce_axes, reduce_steps
from fodsl.language.model.value import Value
from fodsl.language.syntax import tree

NAMES = sorted(
    {"where", *REDUCTIONS, *BUILTINS, *SPELLINGS, *(name for name, each in FUNCTIONS.items() if each.public)}
)
_SECOND_ARGUMENT = {
    **{name: f"write {name}(X, axis=0) for an axis, or {name}([a, b]) for two numbers" for name in REDUCTIONS},
    "norm": "norm is the 2-norm: write norm1(x) or max(abs(x)) for others",
    "log": "write log(x)/log(b) for the base b",
    "diag": "write diag(A[:, 1:]) for the diagonal above the main one",
}


class CallContext(Protocol):
    context: Context

    def value(self, expression: tree.Expression) -> Value: ...

    def whole_array(self, expression: tree.Expression) -> Value: ...

    def steps(self, generator: tree.Generator) -> tuple[list[Loop], Node, Value]: ...


def is_elementwise(call: tree.FunctionCall) -> bool:
    name = SPELLINGS.get(call.function.name, call.function.name)
    return name == "where" or (name in FUNCTIONS and (name not in REDUCTIONS or len(call.arguments) > 1))


def built_in(checker: CallContext, call: tree.FunctionCall) -> Value:
    name = SPELLINGS.get(call.function.name, call.function.name)
    if name in BUILTINS:
        return _array_function(checker, call)
    if not is_elementwise(call):
        return _reduction(checker, name, call)
    _axis_keyword(call, allowed=False)
    if name == "where":
        _check_count(call, 3, 3)
        return checker.value(tree.Conditional(call.span, *call.arguments))
    arity = FUNCTIONS[name].arity
    _check_count(call, arity, len(call.arguments) if name in REDUCTIONS else arity)
    context, values = checker.context, list(map(checker.value, call.arguments))
    if name == "huber" and not values[1].body.varies:
        context.require(build.call("le", 0, values[1].body), call.span, lambda _: ("huber's width is negative", None))
    if len(values) > arity:
        return reduce(lambda left, right: elementwise(context, name, [left, right], call.span), values)
    return elementwise(context, name, values, call.span)


def _check_count(call: tree.FunctionCall, least: int, most: float) -> None:
    given, name = len(call.arguments), call.function.name
    if not least <= given <= most:
        bound = "" if least == most else "at least " if given < least else "at most "
        wanted = counted(least if given < least else int(most), "argument")
        hint = _SECOND_ARGUMENT.get(name) if given > 1 else None
        raise ModelError(f"{name} takes {bound}{wanted}, not {given}", call.span, hint)


def _axis_keyword(call: tree.FunctionCall, allowed: bool) -> tree.Expression | None:
    for k, keyword in enumerate(call.keywords):
        if not allowed or keyword.name.name != "axis" or k:
            hint = "it takes axis=k, once" if allowed else None
            raise ModelError(f"{call.function.name} has no option {keyword.name.name} here", keyword.name.span, hint)
    return call.keywords[0].value if call.keywords else None


def _literal_axis(checker: CallContext, axis: tree.Expression) -> int:
    value = checker.whole_array(axis)
    if value.rank or not isinstance(value.body, Number) or value.body.value % 1 != 0:
        raise ModelError("an axis is a whole number, written out", axis.span, "write axis=0 or axis=1")
    return int(value.body.value)


def _array_function(checker: CallContext, call: tree.FunctionCall) -> Value:
    builtin, arguments = BUILTINS[call.function.name], call.arguments
    if builtin.tuple_from == len(arguments) - 1 and isinstance(arguments[-1], tree.ArrayLiteral):
        arguments = (*arguments[:-1], *arguments[-1].items)
    _check_count(tree.FunctionCall(call.span, call.function, arguments, ()), builtin.least, builtin.most)
    axis = _axis_keyword(call, builtin.takes_axis)
    values, spans = list(map(checker.whole_array, arguments)), [each.span for each in arguments]
    axis_number = None if axis is None else _literal_axis(checker, axis)
    return builtin.make(Arguments(checker.context, call.function.name, call.span, values, spans, axis_number))


def _reduction(checker: CallContext, name: str, call: tree.FunctionCall) -> Value:
    _check_count(call, 1, 1)
    argument = call.arguments[0]
    if isinstance(argument, tree.Generator) and not argument.is_list:
        _axis_keyword(call, allowed=False)
        return reduce_steps(checker.context, name, *checker.steps(argument), call.span)
    array, axis = checker.whole_array(argument), _axis_keyword(call, allowed=True)
    along = set(range(array.rank))
    if axis is not None:
        listed = axis.items if isinstance(axis, tree.ArrayLiteral) else [axis]
        along = {checked_axis(_literal_axis(checker, each), array.rank, each.span) for each in listed}
    return reduce_axes(checker.context, name, array, sorted(along), call.span)

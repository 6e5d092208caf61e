"""Values given on the command line, as constant expressions of the language."""

from collections.abc import Iterable
from typing import Any

from fodsl.base.errors import ModelError, Source
from fodsl.base.limits import deep_recursion
from fodsl.language.data.load import Loaded
from fodsl.language.graph.nodes import Number
from fodsl.language.model.binding import Binding, ParamValue, Stretched
from fodsl.language.model.context import Context
from fodsl.language.model.expressions import Checker
from fodsl.language.model.model import CheckedModel, Variant
from fodsl.language.syntax import tree
from fodsl.language.syntax.parser import parse_assignments


def evaluate_assignments(
    texts: Iterable[str], flag: str, binding: Binding | None = None, *, bare: bool = False
) -> dict[str, Any]:
    """The values in `a=1,b=[2,3]`, which may use a bound model's params and data. With `bare`, `b` alone gives None."""
    values: dict[str, Any] = {}
    for text in texts:
        for assignment in parse_assignments(text, flag):
            name = assignment.name
            if name.name in values:
                raise ModelError(f"{name.name} is given twice", name.span)
            if assignment.value is None and not bare:
                raise ModelError(f"{name.name} has no value", name.span, f"write {name.name}=VALUE")
            values[name.name] = assignment.value and _evaluate(assignment.value, binding)
    return values


def _evaluate(expression: tree.Expression, binding: Binding | None) -> ParamValue:
    scratch = CheckedModel(Source("", ""))
    binding = binding or Binding(scratch, {}, Loaded())
    scratch.scope = binding.model.scope
    context = Context(scratch, Variant())
    with deep_recursion():
        value = context.constant(Checker(context).value(expression), expression.span, "this value")
    try:
        binding.run(scratch.steps)
    except Stretched:
        raise ModelError("the shapes in this value don't fit together", expression.span) from None
    return value.body.value if isinstance(value.body, Number) and not value.rank else binding.evaluate(value)

"""Checks a `fit` line."""

from typing import cast

from fodsl.base.errors import ModelError, suggest
from fodsl.language.graph import build
from fodsl.language.graph.nodes import Node
from fodsl.language.model.broadcast import broadcast_to, elementwise, is_stretched
from fodsl.language.model.expressions import Checker
from fodsl.language.model.model import Fit, Loss, Measure
from fodsl.language.model.reductions import reduce_axes
from fodsl.language.model.value import Value
from fodsl.language.syntax import tree

_OPTIONS = ("sigma", "loss")
_LOSSES = ("huber", "soft_l1", "cauchy")


def check_fit(checker: Checker, statement: tree.FitStatement) -> tuple[Fit, Node]:
    """The line, and its term of the objective."""
    context, span, options = checker.context, statement.span, _options(statement)
    observed, curve = checker.value(statement.observed), checker.value(statement.curve)
    residual = elementwise(context, "sub", [curve, observed], span)
    _require_one_side_whole(checker, observed, curve, residual, statement)
    sigma = None
    if "sigma" in options:
        place = options["sigma"].span
        sigma = broadcast_to(context, checker.value(options["sigma"]), residual.axes, place, "sigma")
        _require_positive(checker, sigma.body, options["sigma"], "sigma")
        residual = elementwise(context, "div", [residual, sigma], span)

    loss, scale = _loss(checker, options["loss"]) if "loss" in options else ("linear", build.ONE)
    weight: Node
    if loss == "linear":
        body, weight = build.power(residual.body, 2), build.HALF
    elif loss == "huber":
        body, weight = build.call("huber", residual.body, scale), build.ONE
    else:
        body, weight = build.call(loss, build.div(residual.body, scale)), build.power(scale, 2)
    total = reduce_axes(context, "sum", Value(body, residual.axes), range(residual.rank), span)
    return Fit(span, observed, curve, sigma, residual, cast(Loss, loss), scale), build.mul(weight, total.body)


def _options(statement: tree.FitStatement) -> dict[str, tree.Expression]:
    options: dict[str, tree.Expression] = {}
    for keyword in statement.keywords:
        name = keyword.name.name
        if name not in _OPTIONS:
            hint = suggest(name, _OPTIONS) or "it takes sigma and loss"
            raise ModelError(f"fit has no option {name}", keyword.name.span, hint)
        if name in options or keyword.value is None:
            raise ModelError(f"{name} is given twice", keyword.name.span)
        options[name] = keyword.value
    return options


def _require_one_side_whole(
    checker: Checker, observed: Value, curve: Value, residual: Value, statement: tree.FitStatement
) -> None:
    context = checker.context

    def is_whole(side: Value) -> Node:
        counts = [None] * (residual.rank - side.rank) + list(side.counts)
        stretched = [whole for own, whole in zip(counts, residual.counts) if own is None or is_stretched(context, own)]
        return build.all_of(build.compare("eq", count, 1) for count in stretched)

    def explain(measure: Measure) -> tuple[str, str]:
        left, right, both = (context.shape_text(each.counts, measure) for each in (observed, curve, residual))
        return f"the sides have the shapes {left} and {right}, which would broadcast to {both}", "give both one shape"

    context.require(build.call("or", is_whole(observed), is_whole(curve)), statement.span, explain)


def _require_positive(checker: Checker, value: Node, expression: tree.Expression, what: str) -> None:
    if not value.varies:
        checker.context.require(
            build.call("lt", 0, value),
            expression.span,
            lambda measure: (f"{what} must be positive, but it is {measure(value):g}", None),
        )


def _loss(checker: Checker, loss: tree.Expression) -> tuple[str, Node]:
    name = loss.function if isinstance(loss, tree.FunctionCall) else loss
    arguments = (*loss.arguments, *loss.keywords) if isinstance(loss, tree.FunctionCall) else ()
    if not isinstance(name, tree.Name) or name.name not in _LOSSES or len(arguments) != 1:
        hint = "write huber(c), soft_l1(c) or cauchy(c), with c the size of an ordinary residual"
        raise ModelError("unknown loss", loss.span, hint)
    width = arguments[0].value if isinstance(arguments[0], tree.Keyword) else arguments[0]
    assert isinstance(width, tree.Expression)
    what = "the scale of a loss"
    scale = checker.context.scalar(checker.context.constant(checker.value(width), width.span, what), width.span, what)
    _require_positive(checker, scale, width, what)
    return name.name, scale

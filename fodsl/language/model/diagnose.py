"""Traces a value that is not finite to the sub-expression, and the row of data, where it first arises."""

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError, Span
from fodsl.language.graph import define
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.grid import Grid
from fodsl.language.graph.nodes import Array, Call, Node, Read
from fodsl.language.model.binding import Binding

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^"}


def not_finite(binding: Binding, x: Vector, where: str) -> ModelError:
    """The error for an objective that is not finite at x, which `where` describes."""
    model, evaluator = binding.model, binding.at(x)
    node, step, row = model.objective, Grid(), None
    span: Span = model.spans[node]
    while True:
        # A name or a literal may stand in many places, and its span is that of the first.
        if isinstance(node, Call) or (isinstance(node, Read) and not isinstance(node.array, Input)):
            span = model.spans.get(node, span)
        row = binding.row_of([node], step) or row
        inner = _cause(binding, evaluator, node, step)
        if inner is None:
            break
        node, step = inner
    detail = _describe(evaluator, node, step, span) + (f", in {row}" if row else "")
    hint = "choose a start where it is defined, or bound the variables" if node.varies else "check the params and data"
    return ModelError(f"the objective is not finite {where}: {detail}", span, hint)


def _describe(evaluator: Evaluator, node: Node, step: Grid, span: Span) -> str:
    value = f"{evaluator.node(node, step):g}"
    if isinstance(node, Read) and isinstance(node.array, Input):
        return f"{node.array.name} is {value}"
    shown = span.text if len(span.text) <= 60 else "this"
    if not isinstance(node, Call):
        return f"{shown} is {value}"
    arguments = [f"{evaluator.node(each, step):g}" for each in node.arguments]
    if node.name in _SIGNS:
        sides = [f"({each})" if each.startswith("-") else each for each in arguments]
        return f"{shown} is {sides[0]} {_SIGNS[node.name]} {sides[1]}, which is {value}"
    subject = "argument is" if len(arguments) == 1 else "arguments are"
    return f"{shown} is {value}, because its {subject} {' and '.join(arguments)}"


def _cause(binding: Binding, evaluator: Evaluator, node: Node, step: Grid) -> tuple[Node, Grid] | None:
    """A part that is not finite itself."""
    if isinstance(node, Call):
        operands = node.arguments
        if node.name == "where":
            operands = (operands[1] if evaluator.node(operands[0], step) else operands[2],)
        return next(((each, step) for each in operands if not np.isfinite(evaluator.node(each, step))), None)
    if not isinstance(node, Read):
        return None
    position = [evaluator.node(each, step) for each in node.index]
    array = _definition(binding, node.array)
    for loops, place, body in array.pieces:
        for grid in evaluator.grids(loops):
            is_bad = np.broadcast_to(~np.isfinite(evaluator.node(body, grid)), grid.shape)
            for axis, (index, wanted) in enumerate(zip(place, position)):
                if not array.couples(axis):
                    is_bad = is_bad & (evaluator.node(index, grid) == wanted)
            if is_bad.any():
                return body, grid.point(int(np.argmax(is_bad)))
    return None


def _definition(binding: Binding, array: Array) -> Array:
    """A param that was not given stands for its default."""
    defaults = {each.array: each.default for each in binding.model.params if each.array.name not in binding.params}
    if isinstance(array, Input) and (default := defaults.get(array)) and default.body.children:
        return define.tabulate(default.axes, default.body, binding.model.spans).array
    return array

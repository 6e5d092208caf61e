"""Finds the residuals r of an objective that is a constant plus ½‖r‖², however it is written."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Call, Loop, Node, Number, Read
from fodsl.language.graph.walk import Notes, unfold
from fodsl.language.model.binding import Binding
from fodsl.language.model.context import Context
from fodsl.language.model.lists import compress
from fodsl.language.model.model import CheckedModel, Variant
from fodsl.language.model.terms import Term, split_terms
from fodsl.language.model.value import Value

_MAX_FACTORS = 64


@dataclass(frozen=True)
class Residuals:
    """Those of the `fit` lines, one array each, then those of the squares after `minimize`."""

    arrays: tuple[Array, ...]
    offset: float
    is_whole_objective: bool  # else there are other terms, and these are the `fit` lines alone


def find_residuals(binding: Binding) -> Residuals:
    arrays, constants = residual_formulas(binding.model, lambda weight: is_usable_weight(binding, weight))
    offset = float(sum(map(binding.constants.node, constants or ())))
    return Residuals(arrays, offset, constants is not None and bool(arrays))


def residual_formulas(
    model: CheckedModel, is_usable: Callable[[Node], bool]
) -> tuple[tuple[Array, ...], list[Node] | None]:
    """The residuals, and the constant terms; None for those where the objective has other terms too."""
    fitted = tuple(as_array(model, fit.residual.axes, fit.residual.body) for fit in model.fits)
    terms = split_terms(build.neg(model.stated) if model.maximize else model.stated, model.spans)
    squares = [_as_square(term, model.spans) for term in terms if term.core.varies]
    if not all(square and is_usable(_weight(square)) for square in squares):
        return fitted, None
    stated = tuple(as_array(model, square.loops, _residual(square)) for square in squares if square)
    return fitted + stated, [define.reduce("sum", term.loops, _weight(term)) for term in terms if not term.core.varies]


def as_array(model: CheckedModel, loops: tuple[Loop, ...], body: Node) -> Array:
    """An array whose elements, in row-major order, are the body at every step of the loops."""
    if ix.is_box(loops):
        return define.tabulate(loops, body, model.spans).array
    context = Context(CheckedModel(model.source, spans=model.spans), Variant())
    listed = compress(context, loops, build.TRUE, Value(body), model.spans[model.objective]).body
    assert isinstance(listed, Read)
    return listed.array


def _weight(term: Term) -> Node:
    return build.where(term.guard, term.weight, 0)


def is_usable_weight(binding: Binding, weight: Node) -> bool:
    values = binding.constants.tabulate(ix.ordered(weight.loops), weight)
    return bool(np.all((values >= 0) & (values < np.inf)))


def _residual(square: Term) -> Node:
    doubled = build.mul(2, square.weight)
    factor = doubled if doubled is build.ONE else build.call("sqrt", doubled)
    return build.where(square.guard, build.mul(factor, square.core), 0)


def _as_square(term: Term, notes: Notes) -> Term | None:
    """The term with the root of its core, if every varying factor has an even power."""
    weight, powers, pending = term.weight, Counter[Node](), [(term.core, 1)]
    for _ in range(_MAX_FACTORS):
        if not pending:
            break
        factor, sign = pending.pop()
        match unfold(factor, notes):
            case _ if not factor.varies:
                weight = build.call("mul" if sign > 0 else "div", weight, factor)
            case Call("mul" | "div" as name, (left, right)) if not powers[factor]:
                pending += [(right, sign if name == "mul" else -sign), (left, sign)]
            case Call("pow", (base, Number(power))) if abs(power) <= ix.LARGEST and power % 1 == 0:
                powers[base] += sign * int(power)
            case _:
                powers[factor] += sign
    if pending or any(power % 2 for power in powers.values()):
        return None
    root: Node = build.ONE
    for base, power in powers.items():
        root = build.call("mul" if power > 0 else "div", root, build.power(base, abs(power) // 2))
    return term._replace(weight=weight, core=root)

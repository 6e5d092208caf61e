"""Checks a constraint of `subject to`."""

from fodsl.base.errors import ModelError
from fodsl.language.graph import build
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.build import INFINITY, MINUS_INFINITY, ZERO
from fodsl.language.graph.nodes import Node, Read
from fodsl.language.model.broadcast import broadcast
from fodsl.language.model.expressions import Checker
from fodsl.language.model.model import Constraint
from fodsl.language.syntax import tree

Limited = tuple[Node, Node, Node]  # a formula, and its lower and upper limits
_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}


def check_constraint(checker: Checker, statement: tree.ConstraintStatement) -> list[Constraint]:
    relation, span = statement.relation, statement.relation.span
    if not isinstance(relation, tree.Comparison):
        advice = "write a <= b, a >= b or a == b, with commas between"
        if isinstance(relation, tree.Name):
            advice = "give each variable its own comparison: x >= 0, y >= 0"
        raise ModelError("a constraint is a comparison", span, advice)
    for operator in relation.operators:
        if operator not in _MIRRORED:
            hint = None if operator == "!=" else f"write {operator}=: a minimum may lie on the boundary"
            raise ModelError(f"a constraint can't use {operator}, only <=, >= and ==", span, hint)
    with checker.inside(statement.clauses) as (loops, keep):
        axes, sides = broadcast(checker.context, list(map(checker.value, relation.operands)), span)
    if keep.varies:
        raise ModelError("a constraint's filter can't depend on a variable", span)

    def kept(limited: Limited) -> Limited:
        value, lower, upper = limited
        return value, build.where(keep, lower, MINUS_INFINITY), build.where(keep, upper, INFINITY)

    constraints = []
    for (value, lower, upper), plain in _relations(sides, relation.operators):
        element, low, high = kept(plain)
        is_bound = isinstance(element, Read) and isinstance(element.array, Input) and element.varies
        bound = (element, low, high) if is_bound and not (low.varies or high.varies) else None
        limited = kept((build.where(keep, value, ZERO), lower, upper))
        constraints.append(Constraint(span, (*loops, *axes), *limited, bool(loops), bound))  # type: ignore[arg-type]
    return constraints


def _relations(sides: list[Node], operators: tuple[str, ...]) -> list[tuple[Limited, Limited]]:
    """Each relation as solvers take it, and as limits on the side that varies."""
    if operators in (("<=", "<="), (">=", ">=")) and not (sides[0].varies or sides[2].varies):
        lower, value, upper = sides if operators[0] == "<=" else sides[::-1]
        return [((value, lower, upper), (value, lower, upper))]
    return [
        (
            _limited(build.sub(left, right), operator, ZERO),
            _limited(left, operator, right) if left.varies else _limited(right, _MIRRORED[operator], left),
        )
        for operator, left, right in zip(operators, sides, sides[1:])
    ]


def _limited(value: Node, operator: str, limit: Node) -> Limited:
    return value, MINUS_INFINITY if operator == "<=" else limit, INFINITY if operator == ">=" else limit

"""Writes out a small model's loops as sympy expressions, keeping the domain that sympy would cancel away."""

import math
import operator
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import accumulate, product
from typing import Any, Literal, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from fodsl.analysis.stationary.results import too_large
from fodsl.base.errors import ModelError
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS
from fodsl.language.graph.arrays import Cumulative, Formula, Given, Input, Pieces, Table
from fodsl.language.graph.evaluate import INDEX_OPERATIONS
from fodsl.language.graph.nodes import Affine, Array, Call, IndexCall, Loop, Node, Number, Piece, Read, Real, Whole
from fodsl.language.graph.walk import arrays_behind, arrays_read, postorder
from fodsl.language.model.binding import Binding
from fodsl.language.model.value import Value

OPERATIONS = 100_000  # of the model written out
_POWER_BITS = 10**6
Position = tuple[int, ...]


class DomainCondition(NamedTuple):
    """`expression relation 0`, which holds wherever the objective is defined."""

    expression: Expr
    relation: Literal[">", ">=", "!="]

    def allows(self, sign: int) -> bool:
        return {">": operator.gt, ">=": operator.ge, "!=": operator.ne}[self.relation](sign, 0)


class Expanded(NamedTuple):
    expression: Expr
    size: int = 1  # as a tree, which is how sympy walks it
    domain: frozenset[DomainCondition] = frozenset()


_ZERO = Expanded(sympy.S.Zero)


def exact(value: Fraction | float) -> Expr:
    """A double stands for the shortest decimal that reads as it: 0.1 is 1/10."""
    if not isinstance(value, Fraction | int):
        if not math.isfinite(value):
            return sympy.nan if math.isnan(value) else sympy.oo if value > 0 else -sympy.oo
        value = Fraction(repr(float(value)))
    return sympy.Rational(value.numerator, value.denominator)


def symbol(name: str, position: Position) -> Expr:
    return sympy.Symbol(f"{name}[{', '.join(map(str, position))}]" if position else name, real=True)


class Expander:
    def __init__(self, binding: Binding) -> None:
        self.binding, self.constants = binding, binding.constants
        self.defaults = {
            param.array: param.default
            for param in binding.model.params
            if param.default and param.array.name not in binding.params
        }
        self.arrays: dict[Array, dict[Position, Expanded]] = {}
        self.work = 0

    def scalar(self, node: Node) -> Expanded:
        return next(self.along((), [node]))[0]

    def elements(self, value: Value) -> list[Expr]:
        return [body.expression for (body,) in self.along(value.axes, [value.body])]

    def along(self, loops: Sequence[Loop], nodes: Sequence[Node]) -> Iterator[list[Any]]:
        """The nodes at every step of the loops: indices as ints, the rest expanded."""
        for array in arrays_behind(arrays_read([*loops, *nodes]), lambda array: array not in self.arrays):
            if array not in self.arrays and (elements := self._array(array)) is not None:
                self.arrays[array] = elements
        order = _order(nodes)
        if not any(loop.count.loops for loop in loops):
            self._require_room(self.work + math.prod(self.constants.size(each.count) for each in loops) * len(order))
        for step in self._steps(loops, {}):
            self.work += len(order)
            self._require_room(self.work)
            known = self._evaluate(order, step)
            yield [known[node] for node in nodes]

    def _require_room(self, operations: int) -> None:
        if operations > OPERATIONS:
            raise too_large(self.binding, f"written out, it has more than {OPERATIONS:,} operations")

    def _steps(self, loops: Sequence[Loop], outer: dict[Node, int]) -> Iterator[dict[Node, int]]:
        if not loops:
            yield outer
            return
        count = self._evaluate(_order([loops[0].count]), outer)[loops[0].count]
        self._require_room(count)
        for k in range(count):
            yield from self._steps(loops[1:], outer | {loops[0]: k})

    def _evaluate(self, order: Sequence[Node], step: dict[Node, int]) -> dict[Node, Any]:
        known: dict[Node, int | Expanded] = dict(step)
        for node in order:
            if node not in known:
                known[node] = self._apply(node, [known[each] for each in node.children])
        return known

    def _apply(self, node: Node, operands: list[Any]) -> Any:
        match node:
            case Number(value):
                return Expanded(exact(value))
            case Call(name, _):
                return self._checked(_call(name, operands))
            case Read(array, _):
                return self._read(array, tuple(operands))
            case Real():
                return Expanded(sympy.Integer(operands[0]))
            case Affine(offset, terms):
                return offset + sum(value * term[1] for value, term in zip(operands, terms))
            case IndexCall(name, _, _):
                with np.errstate(all="ignore"):
                    return int(INDEX_OPERATIONS[name](*operands))
            case Whole():
                value = operands[0].expression
                if value.free_symbols:
                    name = min(map(str, value.free_symbols))
                    raise ModelError(f"{name} needs a value: it is used as an index", hint=f"--set {name}=...")
                return round(float(value)) if value.is_real and abs(value) <= 2**53 else 0
        return self.constants.sizes[node]  # type: ignore[index]

    def _checked(self, result: Expanded) -> Expanded:
        if result.expression.is_Atom:
            return result._replace(size=1)
        self._require_room(result.size)
        return result

    def _read(self, array: Array, position: Position) -> Expanded:
        if array in self.arrays:
            return self.arrays[array].get(position, _ZERO)
        if isinstance(array, Input) and array not in self.constants.values:
            return Expanded(symbol(array.name, position))
        given = self.binding.params.get(getattr(array, "name", ""))
        if isinstance(given, Fraction | int):
            return Expanded(exact(given))
        stored = self.constants.array(array)
        return _ZERO if 0 in stored.shape else Expanded(exact(stored[position]))

    def _array(self, array: Array) -> dict[Position, Expanded] | None:
        """None for an input, which is read where it lies."""
        match array:
            case Input() if default := self.defaults.get(array):
                return self._fill([Piece(default.axes, default.axes, default.body)], "sum")
            case Table(_, values):
                return {at: Expanded(exact(value)) for at, value in zip(self._positions(array), values)}
            case Given():
                return None
            case Formula():
                filled = self._fill(array.pieces, array.reduction)
                return {at: filled.get(at) or _reduce(array.reduction, []) for at in self._positions(array)}
            case Pieces():
                return self._fill(array.pieces, "sum")
            case Cumulative(axis=axis):
                lines: dict[Position, dict[Position, Expanded]] = {}
                for at, term in self._fill(array.pieces, "sum").items():
                    lines.setdefault(at[:axis] + at[axis + 1 :], {})[at] = term
                return {
                    at: total
                    for line in lines.values()
                    for at, total in zip(line, accumulate(line.values(), lambda *pair: _reduce("sum", pair)))
                }
        raise array.refused("write out")

    def _positions(self, array: Array) -> Iterator[Position]:
        shape = self.constants.shape(array)
        self._require_room(math.prod(shape))
        return product(*map(range, shape))

    def _fill(self, pieces: Sequence[Piece], reduction: str) -> dict[Position, Expanded]:
        terms: dict[Position, list[Expanded]] = {}
        for loops, position, value in pieces:
            for *at, term in self.along(loops, [*position, value]):
                terms.setdefault(tuple(at), []).append(term)
        return {at: self._checked(_reduce(reduction, each)) for at, each in terms.items()}


def _order(nodes: Sequence[Node]) -> list[Node]:
    return postorder(nodes, lambda node: not isinstance(node, Loop))


def _joined(expression: Expr, operands: Sequence[Expanded], own: Sequence[DomainCondition] = ()) -> Expanded:
    domain = frozenset(each for each in own if each.expression.free_symbols).union(*(each.domain for each in operands))
    return Expanded(expression, 1 + sum(each.size for each in operands), domain)


def _reduce(reduction: str, terms: Sequence[Expanded]) -> Expanded:
    values = [term.expression for term in terms]
    if reduction == "logsumexp":
        return _joined(sympy.log(sympy.Add(*map(sympy.exp, values))) if values else -sympy.oo, terms)
    if reduction in ("max", "min"):
        return _joined(_meaning(reduction, values), terms)
    return _joined((sympy.Add if reduction == "sum" else sympy.Mul)(*values), terms)


def _call(name: str, operands: list[Expanded]) -> Expanded:
    values = [each.expression for each in operands]
    if name == "where":
        if values[0] in (sympy.true, sympy.false):
            return operands[1 if values[0] else 2]
        operands = [each._replace(domain=frozenset()) for each in operands]  # a branch need not be defined elsewhere
    return _joined(_meaning(name, values), operands, _own_domain(name, values))


def _meaning(name: str, values: list[Expr]) -> Expr:
    if name == "scale" and 0 in values:
        return sympy.S.Zero
    if (known := FUNCTIONS[name].exact) and set(values) == {known[0]}:  # also where the meaning is 0·∞
        return exact(known[1])
    if name == "pow" and values[1].is_Rational and _bits(values[0]) * abs(values[1]) > _POWER_BITS:
        raise ModelError("a power in the model is too large to work out exactly", hint="`fodsl check` works in doubles")
    try:
        if name in ("max", "min"):  # sympy would compare every pair
            evaluate = len(values) < 3 or all(each.is_number for each in values)
            return getattr(sympy, name.title())(*values, evaluate=evaluate)
        result = FUNCTIONS[name].sympy(sympy, *values)
    except (TypeError, ValueError, ZeroDivisionError):  # an undefined operand, perhaps of a branch not taken
        return sympy.false if name in CONDITIONS else sympy.nan
    is_complex = name not in CONDITIONS and result.is_number and result.is_extended_real is False
    return sympy.nan if is_complex else result


def _bits(base: Expr) -> int:
    factor = base.as_coeff_Mul()[0]
    return max(abs(factor.p), factor.q).bit_length() - 1 if factor.is_Rational else 0


def _own_domain(name: str, values: list[Expr]) -> list[DomainCondition]:
    match name, values:
        case "div", [_, bottom]:
            return [DomainCondition(bottom, "!=")]
        case "pow", [base, power] if power.is_integer:
            return [DomainCondition(base, "!=")] if power.is_negative else []
        case "pow", [base, power]:
            return [DomainCondition(base, ">=" if power.is_positive else ">")]
        case _, [u]:
            function = FUNCTIONS[name]
            low, high = function.domain
            gaps = [way * (u - exact(end)) for way, end in ((1, low), (-1, high)) if math.isfinite(end)]
            poles = [DomainCondition(function.zero_at_poles(sympy, u), "!=")] if function.zero_at_poles else []
            return poles + [DomainCondition(gap, ">" if function.open_domain else ">=") for gap in gaps]
    return []

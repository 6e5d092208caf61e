"""A plain, slow interpreter of the syntax tree, on NumPy arrays of jets. It shares only the parser with fodsl.

It trusts that the model is valid. Both branches of a conditional are evaluated, and an index out of range reads NaN.
"""

import inspect
import math
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import accumulate

import numpy as np

from fodsl.language.syntax import tree
from fodsl.language.syntax.parser import parse
from tests.reference import jets
from tests.reference.jets import UNDEFINED, Jet, is_exact


@dataclass(frozen=True)
class Evaluation:
    """A model at a point. The value is NaN if the point is near a kink or the edge of a domain."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    residuals: np.ndarray  # of the `fit` lines, in order
    jacobian: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    slacks: np.ndarray  # of the constraints that are not bounds: at least 0 where they hold


def evaluate(text, data, point):
    interpreter = Interpreter(data, point)
    interpreter.run(text)
    return interpreter.evaluation()


def array(value):
    return np.asarray(value, dtype=object)


def each(function, *arguments):
    with np.errstate(invalid="ignore"):
        return array(np.frompyfunc(function, len(arguments), 1)(*arguments))


def floats(values):
    return np.array([u.value if isinstance(u, Jet) else float(u) for u in values.flat]).reshape(values.shape)


def integer(value):
    assert value.item() == int(value.item())
    return int(value.item())


def total(entries):
    return reduce(jets.add, entries, 0)


REDUCTIONS = {
    "sum": total,
    "mean": lambda entries: jets.divide(total(entries), len(entries)),
    "prod": lambda entries: reduce(jets.multiply, entries, 1),
    "min": lambda entries: reduce(jets.minimum, entries) if entries else UNDEFINED,
    "max": lambda entries: reduce(jets.maximum, entries) if entries else UNDEFINED,
    "logsumexp": lambda entries: jets.log(total(map(jets.exp, entries))),
    "sumsq": lambda entries: total(map(jets.square, entries)),
    "norm": lambda entries: jets.sqrt(total(map(jets.square, entries))),
    "norm1": lambda entries: total(map(jets.absolute, entries)),
}


def reduced(name, values, axis=None):
    rows = values.reshape(-1) if axis is None else np.moveaxis(values, axis, -1)
    result = np.empty(rows.shape[:-1], object)
    for index in np.ndindex(result.shape):
        result[index] = REDUCTIONS[name](list(rows[index]))
    return result


def matmul(a, b):
    assert a.shape[-1] == len(b)
    return (
        reduced("sum", each(jets.multiply, a[..., None], b), -2)
        if b.ndim == 2
        else reduced("sum", each(jets.multiply, a, b), -1)
    )


def arange(*limits):
    start, stop, step = [0, limits[0].item(), 1] if len(limits) == 1 else [*(u.item() for u in limits), 1][:3]
    return array([start + k * step for k in range(math.ceil(Fraction(stop - start) / step))])


def linspace(low, high, count):
    shares = array([Fraction(k, max(1, integer(count) - 1)) for k in range(integer(count))])
    return each(jets.add, low, each(jets.multiply, shares, each(jets.subtract, high, low)))


def dimensions(sizes):
    return tuple(int(size) for part in sizes for size in part.flat)


ARRAY_FUNCTIONS = {
    "zeros": lambda *sizes: np.full(dimensions(sizes), 0, object),
    "ones": lambda *sizes: np.full(dimensions(sizes), 1, object),
    "eye": lambda size: np.eye(integer(size), dtype=object),
    "range": arange,
    "arange": arange,
    "linspace": linspace,
    "concat": lambda *parts: np.concatenate([np.atleast_1d(part) for part in parts]),
    "reshape": lambda values, *sizes: values.reshape(dimensions(sizes)),
    "diag": np.diag,
    "diff": lambda values: each(jets.subtract, values[..., 1:], values[..., :-1]),
    "cumsum": lambda values: array(list(accumulate(values.flat, jets.add))),
    "len": lambda values: array(len(values)),
    "dot": matmul,
}


def operate(symbol, left, right):
    return matmul(left, right) if symbol == "@" else each(jets.OPERATORS[symbol], left, right)


def value_of(node, names):
    match node:
        case tree.NumberLiteral(value=value):
            return array(value)
        case tree.Name(name=name):
            return names[name]
        case tree.Unary(operator="not"):
            return each(jets.where, value_of(node.operand, names), False, True)
        case tree.Unary():
            return operate("*", value_of(node.operand, names), array(-1 if node.operator == "-" else 1))
        case tree.Chain():
            result = value_of(node.operands[0], names)
            for symbol, operand in zip(node.operators, node.operands[1:]):
                result = operate(symbol, result, value_of(operand, names))
            return result
        case tree.Comparison():
            sides = [value_of(operand, names) for operand in node.operands]
            return reduce(lambda a, b: operate("and", a, b), map(operate, node.operators, sides, sides[1:]))
        case tree.Conditional():
            return each(jets.where, *(value_of(part, names) for part in (node.condition, node.then, node.otherwise)))
        case tree.Subscript():
            return subscript(value_of(node.array, names), node.indices, names)
        case tree.Transpose():
            return value_of(node.array, names).T
        case tree.ArrayLiteral():
            return np.stack([value_of(item, names) for item in node.items])
        case tree.Generator():
            return generated(node, names)
        case tree.FunctionCall():
            return call(node, names)
    raise TypeError(node)


def bindings(clauses, names):
    """The names as they are in each turn of a generator's loops."""
    if not clauses:
        yield names
    elif isinstance(clauses[0], tree.For):
        for entry in value_of(clauses[0].over, names):
            yield from bindings(clauses[1:], names | {clauses[0].index.name: array(entry)})
    elif integer(value_of(clauses[0], names)):
        yield from bindings(clauses[1:], names)


def generated(node, names):
    elements = [value_of(node.element, inner) for inner in bindings(node.clauses, names)]
    if elements:
        return np.stack(elements)
    zeros = {clause.index.name: array(0) for clause in node.clauses if isinstance(clause, tree.For)}
    return np.empty((0, *value_of(node.element, names | zeros).shape), object)


def subscript(values, nodes, names):
    # One more entry on each axis, to which the indices that are out of range are sent.
    padded = np.full([size + 1 for size in values.shape], UNDEFINED, object)
    padded[tuple(map(slice, values.shape))] = values
    sizes, key = iter(values.shape), []
    for node in nodes:
        is_none = isinstance(node, tree.Name) and node.name == "None"
        key.append(None if is_none else index(node, next(sizes), names))
    return array(padded[(*key, *map(slice, sizes))])


def index(node, size, names):
    if isinstance(node, tree.Slice):
        limits = (
            None if part is None else integer(value_of(part, names)) for part in (node.start, node.stop, node.step)
        )
        places = range(size)[slice(*limits)]
        return slice(places.start, None if places.stop < 0 else places.stop, places.step) if places else slice(0)
    if isinstance(node, tree.Unary) and node.operator == "-" and isinstance(node.operand, tree.NumberLiteral):
        return size - int(node.operand.value)
    return each(lambda k: int(k) if is_exact(k) and 0 <= k < size else size, value_of(node, names)).astype(int)


def call(node, names):
    name, arguments = node.function.name, [value_of(argument, names) for argument in node.arguments]
    if inspect.isfunction(names.get(name)):
        return names[name](*arguments)
    if name in REDUCTIONS and len(arguments) == 1:
        axis = integer(value_of(node.keywords[0].value, names)) if node.keywords else None
        along = isinstance(node.arguments[0], tree.Generator) and not node.arguments[0].is_list
        return reduced(name, arguments[0], 0 if along else axis)
    if name in REDUCTIONS:
        return reduced(name, np.stack(np.broadcast_arrays(*arguments)), 0)
    if name in ARRAY_FUNCTIONS:
        return ARRAY_FUNCTIONS[name](*arguments)
    return each(jets.FUNCTIONS[name], *arguments)


class Interpreter:
    def __init__(self, data, point):
        self.data, self.point = data, np.asarray(point, float)
        self.names = {"pi": array(Jet(math.pi)), "inf": array(math.inf)}
        self.variables = {}  # each one's start, lower and upper bounds
        self.terms, self.residuals, self.slacks = [], [], []

    def run(self, text):
        for statement in parse(text):
            getattr(self, f"_{type(statement).__name__.removesuffix('Statement').lower()}")(statement)

    def evaluation(self):
        size = len(self.point)
        start, lower, upper = (np.concatenate([box[k].ravel() for box in self.variables.values()]) for k in range(3))
        assert len(start) == size
        objective, residuals = jets.jet(total(self.terms)), [jets.jet(residual) for residual in self.residuals]
        return Evaluation(
            value=objective.value,
            gradient=objective.gradient + np.zeros(size),
            hessian=objective.hessian + np.zeros((size, size)),
            residuals=floats(array(residuals)),
            jacobian=np.array([residual.gradient + np.zeros(size) for residual in residuals]).reshape(-1, size),
            start=np.clip(start, lower, upper),
            lower=lower,
            upper=upper,
            slacks=floats(array(self.slacks)),
        )

    def _shaped(self, value, shape):
        value = array(0) if value is None else value_of(value, self.names)
        return value if shape is None else np.broadcast_to(value, dimensions(value_of(k, self.names) for k in shape))

    def _param(self, node):
        self.names[node.name.name] = self._shaped(node.value, node.shape)

    def _let(self, node):
        self.names[node.name.name] = value_of(node.value, self.names)

    def _data(self, node):
        for wanted, shape in zip(node.request.wanted, node.shapes):
            given = self.data[wanted.name]
            values = each(jets.constant, given.toarray() if hasattr(given, "toarray") else given)
            self.names[wanted.name] = values
            for size, length in zip(shape or (), values.shape):
                if isinstance(size, tree.Name):
                    self.names.setdefault(size.name, array(length))

    def _variable(self, node):
        start = floats(self._shaped(node.start, node.shape))
        bounds = (
            [floats(value_of(item, self.names)) for item in node.bounds.items] if node.bounds else [-np.inf, np.inf]
        )
        offset = sum(box[0].size for box in self.variables.values())
        seeds = [Jet(self.point[k], np.eye(len(self.point))[k]) for k in range(offset, offset + start.size)]
        self.names[node.name.name] = array(seeds).reshape(start.shape)
        self.variables[node.name.name] = np.broadcast_arrays(start, *bounds)

    def _definition(self, node):
        earlier, parameters = dict(self.names), [argument.name for argument in node.arguments]
        self.names[node.name.name] = lambda *values: value_of(node.body, earlier | dict(zip(parameters, values)))

    def _objective(self, node):
        self.terms.append(value_of(node.value, self.names).item())

    def _fit(self, node):
        options = {keyword.name.name: keyword.value for keyword in node.keywords}
        residuals = operate("-", value_of(node.curve, self.names), value_of(node.observed, self.names))
        if "sigma" in options:
            residuals = operate("/", residuals, value_of(options["sigma"], self.names))
        for residual in residuals.flat:
            self.residuals.append(residual)
            term = jets.square(residual)
            if loss := options.get("loss"):
                unit = jets.square(value_of(loss.arguments[0], self.names).item())
                term = jets.multiply(unit, jets.LOSSES[loss.function.name](jets.divide(term, unit)))
            self.terms.append(jets.divide(term, 2))

    def _constraint(self, node):
        operands = node.relation.operands
        for names in bindings(node.clauses, self.names):
            for symbol, left, right in zip(node.relation.operators, operands, operands[1:]):
                pairs = {"<=": [(left, right)], ">=": [(right, left)], "==": [(left, right), (right, left)]}[symbol]
                for low, high in pairs:
                    if not (self._bound(high, low, names, 1) or self._bound(low, high, names, 2)):
                        self.slacks.extend(operate("-", value_of(high, names), value_of(low, names)).flat)

    def _bound(self, variable, limit, names, side):
        """Tighten a bound, if these are a bare variable and a constant."""
        limits = value_of(limit, names)
        box = self.variables.get(variable.name) if isinstance(variable, tree.Name) else None
        if box is None or any(map(jets.varies, limits.flat)) or np.isnan(floats(limits)).any():
            return False
        tighter = (np.maximum if side == 1 else np.minimum)(box[side], floats(limits))
        self.variables[variable.name] = [*box[:side], tighter, *box[side + 1 :]]
        return True

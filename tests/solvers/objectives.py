"""Objectives for tests of the runtime, made without the compiler."""

from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import CONSTANTS, find_method
from fodsl.solvers.objective import Facts, ResidualBlock


@dataclass
class Plain:
    """An `Objective` from NumPy functions: f, its gradient g, and its Hessian h or a Hessian-vector product."""

    size: int
    f: object
    g: object = None
    h: object = None
    product: object = None
    lower: object = -np.inf
    upper: object = np.inf
    facts: Facts = field(default_factory=Facts)
    squares: object = None
    composite: object = None
    rows: object = None
    nonsmooth: bool = False

    def __post_init__(self):
        self.lower, self.upper = (np.full(self.size, each, dtype=float) for each in (self.lower, self.upper))

    def value(self, x):
        assert not ((x < self.lower).any() or (x > self.upper).any()) or self.facts.lipschitz_is_global, x
        with np.errstate(all="ignore"):
            return float(self.f(x))

    def value_and_gradient(self, x):
        with np.errstate(all="ignore"):
            return self.value(x), np.array(self.g(x), dtype=float).reshape(self.size)

    def hvp(self, x, v):
        with np.errstate(all="ignore"):
            return self.product(x, v) if self.product else self.h(x) @ v

    def hessian(self, x):
        with np.errstate(all="ignore"):
            return _dense(self.h(x)) if self.h else np.array([self.hvp(x, unit) for unit in np.eye(self.size)])

    def sparse_hessian(self, x):
        from scipy.sparse import csr_array

        with np.errstate(all="ignore"):
            return csr_array(self.h(x), dtype=float) if self.h else None

    def kink_between(self, low, high):
        return self.nonsmooth


@dataclass
class PlainSquares:
    """`Squares` from the residuals, their Jacobian, and their second derivative along a direction."""

    count: int
    residuals: object
    jacobian: object
    second_derivative: object
    offset: float = 0.0

    def __post_init__(self):
        self.blocks = [ResidualBlock(slice(0, self.count))]

    def sparse_jacobian(self, x):
        from scipy.sparse import csr_array

        return csr_array(self.jacobian(x))


@dataclass
class OneNorm:
    """`Composite` for a weighted 1-norm."""

    smooth: Plain
    weight: object

    def penalty(self, x):
        return float(np.sum(self.weight * np.abs(x)))

    def prox(self, v, step):
        shrunk = np.sign(v) * np.maximum(np.abs(v) - step * self.weight, 0)
        return np.clip(shrunk, self.smooth.lower, self.smooth.upper)


def _dense(matrix):
    return matrix.toarray() if hasattr(matrix, "toarray") else np.array(matrix, dtype=float)


def _parse(text):
    import sympy
    from sympy.parsing.sympy_parser import parse_expr

    expression = parse_expr(text.replace("^", "**")) if isinstance(text, str) else text
    return expression.xreplace({each: sympy.Symbol(each.name, real=True) for each in expression.free_symbols})


def _numeric(variables, expression):
    import sympy

    function = sympy.lambdify([variables], expression.replace(sympy.DiracDelta, lambda *_: 0), "numpy")
    return lambda x: np.array(function(x), dtype=float)


def symbolic(text, **fields):
    """From a sympy expression or its text, such as "x^2 + Abs(y)". The variables are in alphabetical order."""
    import sympy

    expression = _parse(text)
    variables = sorted(expression.free_symbols, key=str)
    gradient = sympy.Matrix([expression]).jacobian(variables)
    fields.setdefault("nonsmooth", expression.has(sympy.Abs, sympy.Max, sympy.Min, sympy.Piecewise))
    functions = (_numeric(variables, each) for each in (expression, gradient, gradient.jacobian(variables)))
    return Plain(len(variables), *functions, **fields)


def least_squares(*texts, **fields):
    """Half the sum of the squares of these expressions."""
    import sympy

    r = sympy.Matrix([_parse(text) for text in texts])
    variables = sorted(r.free_symbols, key=str)
    residuals, jacobian = _numeric(variables, r), _numeric(variables, r.jacobian(variables))
    hessians = [_numeric(variables, sympy.hessian(each, variables)) for each in r]
    squares = PlainSquares(
        len(texts), lambda x: residuals(x).ravel(), jacobian, lambda x, v: np.array([v @ h(x) @ v for h in hessians])
    )
    return symbolic(r.dot(r) / 2, squares=squares, **fields)


def quadratic(A, b=None, **fields):
    """½ xᵀAx − bᵀx, with its true constants as facts. A vector stands for a diagonal matrix."""
    A = np.diag(A).astype(float) if np.ndim(A) == 1 else np.array(A, dtype=float)
    b = np.zeros(len(A)) if b is None else np.array(b, dtype=float)
    spectrum = np.linalg.eigvalsh(A)
    facts = Facts(bool(spectrum[0] >= 0), True, float(np.abs(spectrum).max()), True, max(float(spectrum[0]), 0.0))
    fields.setdefault("facts", facts)
    return Plain(len(A), lambda x: x @ A @ x / 2 - b @ x, lambda x: A @ x - b, lambda x: A, **fields)


def rosenbrock(size=2, **fields):
    """The chained Rosenbrock sum, with a sparse Hessian. Its minimum is 0, where every variable is 1."""

    def gradient(x):
        bend = 200 * (x[1:] - x[:-1] ** 2)
        return np.append(-2 * x[:-1] * bend - 2 * (1 - x[:-1]), 0) + np.append(0, bend)

    def hessian(x):
        diagonal = np.append(1200 * x[:-1] ** 2 - 400 * x[1:] + 2, 0) + np.append(0, np.full(size - 1, 200))
        if size <= 100:
            return np.diag(diagonal) + np.diag(-400 * x[:-1], 1) + np.diag(-400 * x[:-1], -1)
        from scipy.sparse import diags_array

        return diags_array([-400 * x[:-1], diagonal, -400 * x[:-1]], offsets=[-1, 0, 1])

    def value(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Plain(size, value, gradient, hessian, **fields)


def with_one_norm(smooth, weight):
    """`smooth + Σ weight·|x|`, as a composite objective."""
    term = OneNorm(smooth, weight)
    return replace(
        smooth,
        f=lambda x: smooth.f(x) + term.penalty(x),
        g=lambda x: np.ravel(smooth.g(x)) + weight * np.sign(x),
        composite=term,
        squares=None,
    )


def rescaled(f, factor, units=1.0):
    """`factor·f(units·x)`: the same problem in other units."""
    units = np.full(f.size, units, dtype=float)
    return replace(
        f,
        f=lambda x: factor * f.f(units * x),
        g=lambda x: factor * units * np.ravel(f.g(units * x)),
        h=lambda x: factor * np.outer(units, units) * f.hessian(units * x),
        lower=f.lower / units,
        upper=f.upper / units,
        squares=None,
        facts=Facts(convex=f.facts.convex, concave=f.facts.concave),
    )


def iterates(name, objective, start, count, *, step=None, seed=0, **options):
    """The first iterates of a method, with no driver. The start is not among them."""
    method = find_method(name)
    method.require_fit(objective)
    options = method.read_options(options)
    constants = {key: options.pop(key) for key in CONSTANTS if key in options}
    oracle = Oracle(objective, split="prox" in method.takes, step=method.read_step(step), seed=seed, **constants)
    with np.errstate(all="ignore"):
        return list(islice(method.run(oracle, np.array(start, dtype=float), **options), count))

"""Every record of the registry against mpmath, which evaluates its meaning and differentiates that numerically."""

import mpmath
import numpy as np
import pytest
import sympy

import fodsl
from fodsl.language.functions.partials import partials
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS, ON_ARRAYS

POINTS = [-30.5, -2.3, -0.7, -1e-3, 1e-9, 0.4, 0.9, 1.6, 12.25, 45.0]
SECOND_ARGUMENT = 1.3
NUMERIC = [name for name, each in FUNCTIONS.items() if name not in CONDITIONS and 1 <= each.arity <= 2]
PUBLIC = [name for name in NUMERIC if FUNCTIONS[name].public]


def exact(name):
    function = FUNCTIONS[name]
    symbols = sympy.symbols(f"u:{function.arity}", real=True)
    special = {"digamma": mpmath.digamma, "trigamma": lambda u: mpmath.psi(1, u), "mod": lambda a, b: a % b}
    return special.get(name) or sympy.lambdify(symbols, function.sympy(sympy, *symbols), "mpmath")


def arguments(name):
    low, high = (0, np.inf) if name == "pow" else FUNCTIONS[name].domain
    return [(u, SECOND_ARGUMENT)[: FUNCTIONS[name].arity] for u in POINTS if low < u < high]


def derivative(name, point, orders):
    with mpmath.workdps(70):
        return float(mpmath.diff(exact(name), [mpmath.mpf(each) for each in point], orders, h=mpmath.mpf("1e-22")))


def close_to(wanted):
    return pytest.approx(wanted, rel=1e-11, abs=1e-35)


@pytest.mark.filterwarnings("ignore:divide by zero")  # in a branch that is not taken
@pytest.mark.parametrize("name", NUMERIC)
def test_value_and_partials(name):
    for point in arguments(name):
        values = list(map(np.float64, point))
        assert getattr(ON_ARRAYS, name)(*values) == close_to(derivative(name, point, [0] * len(point)))
        if name not in ("mod", "floordiv"):  # they take no variables
            for k, partial in enumerate(partials(name, ON_ARRAYS, values)):
                assert float(partial) == close_to(derivative(name, point, [j == k for j in range(len(point))]))


@pytest.mark.parametrize("name", [name for name in NUMERIC if FUNCTIONS[name].arity == 1])
def test_ranges_hold(name):
    function = FUNCTIONS[name]
    extremes = [3**-0.5, 0.5**0.5, 0.6584789484624084, 1.3169578969248166, 3**0.5, np.exp(-1)]
    for u in [*POINTS, *extremes, *(-each for each in extremes)]:
        if function.domain[0] < u < function.domain[1]:
            for order, (low, high) in enumerate(
                (function.value, function.derivative_range, function.second_derivative_range)
            ):
                assert low - 1e-30 <= derivative(name, [u], [order]) <= high + 1e-30


@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_compiled_to_second_order(backend):
    def term(name):
        return f"sum({name}(u_{name}{f', {SECOND_ARGUMENT}' * (FUNCTIONS[name].arity == 2)}))"

    starts = ", ".join(f"u_{name} = {[point[0] for point in arguments(name)]}" for name in PUBLIC)
    problem = fodsl.parse(f"var {starts}\nminimize {' + '.join(map(term, PUBLIC))}").compile(backend=backend)
    cases = [(name, point) for name in PUBLIC for point in arguments(name)]
    found = problem.gradient(problem.x0), problem.hvp(problem.x0, np.ones(len(cases)))
    for order, values in enumerate(found, 1):
        for (name, point), value in zip(cases, values):
            wanted = derivative(name, point, [order, 0][: len(point)])
            # A second derivative may be a difference of terms as large as the first.
            slack = 1e-15 * abs(derivative(name, point, [1, 0][: len(point)]))
            assert value == pytest.approx(wanted, rel=1e-10, abs=1e-24 + slack), (name, point, order)

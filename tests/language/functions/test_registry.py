"""Every record of the registry against mpmath: its facts, and all the code and text that is made from it."""

import re

import numpy as np
import pytest
import sympy

import fodsl
from fodsl.analysis.derive.report import formulas
from fodsl.analysis.stationary.subject import short
from fodsl.language.functions.partials import partials
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS, ON_ARRAYS
from fodsl.language.model import calls
from tests.analysis.derive.readback import bind, evaluate, read_back
from tests.export.exported import in_c, in_numpy, needs_compiler
from tests.language.functions.exact import derivative

POINTS = [-30.5, -2.3, -0.7, -1e-3, 1e-9, 0.4, 0.9, 1.6, 12.25, 45.25]
MODERATE = [-2.3, -0.7, 0.4, 1.6, 4.5]  # for floats, and for formulas that are made to be read
OTHER_ARGUMENTS = (1.3, 0.6)
NUMERIC = [name for name, each in FUNCTIONS.items() if name not in (*CONDITIONS, "where") and each.arity]
UNARY = [name for name in NUMERIC if FUNCTIONS[name].arity == 1]
CALLED = [name for name in NUMERIC if FUNCTIONS[name].public or FUNCTIONS[name].written]  # not the operators
PUBLIC = [name for name in NUMERIC if FUNCTIONS[name].public]


@pytest.fixture(autouse=True)
def private_functions_can_be_called(monkeypatch):
    monkeypatch.setattr(calls, "NAMES", [*calls.NAMES, *CALLED])


def arguments(name, points=POINTS):
    low, high = (0, np.inf) if name == "pow" else FUNCTIONS[name].domain
    found = [(u, *OTHER_ARGUMENTS)[: FUNCTIONS[name].arity] for u in points if low < u < high]
    return [point for point in found if abs(derivative(name, point)) < 1e300]


def call(name, u):
    return f"{name}({', '.join([u, *map(str, OTHER_ARGUMENTS)][: FUNCTIONS[name].arity])})"


def sum_of(names, points=POINTS):
    """A model with a variable for each function at each point, and those cases."""
    starts = ", ".join(f"u_{name} = {[point[0] for point in arguments(name, points)]}" for name in names)
    terms = " + ".join(f"sum({call(name, f'u_{name}')})" for name in names)
    return f"var {starts}\nminimize {terms}", [(name, point) for name in names for point in arguments(name, points)]


def assert_derivatives(cases, first, second, rel=1e-10, rounding=1e-15):
    for order, values in ((1, first), (2, second)):
        assert len(values) == len(cases)
        for (name, point), value in zip(cases, values):
            slack = 1e-24 + rounding * abs(derivative(name, point, 1))  # a second may be a difference of such terms
            assert value == pytest.approx(derivative(name, point, order), rel=rel, abs=slack), (name, point, order)


def assert_problem(problem, cases):
    assert_derivatives(cases, problem.gradient(problem.x0), problem.hvp(problem.x0, np.ones(len(cases))))


def close_to(wanted):
    return pytest.approx(wanted, rel=1e-11, abs=1e-35)


@pytest.mark.filterwarnings("ignore:divide by zero")  # in a branch that is not taken
@pytest.mark.parametrize("name", NUMERIC)
def test_value_and_partials(name):
    for point in arguments(name):
        values = list(map(np.float64, point))
        assert getattr(ON_ARRAYS, name)(*values) == close_to(derivative(name, point))
        if name not in ("mod", "floordiv"):  # they take no variables
            for k, partial in enumerate(partials(name, ON_ARRAYS, values)):
                assert float(partial) == close_to(derivative(name, point, 1, k))


@pytest.mark.parametrize("name", UNARY)
def test_ranges_hold(name):
    function = FUNCTIONS[name]
    extremes = [3**-0.5, 0.5**0.5, 0.6584789484624084, 1.3169578969248166, 3**0.5, np.exp(-1)]
    for point in arguments(name, [*POINTS, *extremes, *(-each for each in extremes)]):
        ranges = function.value, function.derivative_range, function.second_derivative_range
        for order, (low, high) in enumerate(ranges):
            assert low - 1e-30 <= derivative(name, point, order) <= high + 1e-30
        if function.rises_with_magnitude:
            assert derivative(name, (-point[0],)) == close_to(derivative(name, point))
            assert derivative(name, point, 1) * point[0] >= 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # 0·∞ in a branch that is not taken
@pytest.mark.parametrize("name", [name for name in NUMERIC if FUNCTIONS[name].exact])
def test_the_exact_value_is_exact(name):
    function, u = FUNCTIONS[name], sympy.Symbol("u", positive=True)
    at, value = function.exact
    assert getattr(ON_ARRAYS, name)(*[at] * function.arity) == value
    meaning = function.sympy(sympy, *[sympy.Integer(at)] * function.arity)
    assert (function.sympy(sympy, at + u).limit(u, 0) if meaning is sympy.nan else meaning) == value


@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_compiled_to_second_order(backend):
    model, cases = sum_of(CALLED)
    assert_problem(fodsl.parse(model).compile(backend=backend), cases)


def test_casadi_agrees_or_refuses_by_name():
    refused = []
    for name in CALLED:
        model, cases = sum_of([name])
        try:
            assert_problem(fodsl.parse(model).compile(backend="casadi"), cases)
        except fodsl.ModelError as error:
            assert re.search(r"CasADi has no \w+", str(error))
            refused.append(name)
    assert not any(FUNCTIONS[name].casadi or FUNCTIONS[name].expansion for name in refused)


def test_exported_to_numpy(tmp_path):
    text, cases = sum_of(CALLED)
    model = fodsl.parse(text)
    assert_problem(in_numpy(model, model.compile(backend="numpy"), tmp_path), cases)
    assert not [line for line in (tmp_path / "m.py").read_text().splitlines() if "import" in line and "fodsl" in line]


@needs_compiler
@pytest.mark.parametrize(
    ("real", "points", "rel", "rounding"), [("double", POINTS, 1e-10, 1e-15), ("float", MODERATE, 2e-5, 1e-6)]
)
def test_exported_to_c(real, points, rel, rounding, tmp_path):
    text, cases = sum_of(CALLED, points)
    model = fodsl.parse(text)
    problem = model.compile(backend="numpy")
    found = in_c(model, problem, problem.x0, tmp_path, real=real, flags=["-Wdouble-promotion", "-Wfloat-conversion"])
    assert_derivatives(cases, found["gradient"][1], found["hvp"][1] / problem.x0, rel, rounding)
    assert found["value"][1] == pytest.approx([sum(derivative(*case) for case in cases)], rel=rel)


@pytest.mark.parametrize("name", CALLED)
def test_derive_reads_back(name):
    text, cases = sum_of([name], MODERATE)
    document = formulas(bind(text), hessian=True, jacobian=False)
    found = read_back(text, document, [point[0] for _, point in cases])
    assert_derivatives(cases, found["gradient"], np.diag(found["hessian"]))
    printed = " ".join([*document["gradient"], *document["hessian"][0]])
    assert not [each for each in CALLED if each not in PUBLIC and f"{each}(" in printed]


@pytest.mark.parametrize("name", CALLED)
def test_other_spellings_have_the_same_value(name):
    function = FUNCTIONS[name]
    for point in arguments(name, MODERATE):
        values = list(map(np.float64, point))
        for rule in filter(None, [function.written, *function.written_by.values()]):
            assert rule(ON_ARRAYS, *values) == close_to(derivative(name, point))
        if function.written_partials:
            wanted = [derivative(name, point, 1, k) for k in range(function.arity)]
            assert list(function.written_partials(ON_ARRAYS, *values)) == close_to(wanted)


@pytest.mark.parametrize("name", PUBLIC)
def test_what_stationary_prints_reads_back(name):
    (point,) = arguments(name, [0.4, 1.6])[-1:]
    model = f"var u\nminimize {call(name, 'u')}"
    objective = fodsl.parse(model).to_sympy().objective
    u, others = sympy.Symbol("u", positive=True), [sympy.Rational(str(each)) for each in point[1:]]
    positive = FUNCTIONS[name].sympy(sympy, u, *others)
    assert short(positive) or objective.has(sympy.Piecewise)
    for order, formula in [(0, objective), (0, positive), (1, positive.diff(u))]:
        if printed := short(formula):
            assert evaluate(model, [printed], [point[0]])[0] == close_to(derivative(name, point, order))


def test_a_declared_name_hides_any_function():
    declared = ", ".join(f"{name} = {k}" for k, name in enumerate(PUBLIC))
    problem = fodsl.parse(f"var {declared}\nminimize {' + '.join(f'{name}^2' for name in PUBLIC)}").compile()
    assert list(problem.gradient(problem.x0)) == [2 * k for k in range(len(PUBLIC))]
    own = "".join(f"def {name}(a) = {k}*a\n" for k, name in enumerate(PUBLIC))
    problem = fodsl.parse(f"{own}var x\nminimize {' + '.join(f'{name}(x)' for name in PUBLIC)}").compile()
    assert problem.gradient([1.0]) == [sum(range(len(PUBLIC)))]

"""What `derive` prints is pasted into the model, evaluated, and compared with derivatives found in another way."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import fodsl
from fodsl.analysis.derive import chain, reading, report
from fodsl.analysis.derive.layout import as_text
from fodsl.analysis.derive.lets import Room
from fodsl.analysis.derive.report import formulas, page
from tests.analysis.derive.readback import bind, evaluate, read_back
from tests.reference.generator import generate

SUITE = sorted((Path(__file__).parents[2] / "suite").glob("*.fo"))
SMALLER = {"n": 12, "p": 4}
RANDOM = np.random.default_rng(0)
DATA = {
    **{"t": np.arange(5.0), "y": RANDOM.normal(size=5), "s": RANDOM.uniform(1, 2, 5)},
    **{"idx": np.array([2, 0, 2, 3, 1]), "A": RANDOM.normal(size=(5, 4))},
}
HEAD = "data t[m], y[m], s[m], idx[m], A[m, n]\nvar x[n], a\n"
CONSTRUCTS = [
    "minimize sum(y*x[idx]^3) + sum(x[idx[i]]*x[0]*a for i in range(m) if idx[i] > 0)",
    "minimize sum(x[idx[i] - 1]^3 if idx[i] > 0 else a^2 for i in range(m))",
    "minimize sum(sin(x[i]*x[j]) for i in range(n) for j in range(max(0, i - 2), i))",
    "minimize sum(x[(i + 1) % n]*x[i]^2*x[(i - 1) % n] for i in range(n))",
    "minimize sum(x[::2]*x[1::2]^2) + sum(x[::-1]*exp(x)) + sum(x[i // 2]^3 for i in range(2*n))",
    "minimize sumsq(diff(concat(0, x^2, a, 1), 2))",
    "minimize sum(exp(cumsum(x*a))) + sum(cumsum(A*x, axis=1)^3)",
    "minimize prod(x)*a + prod(x[i] + a for i in range(n) if i != 1) + sum(prod(A + x, axis=1))",
    "minimize max(A @ x)^2 + min(x^3) + max(x[0], a, 0.1)^2 + sum(max(A*x, axis=0)^2)",
    "minimize logsumexp(A @ x) + log(sum(exp(x[i]*x[j]) for i in range(n) for j in range(i) if j != 1))",
    "minimize norm(A @ x - y) + norm1(x)^2 + sum(norm(A*x, axis=1)) + hypot(a, x[0])",
    "let X = reshape(x, 2, n // 2)\nminimize sumsq(X @ X.T - eye(2)) + sum(diag(X)^3) + sum(reshape(X.T, n)*x)",
    "minimize sum((A @ x)[y > 0]^3) + sum([x[i]^2 for i in range(n) if i != 2] * arange(n - 1))",
    "minimize sum(lgamma(2 + x^2)) + erf(a)*erfc(x[0]) + atan2(a, x[1]) + log(cosh(a)) + log(exp(a) + exp(x[2]))",
    "minimize tan(a)*asin(x[0]/9) + acos(a/9)*asinh(x[1]) + acosh(2 + a^2)*atanh(a/9) + log2(1 + a^2)*log10(2 + a^2)",
    "let root = sqrt(x)\nminimize sum(root[i]*a if x[i] > 0 else x[i]^2 for i in range(n))",
    "fit y ~ x[0]*t^(2 + a^2) + sqrt((1 + x[1]^2)*t)",
    "fit y ~ A @ x with sigma = s*exp(a)\nfit 1 ~ a*x[0]\nminimize 3*sumsq(x)",
    *(f"fit y ~ a*sin(A @ x) with sigma = s, loss = {loss}(0.5)" for loss in ("huber", "soft_l1", "cauchy")),
    "maximize -sumsq(A @ x - y) - a^2",
]


def assert_close(found, expected, name):
    assert np.isfinite(expected).all()
    assert_allclose(found, expected, rtol=1e-9, atol=1e-11 * np.abs(expected).max(), err_msg=name)


def assert_as_compiled(text, data=None, params=None, x=None):
    problem = fodsl.parse(text).compile(data, params, "numpy")
    x = problem.x0 + 0.3 * np.cos(2.0 * np.arange(len(problem.x0)) + 1) if x is None else x
    document = formulas(bind(text, data, params), hessian=True, jacobian=problem._objective.any_squares is not None)
    for name, value in read_back(text, document, x, data, params).items():
        assert_close(value, getattr(problem, name)(x), name)
    return document


@pytest.fixture
def with_lets(monkeypatch):
    """Treats every model as a deep one."""
    monkeypatch.setattr(report, "_room", lambda model, least: Room(0, 0))
    monkeypatch.setattr(reading, "_LARGEST_PART", 5)
    monkeypatch.setattr(chain, "_SMALL", 2)


def smaller(text):
    return {name: value for name, value in SMALLER.items() if f"param {name} =" in text}


@pytest.mark.parametrize("path", SUITE, ids=lambda path: path.stem)
def test_the_suite_needs_no_lets_and_agrees_with_the_compiled_code(path):
    text = path.read_text("utf-8")
    assert assert_as_compiled(text, params=smaller(text))["lets"] == []


@pytest.mark.parametrize("path", SUITE, ids=lambda path: path.stem)
def test_the_printed_page_gives_the_gradient(path):
    text = path.read_text("utf-8")
    problem = fodsl.parse(text).compile(backend="numpy")
    x = problem.x0 + 0.3 * np.cos(np.arange(len(problem.x0)))
    printed = re.sub(r"\n +", " ", as_text(page(bind(text))))
    expressions = []
    for formula in re.findall(r"^∂\S+(?: \w+\])? = (.*)$", printed, re.MULTILINE):
        is_indexed = re.search(r" for [kl] in range\([^()]*\)$", formula)
        expressions.append(f"[{formula}]" if is_indexed else formula)
    values = np.concatenate([each.ravel() for each in evaluate(text, expressions, x)])
    assert_close(values, problem.gradient(x), path.stem)


@pytest.mark.parametrize("objective", CONSTRUCTS)
def test_every_construct(objective):
    assert_as_compiled(HEAD + objective, DATA)


@pytest.mark.parametrize("objective", CONSTRUCTS[1:16:3])
def test_constructs_in_deep_models(objective, with_lets):
    assert_as_compiled(HEAD + objective, DATA)


def assert_as_reference(seed):
    model = generate(seed)
    document = formulas(bind(model.text, model.data), hessian=True, jacobian=model.kind == "fit")
    for name, value in read_back(model.text, document, model.point, model.data).items():
        assert_allclose(value, getattr(model.expected, name), rtol=1e-8, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("seed", range(1, 4))
def test_generated_models(seed):
    assert_as_reference(seed)


@pytest.mark.parametrize("seed", range(11, 13))
def test_generated_models_with_lets(seed, with_lets):
    assert_as_reference(seed)


def test_an_unused_branch_does_not_spoil_a_named_derivative(with_lets):
    text = "var x, y\nlet root = sqrt(x)\nminimize root*sin(y) if x > 0 else y^2"
    document = formulas(bind(text))
    assert document["lets"]
    assert read_back(text, document, [-1, 3])["gradient"].tolist() == [0, 6]


def test_sparse_data():
    data = DATA | {"A": scipy.sparse.csr_array(np.where(DATA["A"] > 0, DATA["A"], 0))}
    assert_as_compiled(HEAD + "let z = A @ x + a\nminimize mean(softplus(y*z)) + sumsq(A*x)", data)


def test_a_length_of_one_broadcasts():
    assert_as_compiled("param p = 1\nvar x[p], z[3]\nminimize sum(sin(x*z))")


@pytest.mark.parametrize(
    "objective",
    ["sum(x[0]^i for i in range(n))", "max(x)", "min(x)", "prod(x)", "norm(x)", "sum(abs(x))", "max(x[0], x[1])"],
)
@pytest.mark.parametrize("x", [[0, 0, 0], [0, 2, 2]])
def test_ties_and_zeros_follow_the_compiled_code(objective, x):
    text = f"param n = 3\nvar x[n]\nminimize {objective}"
    expected = fodsl.parse(text).compile(backend="numpy").gradient(x)
    assert_allclose(read_back(text, formulas(bind(text)), x)["gradient"], expected, rtol=1e-14)


@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_a_formula_holds_for_other_sizes(n):
    text = (
        "param n = 50\nvar x[n]\nminimize sum(x[2:]*x[:-2]^2) + sum(sin(x[i]*x[i - 1]) for i in range(1, n)) + x[0]^3"
    )
    document, x = formulas(bind(text), hessian=True), np.arange(1.0, n + 1)
    problem = fodsl.parse(text).compile(params={"n": n}, backend="numpy")
    assert document["assumptions"] == []
    for name, value in read_back(text, document, x, params={"n": n}).items():
        assert_close(value, getattr(problem, name)(x), name)


@pytest.mark.parametrize(
    ("hidden", "objective"),
    [
        ("cos", "sin(a*x[0])"),
        ("log, ln", "(1 + x[0]^2)^a"),
        ("exp, pi, π, sqrt", "erf(a)*x[0] + asinh(a) + logsumexp(x)"),
        ("sign, abs, sigmoid", "norm1(x)*softplus(a) + huber(a, 0.1)"),
        ("sum, range, len, eye, diag, ones, zeros, where", "sumsq(A @ x - y) + a + mean(x)"),
        ("sinh, log1p, hypot", "cosh(a)*x[0]"),
        ("i, j, k, l, p, q, f, r", "sum(x[u]*x[v]^2 for u in range(n) for v in range(u))"),
    ],
)
def test_names_that_hide_what_the_derivative_needs(hidden, objective):
    params = ", ".join(f"{name} = 7" for name in hidden.split(", "))
    assert_as_compiled(f"{HEAD}param {params}\nminimize {objective}", DATA)


def deep_model(depth):
    lets = "".join(f"let u{k + 1} = u{k}*sin(u{k}) + a\n" for k in range(depth))
    return f"param df_du3 = 1\nvar u0 = 0.5, a = 0.2\n{lets}minimize u{depth}^2"


def nested_model(depth):
    return f"var x = 0.5, a\ndef f(u) = u*sin(u) + a\nminimize {'f(' * depth}x{')' * depth}"


def test_a_chain_of_lets_stays_in_one_piece_for_programs():
    assert formulas(bind(deep_model(14)))["lets"] == []


@pytest.mark.parametrize("model", [deep_model, nested_model])
def test_deep_models_grow_linearly(model):
    short, long = (len(as_text(page(bind(model(depth)), hessian=True))) for depth in (12, 24))
    assert long < 2.4 * short


@pytest.mark.parametrize("model", [deep_model, nested_model])
def test_deep_models_read_back(model, with_lets):
    assert assert_as_compiled(model(6))["lets"]

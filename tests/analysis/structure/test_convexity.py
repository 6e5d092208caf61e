import json

import numpy as np
import pytest

from fodsl.cli.main import run
from tests.analysis.structure.models import analyzed, compiled

CONVEX = [
    "var x = 1; minimize x - log(x)",
    "var x = 1 in [0, inf]; minimize 1/x + x^3 + x*log(x) - sqrt(x)",
    "var x in [-inf, -1]; minimize x^-2 - x^3 - 1/x",
    "var x in [0, 3]; minimize -sin(x)",
    "var x; minimize x^2 + sin(x)^2",
    "var x, y; minimize 1e-12*(x^2 + 2*x*y + y^2)",
    "var x, y; minimize x^2 + y^2 + sin(x)*cos(y)/2",
    "var x, y; minimize max(x^2, exp(y), 1)^2 + abs(x - y)",
    "var x, y = 1 in [0.1, inf]; minimize x^2/y",
    "var x, y; minimize -log(1 - x^2 - y^2)",
    "var x, y; minimize x - y if x > y else y - x",
    "var x in [1, 2], y in [1, 2]; minimize 1/(x*y)",
    "var x in [0, 0], y; minimize sin(x + 1)*y^2",
    "param p = 3; var x[4]; minimize sum(abs(x)^p)^(1/p) + norm(diff(x)) + max(x) - min(x)",
    "param w = [1, -1, 2]; var x[3]; minimize sum(w[i]*x[i]^4 for i in range(3) if w[i] > 0)",
    "param q = [1, 2]; var p[2] = 1; minimize sum(2*p*log(p/q) + p*log2(p) + p*(log(p) - 1))",
    "var x = 1 in [0, inf], y = 1 in [0, inf]; minimize x*log(x/y) - x^0.3*y^0.7 - sqrt(x*y) - log(x*y) + x^3/y^2",
    "param Q = [[2, -1], [-1, 1]]; var x[2]; minimize sqrt(x @ Q @ x) + exp(x @ Q @ x - x[0])",
]
NOT_CONVEX = [
    ("var x = 1; minimize 1/x", "1/x"),
    ("var x = 1; minimize -log(x^2)", "log(x^2)"),
    ("var x = 1; minimize 1/x^2", "1/x^2"),
    ("var x = 1; minimize x^2 - abs(x)", "abs(x)"),
    ("var x, y; minimize y^2 + exp(x*y)", "x*y"),
    ("var x, y; minimize max(x, y)^2", "max(x, y)^2"),
    ("var x, y; minimize x^2 - 1e-9*y^2", "y^2"),
    ("var x; minimize x^2 + (1 if x > 0 else 0)", "x > 0"),
    ("var x; minimize min((x - 1)^2, (x + 1)^2)", "min((x - 1)^2, (x + 1)^2)"),
    ("var x in [-0.01, 5]; minimize x^3", "x^3"),
    ("var x = 1; minimize sqrt(abs(x))", "sqrt(abs(x))"),
    ("param w = [1, -1, 2]; var x[3]; minimize sum(w*exp(x))", "exp(x)"),
    ("var x = 1 in [0, 9], y = 1 in [0, 9]; minimize -x^0.4*y^0.7", "x^0.4*y^0.7"),
    ("var x = 1 in [0, 9], y = 1 in [0, 9]; minimize x*log(x/y^2)", "x/y^2"),
    ("var x = 1, y = 1; minimize -sqrt(x*y)", "x*y"),
    ("var x = 2, y = 2; minimize sqrt(x^2 + x*y + y^2 - 1)", "sqrt("),
    ("var x = 2, y = 2; minimize sqrt(x^2 + x*y + y^2 + 9*x)", "sqrt("),
    ("var x; minimize x^2/2 if abs(x) <= 1 else abs(x) - 0.4", "abs(x) <= 1"),
]


@pytest.mark.parametrize("text", CONVEX)
def test_proved(text):
    assert analyzed(text).convex is True


@pytest.mark.parametrize(("text", "term"), NOT_CONVEX)
def test_refuted_with_the_term_at_fault(text, term):
    analysis = analyzed(text)
    assert analysis.convex is False
    assert term in analysis.convexity.obstacle.text


@pytest.mark.parametrize(
    "formula",
    [
        "(x^2 - 1)^1.5",
        "1e20*(x + y)^2 - x^2",
        "x^2 + y^2 + exp(-1e6*(x - 12345)^2)",
        "lgamma(x)",
        "x^2 + y^2 - (1e-170*x*y)^2",
        "-(1e-170*x)^2",
    ],
)
def test_what_only_looks_convex_is_not_proved(formula):
    assert analyzed(f"var x = 2, y; minimize {formula}").convex is not True


@pytest.mark.parametrize(
    "formula", ["x*atan(x)", "x^2 if x > 0 else 0", "(1e8 + x)^2*(x + 1e8)^2 - 1e32", "exp(x)*exp(-x)"]
)
def test_rounding_is_no_witness(formula):
    assert analyzed(f"var x = 2; minimize {formula}").convex is not False


def test_a_nonlinear_fit_is_searched_only_where_it_may_well_be_convex():
    def structure(variables, curve):
        objective = compiled(f"data t, y; var {variables}; fit y ~ {curve}", {"t": [1, 2], "y": [1, 0.5]})._objective
        return objective.facts.convex, "parts" in vars(objective.structure)

    assert structure("a, k", "a*exp(-k*t)") == (False, False)
    assert structure("a, k in [1, 1]", "a*exp(-k*t)") == (True, True)
    assert structure("k in [0, 1]", "exp(k*t)") == (True, True)
    assert structure("a, b", "a*t + b") == (True, True)


@pytest.mark.parametrize("formula", ["sum(cos(x))", "sumsq(x) + 9*x[1234]*x[54321]"])
def test_a_witness_among_very_many_variables(formula):
    assert analyzed(f"var x[100000]; minimize {formula}").convex is False


def test_a_witness_has_negative_curvature():
    x = analyzed("var x = 3; minimize x^2 + 3*sin(x)^2").convexity.witness["x"]
    assert 2 + 6 * np.cos(2 * x) < 0


@pytest.mark.parametrize(
    ("text", "structure"),
    [
        ("var x[2] in [0, 1]; minimize sum(2*x)", ["linear", "bounds"]),
        ("var x, y; minimize x*y; subject to x + y <= 1", ["quadratic", "constraints"]),
        ("var x; let r = x - 1; minimize r*r/3", ["quadratic", "least_squares"]),
        ("var x, y; minimize exp(x) + abs(y)", ["composite"]),
        ("var x, y; minimize abs(x - y)", ["nonsmooth"]),
        ("var x; minimize x^2 - abs(x)", ["nonsmooth"]),
        ("var x; minimize huber(x, 1) + max(x, 0)^2", []),
    ],
)
def test_structure(text, structure):
    assert analyzed(text).structure == structure


@pytest.mark.parametrize(
    "formula",
    [
        *["abs(x + y - 2)", "max(x, y)", "min([x, y, 5])", "x^2 if x < y else y^2", "sign(x - y)", "huber(x, 1)"],
        *[
            "sqrt((x - y)^2 + (x + y - 2)^2)",
            "hypot(x - y, x - 1)",
            "((x - y)^2)^0.3",
            "atan2(x - y, -1)",
            "(x - 1)^1.5",
            "digamma(x - 1)",
        ],
    ],
)
def test_kinks_are_seen_where_they_are(formula):
    objective = compiled(f"var x = 2, y; minimize {formula}")._objective
    on, off = np.array([1.0, 1.0]), np.array([3.0, 2.0])
    assert objective.kink_between(on - 1e-9, on + 1e-9)
    assert objective.kink_between(on, on)
    assert not objective.kink_between(off - 1e-3, off + 1e-3)


def test_what_is_no_kink():
    for formula in ("max([x, x, 5])", "sum(sqrt([0, 1]*x))", "abs(x - 1) + x^2", "sum([0, 1]*abs(x^2 - [1, 9]))"):
        objective = compiled(f"var x = 1; minimize {formula}")._objective
        assert not objective.kink_between(np.array([0.9]), np.array([1.1])), formula


def test_the_command(tmp_path, capsys):
    model = tmp_path / "wave.fo"
    model.write_text("var x = 3\nminimize x^2 + 3*sin(x)^2\n")
    assert run(["analyze", str(model), "--backend", "numpy"]) == 0
    assert "2 | minimize x^2 + 3*sin(x)^2\n  |                  ^^^^^^" in capsys.readouterr().out
    assert run(["analyze", str(model), "--backend", "numpy", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["convex"], document["lipschitz"]["value"]) == (False, pytest.approx(8))

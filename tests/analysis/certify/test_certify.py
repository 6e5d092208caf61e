import json
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import fodsl
from fodsl.cli.main import run


def check(text, x):
    return fodsl.parse(text).compile(backend="numpy").check(x, certify=True)


@pytest.mark.parametrize(
    ("text", "exact", "verdict"),
    [
        ("var x minimize (x - 0.1)^2", ["1/10"], "strict_local_minimum"),
        ("param a = 1/3 var x maximize -(x - a)^2", ["1/3"], "strict_local_maximum"),
        ("var x, y minimize (x - 1/7)*(y - 3)", ["1/7", "3"], "saddle"),
        ("var x, y minimize 1e12*(x - 1e-6)^2 + 1e-12*(y - 1e6)^2", ["1e-6", "1e6"], "strict_local_minimum"),
        ("var x in [0.1, 1], y minimize x + (y - x)^2", ["1/10", "1/10"], "strict_local_minimum"),
        ("var x in [0, 1], y maximize x - (y - x)^2", ["1", "1"], "strict_local_maximum"),
        ("var x in [0, 1], y minimize x - y^2", ["0", "0"], "saddle"),
        ("var x in [0, 1] minimize x^2", ["0"], "strict_local_minimum"),
        ("var x in [0, 1] minimize sqrt(x)", ["0"], "strict_local_minimum"),
        ("var x minimize abs(x) + (x - 2)^2", ["3/2"], "strict_local_minimum"),
    ],
)
def test_the_enclosure_holds_the_exact_point(text, exact, verdict):
    exact = list(map(Fraction, exact))
    found = check(text, list(map(float, exact)))
    assert (found.certified, found.verdict) == (True, verdict)
    for x, (lo, hi) in zip(exact, found.enclosure.values()):
        assert lo <= x <= hi and hi - lo <= 1e-13 * abs(x) + 1e-100


@pytest.mark.parametrize(
    ("text", "x", "why"),
    [
        ("var x minimize x^4", [0], "singular"),
        ("var x, y minimize (x^2 + y^2 - 1)^2", [1, 0], "singular"),
        ("var x, y minimize (x + y)^2", [0, 0], "singular"),
        ("var x minimize abs(x) + x^2", [0], "kink"),
        ("var x minimize x^2 + (1 if x > 0 else 0)", [0], "kink"),
        ("var x minimize x^2", [1], "not stationary"),
        ("var x minimize exp(-x)", [800], "singular"),
        ("var x[101] minimize sumsq(x)", None, "at most 100"),
    ],
)
def test_no_proof_says_why(text, x, why):
    found = check(text, x)
    assert (found.certified, found.enclosure) == (False, None) and why in found.certificate


def test_a_slope_that_presses_on_a_bound_only_at_the_point_itself_proves_nothing():
    assert not check("var x in [0, 1], y minimize x + y^2 - 3*sqrt(x)*y", [0, 0]).certified  # it falls along x = y²


def test_a_fit_holds_the_optimum_computed_to_50_digits():
    t, y = ["0", "0.5", "1.1", "2", "3.3"], ["2.01", "1.53", "1.09", "0.72", "0.31"]  # synthetic
    data = {"t": np.array(t, dtype=float), "y": np.array(y, dtype=float)}
    result = fodsl.parse("data t, y var a = 1, k = 1 fit y ~ a*exp(-k*t)").solve(data, backend="numpy", certify=True)
    with mpmath.workdps(50):
        rows = [(mpmath.mpf(u), mpmath.mpf(v)) for u, v in zip(t, y)]

        def slopes(a, k):
            return [sum((a * mpmath.exp(-k * u) - v) * mpmath.exp(-k * u) * u**p for u, v in rows) for p in (0, 1)]

        optimum = mpmath.findroot(slopes, (2, 0.5))
        assert all(lo <= x <= hi < lo + 1e-12 for x, (lo, hi) in zip(optimum, result.check.enclosure.values()))


def test_the_command_holds_a_fixed_variable(tmp_path, capsys):
    (tmp_path / "m.fo").write_text("var x[2], b minimize sumsq(x - b) + b")
    assert run(["solve", str(tmp_path / "m.fo"), "--fix", "b=2", "--certify", "--json", "--backend", "numpy"]) == 0
    found = json.loads(capsys.readouterr().out)["check"]
    assert found["certified"] and found["enclosure"]["b"] == [2, 2]
    assert np.allclose(found["enclosure"]["x"], 2, rtol=1e-14)


def test_every_nist_fit_is_proved_to_nine_digits(reference_data):
    for name, known in json.loads((reference_data / "nist/certified.json").read_text()).items():
        problem = fodsl.load(reference_data / f"nist/{name}.fo").compile(backend="numpy")
        found = problem.check(known["values"], certify=True)
        assert (name, found.certified, found.verdict) == (name, True, "strict_local_minimum")
        assert pytest.approx(np.array([known["values"]] * 2), rel=1e-9) == np.array(list(found.enclosure.values())).T

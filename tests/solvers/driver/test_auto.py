import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fodsl
from fodsl.solvers.driver.auto import choose
from fodsl.solvers.driver.solve import solve
from tests.solvers.objectives import least_squares, quadratic, rosenbrock, symbolic, with_one_norm

SUITE = Path(__file__).parents[2] / "suite"
EXPECTED = json.loads((SUITE / "expected.json").read_text())
CLASSICS = [name for name, known in EXPECTED.items() if known["kind"] != "constrained"]
WIDER = tomllib.loads((Path(__file__).parent / "problems.toml").read_text())


def reaches(value, least, rtol=1e-6):
    return abs(value - least) <= rtol * abs(least) + 1e-10


def test_the_suite_is_whole():
    assert len(CLASSICS) == 25


@pytest.mark.parametrize("name", CLASSICS)
def test_auto_reaches_the_classical_problems_in_any_units(name):
    text, known = (SUITE / f"{name}.fo").read_text(encoding="utf-8"), EXPECTED[name]
    in_units = re.sub(r"^minimi[sz]e(.*)", r"minimize unit_*(\1\n)", text, flags=re.DOTALL | re.MULTILINE)
    in_units = in_units.replace("with sigma = ", "with sigma = 1/sqrt(unit_)*")
    problem = fodsl.parse(f"param unit_ = 1\n{in_units}").compile(backend="numpy")
    verdicts = set()
    for unit in (1, 1e-12, 1e12):
        result = problem.update(params={"unit_": unit}).solve()
        assert result.success, result.message
        assert any(reaches(result.objective / unit, least) for least in [known["f_best"], *known["f_local"]])
        verdicts.add(result.check.verdict)
    assert len(verdicts) == 1


@pytest.mark.parametrize("name", WIDER)
def test_auto_reaches_a_wider_set(name):
    known = WIDER[name]
    result = fodsl.parse(known["model"]).compile(backend="numpy").solve()
    assert result.success, result.message
    assert any(reaches(result.objective, least, 1e-5) for least in [known["f"], *known.get("also", [])])


def test_the_choice_follows_structure_and_size():
    assert choose(least_squares("x - 1", "x*y"))[0] == "lm"
    assert choose(with_one_norm(quadratic([1, 2]), 1.0))[0] == "fista"
    assert choose(symbolic("Abs(x - y) + y^2"))[0] == "nonsmooth-bfgs"
    assert choose(rosenbrock())[0] == "trust-region"
    assert choose(rosenbrock(1000)) == ("lbfgs", "the objective is smooth, with many variables")


@pytest.mark.parametrize(
    ("text", "start", "least"),
    [
        ("x^2 - y^2 + y^4/2", [1, 0], -0.5),
        ("cos(x) + cos(y)", [0, 0], -2),
        ("x^6 + y^6 - x^4 - y^4", [0, 0], -8 / 27),
        ("x^4 + x^3", [0], -27 / 256),
        ("x^2 - Abs(x)", [0], -0.25),
    ],
)
def test_auto_leaves_saddles_maxima_and_ridges(text, start, least):
    outcome = solve(symbolic(text), np.array(start, dtype=float))
    assert (outcome.success, outcome.objective) == (True, pytest.approx(least))


def test_auto_changes_method_when_one_makes_no_headway_and_says_so():
    outcome = solve(rosenbrock(300), np.tile([-1.2, 1.0], 150))
    assert (outcome.success, outcome.method) == (True, "newton")
    assert "newton took over from lbfgs" in outcome.reason


@pytest.mark.parametrize(
    "objective", ["x^2 - (x - 1)^2 + y^2", "exp(x) + exp(-(y - 1)^2)/100", "log(1 + exp(x)) + y^2"]
)
def test_a_run_that_goes_beyond_floating_point_is_no_success(objective):
    result = fodsl.parse(f"var x, y = 3 in [0, 1]\nminimize {objective}").compile(backend="numpy").solve()
    assert result.status == "diverged"


def test_cheap_steps_take_turns_with_lm_in_a_long_valley():
    model = fodsl.load(Path(__file__).parents[3] / "models" / "rosenbrock.fo")
    result = model.compile(params={"n": 120}, backend="numpy").solve()
    assert result.success, result.message
    assert result.x == pytest.approx(np.ones(120))
    assert result.evaluations["jacobian"] <= 60

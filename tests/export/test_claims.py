"""No export, and no fast path, claims a minimum that is none; and true ones of the same kinds are still found."""

import numpy as np
import pytest

import fodsl
from fodsl.solvers.driver.settings import Settings
from tests.export.exported import in_c, in_numpy, needs_compiler

HUMP = "param y = [4.1, 3.2, 3, 4.6, 7.9, 11.5, 14.2, 15.1, 13.8, 10.9, 7.7, 5.6]\n"
CORNER = "var u in [0, inf], v in [0, inf]\n"
LEVEL = "let t = 0.2*arange(50)\nvar a = 1, k = 0.1 in [0, inf]"


def polynomial(first, step, degree):
    """With the least half sum of squares, from NumPy on a centred x."""
    y, x = np.array(HUMP[11:-2].split(","), float), np.arange(12.0)
    names = [f"c{k}" for k in range(degree + 1)]
    curve = " + ".join(f"{name}*x^{k}" for k, name in enumerate(names))
    text = f"{HUMP}param x = {first} + {step}*arange(12)\nvar {', '.join(names)}\nfit y ~ {curve}"
    return text, "lm", np.polyfit(x - 6, y, degree, full=True)[1][0] / 2


# The model, its solver, and the only objective with which it may succeed; None where the end is no strict minimum.
FALSE_ENDS = {
    "a level signal": (f"{LEVEL}, c\nfit 0.1*ones(50) ~ a*exp(-k*t) + c", "lm", None),
    "a level signal, a known level": (f"{LEVEL}\nfit 7*ones(50) ~ a*exp(-k*t) + 7", "lm", None),
    "a run-off": (
        "param t = [1, 2, 3, 4, 5, 6], y = [1, 2.1, 3.1, 4.3, 5.4, 6.7]\nvar top = 1, tau = 1 in [0, inf]\n"
        "fit y ~ top*(1 - exp(-t/tau))",
        "lm",
        None,
    ),
    "a flat line": ("param t = [100, 200, 300], y = [3, 2, 3.1]\nvar a, k = 1\nfit y ~ a*(1 - exp(-k*t))", "lm", None),
    "a valley": (
        "param x = 5*arange(6), y = [0.5, 0.3, -0.1, -0.6, -1.3, -2.2]\n"
        "var a = 1, b = 1, c = 1\nfit y ~ a*exp(-b*x) + c",
        "lm",
        0.002748035083 / 2,
    ),
    "a jump": (f"{HUMP}var p = 6.5, low, high\nfit y ~ where(arange(12) < p, low, high)", "lm", None),
    "Unix seconds": polynomial(1677460000, 60, 2),
    "a day of them": polynomial(1677460000, 7200, 4),
    "years": polynomial(2000, 1, 5),
    "Julian days": polynomial(2460000, 1, 2),
    "a corner": (CORNER + "maximize u^0.25*v^0.25 - u - v", "lbfgs", 1 / 8),
    "a corner with no end": (CORNER + "maximize sqrt(u*v) - (u + v)/4", "lbfgs", None),
    "a corner with no slope": (CORNER + "minimize u^2 + v^2 - (u*v)^0.75 + 5", "lbfgs", 5 - 27 / 2048),
    "a corner of five": ("var x[5] in [0, inf]\nmaximize prod(x)^(1/6) - sum(x)", "lbfgs", 6.0**-6),
    "a corner of a fit": (CORNER + "fit [1, -1, -1] ~ [9*u^0.5*v^0.5, u, v]", "lm", 100 / 83),
    "a slope that rounds to 0": ("var u = 1\nminimize log(cosh(u)) - u", "lbfgs", None),
    "one among twenty": ("var u = 25, z[20]\nminimize log(cosh(u)) - u + sumsq(z - 1)", "lbfgs", None),
    "one among many": ("var u = 25, z[300]\nminimize log(cosh(u)) - u + sumsq(z - 1)", "lbfgs", None),
    "no end along a valley": ("var u = 50, v = 50\nminimize exp(-u) + (u - v)^2", "lbfgs", None),
    "a one-sided saddle": ("var u, v\nminimize u^2 + v^2 - 3*max(0, min(u, v))^2 + u^4 + v^4", "lbfgs", None),
    "a narrow one": ("var x[9]\nminimize sumsq(x) - 20*max(0, min(x))^2", "lbfgs", None),
}
# Minima that are flat, on a bound or beside a kink.
TRUE_ENDS = {
    "a redundant intercept": (f"{HUMP}var a, b, c\nfit y ~ a + 3*b + c*arange(12)", "lm", polynomial(0, 1, 1)[2]),
    "more unknowns than rows": ("var x[4]\nminimize sumsq([[1, 2, 3, 4], [2, -1, 0.3, 7]] @ x - [1, 2])", "lbfgs", 0),
    "a softmax": ("var x[3] = [1, 2, 4]\nminimize logsumexp(x) - mean(x)", "lbfgs", np.log(3)),
    "a valley between bounds": (CORNER + "minimize (u - v - 1)^2", "lbfgs", 0),
    "terms that cancel at 0": ("var x\nminimize exp(x) - 1 - x - x^4/99", "lbfgs", 0),
    "a true corner": (CORNER + "maximize sqrt(u*v) - u - v", "lbfgs", 0),
    "years, in a line": polynomial(2000, 1, 1),
    "years, in a parabola": polynomial(2000, 1, 2),
    "a hinge": ("let t = arange(9)\nvar a = 1, c = 3.2\nfit 2*max(0, t - 3.5) ~ a*max(0, t - c)", "lm", 0),
    "an intercept of 0": ("let t = arange(9)\nvar a = 1, k = 1, c = 1\nfit 2*exp(-t/2) ~ a*exp(-k*t) + c", "lm", 0),
}


def ends(text, solver, folder):
    """The success and the objective of each export."""
    model = fodsl.parse(text)
    problem = model.compile(backend="numpy")
    found, result = (
        in_c(model, problem, problem.x0, folder, solver=solver, flags=[]),
        in_numpy(model, problem, folder, solver).solve(),
    )
    return {"c": (found["solution"][0] == 0, found["info"][1][0]), "numpy": (result.success, result.objective)}


@needs_compiler
@pytest.mark.parametrize("name", FALSE_ENDS)
def test_no_false_success(name, tmp_path):
    text, solver, least = FALSE_ENDS[name]
    found = ends(text, solver, tmp_path)
    if solver == "lm":
        problem = fodsl.parse(text).compile(backend="c")
        outcome = problem._objective.solve_fast_path(problem.x0, Settings())
        found["fast path"] = (True, outcome.objective) if outcome else (False, None)
    is_right = {
        way: not success or objective == pytest.approx(least, rel=1e-4) for way, (success, objective) in found.items()
    }
    assert all(is_right.values()), found


@needs_compiler
@pytest.mark.parametrize("name", TRUE_ENDS)
def test_no_false_failure(name, tmp_path):
    text, solver, least = TRUE_ENDS[name]
    assert ends(text, solver, tmp_path) == dict.fromkeys(["c", "numpy"], (True, pytest.approx(least, rel=1e-6)))


@needs_compiler
def test_no_level_signal_of_many_has_a_strict_minimum():
    problem = fodsl.parse(f"data y[50]\n{LEVEL}, c\nfit y ~ a*exp(-k*t) + c").compile({"y": np.ones(50)}, backend="c")
    for level in np.random.default_rng(0).lognormal(0, 4, 200):
        own = problem.update({"y": np.full(50, level)})
        assert own._objective.solve_fast_path(own.x0, Settings()) is None, level

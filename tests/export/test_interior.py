"""Exports with the interior-point method, as their users call them."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import fodsl
from fodsl.base.toolchain import packaged_compiler
from fodsl.cli.main import run as command
from tests.export.constrained import solved
from tests.export.exported import SANITIZERS, STRICT, needs_compiler, run
from tests.export.test_c_programs import needs_nm, needs_zig, symbols
from tests.export.test_claims import FALSE_ENDS, TRUE_ENDS
from tests.test_docs import blocks

pytestmark = needs_compiler
ROOT = Path(__file__).parents[2]
SUITE = json.loads((ROOT / "tests" / "suite" / "expected.json").read_text())
CONSTRAINED = [name for name, each in SUITE.items() if each["kind"] == "constrained"]
CART = """
    param N = 10, h = 0.3, x0[2]
    var X[N + 1, 2], U[N] in [-1, 1]
    minimize sumsq(X) + 0.1*sumsq(U)
    subject to X[0] == x0, -2 <= X[1:, 0] <= 2
    subject to X[k + 1] == X[k] + h*[X[k, 1], U[k] - 0.3*sin(X[k, 0])] for k in range(N)
"""
RING = "data partner[n]\nvar x[n] = 1\nmaximize -sumsq(x - 3)\nsubject to x + x[partner] <= 4"


def solve(model, folder, data=None, **options):
    model = fodsl.parse(model) if isinstance(model, str) else model
    return solved(model, model.compile(data, backend="numpy"), folder, **options)


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("interior")
    fodsl.parse(RING).generate("c", folder, name="ring", solver="interior", real="float")
    fodsl.parse(CART).generate("c", folder, name="cart", solver="interior")
    return folder


def misuse(folder, flags):
    program = Path(__file__).with_name("controller.c")
    run(["cc", *STRICT, *flags, "-I.", program, "cart.c", "ring.c", "-o", "controller", "-lm"], folder)
    return run(["./controller"], folder)


def test_each_fault_has_a_status_and_leaves_the_next_call_unharmed(exports):
    assert misuse(exports, SANITIZERS) == ""


@pytest.mark.slow
def test_optimisers_that_assume_strict_aliasing_change_nothing(exports):
    assert misuse(exports, ["-O3", "-flto", "-fstrict-aliasing", "-Wstrict-aliasing"]) == ""


@pytest.mark.slow
@needs_nm
def test_it_has_no_state_needs_only_libm_and_compiles_as_cpp(exports):
    run(["cc", *STRICT, "-O2", "-fno-stack-protector", "-c", "cart.c"], exports)
    found = symbols(exports / "cart.o")
    needed = {name for name, kind in found.items() if kind == "U"} - {"_GLOBAL_OFFSET_TABLE_"}
    assert needed <= {"sin", "cos", "sincos", "log", "sqrt", "memcpy", "memset"}
    assert not set(found.values()) & set("bBdDC")
    assert all(name.startswith("cart_") for name, kind in found.items() if kind == "T")
    if shutil.which("c++"):
        assert run(["c++", "-x", "c++", *STRICT[1:], "-fsyntax-only", "cart.c", "ring.c", "example.c"], exports) == ""


@pytest.mark.slow
@needs_zig
@needs_nm
def test_float_needs_no_double_routine_on_a_cortex_m4(exports):
    target = ["-target", "thumb-linux-musleabihf", "-mcpu=cortex_m4+vfp4d16sp"]
    run([*packaged_compiler()[0], *target, *STRICT, "-Os", "-g0", "-c", "ring.c", "-o", "ring.o"], exports)
    needed = {name for name, kind in symbols(exports / "ring.o").items() if kind == "U"}
    assert "logf" in needed
    assert {name for name in needed if not re.fullmatch(r"[a-z1]+f|mem\w+|__aeabi_(mem|unwind)\w+", name)} == set()


@pytest.mark.slow
def test_the_manuals_controller_swings_the_pole_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = blocks(ROOT / "docs" / "controller.md")
    for _, file, code in page:
        if file:
            Path(file).write_text(code, "utf-8")
    export, build, *_ = (line.split() for kind, _, code in page if kind == "sh" for line in code.splitlines())
    assert command(export[1:]) == 0
    run([*build, *STRICT, "-Wdouble-promotion"], tmp_path)
    Path("loop.csv").write_text(run(["./loop"], tmp_path))
    loop = np.genfromtxt("loop.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert set(loop["status"]) == {"ok"}
    assert abs(loop["force"]).max() <= 20 and abs(loop["position"]).max() < 1.7
    assert abs(loop["angle"][-10:]).max() < 0.01 and abs(loop["position"][-10:]).max() < 0.01
    # By tick 600 the state has decayed to where floats underflow.
    Path("loop.c").write_text(Path("loop.c").read_text().replace("TICKS = 75", "TICKS = 800"))
    run(build, tmp_path)
    assert run(["./loop"], tmp_path).count(",ok\n") == 800
    pytest.importorskip("matplotlib")
    run([sys.executable, "draw.py"], tmp_path)
    assert Path("controller.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n == "hs100" else pytest.mark.slow) for n in CONSTRAINED])
def test_it_reaches_the_constrained_problems_of_the_suite(name, tmp_path):
    found = solve(fodsl.load(ROOT / "tests" / "suite" / f"{name}.fo"), tmp_path, flags=[])
    assert found.status == "ok"
    assert found.objective == pytest.approx(SUITE[name]["f_best"], rel=1e-7, abs=1e-9)
    assert found.violation < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x"),
    [
        ("var x[6]\nminimize sumsq(cumsum(x) - 1) + (sum(x^2) - 1)^2\nsubject to sum(x) <= 2", [1, 0, 0, 0, 0, 0]),
        ("var x[6] = 1\nminimize logsumexp(x)\nsubject to sum(x) == 12", [2] * 6),
        ("var x[6] = 1 in [0, inf]\nmaximize prod(x)\nsubject to sum(x) <= 12", [2] * 6),
        ("var x[6] = 1\nminimize -sum(x)\nsubject to norm(x) <= sqrt(6)/2", [0.5] * 6),
        ("var x = 3, y = 1\nminimize abs(x) + (y - 2)^2\nsubject to x >= y", [1.5, 1.5]),
        ("var x = 3, unused = 5\nminimize (x - 1)^2\nsubject to x^3 >= 8", [2, 5]),
        ("var x = 3\nminimize (x - 1)^2", [1]),
    ],
)
def test_it_finds_known_minima(model, x, tmp_path):
    found = solve(model, tmp_path)
    assert (found.status, found.x) == ("ok", pytest.approx(x, abs=1e-7))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        "var x[6] = arange(6)\nminimize (sum(x) - 1)^2\nsubject to sum(x) <= 100",
        "var x[3] in [0, inf]\nminimize sum(x) - 1\nsubject to sum(x) >= 1",
        "var x = 2, y = 1\nminimize 0\nsubject to x^2 + y^2 == 25, x*y == 9",
    ],
)
def test_a_minimum_that_is_not_strict_succeeds_where_it_is_proved(model, tmp_path):
    found = solve(model, tmp_path, flags=[])
    assert (found.status, found.objective) == ("ok", pytest.approx(0, abs=1e-7))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "statuses"),
    [
        ("var x = 1, y\nminimize x^2 - y^2 + y^4\nsubject to x + y^2 <= 5", {"not_optimal"}),
        ("var x = 1, y\nmaximize -x\nsubject to x^2 + y^2 == 1", {"not_optimal"}),
        ("var x, y = 1\nminimize x^2 - abs(x) + y^2\nsubject to y <= x^2 + 5", {"undecided"}),
        ("var x, y\nminimize x^2 + y^2\nsubject to x + y >= 3, x^2 + y^2 <= 1", {"infeasible"}),
        ("var x = 1, y\nminimize -x\nsubject to x >= y^2", {"diverged"}),
        ("var x[6]\nminimize exp(-sum(x))\nsubject to x[0] + x[1] == 0", {"stalled", "max_iter"}),
    ],
)
def test_what_is_no_minimum_is_no_success(model, statuses, tmp_path):
    assert solve(model, tmp_path, flags=[]).status in statuses


@pytest.mark.slow
def test_a_power_flow_is_judged_despite_its_zero_pivots(reference_data, tmp_path):
    found = solve(fodsl.load(reference_data / "large" / "opf.fo"), tmp_path, flags=[])
    assert (found.status, found.objective) == ("ok", pytest.approx(2178.08041, rel=1e-6))  # as Ipopt finds it


HARD_ENDS = {name: (text, least) for name, (text, _, least) in FALSE_ENDS.items()} | {
    "a slope beside steep walls": ("var a = 10, b = 10, c = 10\nminimize a + (a + b)^4 + (a + b + c)^10", None),
    "squares too flat for doubles": (
        "param t = 2460000 + arange(9)/8\nvar a, b, c\nminimize sumsq(a + b*t + c*t^2 - (arange(9) - 4)^2)",
        0,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD_ENDS)
def test_no_false_success(name, tmp_path):
    text, least = HARD_ENDS[name]
    found = solve(text, tmp_path, flags=[])
    assert found.status != "ok" or found.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUE_ENDS)
def test_no_false_failure(name, tmp_path):
    text, _, least = TRUE_ENDS[name]
    found = solve(text, tmp_path, flags=[])
    assert (found.status, found.objective) == ("ok", pytest.approx(least, rel=1e-6))


def test_other_exports_evaluate_constraints(tmp_path):
    fodsl.parse("var x = 2, y = 3\nminimize x\nsubject to x*y >= 1, 0 <= x + y <= 7, x <= 9").generate(
        "c", tmp_path, name="m"
    )
    (tmp_path / "app.c").write_text("""
        #include <stdio.h>
        #include "m.h"
        int main(void) {
            double work[M_EVAL_WORK], x[] = {2, 3}, c[2], low[2], high[2];
            if (m_constraints(NULL, x, c, work) || m_constraint_bounds(NULL, low, high, work)) return 1;
            for (size_t i = 0; i < m_constraint_count(NULL); i++) printf("%g %g %g ", low[i], c[i], high[i]);
            return 0;
        }
    """)
    run(["cc", *STRICT, *SANITIZERS, "app.c", "m.c", "-o", "app", "-lm"], tmp_path)
    assert run(["./app"], tmp_path) == "0 5 inf 0 5 7 "


def test_it_says_what_an_export_lacks(tmp_path, capsys):
    (tmp_path / "m.fo").write_text("data b[n]\nvar x[n]\nminimize norm1(x - b)\nsubject to sum(x^2) == 1")
    arguments = ["codegen", str(tmp_path / "m.fo"), "--solver", "interior", "-o", str(tmp_path), "--target"]
    assert command([*arguments, "c"]) == 0
    said = "".join(capsys.readouterr())
    assert "kinks" in said and "no M_DEFAULT_WORK" in said
    assert command([*arguments, "numpy"]) == 2
    assert "only to C" in capsys.readouterr().err

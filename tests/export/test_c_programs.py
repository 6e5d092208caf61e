"""Exported C inside other programs, and on another processor."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fodsl
from fodsl.base.toolchain import find_toolchain, packaged_compiler
from tests.export.exported import SANITIZERS, STRICT, needs_compiler, run

ROOT = Path(__file__).parents[2]
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "embedding.md").read_text(), re.S))
CHAIN = """
param n = 10, double = 2
var x[n]
minimize sum((x[i + 1] - x[i])^2 for i in range(n - 1)) + sum(cosh(x - double)) + (x[2] - x[0])^2
"""
GRAPH = "data src[m], A[m, n]\nvar x[n] = 1\nminimize sum(x[src]^2) + sumsq(A @ x)"
SOURCES = ["decay.c", "chain.c", "graph.c"]
FITTED = "a = 2.5000, k = 0.6000, c = 0.4000\n"

needs_zig = pytest.mark.skipif(not packaged_compiler(), reason="the extra cc is not installed")
needs_nm = pytest.mark.skipif(not shutil.which("nm"), reason="there is no nm")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    fodsl.parse(BLOCKS["fo"]).generate("c", folder, name="decay", solver="lm")
    fodsl.parse(CHAIN).generate("c", folder, name="chain", solver="lbfgs")
    fodsl.parse(GRAPH).generate("c", folder, name="graph", sparse=["A"])
    return folder


def symbols(path):
    """Each one's kind, as nm gives it."""
    return {line.split()[-1]: line.split()[-2] for line in run(["nm", path.name], path.parent).splitlines()}


@needs_compiler
def test_exports_link_into_one_program_that_runs_clean(folder):
    program = Path(__file__).with_name("application.c")
    run(["cc", *STRICT, *SANITIZERS, "-I.", "-pthread", program, *SOURCES, "-o", "application", "-lm"], folder)
    assert run(["./application"], folder) == ""


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_they_compile_as_cpp(folder):
    assert run(["c++", "-x", "c++", *STRICT[1:], "-fsyntax-only", *SOURCES, "example.c"], folder) == ""


@needs_compiler
@needs_nm
def test_an_export_has_no_state_and_needs_only_libm(folder):
    run(["cc", *STRICT, "-O2", "-fno-stack-protector", "-c", "decay.c"], folder)
    found = symbols(folder / "decay.o")
    needed = {name for name, kind in found.items() if kind == "U"} - {"_GLOBAL_OFFSET_TABLE_"}
    assert "exp" in needed and needed <= {"exp", "sqrt", "hypot", "memcpy", "memset"}
    assert not set(found.values()) & set("bBdDC")
    assert all(name.startswith("decay_") for name, kind in found.items() if kind == "T")


@needs_zig
@needs_nm
def test_float_needs_no_double_routine_on_a_cortex_m4(tmp_path):
    fodsl.parse(BLOCKS["fo"]).generate("c", tmp_path, name="decay", solver="lm", real="float")
    target = ["-target", "thumb-linux-musleabihf", "-mcpu=cortex_m4+vfp4d16sp"]  # musl only lends its headers
    run([*packaged_compiler()[0], *target, *STRICT, "-Os", "-g0", "-c", "decay.c", "-o", "decay.o"], tmp_path)
    needed = {name for name, kind in symbols(tmp_path / "decay.o").items() if kind == "U"}
    assert "expf" in needed
    assert {name for name in needed if not re.fullmatch(r"[a-z1]+f|mem\w+|__aeabi_(mem|unwind)\w+", name)} == set()


@needs_zig
def test_the_packaged_compiler_is_found_last(monkeypatch, tmp_path):
    monkeypatch.setattr("fodsl.base.toolchain._probe", lambda command: b"[]")
    monkeypatch.setenv("FODSL_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    assert find_toolchain().command == packaged_compiler()[0]
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(fodsl.ModelError, match="no-such-compiler"):
        fodsl.parse(CHAIN).compile(backend="c")


@needs_compiler
@pytest.mark.skipif(not shutil.which("make"), reason="there is no make")
def test_the_example_runs_without_any_data(folder):
    assert run(["make", "-s", "run", f"CFLAGS={' '.join(STRICT)}"], folder).endswith("status: ok\n")


@needs_compiler
def test_the_manuals_c_application(folder):
    (folder / "app.c").write_text(BLOCKS["c"])
    run(["cc", *STRICT, "app.c", "decay.c", "-o", "app", "-lm"], folder)
    assert run(["./app"], folder) == FITTED


def test_the_manuals_python_application_needs_only_numpy(tmp_path):
    fodsl.parse(BLOCKS["fo"]).generate("numpy", tmp_path, name="decay", solver="lm")
    absent = "import sys\nsys.modules.update(dict.fromkeys(['fodsl', 'sympy', 'scipy', 'casadi']))\n"
    (tmp_path / "app.py").write_text(absent + BLOCKS["python"])
    assert run([sys.executable, "-W", "error", "app.py"], tmp_path) == FITTED


@needs_compiler
def test_the_example_says_when_its_synthetic_inputs_do_not_suit(tmp_path):
    fodsl.parse("data t var a = 1 minimize (a - sum(log(t - 5)))^2").generate("c", tmp_path, name="m", solver="lbfgs")
    subprocess.run(["make", "-s", "CFLAGS=-O0"], cwd=tmp_path, check=True)
    done = subprocess.run([tmp_path / "example"], capture_output=True, text=True)
    assert done.returncode == 1 and "put your own" in done.stdout

"""What an export asks of its compiler, its C library, its build system and its stack."""

import re
import shutil
import subprocess
from functools import cache

import pytest

import fodsl
from fodsl.base.resources import resource
from tests.export.exported import STRICT, needs_compiler, run

pytestmark = needs_compiler
FIT = "data t[m], y[m], group[m]\nvar a[3] = 1, k = 0.1\nfit y ~ a[group]*exp(-k*t)"
SOLVER_NEEDS = {"sqrt", "hypot", "copysign", "round", "memcpy", "memset", "_GLOBAL_OFFSET_TABLE_"}
LONG = "var x[40] = 1\nminimize " + " + ".join(f"sin(x[{i}]*x[{i * 7 % 40}])*exp(x[{39 - i}])" for i in range(40))


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"there is no {program}")


def compiler_says(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode
    return done.stderr


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_fast_math_is_refused(flag, tmp_path):
    fodsl.parse("var x minimize x^2").generate("c", tmp_path, name="m")
    assert "needs NaN and infinity" in compiler_says(["cc", flag, "-fsyntax-only", "m.c"], tmp_path)


@needs("avr-gcc")
def test_on_avr_a_fit_links_in_float_and_is_refused_in_double(tmp_path):
    command = ["avr-gcc", "-mmcu=atmega2560", "-std=c99", "-Os", "example.c", "m.c", "-lm", "-o", "example.elf"]
    fodsl.parse(FIT).generate("c", tmp_path, name="m", solver="lm")
    assert "--real float" in compiler_says(command, tmp_path)
    fodsl.parse(FIT).generate("c", tmp_path, name="m", solver="lm", real="float")
    run(command, tmp_path)
    assert (tmp_path / "example.elf").exists()


@needs("avr-gcc")
@pytest.mark.slow
@pytest.mark.parametrize("solver", ["fista", "interior"])
def test_on_avr_a_constrained_model_links(solver, tmp_path):
    model = fodsl.parse("param r = 1\nvar x[2]\nminimize sumsq(x - [3, 4])\nsubject to sumsq(x) <= r")
    model.generate("c", tmp_path, name="m", solver=solver, real="float")
    run(["avr-gcc", "-mmcu=atmega2560", "-std=c99", "-Os", "example.c", "m.c", "-lm", "-o", "example.elf"], tmp_path)
    assert (tmp_path / "example.elf").exists()


@needs("nm")
@pytest.mark.parametrize(("loss", "more"), [("huber", set()), ("cauchy", {"log1p"})])
def test_only_a_model_that_needs_log1p_refers_to_it(loss, more, tmp_path):
    fodsl.parse(f"{FIT} with loss = {loss}(1)").generate("c", tmp_path, name="m", solver="lm")
    run(["cc", *STRICT, "-fno-stack-protector", "-c", "m.c"], tmp_path)
    needed = {line.split()[-1] for line in run(["nm", "-u", "m.o"], tmp_path).splitlines()}
    assert needed - SOLVER_NEEDS == {"exp", *more}


@needs("cmake")
@pytest.mark.parametrize("solver", [None, "interior"])
@pytest.mark.slow
def test_cmake_builds_the_example_and_a_library_for_another_project(solver, tmp_path):
    model = fodsl.parse("var x = 1 minimize cosh(x) subject to exp(x) >= 2")
    model.generate("c", tmp_path / "part", name="test", solver=solver)
    (tmp_path / "app.c").write_text('#include "test.h"\nint main(void) { return test_size(0) != 1; }\n')
    lines = "project(app C)", "add_subdirectory(part)", "add_executable(example app.c)"
    (tmp_path / "CMakeLists.txt").write_text("\n".join([*lines, "target_link_libraries(example test_model)"]))
    for folder in (tmp_path, tmp_path / "part"):
        run(["cmake", "-S", ".", "-B", "build"], folder)
        run(["cmake", "--build", "build"], folder)
        assert ("status: ok" in run(["build/example"], folder)) == (folder != tmp_path)


def test_a_users_own_cmake_file_is_left_alone(tmp_path):
    (tmp_path / "CMakeLists.txt").write_text("project(mine)\n")
    written = fodsl.parse("var x minimize x^2").generate("c", tmp_path, name="m")
    assert (tmp_path / "CMakeLists.txt").read_text() == "project(mine)\n"
    assert {path.name for path in written} == {"m.h", "m.c", "example.c", "Makefile"}


def deepest_stack(folder, level):
    """By GCC's own frames and calls. A call through a pointer may reach any function whose address is taken."""
    done = subprocess.run(["gcc", level, "-fstack-usage", "-fcallgraph-info=su", "-c", "m.c"], cwd=folder)
    if done.returncode:
        pytest.skip("this compiler gives no call graph")
    graph, source = (folder / "m.ci").read_text(), (folder / "m.c").read_text()
    frames = {name: int(size) for name, size in re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph)}
    assert len(frames) == len((folder / "m.su").read_text().splitlines())
    assert not re.search(r"dynamic$", (folder / "m.su").read_text(), re.M)
    edges = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)
    taken = {name for name in frames if re.search(rf"[=,({{] ?{name.split(':')[-1]}[;,)}}]", source)}

    @cache
    def depth(name, running):
        called = {target for caller, target in edges if caller == name}
        called = (called | (taken if "__indirect_call" in called else set())) & frames.keys() - running
        return frames[name] + max((depth(each, running | ({each} & taken)) for each in called), default=0)

    return max(depth(name, frozenset()) for name in frames)


@needs("gcc")
@pytest.mark.parametrize(
    ("model", "solver", "level"),
    [
        ("robust", "lm", "-O0"),
        ("lasso", "fista", "-O0"),
        pytest.param(LONG, None, "-O0", marks=pytest.mark.slow),
        pytest.param("peaks", "lm", "-O2", marks=pytest.mark.slow),
        pytest.param("rosenbrock", "lbfgs", "-Os", marks=pytest.mark.slow),
        pytest.param("portfolio", "fista", "-O0", marks=pytest.mark.slow),
        pytest.param("power_flow", "interior", "-O0", marks=pytest.mark.slow),
        pytest.param("power_flow", "interior", "-O2", marks=pytest.mark.slow),
        pytest.param(LONG, "lbfgs", "-O2", marks=pytest.mark.slow),
    ],
    ids=lambda value: str(value)[:10],
)
def test_the_stack_in_the_header_is_a_bound_and_a_useful_one(model, solver, level, tmp_path):
    parsed = fodsl.parse(model) if "\n" in model else fodsl.load(resource("models", f"{model}.fo"))
    parsed.generate("c", tmp_path, name="m", solver=solver)
    stated = 8 * int(re.search(r"M_STACK_BYTES \((\d+) \*", (tmp_path / "m.h").read_text())[1])
    measured, red_zone = deepest_stack(tmp_path, level), 128
    assert measured + red_zone <= stated <= 8 * measured

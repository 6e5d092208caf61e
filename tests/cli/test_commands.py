import json
import os
import subprocess
import sys

import pytest

from fodsl.base.resources import resource
from fodsl.cli.main import COMMANDS, run

EXAMPLES = sorted(path.stem for path in resource("models").glob("*.fo"))


@pytest.fixture
def fodsl_json(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.fo").write_text("param c = [1, 2] var x[len(c)], z in [0, inf] minimize sumsq(x - c) + (z + 1)^2")

    def call(*arguments):
        capsys.readouterr()
        return run([*arguments, "--json"]), json.loads(capsys.readouterr().out)

    return call


def test_a_result_file_is_a_point(fodsl_json):
    status, result = fodsl_json("solve", "m.fo", "--set", "c=[1/2, 3, pi]", "--backend", "numpy", "-o", "out.json")
    assert (status, result["format"], result["check"]["active_bounds"]) == (0, 1, ["z"])
    assert result["values"]["x"] == pytest.approx([0.5, 3, 3.14159265359])
    common = "check", "m.fo", "--set", "c=[1/2, 3, pi]", "--backend", "numpy", "--at", "out.json"
    assert fodsl_json(*common)[1]["verdict"] == "strict_local_minimum"
    assert fodsl_json(*common, "--at", "x=2*c")[0] == 1


def test_a_number_that_is_not_finite_is_null(fodsl_json, tmp_path):
    (tmp_path / "m.fo").write_text("var x minimize sqrt(x)")
    assert fodsl_json("eval", "m.fo", "--backend", "numpy") == (0, {"format": 1, "objective": 0, "gradient": [None]})


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("solve missing.fo", "can't read"),
        ("solve m.fo --set d=1", "no param called d"),
        ("solve m.fo --set c=[1,", "never closed"),
        ("solve m.fo --start x=[1,2,3]", "shape"),
        ("solve m.fo --start m.fo", "not a result file"),
        ("solve m.fo --fix z=-1", "outside its bounds"),
        ("solve m.fo --tol tiny", "--tol"),
        ("solve m.fo --backend fortran", "numpy"),
        ("solve m.fo -o nowhere/out.json", "no folder"),
        ("solve m.fo -o out.csv", ".json"),
        ("slove m.fo", "solve"),
        ("examples decai", "decay"),
    ],
)
def test_bad_input(fodsl_json, arguments, said):
    status, document = fodsl_json(*arguments.split())
    assert (status, list(document["error"])) == (2, ["message", "file", "line", "column"])
    assert said in document["error"]["message"]


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_is_copied_and_solved(fodsl_json, name):
    assert fodsl_json("examples", name)[0] == 0
    assert run(["solve", f"{name}.fo", "--backend", "numpy"]) == 0


def test_an_example_overwrites_nothing(fodsl_json, tmp_path):
    (tmp_path / "decay.csv").write_text("mine")
    assert fodsl_json("examples", "decay")[0] == 2
    assert (tmp_path / "decay.csv").read_text() == "mine"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(command, capsys):
    assert run([command, "--help"]) == 0
    assert f"  fodsl {command}" in capsys.readouterr().out.partition("Example")[2]


def test_a_cached_solve_loads_no_compiler_and_a_damaged_cache_is_made_again(tmp_path):
    script = f"""
import sys
from fodsl.cli.main import run
status = run(["solve", {str(resource("models", "decay.fo"))!r}])
print(status, *sorted(name for name in ("casadi", "jinja2", "lark", "scipy", "sympy") if name in sys.modules))"""

    def last_line():
        environment = os.environ | {"FODSL_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).splitlines()[-1]

    assert "lark" in last_line()
    assert last_line() == "0"
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-40])
    assert last_line().startswith("0 jinja2 lark")


def test_the_bounds_of_a_pair_are_shown_as_read(tmp_path, capsys):
    (tmp_path / "m.fo").write_text("var x[2] in [[0, 1], [2, 3]] minimize sumsq(x - 1.5)")
    assert run(["solve", str(tmp_path / "m.fo"), "--backend", "numpy"]) == 0
    assert "[0, 1] <= x <= [2, 3]" in capsys.readouterr().out

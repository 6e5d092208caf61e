"""What `codegen` writes, and what it refuses."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import fodsl
from fodsl.cli.main import run
from tests.export.awkward import AWKWARD
from tests.export.exported import imported

FIT = "data t[m], y[m]\nvar k\nfit y ~ exp(k*t)"


def test_the_command_names_files_after_the_model(tmp_path, capsys):
    (tmp_path / "2 my-model.fo").write_text(FIT)
    assert (
        run(["codegen", str(tmp_path / "2 my-model.fo"), "--target", "c", "-o", str(tmp_path / "a/b"), "--json"]) == 0
    )
    written = {os.path.basename(path) for path in json.loads(capsys.readouterr().out)["files"]}
    assert written == {"model_2_my_model.h", "model_2_my_model.c", "example.c", "Makefile", "CMakeLists.txt"}
    assert written == set(os.listdir(tmp_path / "a/b"))


def test_another_process_writes_the_same_bytes(tmp_path):
    (tmp_path / "m.fo").write_text(AWKWARD["params"][0].replace("h*sumsq(x - grid^2)", "h*norm1(x - grid)"))
    script = (
        "import sys, fodsl\nfor target in 'c', 'numpy': fodsl.load('m.fo').generate(target, 'other', solver='fista')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": "1"}, check=True)
    for target in ("c", "numpy"):
        for path in fodsl.load(tmp_path / "m.fo").generate(target, tmp_path / "own", solver="fista"):
            assert path.read_bytes() == (tmp_path / "other" / path.name).read_bytes()


def test_it_replaces_only_its_own_unedited_files(tmp_path):
    model = fodsl.parse(FIT)
    model.generate("c", tmp_path)
    model.generate("c", tmp_path, solver="lm")
    header = (tmp_path / "model.h").read_text()
    assert "model_solve(" in header
    for text in ((tmp_path / "Makefile").read_text() + "# mine\n", "all:\n"):
        (tmp_path / "Makefile").write_text(text)
        with pytest.raises(fodsl.Error, match="Makefile exists"):
            model.generate("c", tmp_path)
        assert ((tmp_path / "Makefile").read_text(), (tmp_path / "model.h").read_text()) == (text, header)


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        (FIT, {"name": "my-fit"}, "not an identifier"),
        (FIT, {"name": "../up"}, "not an identifier"),
        (FIT, {"name": "example"}, "reserved"),
        (FIT, {"solver": "newton"}, "no solver to export"),
        (FIT, {"real": "half"}, "no precision"),
        (FIT, {"sparse": ["t"]}, "no data matrix"),
        (FIT, {"params": {"n": 1}}, "no param"),
        ("var x\nminimize exp(x) - x", {"solver": "lm"}, "sum of squares"),
        ("param c = 1\nvar x, y\nminimize x^2 - c*y^2", {"solver": "lm"}, "sum of squares"),
        ("var x[3]\nminimize sumsq(x - 1) + norm1(x)", {"solver": "lbfgs"}, "prox term"),
        ("var x, y\nminimize x^2\nsubject to x + y == 1", {"solver": "lbfgs"}, "general constraint"),
        ("var x\nminimize 1e300*x^2", {"real": "float"}, "beyond single precision"),
        ("data t\nvar x[max(cumsum(t))]\nminimize sumsq(x)", {}, "before it has work memory"),
        ("data t\nvar x\nminimize x*t", {}, "shape"),
    ],
)
def test_refusals_write_nothing(text, options, complaint, tmp_path):
    with pytest.raises(fodsl.ModelError, match=complaint):
        fodsl.parse(text).generate("c", tmp_path / "out", **options)
    assert not os.listdir(tmp_path)


def test_given_params_become_the_defaults(tmp_path):
    model = fodsl.parse("param n = 2, w[n] = 1, s = 1/n, lambda\nvar x[n] = 1\nminimize lambda*s*sum(w*x)")
    module = imported(*model.generate("numpy", tmp_path, params={"n": 3, "w": 4, "s": 0.5}))
    assert module.Problem(lambda_=1).value(np.ones(3)) == 6
    assert module.Problem(lambda_=2, n=5).value(np.ones(5)) == 20


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"g": [0, 3]}, "index"),
        ({"g": [0, -1]}, "index"),
        ({"g": [0, 0.5]}, "index"),
        ({"g": [0, 1, 2]}, "shape"),
        ({"s": [1, 0]}, "value"),
        ({"s": [1, np.nan]}, "NaN"),
        ({"g": [], "s": []}, "empty"),
        ({"n": 2.5}, "whole"),
        ({"n": 0}, "size"),
        ({"c": [1, 2, 3]}, "size"),
    ],
)
def test_a_numpy_module_checks_its_inputs(given, complaint, tmp_path):
    model = fodsl.parse(
        "param n = 3, c = [1]\ndata g[m], s[m]\nvar x[n]\n"
        "fit x[g] ~ c with sigma = s\nminimize sumsq(x[:3] - c*[1, 2, 3])"
    )
    problem = imported(*model.generate("numpy", tmp_path)).Problem
    assert problem(g=[0, 2], s=[1, 0.5]).value(np.zeros(3)) == 2.5 + 14
    with pytest.raises(ValueError, match=complaint):
        problem(**{"g": [0, 2], "s": [1, 0.5]} | given)

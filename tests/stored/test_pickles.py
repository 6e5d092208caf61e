"""What users pickled with an earlier release opens, whole. The files were written by the first release, f1996b0."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import fodsl

FOLDER = Path(__file__).parent / "format1"
SAID_THEN = json.loads((FOLDER / "pickled.json").read_text())  # `to_dict()` of each, before it was pickled
T, Y = np.loadtxt(FOLDER / "decay.csv", delimiter=",", comments=("#", "t"), unpack=True)
BEST = SAID_THEN["result"]["values"]


@cache
def stored(name):
    own = FOLDER / f"{name}.pickle"
    return pickle.loads(own.read_bytes()) if own.exists() else stored("others")[name]


@pytest.mark.parametrize("name", SAID_THEN)
def test_it_says_what_it_said(name):
    assert stored(name).to_dict() == SAID_THEN[name]
    assert pickle.loads(pickle.dumps(stored(name))).to_dict() == SAID_THEN[name]


def test_a_model_solves():
    assert isinstance(stored("model"), fodsl.Model)
    assert stored("model").solve({"t": T, "y": Y}).values == pytest.approx(BEST, rel=1e-8)


@pytest.mark.parametrize("name", ["problem", "problem from a file"])
def test_a_problem_keeps_its_data(name):
    assert isinstance(stored(name), fodsl.Problem)
    assert stored(name).solve().values == pytest.approx(BEST, rel=1e-8)
    assert stored(name).update({"y": 2 * Y}).solve().values["a"] == pytest.approx(2 * BEST["a"], rel=1e-8)


@pytest.mark.parametrize("name", ["result", "result from a file", "starts", "certified"])
def test_a_result_predicts(name):
    assert isinstance(stored(name), fodsl.Result)
    found, then = stored(name).predict({"t": np.array([1.0, 2.0])}), SAID_THEN["prediction"]
    assert found.value == pytest.approx(BEST["a"] * np.exp(-BEST["k"] * np.array([1, 2])) + BEST["c"], rel=1e-8)
    assert found.stderr == pytest.approx(then["stderr"], rel=1e-6)
    assert "Solved" in stored(name)._repr_html_()


def test_many_results_work_out_their_members():
    assert stored("many")[1].values["a"] == pytest.approx(2 * BEST["a"], rel=1e-8)
    assert stored("groups")[1].predict({"t": np.zeros(1)}).value == pytest.approx(Y[0], rel=0.1)

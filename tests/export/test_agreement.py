"""Exports compute what the compiled model computes."""

import json
from pathlib import Path

import numpy as np
import pytest

import fodsl
from tests.export.awkward import AWKWARD
from tests.export.exported import (
    assert_close,
    assert_exports_agree,
    in_c,
    in_numpy,
    needs_compiler,
    results_of,
)
from tests.reference.generator import generate
from tests.run.fitting.test_nist import digits

ROOT = Path(__file__).parents[2]
SUITE = sorted((ROOT / "tests" / "suite").glob("*.fo"))


def near_the_start(problem):
    return problem.x0 + 0.1 * np.random.default_rng(0).random(len(problem.x0))


@needs_compiler
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models_under_the_sanitizers(name, tmp_path):
    text, data, params = AWKWARD[name]
    model = fodsl.parse(text)
    problem = model.compile(data, params, backend="numpy")
    assert_exports_agree(model, problem, near_the_start(problem), tmp_path)


@needs_compiler
@pytest.mark.parametrize("seed", range(4))
def test_random_models(seed, tmp_path):
    made = generate(seed, depth=2, constraints=True)
    model = fodsl.parse(made.text)
    problem = model.compile(made.data, backend="numpy")
    assert_exports_agree(model, problem, made.point, tmp_path, flags=[])


@pytest.mark.parametrize("path", SUITE[::3], ids=lambda path: path.stem)
def test_the_suite_in_numpy(path, tmp_path):
    model = fodsl.load(path)
    problem = model.compile(backend="numpy")
    x = near_the_start(problem)
    assert_close(results_of(in_numpy(model, problem, tmp_path), x, False), results_of(problem, x, False))


@needs_compiler
def test_single_precision_agrees_to_its_own_digits(tmp_path):
    text, data, params = AWKWARD["sizes_from_data"]
    model = fodsl.parse(text)
    problem = model.compile(data, params, backend="numpy")
    x = near_the_start(problem)
    found = in_c(model, problem, x, tmp_path, real="float", flags=["-Wdouble-promotion"])
    assert_close({name: values for name, (_, values) in found.items()}, results_of(problem, x, True), 1e-5)


@needs_compiler
def test_the_exported_lm_reaches_nists_certified_values(reference_data, tmp_path):
    folder, found = reference_data / "nist", {}
    for name, certified in json.loads((folder / "certified.json").read_text()).items():
        model = fodsl.load(folder / f"{name}.fo")
        starts = np.concatenate(certified["starts"])
        results = in_c(model, model.compile(backend="numpy"), starts, tmp_path, solver="lm", flags=[])
        for run in ("solution", "second"):
            status, x = results[run]
            found[name, run] = digits(x, certified["values"]) if status == 0 else 0
    assert len(found) == 54
    assert {run: each for run, each in found.items() if not each >= 6} == {}
    assert np.mean(list(found.values())) >= 10

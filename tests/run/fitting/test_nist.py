"""NIST's Statistical Reference Datasets for nonlinear regression, from both starts, with default options."""

import json

import numpy as np

import fodsl


def digits(found, certified):
    error = np.max(np.abs(np.array(found, dtype=float) - certified) / np.abs(certified))
    return -np.log10(np.maximum(error, 1e-11))


def test_every_run_reaches_the_certified_values(reference_data):
    folder, values, errors = reference_data / "nist", {}, {}
    for name, certified in json.loads((folder / "certified.json").read_text()).items():
        problem = fodsl.load(folder / f"{name}.fo").compile(backend="numpy")
        for number, start in enumerate(certified["starts"], 1):
            result = problem.solve(start=start)
            assert result.success and not result.warnings, (name, number, result.message)
            values[name, number] = digits(result.x, certified["values"])
            if name != "Lanczos1":  # its residuals are below the rounding of doubles
                errors[name, number] = digits(
                    [*result.fit.stderr.values(), result.fit.rss], [*certified["stderr"], certified["rss"]]
                )
    assert len(values) == 54
    assert {run: found for run, found in values.items() if not found >= 6} == {}
    assert {run: found for run, found in errors.items() if not found >= 5} == {}
    assert np.mean(list(values.values())) >= 10

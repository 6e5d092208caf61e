"""On simulated data, 95% intervals and bands must hold the truth about 95% of the time."""

import numpy as np
import pytest
from scipy import stats

import fodsl

TRUTH = {"a": 3.0, "k": 0.7, "c": 0.5}
MODEL = """
data t, y
var a = 2, k = 1, c
let half_life = log(2)/k
fit y ~ a*exp(-k*t) + c with {options}
"""
NEW = np.array([0.2, 2.0, 7.0])


def curve(t):
    return TRUTH["a"] * np.exp(-TRUTH["k"] * t) + TRUTH["c"]


def inside(value, interval):
    return (interval[..., 0] <= value) & (value <= interval[..., 1])


@pytest.mark.parametrize(
    ("runs", "rows", "options", "absolute", "outliers"),
    [
        (400, 7, "sigma = 1 + t", False, 0.0),  # here 1.96 in place of Student's t would cover 88%
        (200, 7, "sigma = 0.01*(1 + t)", True, 0.0),
        (200, 300, "sigma = 1 + t, loss = huber(0.015)", False, 0.03),
    ],
    ids=["scaled", "absolute", "sandwich"],
)
def test_intervals_and_bands_cover_the_truth(runs, rows, options, absolute, outliers):
    random, t = np.random.default_rng(0), np.linspace(0, 6, rows)
    problem = fodsl.parse(MODEL.format(options=options)).compile(data={"t": t, "y": t}, backend="numpy")
    hits = []
    for _ in range(runs):
        noise = random.standard_normal(rows) * np.where(random.random(rows) < outliers, 30, 1)
        result = problem.update(data={"t": t, "y": curve(t) + 0.01 * (1 + t) * noise}).solve(absolute_sigma=absolute)
        fit, prediction = result.fit, result.predict({"t": NEW})
        factor = (fit.interval95["k"][1] - result.values["k"]) / fit.stderr["k"]
        half_life = fit.derived["half_life"]
        measured = curve(NEW) + 0.01 * (1 + NEW) * random.standard_normal(len(NEW))
        hits.append(
            [
                *(inside(truth, np.array(fit.interval95[name])) for name, truth in TRUTH.items()),
                abs(half_life.value - np.log(2) / TRUTH["k"]) <= factor * half_life.stderr,
                *inside(curve(NEW), prediction.confidence95),
                *inside(measured, prediction.prediction95),
            ]
        )
    # Thirty rates are compared in all. Right formulas pass every one with a probability of 99%.
    limit = stats.norm.isf(0.01 / 30 / 2) * np.sqrt(0.95 * 0.05 / runs)
    assert np.mean(hits, axis=0) == pytest.approx(np.full(10, 0.95), abs=limit)

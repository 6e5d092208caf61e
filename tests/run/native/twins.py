"""Runs a solve with the methods in C, and again with those in Python on the same compiled functions."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

from fodsl.run.native.solvers import Native


@contextmanager
def in_python():
    with mock.patch.multiple(
        Native, steps=lambda *_: None, solve_fast_path=lambda *_: None, reduced=lambda *_: (None, None)
    ):
        yield


def traced(problem, **settings):
    seen = []
    return problem.solve(callback=seen.append, **settings), seen


def assert_twins(problem, steps, rtol=1e-7, **settings):
    """The first steps agree one by one, with their counts. Later ones are set by rounding."""
    runs, original = [], Native.steps
    with mock.patch.object(Native, "steps", lambda *given: runs.append(original(*given)) or runs[-1]):
        result, path = traced(problem, **settings)
    with in_python():
        expected, expected_path = traced(problem, **settings)
    assert runs[0] is not None
    assert min(len(path), len(expected_path)) > steps, (result.message, expected.message)
    size = np.max([np.abs(each.x) for each in expected_path], axis=0)
    for ours, theirs in zip(path[: steps + 1], expected_path):
        assert (np.abs(ours.x - theirs.x) <= rtol * size).all(), ours.iteration
        assert ours.evaluations == theirs.evaluations, ours.iteration
        np.testing.assert_allclose(ours.objective, theirs.objective, 100 * rtol, rtol * abs(path[0].objective))
        assert (ours.step is None) == (theirs.step is None)
    assert (result.status, result.check.verdict) == (expected.status, expected.check.verdict)
    assert result.check.active_bounds == expected.check.active_bounds
    assert (np.abs(result.x - expected.x) <= 1e-6 * size).all()
    return result

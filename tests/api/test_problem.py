import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fodsl

LINE = "data t, y param w = 1 var a, b fit y ~ a + w*b*t"
DATA = {"t": [0.0, 1.0, 2.0], "y": [1.0, 3.0, 5.0]}


@pytest.fixture(scope="module")
def problem():
    return fodsl.parse(LINE).compile(DATA, backend="c")


def test_update_keeps_the_rest_and_compiles_nothing(problem, monkeypatch):
    np.testing.assert_array_equal(problem.gradient([0, 0]), [-9, -13])
    with monkeypatch.context() as patch:
        patch.setattr("fodsl.base.toolchain._compile", None)
        halved = problem.update(params={"w": 0.5}).update({"y": [0, 1, 2]})
        longer = problem.update({"t": range(5), "y": range(1, 6)})
        np.testing.assert_array_equal([halved.gradient([0, 0]), longer.gradient([0, 0])], [[-3, -2.5], [-15, -40]])
    assert halved.solve().values == pytest.approx({"a": 0, "b": 2})
    assert problem.value([1, 2]) == 0


def test_params_and_sizes_follow_an_override():
    model = fodsl.parse("param n = 2, m = 2*n, c = [1, 2], w[n] = 1 var x[m] minimize sumsq(x - sum(c)*sum(w))")
    for params, wanted in [({"n": 1}, [-6] * 2), ({"m": 1, "c": [1, 1, 5]}, [-28]), ({"w": [1, 2], "c": 1}, [-12] * 4)]:
        compiled = model.compile(params=params, backend="numpy")
        np.testing.assert_array_equal(compiled.gradient(compiled.x0), wanted)


def test_pickles_and_runs_on_several_threads(problem):
    copy, points = pickle.loads(pickle.dumps(problem)), np.random.default_rng(0).normal(size=(200, 2))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(copy.gradient, points)), list(map(problem.gradient, points)))


def test_no_array_is_changed(problem):
    x = np.array([0.5, 0.25])
    first = problem.gradient(x)
    kept = first.copy()
    problem.gradient(-x), problem.solve(start=x), problem.x0.fill(9)
    np.testing.assert_array_equal([x, first, problem.x0], [[0.5, 0.25], kept, [0, 0]])
    assert problem.value(np.array([1.0, 9, 2, 9])[::2]) == 0


def test_under_maximize_everything_is_as_written():
    compiled = fodsl.parse("var x = 3 maximize 4 - (x - 1)^2").compile(backend="numpy")
    assert (compiled.value([3]), compiled.gradient([3]), compiled.hvp([3], [1]), compiled.hessian([3])) == (
        0,
        -4,
        -2,
        -2,
    )
    result = compiled.solve()
    assert (result.objective, result.check.verdict, result.check.max_eigenvalue) == (4, "strict_local_maximum", -2)


def test_the_callback_sees_the_start_and_may_stop(problem):
    seen = []
    result = problem.solve(
        "nesterov", start={"b": 5}, callback=lambda it: seen.append((it.iteration, *it.x)) or len(seen) == 3
    )
    assert (seen[0], len(seen), result.success) == ((0, 0, 5), 3, False)


@pytest.mark.parametrize(
    ("misuse", "said"),
    [
        (lambda p: p.value([1, 2, 3]), "2 elements"),
        (lambda p: p.hvp([1, 2], [1]), "v has shape"),
        (lambda p: p.value(["1", "2"]), "real number"),
        (lambda p: p.solve(start={"c": 1}), "no variable called c"),
        (lambda p: p.solve(start=[np.nan, 0]), "a is nan"),
        (lambda p: p.update(params={"ww": 1}), "did you mean w"),
        (lambda p: p.update(params={"w": 1j}), "real number"),
        (lambda p: p.update({"t": [1, 2]}), r"\(2,\) and \(3,\)"),
    ],
)
def test_misuse(problem, misuse, said):
    with pytest.raises(fodsl.Error, match=said):
        misuse(problem)

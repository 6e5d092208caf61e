"""An update that keeps what was worked out must give what a fresh binding does."""

import numpy as np
import pytest

import fodsl

MODEL = """param n = 60, k = 3, c = 0.5, top = 2.5, w = c*linspace(1, 2, n), shift = 0.5
data y[n], a[n, n], bus[n]
let z = cumsum(y)/n
var x[n] = z in [-top, top]
minimize sum(w*(x - z)^2) + x @ a @ x
subject to x[0] == shift, -top <= c*a @ x^3 <= top, x[k]*x[1] <= 4*c,
  sum(x[i]^2 for i in range(n) if bus[i] == j) <= 50 for j in range(2)"""


def numbers(problem):
    system, x = problem._instance.objective.system, np.cos(np.arange(problem.x0.size))
    y = np.sin(1 + np.arange(system.m + x.size))
    matrices = system.jacobian(x), system.objective_hessian(x), system.rows_hessian(x, y)
    vectors = problem.x0, system.low, system.high, system.rows(x), problem.gradient(x), [problem.value(x)]
    return np.concatenate([*vectors, *(each.toarray().ravel() for each in matrices)])


def test_each_update_agrees_with_a_fresh_binding():
    model, rng = fodsl.parse(MODEL), np.random.default_rng(0)
    data = {"y": rng.random(60), "a": np.eye(60), "bus": np.arange(60.0) % 3}  # synthetic
    params = {"k": 3, "c": 0.5, "top": 2.5, "shift": 0.5}
    problem = model.compile(data, params, backend="numpy")
    numbers(problem)

    def agrees(new_data=None, **changes):
        nonlocal problem
        data.update(new_data or {})
        params.update(changes)
        problem = problem.update(new_data, changes)
        fresh = fodsl.parse(MODEL).compile({name: each.copy() for name, each in data.items()}, params, backend="numpy")
        np.testing.assert_allclose(numbers(problem), numbers(fresh), rtol=1e-13, atol=1e-15)
        return problem._instance.objective.system.jacobian_pattern

    first = agrees()
    assert agrees(shift=0.25) is agrees(c=1.5) is agrees(top=1.5) is agrees({"y": rng.random(60)}) is first
    data["y"][:] = rng.random(60)  # in place
    assert agrees() is first
    assert agrees({"a": data["a"] / 2}) is first
    data["a"][5] = 1.0  # zeros that the pattern has left out
    assert agrees({"a": data["a"]}).size > first.size
    agrees({"bus": np.arange(60.0) // 7})
    agrees(k=5)
    agrees(top=np.inf)


def test_an_update_is_checked_and_leaves_the_earlier_problem_alone():
    model = fodsl.parse("param lo = 0.5, s = 1.5\nvar x in [lo, 2], y\nminimize x^2 + y^2\nsubject to x + s*y == 1")
    problem = model.compile(params={"lo": 0.5, "s": 1.5}, backend="numpy")
    before = problem.solve().x
    with pytest.raises(fodsl.ModelError, match="no value of x lies between its bounds"):
        problem.update(params={"lo": 2.5})
    assert problem.update(params={"s": 0.5}).solve().x == pytest.approx([0.8, 0.4])
    assert problem.solve().x.tolist() == before.tolist()

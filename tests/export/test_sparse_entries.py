"""The sparse derivatives of an export for `interior` agree with the dense ones of NumPy's export."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import fodsl
from tests.export.awkward import AWKWARD
from tests.export.constrained import derivatives
from tests.export.exported import assert_close, in_numpy, needs_compiler
from tests.reference.generator import generate

pytestmark = needs_compiler
RUNGE_KUTTA = """
    param N = 5, h = 0.1
    var X[N + 1, 2] = 0.3, U[N] = 0.2
    def rate(x, u) = [x[1]*cos(x[0]), u - sin(x[0]*x[1])]
    def k1(x, u) = rate(x, u)
    {stages}
    minimize sumsq(X) + sumsq(U)
    subject to X[k + 1] == X[k] + h*k{count}(X[k], U[k]) for k in range(N)
"""
MIXED = """
    data A[m, n], B[n, n], first[e], second[e]
    var x[n] = 0.5, s = 2, M[2, 3] = 0.4
    minimize sumsq(A @ x - 1) + s*logsumexp(x) + sum(x[first]*x[second]^2) + sum(exp(s*B[0]))
    subject to A @ tanh(x) <= s, 2*(B @ x) == x^2, cumsum(x*s)^2 <= 9, prod(x) >= 0.01, M @ M.T <= 3
    subject to sum(x[first[k]]^2 for k in range(e) if second[k] == i) <= s for i in range(n)
    subject to x[i]*x[j] <= 1 for i in range(n) for j in range(i) if i + j != 3
"""
MIXED_DATA = {"A": csr_array([[1.0, 0, 2], [0, 0, 0], [0, 3, 4], [5, 0, 0]]), "B": np.arange(9.0).reshape(3, 3) / 9}
MIXED_DATA |= {"first": [0, 1, 2, 2], "second": [1, 1, 0, 2]}


def runge_kutta(count):
    stages = (f"def k{i + 1}(x, u) = rate(x + h*k{i}(x, u), u)" for i in range(1, count))
    return fodsl.parse(RUNGE_KUTTA.format(stages="\n".join(stages), count=count))


def agreeing(model, problem, folder, x=None, **options):
    x = problem.x0 + 0.1 * np.random.default_rng(0).random(len(problem.x0)) if x is None else x
    found, dense = derivatives(model, problem, x, folder, **options), in_numpy(model, problem, folder)
    sign = -1 if problem._binding.model.maximize else 1

    def slope(at):
        return sign * dense.gradient(at) + (found.weights @ dense.constraint_jacobian(at) if len(found.rows) else 0)

    expected = {"rows": dense.constraints(x), "jacobian": dense.constraint_jacobian(x)} if len(found.rows) else {}
    assert_close(vars(found), expected | {"slope": slope(x)})
    differences = np.array([(slope(x + step) - slope(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))])
    assert_close(vars(found), {"hessian": differences}, 1e-6)
    return found


def test_sums_scans_indices_and_sparse_data(tmp_path):
    model = fodsl.parse(MIXED)
    assert agreeing(model, model.compile(MIXED_DATA, backend="numpy"), tmp_path, flags=[]).derived > 0


@pytest.mark.slow
def test_nested_steps_need_no_derived_variables(tmp_path):
    model = runge_kutta(3)
    found = agreeing(model, model.compile(params={"N": 7}, backend="numpy"), tmp_path, flags=[])
    assert (found.derived, len(found.J)) == (0, 7 * 2 * 4)


@pytest.mark.slow
def test_the_code_of_nested_steps_is_in_step_with_their_text(tmp_path):
    lengths = [
        len(runge_kutta(count).generate("c", tmp_path, solver="interior")[1].read_text()) for count in (4, 8, 12)
    ]
    assert lengths[2] - lengths[1] < 1.2 * (lengths[1] - lengths[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models(name, tmp_path):
    text, data, params = AWKWARD[name]
    model = fodsl.parse(text)
    agreeing(model, model.compile(data, params, backend="numpy"), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_random_models(seed, tmp_path):
    made = generate(seed, depth=2, constraints=True)
    model = fodsl.parse(made.text)
    agreeing(model, model.compile(made.data, backend="numpy"), tmp_path, made.point, flags=[])

"""The corners of the language, against NumPy where it has the same construct and against calculus elsewhere."""

import numpy as np
import pytest
from scipy import sparse

import fodsl

NAMES = {
    "v": np.array([3.0, -1.0, 4.0, 1.5, -5.0]),
    "M": np.arange(12.0).reshape(3, 4) - 2.5,
    "T": np.arange(24.0).reshape(2, 3, 4) % 7,
}
HEADER = "param idx = [2, 0, 2], k = 2, h = 0.1, one = [2]\n" + "".join(
    f"var {n} = {a.tolist()}\n" for n, a in NAMES.items()
)
NUMPY = {**vars(np), **NAMES, "idx": np.array([2, 0, 2]), "k": 2, "one": np.array([2]), "range": range, "len": len}
LIKE_NUMPY = """
v[::-1]; v[3:0:-2]; v[-2:]; v[:-k]; v[-k:]; v[-9:9]; v[7:]; v[1::k]; v[k::-1]; v[:-9:-1]; v[idx]; v[[4, 0]]
one*v; v[[-1, 0]]
M[idx, idx]; M[idx][:, 1]; M[:, idx]; M[idx[:, None], idx]; M[-1, ::2]; M[:, None, 1]; M.T[1:]; v[arange(5) % 2 == 0]
T[1, :, idx]; T[:, 1, idx]; T[:, idx, idx]; T.T; T @ M.T; M @ T[0].T; v[:3] @ T; sum(T, axis=(0, 2)); max(T, axis=-1)
cumsum(M); cumsum(T, axis=1); prod(M, axis=0); diff(M, axis=0); diff(v, 2); diag(M); diag(v); reshape(T, (4, -1))
concat((M, M[:1])); concat((M, M[:, :1]), axis=1); eye(2, 3); linspace(0, 1, 1); linspace(v[0], v[1], 4)
arange(5, 0, -2)
[v[i]*j for i in range(4) for j in range(i) if (i + j) % 3 != 0]; [v[i] for i in range(5) if i > 9]
(-7)//2 + (-7) % 3
[sum(v[i:i+k]) for i in range(4)]; [sum(v[:i]) for i in range(6)]; [prod(v[i:]) for i in range(6)]
sum(v > 0)
[v[(i - 7) % 5] + v[(i - 4)//2 + 2] for i in range(5)]; [[r[0], 2*r[1]] for r in M]
[v[i - 1] if i else 0 for i in range(5)]
"""


def residuals(expression, backend):
    problem = fodsl.parse(f"{HEADER}fit 0 ~ {expression}").compile(backend=backend)
    return problem.residuals(problem.x0)


@pytest.mark.parametrize(
    "expression", [each.strip() for line in LIKE_NUMPY.strip().splitlines() for each in line.split(";")]
)
def test_means_what_it_means_in_numpy(expression):
    np.testing.assert_allclose(residuals(expression, "numpy"), np.ravel(eval(expression, NUMPY)), rtol=1e-14)


def test_the_same_in_c():
    expressions = [each.strip() for line in LIKE_NUMPY.strip().splitlines() for each in line.split(";")]
    wanted = np.concatenate([np.ravel(eval(each, NUMPY)) for each in expressions])
    np.testing.assert_allclose(residuals("\nfit 0 ~ ".join(expressions), "c"), wanted, rtol=1e-14)


@pytest.mark.parametrize(
    ("expression", "wanted"),
    [
        ("len(arange(0.6, 0.9, h))", [3]),
        ("len(arange(0, 0.3, 0.1))", [3]),
        ("v[30*h]", [1.5]),
        ("where(idx - 1 >= 0, v[idx - 1], 9)", [-1, 9, -1]),
        ("[1 if i > 0 and v[i - 1] > 0 else 0 for i in range(3)]", [0, 1, 0]),
        ("[sum(v[i - 1] for j in range(i)) for i in range(3)]", [0, 3, -2]),
        ("[v[6//i - 2] if i > 0 else 0 for i in range(3)]", [0, -5, -1]),
        ("sum(M[i] for i in range(2))", [-1, 1, 3, 5]),
        ("mean(v[i] for i in range(5) if i != 1)", [0.875]),
        ("2^-1 + 0^0 + (-2)^k + 2²", [9.5]),
    ],
)
def test_fine_points(expression, wanted):
    np.testing.assert_allclose(residuals(expression, "numpy"), wanted)


@pytest.mark.parametrize("backend", ["numpy", "c"])
@pytest.mark.parametrize(
    ("text", "value", "gradient", "hessian"),
    [
        ("var x = 800 minimize 1/(1 + exp(x)) + exp(x)/(1 + exp(x)) + log(cosh(x))", 801 - np.log(2), [1], [[0]]),
        (
            "var x = [900, 900] let e = exp(x) minimize log(sum(e)) + e[0]/sum(e)",
            900.5 + np.log(2),
            [0.75, 0.25],
            [[0.25, -0.25], [-0.25, 0.25]],
        ),
        ("var x = -900 minimize -log(sigmoid(x)) + exp(-exp(-x))", 900, [-1], [[0]]),
        ("param t = [0, 4] var k = 1 minimize sum(sqrt(k*t))", 2, [1], [[-0.5]]),
        ("param t = [0, 1] var p = 2 minimize sum(t^p) + p^2", 5, [4], [[2]]),
        (
            "param A = [[0, 0], [1, 3]] var x[2] = 1 minimize sum(sqrt(A @ x))",
            2,
            [0.25, 0.75],
            [[-1 / 32, -3 / 32], [-3 / 32, -9 / 32]],
        ),
        ("param top = inf var x = 1 minimize x^2 + where(top < inf, (x - top)^2, 0)", 1, [2], [[2]]),
        ("var x[2] let d = norm(x) minimize (d/2)^2 + hypot(x[0], x[1]) + d + d^3", 0, [0, 0], [[0.5, 0], [0, 0.5]]),
        ("var x[2] = 1 minimize max(x) + 10*min(x[1], x[0])", 11, [1, 10], [[0, 0], [0, 0]]),
    ],
)
def test_awkward_points(text, value, gradient, hessian, backend):
    problem = fodsl.parse(text).compile(backend=backend)
    found = (*problem.value_and_gradient(problem.x0), problem.hessian(problem.x0))
    for each, wanted in zip(found, (value, gradient, hessian)):
        np.testing.assert_allclose(each, wanted, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    "objective",
    [
        "sumsq(r)/2",
        "dot(r, r)/2",
        "norm(r)^2/2",
        "0.5*(A @ x - 1).T @ (A @ x - 1)",
        "sum(r[i]*r[i]/2 for i in range(2))",
    ],
)
def test_squares_are_found_however_written(objective):
    problem = fodsl.parse(f"param A = [[1, 2], [3, 4]] var x[2] = 1 let r = A @ x - 1 minimize {objective}").compile(
        backend="numpy"
    )
    np.testing.assert_allclose(problem.residuals(problem.x0), [2, 6])


def test_a_negative_weight_is_no_sum_of_squares():
    problem = fodsl.parse("param w = [1, -1] var x[2] minimize sum(w*x^2)").compile(backend="numpy")
    with pytest.raises(fodsl.ModelError, match="no residuals"):
        problem.residuals(problem.x0)


@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_a_sparse_matrix_stays_sparse(backend):
    n = 300_000  # dense, it would take 720 GB
    A = sparse.diags_array([1.0, 2.0], offsets=[0, 1], shape=(n, n), format="csr")
    text = """data A[m, n] param B = A/2 var w[n] = 1
              minimize sumsq(B @ w) + sum(dot(A[i], w) for i in range(m)) + sumsq(A.T @ w)/sumsq(A)"""
    problem, w = fodsl.parse(text).compile({"A": A}, backend=backend), np.ones(n)
    wanted = A.T @ (A @ w) / 2 + A.T @ w + 2 * A @ (A.T @ w) / (A.data @ A.data)
    np.testing.assert_allclose(problem.gradient(w), wanted, rtol=1e-12)


def test_a_declared_name_hides_a_built_in_but_not_inside_an_earlier_def():
    problem = fodsl.parse("def f(u) = exp(u) param exp = 3, µ = 2 var pi minimize f(pi) + exp*μ").compile(
        backend="numpy"
    )
    assert problem.value(problem.x0) == 7


def test_a_size_may_come_from_the_data():
    problem = fodsl.parse("data g var x[max(g) + 1] minimize sumsq(x[g] - 1)").compile(
        {"g": [0, 3, 3]}, backend="numpy"
    )
    np.testing.assert_array_equal(problem.gradient(problem.x0), [-2, 0, 0, -4])


def test_a_size_may_stand_twice_in_one_shape():
    model = fodsl.parse("data Q[n, n], B[k, k + 1] var x[n] = 1 minimize x @ Q @ x + sum(B)")
    assert model.compile({"Q": np.eye(3), "B": [[1, 2]]}, backend="numpy").value(np.ones(3)) == 6
    with pytest.raises(fodsl.DataError, match=r"\(3, 2\).*\(3, 3\)"):
        model.compile({"Q": np.eye(3, 2), "B": [[1, 2]]}, backend="numpy")


def test_weights_whose_product_overflows():
    problem = fodsl.parse("var x = 1e-200 minimize 1e200*(1e200*x)^1 + 1e200*(1e200*x^2)").compile(backend="numpy")
    assert problem.value(problem.x0) == pytest.approx(1e200)
    assert problem.solve(max_iter=2).success is False


@pytest.mark.parametrize(
    ("statement", "given"),
    [
        ("data keep", {"data": {"keep": np.array([False, True, True])}}),
        ("data keep", {"data": np.array([(False,), (True,), (True,)], [("keep", bool)])}),
        ("param keep", {"params": {"keep": [False, True, True]}}),
    ],
)
def test_booleans_index_as_a_mask_and_count_as_numbers(statement, given):
    model = fodsl.parse(f"param p = 0 {statement} var x[3] minimize sum(x[keep]) + 10*x @ (1 - keep)")
    problem = model.compile(**given, backend="numpy")
    for each in (problem, problem.update(params={"p": 1})):
        assert each.gradient(np.zeros(3)).tolist() == [10, 1, 1]


def test_a_condition_guards_the_arguments_of_an_elementwise_def():
    text = "param j = [1, -1, 7] var x = [1, 2, 3] def f(u) = max(u, 0)^2 minimize sum(where(0 <= j < 3, f(x[j]), 0))"
    problem = fodsl.parse(text).compile(backend="numpy")
    assert problem.gradient(problem.x0).tolist() == [0, 4, 0]

"""Products of which a model needs few elements, at sizes where the whole would take minutes or gigabytes."""

import numpy as np
import pytest
from scipy import sparse

import fodsl

SIZE, RANDOM = 30_000, np.random.default_rng(0)
ROWS, COLUMNS = np.divmod(RANDOM.choice(SIZE**2, 5000, replace=False), SIZE)
SEEN = RANDOM.uniform(1, 5, 5000)
R = sparse.csr_array((SEEN, (ROWS, COLUMNS)), (SIZE, SIZE))
U, V = RANDOM.normal(size=(2, SIZE, 6))


@pytest.mark.parametrize("backend", ["numpy", "c"])
@pytest.mark.parametrize(
    "objective",
    [
        "sumsq((U @ V.T)[row, column] - seen)",
        "sum((R != 0)*(U @ V.T - R)^2)",
        "sum((U[i] @ V[j] - R[i, j])^2 for i in range(n) for j in range(n) if R[i, j] > 0)",
    ],
)
def test_a_factorisation_on_the_entries_that_were_seen(objective, backend):
    model = fodsl.parse(f"data R[n, n], row[k], column[k], seen[k] var U[n, 6], V[n, 6] minimize {objective}")
    problem = model.compile(data={"R": R, "row": ROWS, "column": COLUMNS, "seen": SEEN}, backend=backend)
    value, gradient = problem.value_and_gradient({"U": U, "V": V})
    misses = sparse.csr_array((np.sum(U[ROWS] * V[COLUMNS], axis=1) - SEEN, (ROWS, COLUMNS)), R.shape)
    assert value == pytest.approx(misses.data @ misses.data)
    np.testing.assert_allclose(gradient, 2 * np.ravel([misses @ V, misses.T @ U]), atol=1e-11)


def test_a_chain_of_sparse_products_is_never_dense():
    A, x = sparse.hstack([R, R], format="csr"), U[:, :2].ravel()
    problem = fodsl.parse("data A[m, n] var x[n] fit 0 ~ A.T @ A @ x").compile(data={"A": A}, backend="numpy")
    np.testing.assert_allclose(problem.residuals(x), A.T @ (A @ x), atol=1e-11)


@pytest.mark.parametrize(
    "objective",
    [
        "sum(R*(U @ U.T - R)^2)",
        "sumsq(sum(R*(U @ U.T), axis=0)) + sumsq(sum(R.T*sin(U @ U.T), axis=0))",
        "sum(R[1:]*(U @ U.T)[:-1]) + sum(R[[0, 0, 1, 2]]*(U @ U.T)) + sum(R[0]*(U @ U.T))",
        "sum(R*R.T*(U @ U.T)) + sum((R == 0)*(U @ U.T))",
    ],
)
def test_sparse_data_gives_what_dense_data_gives(objective):
    model, x = fodsl.parse(f"data R[n, n] var U[n, 6] minimize {objective}"), U[:4].ravel()
    matrix = np.array([[1, 0, 2, -1], [0, 0, 0, 0], [3, 0.5, 0, 0], [0, 0, 4, 2]])
    dense, thin = (model.compile(data={"R": each}, backend="numpy") for each in (matrix, sparse.csr_array(matrix)))
    assert thin.value(x) == pytest.approx(dense.value(x))
    np.testing.assert_allclose(thin.gradient(x), dense.gradient(x), atol=1e-10)
    np.testing.assert_allclose(thin.hessian(x, sparse=True).toarray(), dense.hessian(x), atol=1e-10)

import numpy as np
import pytest
from scipy import sparse

import fodsl
from tests.analysis.structure.models import compiled


@pytest.mark.parametrize("backend", ["numpy", "auto"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_batch_stands_for_all_rows(form, backend):
    random = np.random.default_rng(0)
    A, y, w = random.normal(size=(9, 12)) * (random.random((9, 12)) < 0.5), random.random(9), random.normal(size=12)
    text = "data A[m, n], y[m]\nvar w[n]\nlet r = A @ w - (y - mean(y))\nminimize mean(exp(y)*r^2)/2 + sumsq(w)"
    rows = fodsl.parse(text).compile({"A": form(A), "y": y}, backend=backend)._objective.rows
    assert rows.count == 9
    for batch in (np.array([4]), np.array([0, 7, 7])):
        expected = A[batch].T @ (np.exp(y) * (A @ w - y + y.mean()))[batch] / len(batch) + 2 * w
        assert rows.gradient(w, batch) == pytest.approx(expected)


def test_the_mean_over_rows_is_the_gradient():
    data = {"A": np.random.default_rng(0).normal(size=(5, 2)), "y": np.array([0.0, 2, 1, 1, 0])}
    loss = "sum(logsumexp(Z[i]) - Z[i, y[i]] for i in range(m) if i != 3)"
    f = compiled(f"data A[m, n], y[m]; var W[n, 3]; let Z = A @ W; maximize -{loss}", data)._objective
    x = np.linspace(-1, 1, 6)
    mean = np.mean([f.rows.gradient(x, np.array([k])) for k in range(5)], axis=0)
    assert mean == pytest.approx(f.value_and_gradient(x)[1])


def test_a_model_without_data_has_no_rows():
    assert compiled("var x[9]; minimize sumsq(x - 1)")._objective.rows is None

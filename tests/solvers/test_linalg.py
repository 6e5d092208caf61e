import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csr_array

from fodsl.solvers.linalg import norm
from fodsl.solvers.linalg.constraints import shortest_solution
from fodsl.solvers.linalg.krylov import conjugate_gradients, lanczos_extremes, negative_curvature
from fodsl.solvers.linalg.scaling import equilibration
from fodsl.solvers.linalg.symmetric import SparseSymmetric


def pattern(kind, size=300):
    matrix = np.diag(np.full(size, 3.0))
    if kind == "arrow":
        matrix[0, 1:] = matrix[1:, 0] = 0.1
        return matrix
    order = np.arange(size) if kind == "band" else np.random.default_rng(0).permutation(size)
    return (matrix - np.eye(size, k=1) - np.eye(size, k=-1))[np.ix_(order, order)]


@pytest.mark.parametrize("kind", ["band", "shuffled band", "arrow"])
def test_a_factorisation_exists_just_where_the_matrix_is_positive_definite(kind):
    dense = pattern(kind)
    matrix, least, b = SparseSymmetric(csr_array(dense)), np.linalg.eigvalsh(dense)[0], np.arange(300.0)
    assert matrix.affordable
    assert matrix.factor(0.0)(b) == pytest.approx(np.linalg.solve(dense, b))
    assert matrix.factor(1e-9 - least) is not None
    assert matrix.factor(-1e-9 - least) is None


@pytest.mark.parametrize("form", [np.array, csr_array])
def test_equilibration_brings_every_row_near_one(form):
    matrix = np.array([[1e-20, 1e3, 0], [1e3, 0, 0], [0, 0, 0]])
    scale = equilibration(form(matrix))
    assert scale[2] == 0
    assert 0.5 <= matrix[0, 1] / scale[0] / scale[1] <= 2


def test_conjugate_gradients_say_how_they_ended():
    b = np.ones(3)
    assert conjugate_gradients(lambda v: [1, 2, 4] * v, b, 1e-12, 3).solution == pytest.approx([1, 0.5, 0.25])
    assert not conjugate_gradients(lambda v: [1, 2, 4] * v, b, 1e-12, 2).converged
    down = conjugate_gradients(lambda v: [1, -2, 4] * v, b, 1e-12, 3).leaving
    assert down @ ([1, -2, 4] * down) < 0


def test_lanczos_says_whether_it_settled():
    spectrum = np.linspace(-1, 5, 500)
    assert lanczos_extremes(lambda v: spectrum * v, 500, 500) == (pytest.approx(-1), pytest.approx(5), True)
    assert not lanczos_extremes(lambda v: spectrum * v, 500, 20)[2]


def test_lanczos_finds_negative_curvature_just_where_there_is_some():
    spectrum = np.linspace(-1, 5, 500)
    down = negative_curvature(lambda v: spectrum * v, 500, 10)
    assert down @ (spectrum * down) < 0
    assert negative_curvature(lambda v: (spectrum + 1.1) * v, 500, 10) is None
    assert negative_curvature(lambda v: np.nan * v, 500, 10) is None


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_the_norm_neither_overflows_nor_underflows(unit):
    with np.errstate(over="ignore"):
        assert norm(unit * np.array([3.0, 4.0])) == pytest.approx(5 * unit, abs=0)


@pytest.mark.parametrize("gap", [1.0, 1e-7, 0.0])
def test_the_shortest_solution_of_many_rows_however_nearly_dependent(gap):
    A = np.random.default_rng(0).normal(size=(50, 120))
    A[1] = A[0] + gap * A[1]
    x = A.T @ np.cos(np.arange(50))
    assert shortest_solution(sparse.csr_array(A), A @ x) == pytest.approx(x, abs=1e-6)

"""The sparse Cholesky factorisation against LAPACK's dense one, in C and without a compiler."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from fodsl.solvers.linalg import cholesky, supernodes
from fodsl.solvers.linalg.symmetric import SparseSymmetric


def scene(cameras, points, seed=0):
    """The Jacobian's pattern where each point has 3 variables, and is seen by 4 cameras that have 9. It is shuffled."""
    random = np.random.default_rng(seed)
    seen = np.concatenate([random.choice(cameras, 4, replace=False) for _ in range(points)])
    own = np.c_[9 * seen[:, None] + np.arange(9), 9 * cameras + 3 * np.arange(points).repeat(4)[:, None] + np.arange(3)]
    columns = random.permutation(9 * cameras + 3 * points)[own.repeat(2, axis=0)]
    return sparse.csr_array((random.normal(size=columns.size), columns.ravel(), 12 * np.arange(len(columns) + 1)))


def grid(side):
    steps, same = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)), sparse.eye_array(side)
    return sparse.vstack([sparse.kron(steps, same), sparse.kron(same, steps)], format="csr")


MATRICES = {
    "scene": lambda: scene(8, 100),
    "grid": lambda: grid(24),
    "scattered": lambda: sparse.random_array((600, 400), density=0.01, rng=np.random.default_rng(0), format="csr"),
    "mostly empty": lambda: sparse.random_array((50, 400), density=0.002, rng=np.random.default_rng(0), format="csr"),
    "long rows": lambda: sparse.random_array((20, 300), density=0.4, rng=np.random.default_rng(0), format="csr"),
    "one": lambda: sparse.csr_array([[2.0]]),
}


@pytest.fixture(params=["c", "superlu"])
def library(request, monkeypatch):
    if request.param == "superlu":
        monkeypatch.setattr(cholesky, "_library", lambda: None)
    elif not cholesky._library():
        pytest.skip("no C compiler")
    return request.param


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("form", ["gram", "symmetric"])
def test_it_agrees_with_the_dense_matrix(library, form, kind):
    A = MATRICES[kind]()
    scale, weights, shift = (2 + np.sin(k * np.arange(size)) for k, size in enumerate([*A.shape[::-1], A.shape[1]], 1))
    gram = (A.toarray() * scale).T * weights @ (A.toarray() * scale)
    if form == "gram":
        factoriser = cholesky.Cholesky(supernodes.of_gram(A)).of_gram(A, scale, weights)
    else:
        matrix = sparse.csr_array(gram)
        factoriser = cholesky.Cholesky(supernodes.of_symmetric(matrix)).of_symmetric(matrix)
    factor, inverse = factoriser(shift), np.linalg.inv(gram + np.diag(shift))
    B = np.cos(np.arange(2.0 * len(shift))).reshape(-1, 2)
    assert_allclose(factor.solve(B), inverse @ B, atol=1e-11)
    assert_allclose(factor.solve(B[:, 0]), inverse @ B[:, 0], atol=1e-11)
    assert np.log(factor.pivots()).sum() == pytest.approx(-np.linalg.slogdet(inverse)[1])
    if library == "c":
        assert_allclose(factor.inverse_diagonal(), inverse.diagonal(), rtol=1e-10)
    least = np.linalg.eigvalsh(gram)[0]
    assert factoriser(1e-8 - least) and not factoriser(-1e-8 - least)


def test_a_matrix_that_is_not_a_number_has_no_factor(library):
    A = grid(12)
    A.data[5] = np.nan
    assert cholesky.Cholesky(supernodes.of_gram(A)).of_gram(A, np.ones(144))(1.0) is None


def test_independent_blocks_go_first_in_whatever_order_they_come():
    found = supernodes.of_gram(scene(10, 2000))
    assert found.entries <= 1.01 * (2000 * 3 * (3 + 4 * 9) + 90**2)


def test_a_factor_that_would_not_fit_is_found_from_the_pattern(monkeypatch):
    monkeypatch.setattr(supernodes, "FACTOR_ENTRIES", 10**5)
    A = sparse.random_array((6000, 2000), density=0.002, rng=np.random.default_rng(0), format="csr")
    assert supernodes.of_gram(A) is None
    assert not SparseSymmetric(A.T @ A).affordable
    assert supernodes.of_gram(grid(45))

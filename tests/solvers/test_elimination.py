import numpy as np
import pytest

from fodsl.solvers.linalg.elimination import LONG_ROW, null_basis


@pytest.mark.parametrize("size", [6, 50, LONG_ROW + 20])
def test_the_rank_is_that_of_the_factors_in_any_units(size):
    random = np.random.default_rng(size)
    A = random.normal(size=(size, size // 2)) @ random.normal(size=(size // 2, size))
    A *= 10 ** random.uniform(-20, 20, (size, 1)) * 10 ** random.uniform(-20, 20, size)
    Z = null_basis(A)
    assert Z.shape == (size, size // 2)
    assert (abs(A @ Z) <= 1e-9 * (abs(A) @ abs(Z))).all()

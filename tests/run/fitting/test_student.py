import pytest
from scipy import stats

from fodsl.run.fitting.student import NORMAL_95, student_95


def test_the_factor_agrees_with_scipy():
    dofs = [*range(1, 320), 1000, 10**6, 10**9]
    assert [student_95(dof) for dof in dofs] == pytest.approx(stats.t.ppf(0.975, dofs), rel=1e-12)
    assert stats.norm.ppf(0.975) == pytest.approx(NORMAL_95, rel=1e-15)

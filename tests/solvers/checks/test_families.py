"""The quick version of families.py."""

from collections import Counter

import pytest

from tests.solvers.checks.families import FAMILIES, judged


@pytest.mark.parametrize("name", FAMILIES)
def test_no_success_is_refuted_and_what_doubles_can_solve_is_solved(name):
    outcomes = Counter(judged(seed, name, "numpy")[1] for seed in range(6))
    assert not outcomes["refuted"] and not outcomes["missed"], outcomes

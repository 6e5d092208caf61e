import numpy as np
import pytest

from fodsl.solvers.methods.guarantees import Constants, guarantee
from tests.solvers.methods.problems import gaps, path, rotated
from tests.solvers.objectives import quadratic

PLAIN = {"restart": "none"}
RUNS = [
    *(("gd", step, {}) for step in (None, "optimal", "exact", "tracking", 0.004)),
    *((name, None, PLAIN) for name in ("nesterov", "nesterov2", "fista", "mfista")),
    ("fista", 0.004, PLAIN),
    *((name, None, {}) for name in ("ista", "heavy-ball", "linear-cg", "drsom")),
]


@pytest.mark.parametrize(("name", "step", "options"), RUNS)
def test_a_run_stays_under_its_guarantee(name, step, options):
    f = quadratic(rotated(np.geomspace(1, 100, 12)))
    for start in [*np.linalg.eigh(f.hessian(None))[1].T[[0, -1]], np.ones(12)]:
        gap = gaps(f, path(name, f, start, 60, step=step, **options), np.zeros(12))
        promise = guarantee(name, step, options, Constants(100, 1, np.linalg.norm(start), gap[0], quadratic=True))
        assert not promise.caveat and (gap[1:] <= promise.gap(np.arange(1.0, len(gap))) * (1 + 1e-9)).all()


def test_the_steps_that_a_gap_takes():
    constants = Constants(L=2, mu=0, R=10, first_gap=100)
    assert guarantee("gd", None, {}, constants).steps_to(0.25) == 400
    assert guarantee("fista", None, {}, constants).steps_to(0.25) == 39
    assert guarantee("gd", None, {}, constants).steps_to(0) is None


@pytest.mark.parametrize(
    ("name", "step"), [("gd", 0.6), ("gd", "armijo"), ("fista", "tracking"), ("heavy-ball", None), ("lbfgs", None)]
)
def test_nothing_is_promised_without_a_theorem(name, step):
    assert guarantee(name, step, {}, Constants(L=2, mu=1, R=1, first_gap=1)) is None

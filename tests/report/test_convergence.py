import numpy as np
import pytest

from fodsl.report.plots.contours import Surface
from fodsl.report.plots.convergence import Curve, convergence_figure
from fodsl.report.watching import MOST_POINTS, History
from fodsl.solvers.driver.settings import Progress
from fodsl.solvers.methods.guarantees import Guarantee
from tests.solvers.objectives import quadratic


def test_the_figure_holds_the_gaps_the_bound_and_the_path():
    pytest.importorskip("matplotlib")
    f, k = quadratic([2, 2], lower=0), np.arange(4.0)
    points = np.array([[2.0, 2], [1, 1], [1, 0], [0, 0]])
    curve = Curve("gd", k, np.array([8.0, 2, 1, 0]) + 5, 4 - k, points, Guarantee("8/k", lambda k: 8 / k))
    # `f.value` fails outside the bounds, which the window reaches past.
    gap, _, contours = convergence_figure([curve], "bowl", Surface(f.value, "xy", f.lower, f.upper)).axes
    assert [line.get_ydata().tolist() for line in gap.lines] == [[8, 2, 1], [8, 4, 8 / 3]]
    assert (contours.lines[0].get_xydata() == points).all() and contours.collections


def test_a_long_history_is_thinned_but_keeps_both_ends():
    history = History()
    for k in range(3 * MOST_POINTS + 2):
        history(Progress(k, np.zeros(3), 1.0, 1.0, None, "gd", k, 0.0))
    iterations = history.table()[:, 0]
    assert len(iterations) <= MOST_POINTS + 1 and (np.diff(iterations) > 0).all()
    assert iterations[:3].tolist() == [0, 1, 2] and iterations[-1] == 3 * MOST_POINTS + 1

"""Least squares on shards, through small triangular factors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.language.model.model import Fit
from fodsl.run.fitting.blockwise import with_weighted_rows
from fodsl.run.fitting.uncertainty import Losses, Uncertainty
from fodsl.solvers.methods.least_squares.dense import ReducedSquares, triangular_factor
from fodsl.solvers.methods.least_squares.linearization import column_norms, finite_part
from fodsl.solvers.objective import ResidualBlock

MOST_FACTORED = 500  # variables: each shard sends n² numbers an iteration
_CUTS = 256

AskAll = Callable[..., list[Any]]


class FactoredSquares:
    """n + 1 residuals with the cost, gradient and Gauss-Newton matrix of all the rows: those turned by Qᵀ, for J = QR.

    A robust loss is already in them, as in reweighted least squares.
    """

    def __init__(self, ask_all: AskAll, n: int, offset: float) -> None:
        self._ask_all, self.count, self.offset = ask_all, n + 1, offset
        self.blocks = [ResidualBlock(slice(0, n + 1))]
        self._known: dict[bytes, Matrix] = {}

    def residuals(self, x: Vector) -> Vector:
        return self._system(x)[:, -1].copy()

    def jacobian(self, x: Vector) -> Matrix:
        return self._system(x)[:, :-1].copy()

    def sparse_jacobian(self, x: Vector) -> None:
        return None

    def second_derivative(self, x: Vector, v: Vector) -> Vector:
        """Only its product with the Jacobian is known, and that is all that a method uses."""
        R, bend = finite_part(self.jacobian(x)), sum(self._ask_all("bend", x, v))
        if not np.isfinite(bend).all():
            return np.full(self.count, np.nan)
        norms = np.where(R.any(axis=0), column_norms(R), 1.0)
        return np.linalg.lstsq((R / norms).T, bend / norms, rcond=None)[0]

    def _system(self, x: Vector) -> Matrix:
        """[J r]. That of the point from which a step is tried is kept too."""
        key = x.tobytes()
        system = self._known.pop(key) if key in self._known else self._factored(x)
        self._known = dict([*self._known.items(), (key, system)][-2:])
        return system

    def _factored(self, x: Vector) -> Matrix:
        costs, triangles, steeps = zip(*self._ask_all("factor", x))
        if not np.isfinite(sum(costs)):
            return np.full((self.count, self.count), np.nan)
        stacked, system = np.vstack(triangles), np.zeros((self.count, self.count))
        R = triangular_factor(stacked[:, :-1], stacked[:, -1])
        system[: len(R)] = R
        system[-1, -1] = np.sqrt(np.maximum(2 * sum(costs) - R[:, -1] @ R[:, -1], 0.0))
        steep, row = sum(steeps), np.argmax(np.abs(system[:, -1]))
        system[row, :-1] += steep * np.copysign(1.0, system[row, -1])
        return system


class _Changes:
    """The fit's residuals as far as the errors look at them: how far they are from those at x."""

    def __init__(self, ask_all: AskAll, x: Vector, count: int, fits: Sequence[Fit]) -> None:
        self._ask_all, self._x, self.count = ask_all, x, count
        self.blocks = [ResidualBlock(slice(0), fit.loss) for fit in fits]

    def residuals(self, moved: Vector) -> Vector:
        return np.sqrt([sum(self._ask_all("squared_change", self._x, moved))])


def uncertainty(ask_all: AskAll, fits: Sequence[Fit], x: Vector, *where: Any, **how: Any) -> Uncertainty:
    """The same errors as the stacked rows have. The other arguments are those of `Uncertainty`."""
    robust = any(fit.loss != "linear" for fit in fits)
    counts, sums, inliers, roots = zip(*ask_all("fit_factors", x, robust))
    root, *weighted = (np.vstack(each) for each in zip(*roots))
    count, rss, losses = sum(counts), sum(sums), None
    if robust:
        above, below, meat = weighted
        root, weights = with_weighted_rows(root, above, below, meat, np.sqrt(rss) or 1.0)
        losses = Losses(weights, sum(inliers), _median_size(ask_all, x, count))
    changes: Any = _Changes(ask_all, x, count, fits)
    return Uncertainty(changes, x, *where, reduced=ReducedSquares(rss, root), losses=losses, **how)


def _median_size(ask_all: AskAll, x: Vector, count: int) -> float:
    """Exactly, by a search among the bit patterns of doubles, which are in the order of their values."""
    ranks = np.array([[(count + 1) // 2], [count // 2 + 1]])
    low, width = np.zeros((2, 1), np.int64), 2**63
    while width > 1:
        step = max(width // _CUTS, 1)
        ends = low + (step * np.arange(width // step) + (step - 1))
        counts = sum(ask_all("count_up_to", x, ends.view(float)))
        low, width = low + step * np.argmax(counts >= ranks, axis=1)[:, None], step
    return float(low.view(float).mean())

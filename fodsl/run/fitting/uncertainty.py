"""How well the data determine the variables of a fit, and anything computed from them."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.linalg import norm

from fodsl.base.arrays import DenseOrSparse, Matrix, Vector
from fodsl.run.fitting.covariance import Covariance, DenseCovariance, Robust
from fodsl.run.fitting.student import NORMAL_95, student_95
from fodsl.solvers.linalg import EPS
from fodsl.solvers.linalg.scaling import rescaled
from fodsl.solvers.methods.least_squares.dense import ReducedSquares
from fodsl.solvers.methods.least_squares.linearization import column_norms, finite_part, jacobian
from fodsl.solvers.methods.least_squares.losses import is_robust, loss_weights
from fodsl.solvers.objective import Squares

if TYPE_CHECKING:
    from fodsl.solvers.methods.least_squares.normal import SparsePlan

DENSE_VARIABLES = 1000  # the most for which n-by-n matrices are made
PROBES = 50
MAD_TO_SIGMA = 1.482602218505602


class Losses(NamedTuple):
    """What the errors need of a robust loss, beside the Jacobian."""

    weights: Robust  # of the Jacobian's rows
    inliers: float
    median: float  # of the residuals' sizes

    @staticmethod
    def of(squares: Squares, r: Vector) -> "Losses":
        slope, curvature = loss_weights(squares, r)
        inliers = float(np.maximum(curvature, 0).sum())
        return Losses(Robust(slope * r, curvature), inliers, float(np.median(np.abs(r))))


class Uncertainty:
    """The linearised errors at a point x. It keeps neither the data nor the Jacobian of a dense fit.

    Variables on a bound count as constants. With `at_minimum` false there are counts and sums, but no errors.
    `constraints` has the gradients of the active ones, with further columns for the variables of an epigraph form.
    """

    def __init__(
        self,
        squares: Squares,
        x: Vector,
        start: Vector,
        bounds: tuple[Vector, Vector],
        *,
        absolute_sigma: bool = False,
        at_minimum: bool = True,
        constraints: Matrix | None = None,
        reduced: ReducedSquares | None = None,
        losses: Losses | None = None,
        plan: "SparsePlan | None" = None,
    ) -> None:
        self.count, self.robust = squares.count, is_robust(squares)
        if reduced is None or (self.robust and losses is None):
            r, J = squares.residuals(x), jacobian(squares, x)
            self.rss, losses = float(r @ r), Losses.of(squares, r) if self.robust else None
        else:
            self.rss, J = reduced
        self.absolute_sigma, self.at_minimum = absolute_sigma, at_minimum
        self.free, self.fixed = (bounds[0] < x) & (x < bounds[1]), bounds[0] == bounds[1]
        self._norms = column_norms(J)
        self.dead = self.free & _dead_columns(squares, x, start, bounds, np.sqrt(self.rss), self._norms)
        if constraints is not None:  # a constraint may tie a variable that the curve ignores to others
            tied = self.dead & constraints[:, : len(x)].any(axis=0)
            self.dead, self._norms = self.dead & ~tied, np.where(tied, 0.0, self._norms)
        self._live = self.free & ~self.dead & np.isfinite(self._norms)

        robust = losses.weights if losses and np.isfinite(self.rss) else None
        self.inliers = losses.inliers if losses and robust else self.count
        self._covariance = (
            self._decompose(J, robust, plan) if constraints is None else self._tie(J, robust, constraints)
        )
        self.rank = self._covariance.rank
        self.dof = self.count - self.rank
        self.undetermined = self.free & self._spread(self._covariance.undetermined, True)

        # `scatter` is that of one weighted residual, and `_unit` what the covariance is to be multiplied by.
        inflation = np.sqrt(self.count / self.dof) if self.dof else np.nan
        typical = MAD_TO_SIGMA * losses.median if losses else np.sqrt(self.rss / max(self.count, 1))
        self.scatter = 1.0 if absolute_sigma else float(inflation * typical)
        self._unit = inflation if self.robust else self.scatter
        # A loss that is curved only at the points which the curve passes through would give errors of its own scale.
        self.interpolates = self.robust and self.inliers < self.rank + 0.5
        if self.interpolates or not at_minimum:
            self._unit = np.nan
        known_scale = absolute_sigma and not self.robust
        self.factor_95 = NORMAL_95 if known_scale else student_95(self.dof) if self.dof else np.nan
        errors = np.nan if np.isnan(self._unit) else self._covariance.errors
        self.stderr = self._spread(self._unit * errors / self._norms[self._live], np.nan)

    def propagate(self, G: DenseOrSparse) -> Vector:
        """The standard error of each quantity whose gradient is a row of G, or NaN where the data give it none."""
        errors = self._unit * self._covariance.propagate(self._unit_columns(G))
        # A dead variable leaves a quantity determined only if it moves that as little as it moves the curve.
        lost = self.free & ~self._live
        if lost.any():
            limits = np.maximum(10 * np.nan_to_num(self._norms[lost], posinf=0.0), np.finfo(float).tiny)
            errors[~(abs(G[:, lost]) @ (1 / limits) <= lost.sum())] = np.nan
        return errors

    def correlation(self) -> Matrix | None:
        """Over all the variables, with NaN for those that have no error. None if there are too many."""
        n = len(self.free)
        part = self._covariance.correlation() if n <= DENSE_VARIABLES else None
        if part is None:
            return None
        whole = np.full((n, n), np.nan)
        whole[np.ix_(self._live, self._live)] = part
        missing = np.isnan(self.stderr)
        whole[missing], whole[:, missing] = np.nan, np.nan
        return whole

    def _unit_columns(self, J: DenseOrSparse) -> DenseOrSparse:
        """The live columns, in the units in which those of the fit's Jacobian have length 1."""
        norms = self._norms[self._live]
        J = J if self._live.all() else J[:, self._live]
        return J / norms if isinstance(J, np.ndarray) else rescaled(J, np.ones(J.shape[0]), 1 / norms)

    def _decompose(self, J: DenseOrSparse, robust: Robust | None, plan: "SparsePlan | None") -> Covariance:
        J = self._unit_columns(J)
        if isinstance(J, np.ndarray) or J.shape[1] <= DENSE_VARIABLES:
            return DenseCovariance(J, robust)
        from fodsl.run.fitting.large import SparseCovariance

        return SparseCovariance(J, robust, plan)

    def _tie(self, J: DenseOrSparse, robust: Robust | None, constraints: Matrix) -> Covariance:
        from fodsl.run.fitting.tied import TiedCovariance, borrowed_norms

        own, extra = self._norms[self._live], constraints.shape[1] - len(self.free)
        A = finite_part(constraints)[:, np.r_[self._live, np.ones(extra, bool)]]
        norms = borrowed_norms(A, np.r_[own, np.zeros(extra)])
        self._norms[self._live] = norms[: len(own)]
        return TiedCovariance(self._unit_columns(J), robust, A / norms, own > 0)

    def _spread(self, part: np.ndarray, fill: float) -> np.ndarray:
        whole = np.full(len(self.free), fill)
        whole[self._live] = part
        return whole


def _dead_columns(
    squares: Squares, x: Vector, start: Vector, bounds: tuple[Vector, Vector], misfit: float, norms: Vector
) -> np.ndarray:
    """The variables on which the curve has stopped depending.

    A small column may only mean small units. So where a variable would have to move by far more than its size to
    show in the residuals, it is moved that far, and the curve must then follow its tangent.
    """
    size = np.maximum(np.abs(x), np.abs(start))
    dead = (norms == 0) | ((start != 0) & (norms * size < EPS * misfit))
    visible = max(misfit / np.sqrt(max(squares.count, 1)), 1e-8 * norm(np.nan_to_num(norms * x, posinf=0.0)))
    effect = norms * np.abs(x)
    suspects = np.flatnonzero(~dead & (effect < 1e-3 * visible) & (bounds[0] < x) & (x < bounds[1]))
    r = squares.residuals(x) if suspects.size else np.empty(0)
    for j in suspects[np.argsort(norms[suspects], kind="stable")[:PROBES]]:
        targets = np.clip(x[j] + np.array([-1, 1]) * visible / norms[j], bounds[0][j], bounds[1][j])
        distances = np.abs(targets - x[j])
        for target, distance in zip(targets, distances):
            if distance >= distances.max() / 2:
                moved = x.copy()
                moved[j] = target
                dead[j] |= not 0.01 < norm(squares.residuals(moved) - r) / (norms[j] * distance) < 100
    return dead

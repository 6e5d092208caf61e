"""What the errors of a fit need of a tall Jacobian, gathered from blocks of its rows."""

from collections.abc import Iterable

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.run.fitting.covariance import Robust
from fodsl.run.fitting.uncertainty import Losses
from fodsl.solvers.methods.least_squares.dense import ReducedSquares, triangular_factor
from fodsl.solvers.methods.least_squares.losses import is_robust
from fodsl.solvers.objective import Squares

_FAINT = 2.0**-40


def from_blocks(squares: Squares, x: Vector, blocks: Iterable[Matrix]) -> tuple[ReducedSquares | None, Losses | None]:
    """The blocks come in the order of the residuals. There is no answer where one is not finite."""
    r = squares.residuals(x)
    rss, losses = float(r @ r), Losses.of(squares, r) if is_robust(squares) else None
    roots, first = [np.empty((0, len(x)))] * (4 if losses else 1), 0
    for block in blocks:
        rows, first = slice(first, first + len(block)), first + len(block)
        if not (np.isfinite(rss) and np.isfinite(block).all()):
            return None, None
        weights = [np.ones(len(block))]
        if losses:
            curvature = losses.weights.curvature[rows]
            weights += [*np.sqrt(np.maximum([curvature, -curvature], 0)), losses.weights.score[rows]]
        stacks = (np.vstack([root, weight[:, None] * block]) for root, weight in zip(roots, weights))
        roots = [triangular_factor(stack, np.zeros(len(stack)))[:, :-1] for stack in stacks]
    if losses is None:
        return ReducedSquares(rss, roots[0]), None
    root, above, below, meat = roots
    root, robust = with_weighted_rows(root, above, below, meat, np.sqrt(rss) or 1.0)
    return ReducedSquares(rss, root), losses._replace(weights=robust)


def with_weighted_rows(root: Matrix, above: Matrix, below: Matrix, meat: Matrix, unit: float) -> tuple[Matrix, Robust]:
    """Rows too faint to change JᵀJ, with the weights that make them the two sides of the sandwich estimate."""
    lengths = [len(each) for each in (root, above, below, meat)]
    rows = np.vstack([root, _FAINT * above, _FAINT * below, _FAINT / unit * meat])
    score, curvature = np.repeat([[0, 0, 0, unit / _FAINT], [0, _FAINT**-2, -(_FAINT**-2), 0]], lengths, axis=1)
    return rows, Robust(score, curvature)

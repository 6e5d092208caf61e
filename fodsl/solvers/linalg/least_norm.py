"""The shortest of the multipliers that balance one gradient, where the constraints' normals are dependent."""

from typing import Literal

import numpy as np
from scipy.sparse.csgraph import structural_rank

from fodsl.base.arrays import Mask, Matrix, Signs, SparseMatrix, Vector
from fodsl.solvers.linalg import pseudo_random
from fodsl.solvers.linalg.constraints import RANK, projector
from fodsl.solvers.linalg.elimination import null_basis, without_rounding
from fodsl.solvers.linalg.scaling import unit_rows

Choice = Literal["unique", "shortest", "any"]  # the last where there are too many dependences to search

ALIKE = 1e-9  # normals that agree this far are dependent: the point itself is seldom known better
DENSE_ENTRIES = 250_000  # up to which elimination costs less than a sparse factorisation or two
MOST_DEPENDENCES = 64  # of a larger matrix; each takes two solves
WORK = 2e8  # multipliers times dependences squared, which take the search about a second
UNCOUNTED = 1e-6  # the weight of a multiplier that is not reported; its square is what it shifts the others by
FAR = 1e3  # steps; a limit beyond that is out of reach, and is moved in so as not to swamp the others
LEEWAY = 1e-14  # by which signs may be broken, so that rounding does not empty a set that has no inside


def shortest_multipliers(
    A: SparseMatrix, y: Vector, signs: Signs, on_bound: Mask, counted: Mask
) -> tuple[Vector, Choice]:
    """y has a multiplier for each row of A, then for each variable that is `on_bound`.

    Their sum of normals is kept, and so is `signs·y >= 0`. Only those that are `counted` add to the length.
    """
    m, K = A.shape[0], _dependences(A[:, np.flatnonzero(~on_bound)])
    if K is None or len(y) * K.shape[1] ** 2 > WORK:
        return y, "any"
    held = A[:, np.flatnonzero(on_bound)].T
    K = np.vstack([K, without_rounding(-held @ K, abs(held) @ np.abs(K), ALIKE)])
    if not K[counted].any():
        return y, "unique"
    moving = K.any(axis=1)
    weights, hidden = np.where(counted, 1.0, 0.0), ~counted & moving & (np.arange(len(y)) < m)
    if hidden.any():
        weights[hidden] = UNCOUNTED * np.abs(K[counted]).max() / np.abs(K[hidden]).max()
    family = _Family(K[moving], signs[moving], weights[moving])
    if (best := family.nearest(y[moving], -weights[moving] * y[moving])) is None:
        return y, "any"
    if (again := family.nearest(best, -weights[moving] * best)) is not None:  # it mends the leeway of a long step
        best = again
    terms = family.lengths * np.linalg.norm(weights[moving] * best)
    best = np.where(signs[moving] * best < 0, 0.0, without_rounding(best, np.minimum(terms, np.abs(y[moving] - best))))
    y = y.copy()
    y[moving] = best
    # Signs may leave no room. If there is some, a pull one way or the other finds it.
    reach = np.abs(weights * y)[moving].max() or 1.0
    pull = reach * pseudo_random(len(best), 0) * counted[moving]
    moved = (family.nearest(best, way * pull) for way in (1, -1))
    is_unique = all(each is not None and abs(each - best)[counted[moving]].max() <= ALIKE * reach for each in moved)
    return y, "unique" if is_unique else "shortest"


def _dependences(A: SparseMatrix) -> Matrix | None:
    """The mixtures of rows that are 0, as columns. None if there are too many."""
    (A, factors), m = unit_rows(A), A.shape[0]
    if m * max(A.shape) <= DENSE_ENTRIES:
        return factors[:, None] * null_basis(A.T.toarray(), ALIKE)
    if m - structural_rank(A) > MOST_DEPENDENCES:
        return None
    A = unit_rows(A.T)[0].T.tocsr()
    project, found = projector(A), np.empty((m, 0))
    for seed in range(MOST_DEPENDENCES + 1):
        v = pseudo_random(m, seed)
        for _ in range(3):  # what the rows can't explain of v, less what is known
            v = v - project(A.T @ v, np.zeros(m))[1]
            v -= found @ (found.T @ v)
            if not (length := np.linalg.norm(v)) > ALIKE:
                break
            v /= length
        if not (length > 0.5 and np.linalg.norm(A.T @ v) <= RANK):
            return factors[:, None] * without_rounding(found, np.abs(found).max(axis=0, initial=0.0))
        found = np.c_[found, v]
    return None


class _Family:
    """The multipliers y + K z that keep their signs."""

    def __init__(self, K: Matrix, signs: Signs, weights: Vector) -> None:
        heavy_first = np.argsort(-weights * np.abs(K).max(axis=1))  # so that light rows keep their digits
        R = np.linalg.qr((weights[:, None] * K)[heavy_first]).R
        self.moves: Matrix = np.linalg.solve(R.T, K.T).T  # orthonormal, once weighted
        self.signs, self.weights, self.lengths = signs, weights, np.linalg.norm(self.moves, axis=1)

    def nearest(self, y: Vector, pull: Vector) -> Vector | None:
        """The one whose weighted change from y is nearest to the pull, by Lawson and Hanson's least-distance method."""
        from scipy.optimize import nnls

        step, signed = self.moves.T @ (self.weights * pull), self.signs != 0
        room = (self.signs * y / self.lengths)[signed]
        if not (size := max(float(np.linalg.norm(step)), -room.min(initial=0.0))):
            return y
        inward = (self.signs[:, None] * self.moves / self.lengths[:, None])[signed]
        lacking = -(room + inward @ step) / size - LEEWAY
        if (lacking > 0).any():
            columns, last = np.vstack([inward.T, np.maximum(lacking, -FAR)]), np.eye(len(step) + 1)[-1]
            try:
                residual = columns @ nnls(columns, last, maxiter=30 * columns.shape[1])[0] - last
            except RuntimeError:
                return None
            if not residual[-1] < 0:  # the signs can't be kept
                return None
            step = step - size * residual[:-1] / residual[-1]
        moved = y + self.moves @ step
        return moved if (self.signs * moved >= -ALIKE * size * self.lengths).all() else None

"""The KKT conditions on a guess of the active constraints, and Newton's method for them.

For a slack s and its multiplier z, the guess is the part of the space in which z − s lies. Inside the cone s belongs
at the apex, and inside its negative z does. Otherwise both belong on the boundary, opposite each other.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fodsl.base.arrays import Mask, SparseMatrix, Vector
from fodsl.solvers.cone.programme import Pair, Programme
from fodsl.solvers.linalg import norm, pseudo_random

# On the diagonal, in units near 1. It stands in for pivoting, and keeps what the equations leave open where it was.
# The fine one is for ill conditioning, at which refinement is slow with the other.
SHIFT, FINE_SHIFT = 1e-7, 1e-10
REFINEMENTS = 20
SLOW = 0.7  # a refinement that leaves more of the residual has met rounding, or equations that contradict
SETTLED = 1e-15  # a step that leaves no residual worth another
FADED = 1e-10  # what is left of a direction that the equations determine; one that they don't keeps about 1/√size


class ActiveCones:
    """`is_active` and `is_on_boundary` are masks of cones. Raises RuntimeError where no factor is found."""

    def __init__(self, programme: Programme, w: Vector, is_active: Mask, shift: float = SHIFT) -> None:
        self.programme, self.shift, cones = programme, shift, programme.cones
        head, radius = w[cones.heads], cones.tail_norms(w)
        self.is_active, self.is_on_boundary = is_active, is_active & (np.abs(head) < radius)
        self.rows = rows = np.flatnonzero(is_active[cones.owner])
        self.A, self.b, self.softness = programme.A[rows], programme.b[rows], np.zeros(len(rows))
        self.turn: SparseMatrix | None = None
        if self.is_on_boundary.any():
            self._turn_to_boundary(w, head, radius)

    def _turn_to_boundary(self, w: Vector, head: Vector, radius: Vector) -> None:
        """With n the direction of a slack's tail, `head = nᵀtail` is an equation, and `tail − n·head` is a spring."""
        cones, count = self.programme.cones, len(self.rows)
        owner = cones.owner[self.rows]
        tails = np.flatnonzero(self.is_on_boundary[owner] & cones.is_tail[self.rows])
        cone = owner[tails]
        heads, minus_n = tails - (self.rows[tails] - cones.heads[cone]), w[self.rows[tails]] / radius[cone]
        places = np.r_[np.arange(count), heads, tails], np.r_[np.arange(count), tails, heads]
        self.turn = sparse.csr_array((np.r_[np.ones(count), minus_n, minus_n], places), (count, count))
        self.A, self.b = self.turn @ self.A, self.turn @ self.b
        self.softness[tails] = (radius - head)[cone] / (radius + head)[cone]

    @cached_property
    def _factor(self) -> Any:
        """The polish, the search for flat directions and the multipliers mostly ask for the same one."""
        if self.turn is not None:
            return self._factored()
        key, kept = (self.shift, self.rows.tobytes()), self.programme.last_factor
        if key not in kept:
            kept.clear()
            kept[key] = self._factored()
        return kept[key]

    def _factored(self) -> Any:
        import qdldl

        p, n = self.programme, len(self.programme.q)
        H = p.short_hessian.tocoo()
        below = sparse.vstack([self.A, p.long_rows], format="csr") if p.is_long.any() else self.A
        size, upper = n + below.shape[0], H.row <= H.col
        diagonal = np.r_[np.full(n, self.shift), -self.softness - self.shift, -np.ones(p.is_long.sum())]
        rows = np.r_[H.row[upper], below.indices, np.arange(size)]
        columns = np.r_[H.col[upper], np.repeat(np.arange(n, size), np.diff(below.indptr)), np.arange(size)]
        entries = np.r_[H.data[upper], below.data, diagonal]
        return qdldl.Solver(sparse.csc_matrix((entries, (rows, columns)), (size, size)), upper=True)

    def _solve(self, right: Vector) -> Vector:
        return self._factor.solve(np.concatenate([right, np.zeros(self.programme.is_long.sum())]))[: len(right)]

    def _refined(self, start: Pair, is_homogeneous: bool = False) -> Pair:
        """On the residuals of the true equations. z is that of the active rows.

        It works on the move from the start, so that the rounding of a large x enters once, and not at each step.
        """
        p, At, (x, z, y), last = self.programme, self.A.T, start, np.inf
        g, q, b = (0.0, 0.0, 0.0) if is_homogeneous else (p.g, p.q, self.b)
        g, q, b, move = g + p.F @ x, q + p.P @ x, b - self.A @ x, np.zeros(len(x))
        for _ in range(REFINEMENTS):
            lag = p.F @ move + g - y
            slope = p.Ft @ y + p.P @ move + q + At @ z
            step = self._solve(np.concatenate([slope + p.Ft @ lag, self.A @ move - b - self.softness * z]))
            move, z, y = move - step[: len(x)], z - step[len(x) :], y + (lag - p.F @ step[: len(x)])
            if not SETTLED < (length := norm(step)) < SLOW * last:
                break
            last = length
        return Pair(x + move, z, y)

    def solution(self, start: Pair) -> Pair:
        """What the equations leave open stays as it is at the start."""
        x, own, y = self._refined(start._replace(z=np.where(self.softness > 0, 0.0, start.z[self.rows])))
        z = np.zeros(len(start.z))
        z[self.rows] = own if self.turn is None else self.turn @ own
        return Pair(self.programme.on_bounds(x, self.rows), z, y)

    def open_direction(self) -> Vector:
        """What is left of an arbitrary move once all that the equations determine is taken out."""
        p = self.programme
        move = pseudo_random(len(p.q), 0)
        return _without_faded(self._refined(Pair(move, np.zeros(len(self.rows)), p.F @ move), True).x)

    def has_open_multipliers(self, rows: Mask) -> bool:
        p = self.programme
        start = Pair(np.zeros(len(p.q)), pseudo_random(len(self.rows), 0), np.zeros(len(p.g)))
        return bool(_without_faded(self._refined(start, True).z)[rows[self.rows]].any())


def _without_faded(v: Vector) -> Vector:
    return np.where(np.abs(v) <= FADED, 0.0, v)


def guess(programme: Programme, pair: Pair) -> tuple[Vector, Vector]:
    """z − s, and for each cone a number that is positive if it is taken to be active."""
    cones, w = programme.cones, pair.z - (programme.b - programme.A @ pair.x)
    return w, np.where(cones.is_equation, 1.0, w[cones.heads] + cones.tail_norms(w))

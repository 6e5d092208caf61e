"""A cone programme as numbers, and where a model's variables and constraints lie in it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fodsl.base.arrays import Indices, Mask, SparseMatrix, Vector

SHORT_ROW = 8  # entries. The square of a longer row would fill the Hessian, so solvers give the row a variable


class Cones:
    """Runs of rows. The first `equations` are single rows that are 0. In the others, `‖tail‖ ≤ head`.

    The head is a cone's first row, so an inequality is a cone of size 1.
    """

    def __init__(self, equations: int, sizes: Indices, rotated: Indices | None = None) -> None:
        """A cone that is `rotated` says `‖u‖² ≤ t` by the rows `(t/σ + σ, 2u, t/σ − σ)`."""
        self.rotated = np.zeros(0, int) if rotated is None else rotated
        self.equations, self.sizes, self.count = equations, sizes, len(sizes)
        self.heads, self.owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        self.is_tail = self.heads[self.owner] != np.arange(len(self.owner))
        self.is_equation = np.arange(len(sizes)) < equations
        self.are_flat = len(sizes) == len(self.owner)

    def sums(self, v: Vector) -> Vector:
        return v if self.are_flat else np.add.reduceat(v, self.heads)

    def tail_norms(self, v: Vector) -> Vector:
        return np.zeros(self.count) if self.are_flat else np.sqrt(self.sums(np.where(self.is_tail, v * v, 0.0)))

    def violations(self, s: Vector) -> Vector:
        head = s[self.heads]
        return np.where(self.is_equation, np.abs(head), np.maximum(self.tail_norms(s) - head, 0.0))

    def into_dual(self, z: Vector) -> Vector:
        """With each head raised as far as is needed. The multiplier of an equation has any sign."""
        z, head = z.copy(), z[self.heads]
        z[self.heads] = np.where(self.is_equation, head, np.maximum(head, self.tail_norms(z)))
        return z


class Pair(NamedTuple):
    """A point, and a multiplier for each row of A and of F. Those of F are the residuals, before they are rounded."""

    x: Vector
    z: Vector
    y: Vector


@dataclass(frozen=True, eq=False)
class Programme:
    """Minimise `½‖Fx + g‖² + ½xᵀPx + qᵀx + constant`, with `b − Ax` in the cones. P is semidefinite."""

    F: SparseMatrix
    g: Vector
    P: SparseMatrix
    q: Vector
    constant: float
    A: SparseMatrix
    b: Vector
    cones: Cones
    own: int  # the first variables are those that matter; the others stand for formulas

    @property
    def entries(self) -> int:
        return self.F.nnz + self.P.nnz + self.A.nnz

    @property
    def kind(self) -> str:
        return "cone" if not self.cones.are_flat else "quadratic" if self.F.nnz or self.P.nnz else "linear"

    def value(self, x: Vector) -> float:
        r = self.F @ x + self.g
        return float(r @ r / 2 + x @ (self.P @ x / 2 + self.q)) + self.constant

    def pair(self, x: Vector, z: Vector) -> Pair:
        return Pair(x, z, self.F @ x + self.g)

    def slope(self, pair: Pair) -> Vector:
        """The Lagrangian's gradient."""
        return self.Ft @ pair.y + self.P @ pair.x + self.q + self.At @ pair.z

    def rebalanced(self, x: Vector) -> "Programme":
        """The same, with each rotated cone's σ near its ‖u‖ at this point. Else t or σ² is lost in rounding."""
        cones, A, b = self.cones, self.A.copy(), self.b.copy()
        heads = cones.heads[cones.rotated]
        lasts, slack = heads + cones.sizes[cones.rotated] - 1, b - A @ x
        slack[lasts] = 0.0
        sigma = cones.tail_norms(slack)[cones.rotated] / 2
        sigma = np.where(sigma > 0, sigma, b[heads])
        A.data[A.indptr[heads]] = A.data[A.indptr[lasts]] = -1 / sigma
        b[heads], b[lasts] = sigma, -sigma
        return replace(self, A=A, b=b)

    def on_bounds(self, x: Vector, rows: Indices) -> Vector:
        """With each variable exactly on the limit that one of these rows gives it."""
        x, rows = x.copy(), rows[self.is_bound[rows]]
        x[self.A.indices[self.A.indptr[rows]]] = self.b[rows] / self.A.data[self.A.indptr[rows]]
        return x

    def about(self, origin: Vector) -> "Programme":
        """In the move from this point, and without the constant."""
        g, q, b = self.F @ origin + self.g, self.P @ origin + self.q, self.b - self.A @ origin
        return replace(self, g=g, q=q, b=b, constant=0.0)

    @cached_property
    def last_factor(self) -> dict[object, object]:
        """Room for the factor of its KKT matrix on one active set."""
        return {}

    @cached_property
    def Ft(self) -> SparseMatrix:
        return self.F.T

    @cached_property
    def At(self) -> SparseMatrix:
        return self.A.T

    @cached_property
    def sizes(self) -> tuple[SparseMatrix, SparseMatrix, SparseMatrix]:
        """Of the entries of F, P and A."""
        return abs(self.F), abs(self.P), abs(self.A)

    @cached_property
    def curvature(self) -> Vector:
        """The diagonal of the objective's Hessian."""
        return self.P.diagonal() + np.bincount(self.F.indices, self.F.data**2, len(self.q))

    @cached_property
    def is_long(self) -> Mask:
        """For each row of F."""
        return np.diff(self.F.indptr) > SHORT_ROW

    @cached_property
    def long_rows(self) -> SparseMatrix:
        return self.F[np.flatnonzero(self.is_long)]

    @cached_property
    def short_hessian(self) -> SparseMatrix:
        """The objective's Hessian without the long rows."""
        if self.is_long.all():
            return self.P
        short = self.F[np.flatnonzero(~self.is_long)] if self.is_long.any() else self.F
        return self.P + short.T @ short

    @cached_property
    def is_bound(self) -> Mask:
        """For each row, whether it is a limit on one variable."""
        return (np.diff(self.A.indptr) == 1) & (self.cones.sizes == 1)[self.cones.owner]

    @cached_property
    def ridge(self) -> float:
        """A least curvature in all its own variables, from the squares of single ones."""
        alone = self.F.indptr[:-1][np.diff(self.F.indptr) == 1]
        return float(np.bincount(self.F.indices[alone], self.F.data[alone] ** 2, self.own)[: self.own].min())


@dataclass(frozen=True, eq=False)
class ConeForm:
    """The programme's first variables are the model's at `columns`.

    The model's multipliers are those of each general constraint's members, then those of its variables' bounds.
    `places` gives each of the first rows its place among them, counted from 1, negated for a lower limit; or 0.
    """

    programme: Programme
    columns: Indices
    fixed: Vector  # the model's variables, with 0 at the columns
    places: Indices
    starts: Indices  # of each general constraint's multipliers, then of the bounds'
    names: list[str]  # of the general constraints
    is_smooth: bool  # the model has no maximum and no norm
    # The model's own formulas, interpreted: they are wanted once or twice, which compiled code would not repay.
    value: Callable[[Vector], float]
    excess: Callable[[Vector], Vector]  # by which each member of a general constraint is violated

    def point(self, x: Vector) -> Vector:
        whole = self.fixed.copy()
        whole[self.columns] = x[: len(self.columns)]
        return whole

    def multipliers(self, z: Vector) -> Vector:
        signed = np.sign(self.places) * z[: len(self.places)]
        return np.bincount(np.abs(self.places), signed, self.starts[-1] + len(self.fixed) + 1)[1:].astype(float)

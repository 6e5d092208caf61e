"""Newton's method for a smooth part plus a prox term, on a working set of the variables."""

import math

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.linalg import EPS, norm
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.options import Count
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import MAX_TRIALS, change_between, length_scale, without_pressing_infinities
from fodsl.solvers.methods.steps.rules import NO_LOWER_POINT
from fodsl.solvers.restricted import Subspace

NEWCOMERS = 64  # variables that may join the working set in one step, or as many as it has
ROUNDS, STEPS = 40, 25  # of the inner solve: so many gradient steps, then Newton's


@method("prox-newton", needs={"gradient", "hessian"}, takes={"bounds", "prox"})
def prox_newton(f: Oracle, x: Vector, *, working: Count = 1500) -> Run:
    """Proximal Newton (Lee, Sun and Saunders 2014) on a working set: few passes over the data for a sparse answer."""
    value, g = f.value_and_gradient(x)
    while True:
        g = without_pressing_infinities(f, x, g)
        space = _working_set(f, x, g)
        if space.free.size > working:
            return f"more than {working} variables are free to move"
        if not space.free.size or not (reached := _search(f, x, value, g, _Model(f, space, g).minimum())):
            return NO_LOWER_POINT
        yield reached
        x, (value, g) = reached.x, f.value_and_gradient(reached.x)


def _working_set(f: Oracle, x: Vector, g: Vector) -> Subspace:
    """The variables that are away from 0 and their bounds, and those of the others that are pulled hardest."""
    t = length_scale(x) / (norm(g) or 1.0)
    pull = np.abs(f.prox(x - t * g, t) - x)
    working = (x != 0) & (f.lower < x) & (x < f.upper)
    pull[working] = 0.0
    strongest = np.argsort(-pull, kind="stable")[: max(NEWCOMERS, working.sum())]
    working[strongest[pull[strongest] > 0]] = True
    return Subspace(x, working)


def _search(f: Oracle, x: Vector, value: float, g: Vector, target: Vector) -> Iterate | None:
    """Backtracks from the model's minimum. The penalty's change is known only to its rounding."""
    penalty, y, t = f.penalty(x), target, 1.0
    promised = min(float(g @ (target - x)) + f.penalty(target) - penalty, 0.0)
    for _ in range(MAX_TRIALS):
        if np.array_equal(y, x) or not np.isfinite(y).all():
            break
        there, slope = f.value_and_gradient(y)
        finite = without_pressing_infinities(f, y, slope)
        if math.isfinite(there) and np.isfinite(finite).all():
            change = change_between(x, value, g, y, there, finite) + f.penalty(y) - penalty
            if change < 1e-4 * t * promised + 8 * EPS * penalty:
                return Iterate(y, there + f.penalty(y), slope, step=t)
        t /= 2
        y = f.project(x + t * (target - x))
    return None


class _Model:
    """The smooth part's quadratic model in the working variables, made convex, plus the penalty."""

    def __init__(self, f: Oracle, space: Subspace, g: Vector) -> None:
        self.f, self.space, self.x, self.g = f, space, space.anchor[space.free], g[space.free]
        self.H = _convex(f.hessian_in(space), norm(self.g) / length_scale(space.anchor))
        self.t = 1 / float(np.abs(self.H).sum(axis=1).max())

    def minimum(self) -> Vector:
        """In all the variables. Gradient steps find which are held, and Newton's step solves for the rest."""
        z, first = self.x, norm(self._descend(self.x) - self.x)
        for _ in range(ROUNDS):
            y = z
            for k in range(STEPS):
                before, z = z, self._descend(y)
                y = z + k / (k + 3) * (z - before)
            z = self._newton(z)
            if norm(self._descend(z) - z) <= 1e-10 * first + 4 * EPS * norm(z):
                break
        return self.space.point(z)

    def _prox(self, v: Vector) -> Vector:
        return self.f.prox(self.space.point(v), self.t)[self.space.free]

    def _ahead(self, z: Vector) -> Vector:
        return z - self.t * (self.g + self.H @ (z - self.x))

    def _descend(self, z: Vector) -> Vector:
        return self._prox(self._ahead(z))

    def _value(self, z: Vector) -> float:
        return float((z - self.x) @ (self.g + self.H @ (z - self.x) / 2)) + self.f.penalty(self.space.point(z))

    def _newton(self, z: Vector) -> Vector:
        """Takes the penalty as linear in the variables that it doesn't hold. One that would change sign stops at 0."""
        lower, upper = self.f.lower[self.space.free], self.f.upper[self.space.free]
        near = self._descend(z)
        free = (near != 0) & (lower < near) & (near < upper)
        slope = (z - near) / self.t + self.H @ (near - z)
        step = np.zeros_like(z)
        step[free] = -np.linalg.solve(self.H[np.ix_(free, free)], slope[free])
        crossing = float((-near / step)[near * step < 0].min(initial=1.0))
        trials = [np.clip(near + t * step, lower, upper) for t in (1.0, 0.5, 0.1, crossing * (1 + 4 * EPS))]
        return min([trials[0], *(np.where(near * y < 0, 0.0, y) for y in trials), near], key=self._value)


def _convex(H: Matrix, usual: float) -> Matrix:
    """H with its diagonal raised until it is positive definite. `usual` is a curvature for rows that have none."""
    H = np.nan_to_num(H, posinf=0.0, neginf=0.0)
    sizes = np.abs(H.diagonal())
    sizes = np.where(sizes > 0, sizes, np.abs(H).sum(axis=1))
    shift = np.where(sizes > 0, 1e-12 * sizes, usual or 1.0)
    while np.isfinite(shift).all():
        try:
            np.linalg.cholesky(H + np.diag(shift / 2))
            return H + np.diag(shift)
        except np.linalg.LinAlgError:
            shift *= 10
    return np.eye(len(H))

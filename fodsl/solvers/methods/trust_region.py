"""The trust-region Newton method, with bounds."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.linalg import Operator, norm, pseudo_random
from fodsl.solvers.linalg.krylov import conjugate_gradients
from fodsl.solvers.linalg.symmetric import SparseSymmetric
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.newton import forcing
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import blocked, change_between, without_pressing_infinities

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DENSE_SIZE = 200
MAX_REJECTIONS = 200
NO_PROMISE = "the quadratic model promises no {lower} point"

Trial = tuple[Vector, float]


@method("trust-region", needs={"gradient", "hessian"}, takes={"bounds", "saddles"})
def trust_region(f: Oracle, x: Vector, *, scaled: bool = False) -> Run:
    """Newton's model minimised within a ball: exactly when small, by Steihaug's method when large. Leaves saddles."""
    value, g = f.value_and_gradient(x)
    g = without_pressing_infinities(f, x, g)
    first, radius, D = norm(g), math.nan, np.zeros_like(x)
    while True:
        model = _Model(f, x, g, forcing(norm(g), first), D if scaled else None)
        D, radius = model.D, model.first_radius() if math.isnan(radius) else radius
        for _ in range(MAX_REJECTIONS):
            y, predicted = model.trial(radius)
            if not predicted < 0:
                return NO_PROMISE
            there, slope = f.value_and_gradient(y)
            slope = without_pressing_infinities(f, y, slope)
            finite = math.isfinite(there) and np.isfinite(slope).all()
            ratio = change_between(x, value, g, y, there, slope) / predicted if finite else -1.0
            length = norm(D * (y - x))
            if not ratio >= 0.25:
                radius = length / 4
            elif ratio > 0.75:
                radius = max(radius, (2 if abs(ratio - 1) > 0.01 else 8) * length)
            if ratio > 0.1:
                break
        else:
            return "the trust region shrank to nothing"
        x, value, g = y, there, slope
        yield Iterate(x, value, g, step=length)


class _Model:
    """The quadratic model at x, in the norm ‖Ds‖. D is 1, unless an earlier scale is given to follow on from."""

    def __init__(self, f: Oracle, x: Vector, g: Vector, rtol: float, earlier: Vector | None) -> None:
        self.f, self.x, self.g, self.rtol = f, x, g, rtol
        self.H = np.nan_to_num(f.hessian(x), posinf=0.0, neginf=0.0) if x.size <= DENSE_SIZE else f.sparse_hessian(x)
        self.product: Operator = partial(f.hvp, x) if self.H is None else self.H.dot
        self.D = np.ones_like(x)
        if self.H is not None and earlier is not None:
            self.D = np.fmax(np.sqrt(np.abs(self.H.diagonal())), 0.6 * earlier)
            self.D[self.D == 0] = self.D.max() or 1.0
        self.descent = np.where(blocked(f, x, -g), 0.0, -g / self.D**2)

    def first_radius(self) -> float:
        """The size of x, or less where the curvature along the gradient speaks of a shorter scale."""
        size, length = max(norm(self.D * self.x), float(self.D.min())), norm(self.D * self.descent)
        unit = self.descent / (length or 1.0)
        curvature = abs(float(unit @ self.product(unit)))
        return min(size, max(10 * length / curvature, 1e-9 * size)) if curvature > 0 else size

    def trial(self, radius: float) -> Trial:
        """A point inside the bounds, and the change that the model predicts there."""
        f, x, g = self.f, self.x, self.g
        free, step = ~blocked(f, x, -g) | (g == 0), np.zeros_like(x)
        found: list[Trial] = []
        # Variables that the step takes across a bound stop there, and the others are solved for again.
        while free.any() and len(found) < 10:
            step[free] = 0.0
            step[free] = self._step(free, (g + self.product(step) if step.any() else g)[free], radius)
            found.append(self._judged(step))
            crossing = (x + step < f.lower) | (x + step > f.upper)
            if not crossing.any():
                break
            found.append(self._judged(-step))
            free, step = free & ~crossing, found[-2][0] - x
        if len(found) != 1:
            found.append(self._cauchy(radius))
        return min(found, key=lambda each: each[1])

    def _judged(self, step: Vector) -> Trial:
        y = self.f.project(self.x + step)
        change = float((y - self.x) @ (self.g + self.product(y - self.x) / 2))
        return y, change if math.isfinite(change) else math.inf

    def _cauchy(self, radius: float) -> Trial:
        """A point on the projected gradient path, which guarantees a decrease."""
        t = radius / (norm(self.D * self.descent) or 1.0)
        for _ in range(40):
            y, change = self._judged(t * self.descent)
            if change <= 0.1 * self.g @ (y - self.x):
                break
            t /= 4
        return y, change

    def _step(self, free: np.ndarray, g: Vector, radius: float) -> Vector:
        H, D = self.H, self.D[free]
        if isinstance(H, np.ndarray):
            return exact_step(H[np.ix_(free, free)] / D / D[:, None], g / D, radius) / D

        def product(v: Vector) -> Vector:
            whole = np.zeros_like(self.x)
            whole[free] = v / D
            return self.product(whole)[free] / D

        newton = None if H is None else _newton_step(H if free.all() else H[free][:, free], g)
        if newton is None:
            return steihaug_step(product, g / D, radius, self.rtol, 20 + 4 * g.size) / D
        if (length := norm(D * newton)) <= radius:
            return newton
        steps = (radius / length * D * newton, steihaug_step(product, g / D, radius, self.rtol, 50))
        changes = [float(s @ (g / D + product(s) / 2)) for s in steps]
        return steps[int(np.argmin(changes))] / D


def _newton_step(H: "csr_array", g: Vector) -> Vector | None:
    """None unless H is positive definite and cheap to factorise."""
    matrix = SparseSymmetric(H)
    inverse = matrix.factor(0.0) if matrix.affordable and np.isfinite(H.data).all() else None
    return None if inverse is None else -inverse(g)


def exact_step(H: Matrix, g: Vector, radius: float) -> Vector:
    """The minimiser of `gᵀs + ½ sᵀHs` over `‖s‖ ≤ radius` (Moré and Sorensen 1983), in the hard case too."""
    try:  # Cholesky's factors, unlike eigenvalues, keep their digits when the variables are badly scaled
        root = np.linalg.cholesky(H)
        if norm(s := -np.linalg.solve(root.T, np.linalg.solve(root, g))) <= radius:
            return s
    except np.linalg.LinAlgError:
        pass
    if not (np.isfinite(H).all() and 0 < radius < math.inf):
        return np.zeros_like(g)
    values, vectors = np.linalg.eigh(H)
    parts = g @ vectors / radius
    curved_down = values[0] < -1e-14 * np.abs(values).max()
    gaps = values - min(float(values[0]), 0.0)
    shift = max(float((np.abs(parts) - gaps).max()), 0.0)  # with less, one component alone leaves the ball
    for _ in range(100):  # Newton's method on 1/‖u‖ = 1, which it approaches from below
        shifted = np.where(gaps + shift > 0, gaps + shift, np.inf)
        u = -parts / shifted
        if (size := norm(u)) <= 1 + 1e-10:
            break
        shift += (size - 1) * size * size / (u @ (u / shifted))
    if curved_down and shift == 0:  # the hard case: g has no part along the lowest eigenvector
        side = vectors[:, 0] @ np.arange(1, g.size + 1) ** -0.5  # an eigenvector's own sign depends on the library
        u[0] = math.copysign(math.sqrt(max(1 - size * size, 0.0)), side)
    return radius * vectors @ u


def steihaug_step(product: Operator, g: Vector, radius: float, rtol: float, steps: int) -> Vector:
    """Conjugate gradients, up to the edge of the ball. With no gradient they look for negative curvature."""
    if not g.any():
        down = conjugate_gradients(product, pseudo_random(g.size, 0), 1e-8, steps).leaving
        return g if down is None else radius * down / norm(down)
    end = conjugate_gradients(product, -g, rtol, steps, radius)
    if end.leaving is None:
        return end.solution
    s, p = end.solution / radius, end.leaving / norm(end.leaving)
    along, room = float(s @ p), max(1 - float(s @ s), 0.0)
    return radius * (s + (math.sqrt(along**2 + room) - along) * p)

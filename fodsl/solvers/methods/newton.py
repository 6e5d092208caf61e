"""Newton's method, with a factorised Hessian or with conjugate gradients."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.linalg import norm
from fodsl.solvers.linalg.krylov import conjugate_gradients
from fodsl.solvers.linalg.scaling import equilibration, scaled
from fodsl.solvers.linalg.symmetric import SparseSymmetric
from fodsl.solvers.methods.iterate import Run
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import NUMBER, method
from fodsl.solvers.methods.steps.line import Line
from fodsl.solvers.methods.steps.rules import LINE_SEARCHES, NO_LOWER_POINT, StepRule

STEPS = (NUMBER, *LINE_SEARCHES)
DENSE_SIZE = 200
MAX_DENSE_SIZE = 3000


@method("newton", needs={"gradient", "hessian"}, steps=STEPS)
def newton(f: Oracle, x: Vector) -> Run:
    """Newton's method with the exact Hessian, made positive definite where it isn't: converges quadratically."""
    return (yield from _search_along(f, x, partial(_factorised_step, f)))


@method("newton-cg", needs={"gradient", "hessian"}, steps=STEPS)
def newton_cg(f: Oracle, x: Vector) -> Run:
    """Truncated Newton: conjugate gradients on Hessian-vector products, more exact as the gradient falls."""
    first = norm(f.gradient(x))
    return (yield from _search_along(f, x, lambda x, g: _truncated_step(f, x, g, forcing(norm(g), first))))


def forcing(size: float, first: float) -> float:
    """The relative residual to ask of an inner solve. It falls with the gradient, for superlinear convergence."""
    return max(min(0.1, (size / first) ** 0.5), 1e-8) if first else 0.1


def _search_along(f: Oracle, x: Vector, direction: Callable[[Vector, Vector], Vector | None]) -> Run:
    step = StepRule(f, "wolfe")
    value, g = f.value_and_gradient(x)
    while True:
        if (d := direction(x, g)) is None:
            return "the Hessian is 0 in a variable, so Newton's step does not exist"
        point = step(Line(f, x, value, g, d), 1.0)
        if point is None and (line := Line(f, x, value, g, -g)).descends:
            point = step(line, line.first_step())
        if point is None:
            return NO_LOWER_POINT
        yield point.iterate()
        x, value, g = point.x, point.value, point.gradient


def _factorised_step(f: Oracle, x: Vector, g: Vector) -> Vector | None:
    if x.size > DENSE_SIZE and (H := f.sparse_hessian(x)) is not None and np.isfinite(H.data).all():
        D = equilibration(H)
        D[D == 0] = D.max() or 1.0
        if (matrix := SparseSymmetric(scaled(H, D))).affordable:
            inverse = matrix.factor(0.0) or matrix.factor(1e-10) or matrix.factor_shifted(1e-4)[0]
            return -inverse(g / D) / D
    if x.size > MAX_DENSE_SIZE:
        return _truncated_step(f, x, g, 1e-10)
    H = f.hessian(x)
    # Without a line search, a made-up length would be taken as it stands.
    return None if isinstance(f.step, float) and g[~H.any(axis=1)].any() else _dense_step(H, g, x)


def _dense_step(H: Matrix, g: Vector, x: Vector) -> Vector:
    """Newton's step with each eigenvalue of the equilibrated Hessian replaced by its size."""
    if not np.isfinite(H).all():
        return np.zeros_like(g)
    D = equilibration(H)
    linear = D == 0
    D[linear] = 1.0
    values, vectors = np.linalg.eigh(H / D / D[:, None])
    parts = g / D @ vectors
    # Along a flat direction, a slope that is only rounding error must not become a long step.
    flat = np.abs(values) <= 1e-15 * x.size
    parts[flat & (np.abs(parts) <= 1e-10 * np.abs(parts).max())] = 0.0
    step = -vectors @ (parts / np.where(flat, 1e-10, np.abs(values))) / D
    return np.where(linear, -np.sign(g) * np.maximum(np.abs(x), 1.0), step)


def _truncated_step(f: Oracle, x: Vector, g: Vector, rtol: float) -> Vector:
    end = conjugate_gradients(partial(f.hvp, x), -g, rtol, 20 + 4 * x.size)
    if end.leaving is None or not (curvature := float(end.leaving @ f.hvp(x, end.leaving))) < 0:
        return end.solution
    return end.solution + (g @ end.leaving) / curvature * end.leaving

"""Conjugate gradients, for any smooth function and for a quadratic."""

from typing import Literal

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.options import Fraction
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import Line
from fodsl.solvers.methods.steps.rules import LINE_SEARCHES, NO_LOWER_POINT, StepRule

Formula = Literal["pr", "fr", "hs"]
SMALL = 200  # variables, up to which a dense Hessian is cheaper than importing SciPy


@method("cg", needs={"gradient"}, steps=LINE_SEARCHES)
def cg(f: Oracle, x: Vector, *, formula: Formula = "pr", c2: Fraction = 0.1) -> Run:
    """Nonlinear conjugate gradients, by Polak–Ribière, Fletcher–Reeves or Hestenes–Stiefel."""
    step = StepRule(f, "strong-wolfe", c2=c2)
    value, g = f.value_and_gradient(x)
    d, beta, predicted = -g, 0.0, 0.0
    while True:
        line = Line(f, x, value, g, d)
        point = step(line, float(predicted / (g @ d)))
        if point is None and not beta:
            return NO_LOWER_POINT
        if point is None:
            d, beta = -g, 0.0
            continue
        yield point.iterate()
        beta = _conjugacy(formula, g, point.gradient, d)
        x, value, g, predicted = point.x, point.value, point.gradient, point.predicted
        d = beta * d - g


def _conjugacy(formula: Formula, g_old: Vector, g: Vector, d: Vector) -> float:
    """β, or 0 for a restart."""
    y = g - g_old
    if formula == "fr":
        # Powell's test: unlike the others, this formula does not restart by itself after a poor step.
        beta = (g @ g) / (g_old @ g_old) if abs(g @ g_old) < 0.2 * (g @ g) else 0.0
    else:
        beta = (g @ y) / (g_old @ g_old if formula == "pr" else d @ y)
    return float(beta) if 0 < beta < np.inf else 0.0


@method("linear-cg", needs={"gradient", "quadratic"})
def linear_cg(f: Oracle, x: Vector, *, preconditioner: Literal["none", "diagonal"] = "none") -> Run:
    """Conjugate gradients for a quadratic: at most as many steps as its Hessian has distinct eigenvalues."""
    diagonal = _diagonal(f, x) if preconditioner == "diagonal" else 1.0
    while (g := f.gradient(x)).any():
        d, size = -g / diagonal, g @ (g / diagonal)
        # The recurrence drifts from the true gradient, so it starts afresh once it has lost its digits.
        exhausted = 1e-26 * size
        while size > exhausted:
            Hd = f.hvp(x, d)
            if not d @ Hd > 0:
                return (yield from cg(f, x))  # there is no minimum, and line searches will show that
            t = size / (d @ Hd)
            x, g = x + t * d, g + t * Hd
            yield Iterate(x, stationarity=float(np.linalg.norm(g)), step=float(t))
            size_old, size = size, g @ (g / diagonal)
            d = size / size_old * d - g / diagonal
        if not 0 < exhausted < np.inf:
            break
    return "the gradient has vanished"


def _diagonal(f: Oracle, x: Vector) -> Vector:
    hessian = f.hessian(x) if x.size <= SMALL else f.sparse_hessian(x)
    if hessian is None:
        raise ModelError("the Hessian is too large to read its diagonal", hint="use preconditioner=none")
    diagonal = np.abs(hessian.diagonal())
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)

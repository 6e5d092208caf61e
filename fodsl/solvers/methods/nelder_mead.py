"""The simplex search of Nelder and Mead (1965), with Gao and Han's coefficients for many variables."""

from collections.abc import Generator

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.options import Positive
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import ROUNDING, finite_value

COLLAPSED = 1e-11  # the simplex's extent, relative to each variable
FRESH_SIZES = (1.0, 1e-3, 1e-6)
MAX_VARIABLES = 2000


@method("nelder-mead", takes={"bounds", "kinks"})
def nelder_mead(f: Oracle, x: Vector, *, size: Positive = 0.1) -> Run:
    """The Nelder–Mead simplex search, by values alone."""
    if x.size > MAX_VARIABLES:
        raise ModelError(f"{x.size} variables are too many for a simplex", hint="use lbfgs, or zo-gd for values alone")
    typical = np.where(x != 0, np.abs(x), np.minimum(f.upper - f.lower, 1.0))
    best = Iterate(x, f.value(x))
    # A simplex can go flat away from any minimum, above all on a bound. Fresh ones of every size have to confirm it.
    confirmed = 0
    while confirmed < len(FRESH_SIZES):
        scale = np.maximum(np.abs(best.x), typical)
        before, best = best, (yield from _until_collapse(f, best, FRESH_SIZES[confirmed] * size * scale, typical))
        assert before.objective is not None and best.objective is not None
        stayed = (np.abs(best.x - before.x) <= 100 * COLLAPSED * scale).all()
        confirmed = (
            confirmed + 1 if stayed or before.objective - best.objective <= ROUNDING * abs(best.objective) else 0
        )
    return "the simplex has collapsed"


def _until_collapse(f: Oracle, best: Iterate, edges: Vector, typical: Vector) -> Generator[Iterate, None, Iterate]:
    x = best.x
    inwards = np.where(f.upper - x >= np.minimum(edges, x - f.lower), edges, -edges)
    simplex = f.project(np.vstack([x, x + np.diag(inwards)]))
    values = np.array([best.objective, *(finite_value(f, vertex) for vertex in simplex[1:].copy())])
    while True:
        order = np.argsort(values, kind="stable")
        simplex, values = simplex[order], values[order]
        extent = np.abs(simplex - simplex[0]).max(axis=0)
        x = x if np.array_equal(x, simplex[0]) else simplex[0].copy()
        best = Iterate(x, float(values[0]), step=float(extent.max()))
        yield best
        if (extent <= COLLAPSED * np.maximum(np.abs(x), 1e-3 * typical)).all():
            return best
        _improve(f, simplex, values)


def _improve(f: Oracle, simplex: Matrix, values: Vector) -> None:
    """Replace the worst vertex, the last, by a better one on its line through the others' centre; else shrink."""
    n = max(len(simplex) - 1, 2)
    centre = simplex[:-1].mean(axis=0)

    def trial(reach: float) -> tuple[Vector, float]:
        x = f.project(centre + reach * (centre - simplex[-1]))
        return x, finite_value(f, x)

    x, value = trial(1.0)
    if value < values[0]:
        x, value = min((x, value), trial(1 + 2 / n), key=lambda pair: pair[1])
    elif value >= values[-2]:
        to_beat = min(value, values[-1])
        x, value = trial((0.75 - 0.5 / n) * (1 if value < values[-1] else -1))
        if value >= to_beat:
            shrunk = f.project(simplex[0] + (1 - 1 / n) * (simplex[1:] - simplex[0]))
            simplex[1:], values[1:] = shrunk, [finite_value(f, vertex) for vertex in shrunk]
            return
    simplex[-1], values[-1] = x, value

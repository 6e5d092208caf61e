"""The Gauss-Newton method."""

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.methods.iterate import Run
from fodsl.solvers.methods.least_squares.progress import FINISHED, StepMonitor, attempt, first_model, iterate_at
from fodsl.solvers.methods.least_squares.subproblem import Subproblem
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method


@method("gauss-newton", needs={"squares"}, takes={"bounds"}, max_iter=5000)
def gauss_newton(f: Oracle, x: Vector) -> Run:
    """Gauss-Newton for sums of squares: the step that solves the linearised problem, halved until it descends."""
    model, progress = first_model(f, x), StepMonitor(np.abs(x))
    if model.x is not x:
        yield iterate_at(f, model)
    while True:
        sub = Subproblem(model, f.lower, f.upper, model.norms)
        progress.arrive(model, sub.promise)
        t, there = 2.0, None
        while there is None:
            t /= 2
            if progress.is_over(model.x, t * sub.newton):
                return FINISHED if t == 1 else "no part of the Gauss-Newton step leads to a {lower} point"
            s = sub.shortened(t * sub.newton)
            predicted = model.decrease(s)
            _, there = attempt(f, model, s, predicted)
            progress.note_step(model, predicted, held_back=False)
        model = there
        yield iterate_at(f, model, t)

"""The Gauss-Newton method."""

import numpy as np

from fodsl.methods.iterate import Run
from fodsl.methods.least_squares.progress import FINISHED, Progress, attempt, first_model, iterate_at
from fodsl.methods.least_squares.subproblem import Subproblem
from fodsl.methods.oracle import Oracle
from fodsl.methods.registry import method
from fodsl.objective import Vector


@method("gauss-newton", needs={"squares"}, takes={"bounds"}, max_iter=5000)
def gauss_newton(f: Oracle, x: Vector) -> Run:
    """Gauss-Newton for sums of squares: the step that solves the linearised problem, halved until it descends."""
    model, progress = first_model(f, x), Progress(np.abs(x))
    if model.x is not x:
        yield iterate_at(f, model)
    while True:
        sub = Subproblem(model, f.lower, f.upper, model.norms)
        progress.arrive(model, sub.promise)
        t, there = 2.0, None
        while there is None:
            t /= 2
            if progress.is_over(model.x, t * sub.newton):
                return FINISHED if t == 1 else "no part of the Gauss-Newton step leads to a lower point"
            s = sub.shortened(t * sub.newton)
            predicted = model.decrease(s)
            _, there = attempt(f, model, s, predicted)
            progress.note_step(model, predicted, held_back=False)
        model = there
        yield iterate_at(f, model, t)

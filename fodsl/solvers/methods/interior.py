"""The entry among the methods of the interior-point method that is written in C."""

from fodsl.solvers.methods.registry import method
from fodsl.solvers.nlp.protocol import Budget, Ended, Nlp, Start, Watcher


@method("interior", needs={"gradient", "hessian"}, takes={"bounds", "kinks", "constraints"}, max_iter=3000)
def interior(nlp: Nlp, start: Start, watch: Watcher, budget: Budget) -> Ended:
    """Interior points in C, with warm starts, then Newton steps on the active set. It takes general constraints."""
    from fodsl.solvers.nlp.interior import run_interior

    return run_interior(nlp, start, watch, budget)

"""Ipopt's entry among the methods. CasADi is loaded only when it runs."""

from fodsl.solvers.methods.registry import method
from fodsl.solvers.nlp.protocol import Budget, Ended, Nlp, Start, Watcher


@method("ipopt", needs={"gradient", "hessian"}, takes={"bounds", "kinks", "constraints"}, max_iter=3000)
def ipopt(nlp: Nlp, start: Start, watch: Watcher, budget: Budget) -> Ended:
    """Interior points (Ipopt), then Newton steps on the active set. It takes general constraints."""
    from fodsl.solvers.nlp.ipopt import run_ipopt

    return run_ipopt(nlp, start, watch, budget)

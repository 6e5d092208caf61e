"""Ipopt, as CasADi ships it, on functions and derivatives that are computed here."""

import threading
from collections.abc import Callable, Sequence
from itertools import count

import casadi
import numpy as np
from scipy import sparse

from fodsl.base.arrays import Vector
from fodsl.base.limits import FACTOR_ENTRIES
from fodsl.solvers.linalg import supernodes
from fodsl.solvers.nlp.callbacks import Callbacks
from fodsl.solvers.nlp.protocol import Budget, Claim, Ended, Nlp, Start, Watcher, too_much_fill

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",  # else a file in the working folder would steer it
    "bound_relax_factor": 0.0,  # else it evaluates just outside the bounds
    "nlp_scaling_method": "none",
    "check_derivatives_for_naninf": "no",  # that check itself crashes where an equation is not finite
}
_NEAR = 1e-6  # the barrier parameter at a start near a solution
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_CLAIMS: dict[str, Claim] = {
    "Solve_Succeeded": "converged",
    "Diverging_Iterates": "diverging",
    "Maximum_Iterations_Exceeded": "max_iter",
}
_Body = Callable[..., Sequence[float | Vector]]
_one_at_a_time = threading.RLock()  # its linear solver has global state


def run_ipopt(nlp: Nlp, start: Start, watch: Watcher, budget: Budget) -> Ended:
    x, options = start.x, _OPTIONS | _starting(start) | {"max_iter": min(budget.iterations, 2**30)}
    if budget.seconds < np.inf:  # it calls no watcher while it restores feasibility
        options["max_wall_time"] = max(budget.seconds, 1e-3)
    n, m = x.size, nlp.low.size - x.size
    if nlp.system.equal.sum() >= n:  # it would then ignore the objective, even if the equations are dependent
        nlp.widen()
    _require_room(nlp)
    calls, iterations = _Calls(), count()

    def look(x: Vector, _f: Vector, _g: Vector, of_bounds: Vector, of_rows: Vector, _p: Vector) -> list[float]:
        return [(iteration := next(iterations)) > 0 and watch(x, np.r_[of_rows, of_bounds], iteration)]

    J, H = (
        casadi.Sparsity(*each.shape[::-1], each.indptr.tolist(), each.indices.tolist())
        for each in (nlp.jacobian_pattern, nlp.hessian_pattern)
    )

    def hessian(x: Vector, _: Vector, weight: Vector, multipliers: Vector) -> list[Vector]:
        return [nlp.hessian(x, weight[0], multipliers)]

    with _one_at_a_time, calls.deferring_failures():
        symbol = casadi.MX.sym("x", n)
        problem = {"x": symbol, "f": calls.wrap([n], [1], lambda x: [nlp.value(x)])(symbol)}
        problem |= {"g": calls.wrap([n], [m], lambda x: [nlp.rows(x)])(symbol)} if m else {}
        settings = {
            "grad_f": calls.wrap([n, 0], [1, n], lambda x, _: nlp.value_and_gradient(x)),
            "jac_g": calls.wrap([n, 0], [m, J], lambda x, _: [nlp.rows(x), nlp.jacobian(x)]),
            "hess_lag": calls.wrap([n, 0, 1, m], [H], hessian),
            "iteration_callback": calls.wrap([n, 1, m, n, m, 0], [1], look, 1),
            **dict.fromkeys(["print_time", "show_eval_warnings", "calc_lam_p", "error_on_fail"], False),
            **{"no_nlp_grad": True, "inputs_check": False, "ipopt": options},
        }
        solver = casadi.nlpsol("ipopt", "ipopt", problem, settings)
        duals = np.zeros(0) if start.multipliers is None else start.multipliers
        given = {name: part for name, part in (("lam_g0", duals[:m]), ("lam_x0", duals[m:])) if part.size}
        found = solver(x0=x, lbg=nlp.low[:m], ubg=nlp.high[:m], lbx=nlp.low[m:], ubx=nlp.high[m:], **given)
        facts = solver.stats()
    x, of_rows, of_bounds = (found[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
    return Ended(x, np.r_[of_rows, of_bounds], _CLAIMS.get(facts["return_status"]), max(facts.get("iter_count", 0), 0))


def _require_room(nlp: Nlp) -> None:
    """Its linear solver would take all the memory that it can get."""
    size, system = nlp.low.size, nlp.system
    if size**2 <= 2 * FACTOR_ENTRIES or system.shared.get("has room") is system.jacobian_pattern:
        return
    J, H = (each.matrix(np.ones(each.size)) for each in (system.jacobian_pattern, system.hessian_pattern))
    if supernodes.of_symmetric(sparse.block_array([[H + H.T, J.T], [J, None]], format="csr")) is None:
        raise too_much_fill()
    system.shared["has room"] = system.jacobian_pattern


def _starting(start: Start) -> dict[str, object]:
    options: dict[str, object] = {"tol": start.accuracy}
    barrier = start.barrier or _NEAR
    if start.multipliers is not None:
        options |= {f"warm_start_{each}": barrier for each in _PUSHES}
        return options | {"warm_start_init_point": "yes", "mu_init": barrier}
    return options | dict.fromkeys(["mu_init", "bound_push", "bound_frac"] if start.is_near else [], barrier)


class _Calls(Callbacks):
    """Python functions for CasADi to call."""

    def __init__(self) -> None:
        self._alive: list[casadi.Callback] = []

    def wrap(
        self, inputs: Sequence[int], outputs: Sequence[int | casadi.Sparsity], body: _Body, bad: float = np.nan
    ) -> casadi.Callback:
        """Inputs and outputs are lengths or patterns. After a failure every vector is `bad`, which ends the run.

        Ipopt backs away from values that are not finite, but hands matrices on to a linear solver that may crash on
        them. So there such an entry becomes 0.
        """
        calls, dense = self, casadi.Sparsity.dense

        def evaluate(_: casadi.Callback, given: Sequence[memoryview], wanted: Sequence[memoryview]) -> int:
            results: Sequence[float | Vector] = [bad] * len(outputs)
            try:
                if not calls.failure:
                    results = body(*(np.frombuffer(v).copy() if v else np.zeros(k) for v, k in zip(given, inputs)))
            except BaseException as failure:
                calls.failure = failure
            for memory, result, output in zip(wanted, results, outputs):
                if memory:
                    is_vector = isinstance(output, int)
                    np.frombuffer(memory)[:] = result if is_vector else np.where(np.isfinite(result), result, 0.0)
            return 0

        members = {
            "get_n_in": lambda _: len(inputs),
            "get_n_out": lambda _: len(outputs),
            "get_sparsity_in": lambda _, k: dense(inputs[k], 1 if inputs[k] else 0),
            "get_sparsity_out": lambda _, k: dense(outputs[k], 1) if isinstance(outputs[k], int) else outputs[k],
            "has_eval_buffer": lambda _: True,
            "eval_buffer": evaluate,
        }
        function = type("Call", (casadi.Callback,), members)()
        function.construct(f"call{len(self._alive)}", {})
        self._alive.append(function)
        return function

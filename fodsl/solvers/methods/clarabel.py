"""Clarabel's entry among the methods. The library is loaded only when it runs."""

from fodsl.solvers.driver.outcome import Outcome
from fodsl.solvers.driver.session import Session
from fodsl.solvers.methods.registry import CONE_METHOD, method
from fodsl.solvers.system import ModelObjective


@method(CONE_METHOD, needs={"cone"}, takes={"bounds", "kinks", "constraints"})
def clarabel(session: Session, objective: ModelObjective) -> Outcome:
    """Interior points (Clarabel) on the model's linear, quadratic or second-order cone form, then Newton steps."""
    from fodsl.solvers.cone.solve import solve_cone

    return solve_cone(session, objective)

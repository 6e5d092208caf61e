"""Ipopt's entry among the methods. It owns its loop, so fodsl.solvers.nlp runs it and the driver does not."""

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.methods.iterate import Run
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method


@method("ipopt", needs={"gradient", "hessian"}, takes={"bounds", "kinks", "constraints"}, max_iter=3000)
def ipopt(f: Oracle, x: Vector) -> Run:
    """Interior points (Ipopt), then Newton steps on the active set. The one method that takes general constraints."""
    raise ModelError("ipopt needs the model's formulas, and this objective has only their values")

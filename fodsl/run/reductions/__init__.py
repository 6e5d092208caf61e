"""A reduction turns a task into one that suits the solvers better, and gives the way back for its outcome."""

from collections.abc import Callable
from typing import NamedTuple

from fodsl.base.arrays import Vector
from fodsl.run.objective import CompiledObjective
from fodsl.solvers.driver.outcome import Outcome
from fodsl.solvers.driver.settings import Settings


class Task(NamedTuple):
    objective: CompiledObjective
    x0: Vector
    settings: Settings


Inverse = Callable[[Outcome], Outcome]
Reduction = Callable[[Task], tuple[Task, Inverse] | None]  # None where it does not apply

"""What a back end provides."""

from collections.abc import Callable
from typing import Protocol

from fodsl.graph.evaluate import Evaluator
from fodsl.model.model import CheckedModel
from fodsl.objective import Vector
from fodsl.program.stages import Program

Kernel = Callable[..., Vector]  # from a program's arguments to its results, as one fresh flat vector


class Code(Protocol):
    """A compiled program, for any sizes, params and data."""

    @property
    def source(self) -> str: ...

    def bind(self, constants: Evaluator) -> Kernel: ...


Backend = Callable[[Program, CheckedModel], Code]

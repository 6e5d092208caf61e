"""What a back end provides."""

from collections.abc import Callable
from typing import Protocol

from fodsl.base.arrays import Vector
from fodsl.compiler.program.remembered import Deferred
from fodsl.compiler.program.stages import Program
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.model.model import CheckedModel

Kernel = Callable[..., Vector]  # from a program's arguments to its results, as one fresh flat vector


class Code(Protocol):
    """A compiled program, for any sizes, params and data."""

    @property
    def source(self) -> str: ...

    def bind(self, constants: Evaluator) -> Kernel: ...


Backend = Callable[[Program | Deferred, CheckedModel], Code]

"""Functions of a bound model, and their derivatives, each compiled when it is first called."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fodsl.base.arrays import Matrix, SparseMatrix, Vector
from fodsl.base.errors import ModelError
from fodsl.base.limits import DENSE_ELEMENTS, SPARSE_ENTRIES
from fodsl.compiler.backends.choice import Chosen
from fodsl.compiler.backends.protocol import Code, Kernel
from fodsl.compiler.program.derivatives import forward, jacobian, reverse
from fodsl.compiler.program.lower import lower
from fodsl.compiler.program.stages import Accumulate, Program, giving, offsets
from fodsl.language.graph import define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Node
from fodsl.language.graph.walk import postorder
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import CheckedModel

# Past these, a dense matrix is made column by column: its own program would be too long, or need too much memory.
_MATRIX_CODE = 50_000  # operations
_MATRIX_WORK = 30_000_000  # doubles


def _gradient_only(program: Program) -> Program:
    return giving(program, program.results[: len(program.arguments[0])])


# Each task's program is made from another's.
_TASKS: dict[str, tuple[str, Callable[[Program], Program]]] = {
    "value and gradient": ("values", reverse),
    "gradient": ("value and gradient", _gradient_only),
    "vjp": ("values", lambda program: _gradient_only(reverse(program, weighted=True))),
    "jvp": ("values", forward),
    "second derivative": ("jvp", lambda program: forward(program, "second", same_direction=True)),
    "hvp": ("gradient", forward),
    "weighted hvp": ("vjp", forward),
    "values matrix": ("values", jacobian),
    "gradient matrix": ("gradient", jacobian),
    "vjp matrix": ("vjp", jacobian),
}
_DIRECTIONAL = {"values": "jvp", "gradient": "hvp", "vjp": "weighted hvp"}
# The programs and the code of each function, shared by all bindings of a model.
_Made = tuple[dict[str, Program], dict[tuple[str, str], Code]]
_made: WeakKeyDictionary[CheckedModel, dict[tuple[Array, ...], _Made]] = WeakKeyDictionary()


class Engine:
    def __init__(self, binding: Binding, backend: Chosen) -> None:
        self.binding, self.backend = binding, backend

    def scalar(self, node: Node) -> "ScalarFunction":
        return ScalarFunction(self, [define.tabulate((), node).array])

    def vector(self, arrays: Sequence[Array]) -> "VectorFunction":
        """The arrays' elements, in order and each in row-major order."""
        return VectorFunction(self, arrays)


class _Function:
    """Arguments must be contiguous float64 vectors of the right length."""

    def __init__(self, engine: Engine, arrays: Sequence[Array]) -> None:
        self.engine, self.arrays, self.binding = engine, tuple(arrays), engine.binding
        self._programs, self._codes = _made.setdefault(self.binding.model, {}).setdefault(self.arrays, ({}, {}))
        self._kernels: dict[str, Kernel] = {}
        self._is_compiled_whole: dict[str, bool] = {}  # for the dense matrix of each task
        self._chains: dict[str, Callable[..., SparseMatrix | None]] = {}

    def program(self, task: str) -> Program:
        if task not in self._programs:
            model = self.binding.model
            if task == "values":
                self._programs[task] = lower(self.arrays, [each.array for each in model.variables], model.names)
            else:
                parent, derive = _TASKS[task]
                self._programs[task] = derive(self.program(parent))
        return self._programs[task]

    def code(self, task: str) -> Code:
        backend = self.engine.backend
        if (task, backend.name) not in self._codes:
            self._codes[task, backend.name] = backend.compile(self.program(task), self.binding.model)
        return self._codes[task, backend.name]

    def kernel(self, task: str) -> Kernel:
        if task not in self._kernels:
            self._kernels[task] = self.code(task).bind(self.binding.constants)
        return self._kernels[task]

    def _length(self, arrays: Sequence[Array]) -> int:
        return self.binding.constants.size(offsets(arrays)[1])

    def _dense(self, task: str, height: int, x: Vector, *more: Vector) -> Matrix:
        """The Jacobian of a task's results."""
        width = len(x)
        require_dense(height, width)
        if task not in self._is_compiled_whole:
            self._is_compiled_whole[task] = self._has_own_program(self.program(task), width)
        if self._is_compiled_whole[task]:
            return self.kernel(f"{task} matrix")(x, *more).reshape(height, width)
        along, columns, direction = self.kernel(_DIRECTIONAL[task]), np.empty((width, height)), np.zeros(width)
        for k in range(width):
            direction[k] = 1
            columns[k] = along(x, *more, direction)
            direction[k] = 0
        return columns.T

    def _has_own_program(self, program: Program, width: int) -> bool:
        between = [each for each in program.buffers if each.varies and each not in program.results]
        return has_short_jacobian(program) and self._length(between) * width <= _MATRIX_WORK

    def _sparse(self, task: str, height: int, x: Vector, *more: Vector) -> "SparseMatrix | None":
        from scipy.sparse import csr_array

        from fodsl.compiler.backends.triplets import SparseJacobian

        program = self.program(task)
        if not program.has_sparse_partials:
            return csr_array(self._dense(task, height, x, *more)) if height * len(x) <= SPARSE_ENTRIES else None
        if task not in self._chains:
            self._chains[task] = SparseJacobian(program, self.binding)
        return self._chains[task](x, *more)


def require_dense(height: int, width: int) -> None:
    if height * width > DENSE_ELEMENTS:
        message = f"a dense matrix of {height:,} by {width:,} is over the limit of {DENSE_ELEMENTS:,} elements"
        raise ModelError(message, hint="from Python, ask for it with sparse=True, or use hvp")


def has_short_jacobian(program: Program) -> bool:
    """Whether the program of its dense Jacobian is short enough to compile."""
    nests = [stage for stage in program.stages if isinstance(stage, Accumulate)]
    return sum(len(stage.stores) * len(postorder(stage.nodes)) for stage in nests) <= _MATRIX_CODE


def _symmetric(matrix: Any) -> Any:
    """The two halves of a Hessian round differently."""
    with np.errstate(all="ignore"):
        return None if matrix is None else matrix / 2 + matrix.T / 2


class ScalarFunction(_Function):
    def value(self, x: Vector) -> float:
        return float(self.kernel("values")(x)[0])

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        both = self.kernel("value and gradient")(x)
        return float(both[-1]), both[:-1]

    def hvp(self, x: Vector, v: Vector) -> Vector:
        return self.kernel("hvp")(x, v)

    def hessian(self, x: Vector) -> Matrix:
        return _symmetric(self._dense("gradient", len(x), x))

    def sparse_hessian(self, x: Vector) -> "SparseMatrix | None":
        return _symmetric(self._sparse("gradient", len(x), x))


class VectorFunction(_Function):
    @cached_property
    def lengths(self) -> list[int]:
        return [self.binding.constants.size(ix.product(array.shape)) for array in self.arrays]

    @cached_property
    def count(self) -> int:
        return sum(self.lengths)

    def values(self, x: Vector) -> Vector:
        return self.kernel("values")(x)

    def jacobian(self, x: Vector) -> Matrix:
        return self._dense("values", self.count, x)

    def sparse_jacobian(self, x: Vector) -> "SparseMatrix | None":
        return self._sparse("values", self.count, x)

    def vjp(self, x: Vector, weights: Vector) -> Vector:
        return self.kernel("vjp")(x, weights)

    def second_derivative(self, x: Vector, v: Vector) -> Vector:
        return self.kernel("second derivative")(x, v)

    def weighted_hessian(self, x: Vector, weights: Vector) -> Matrix:
        return _symmetric(self._dense("vjp", len(x), x, weights))

    def sparse_weighted_hessian(self, x: Vector, weights: Vector) -> "SparseMatrix | None":
        return _symmetric(self._sparse("vjp", len(x), x, weights))

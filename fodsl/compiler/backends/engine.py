"""Functions of a bound model, and their derivatives, each compiled when it is first called."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from fodsl.base.arrays import Matrix, Places, SparseMatrix, Vector
from fodsl.base.errors import ModelError
from fodsl.base.limits import DENSE_ELEMENTS, SPARSE_ENTRIES
from fodsl.base.sparsity import Sparsity
from fodsl.compiler.backends.choice import Chosen
from fodsl.compiler.backends.protocol import Code, Kernel
from fodsl.compiler.program.derivatives import forward, jacobian, reverse
from fodsl.compiler.program.lower import lower
from fodsl.compiler.program.remembered import Deferred, remembered
from fodsl.compiler.program.stages import Accumulate, Program, giving, offsets
from fodsl.compiler.sparse.partials import StagePartials, stage_partials
from fodsl.language.graph import define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Index, Node, digest
from fodsl.language.graph.walk import arrays_behind, postorder
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import CheckedModel

if TYPE_CHECKING:
    from fodsl.compiler.sparse.reuse import KeptFilling

Made = TypeVar("Made")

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


@dataclass
class _Made:
    """What all bindings of a model share of one function."""

    programs: dict[str, Program] = field(default_factory=dict)
    partials: dict[str, list[StagePartials]] = field(default_factory=dict)
    codes: dict[tuple[Hashable, str], Code] = field(default_factory=dict)


_made: WeakKeyDictionary[CheckedModel, dict[tuple[Array, ...], _Made]] = WeakKeyDictionary()


class SparseDerivative(NamedTuple):
    """A Jacobian, or the upper triangle of a Hessian."""

    pattern: Sparsity
    entries: Kernel
    kernel: "Callable[[], tuple[Kernel, Places | None]] | None" = None  # if one gives them: it, and their places there


class Engine:
    def __init__(self, binding: Binding, backend: Chosen) -> None:
        self.binding, self.backend = binding, backend

    def scalar(self, node: Node) -> "ScalarFunction":
        array = self.binding.constants.remembered(("scalar", node), (), lambda: define.tabulate((), node).array)
        return ScalarFunction(self, [array])

    def vector(self, arrays: Sequence[Array]) -> "VectorFunction":
        """The arrays' elements, in order and each in row-major order."""
        return VectorFunction(self, arrays)


class _Function:
    """Arguments must be contiguous float64 vectors of the right length."""

    def __init__(self, engine: Engine, arrays: Sequence[Array]) -> None:
        self.engine, self.arrays, self.binding = engine, tuple(arrays), engine.binding
        self._made = _made.setdefault(self.binding.model, {}).setdefault(self.arrays, _Made())
        self._programs = self._made.programs
        self._kernels: dict[str, Kernel] = {}
        self._sparse: dict[str, SparseDerivative | None] = {}

    def program(self, task: str) -> Program:
        if task not in self._programs:
            if task == "values":
                key, lowered, arrays = self._lowering
                self._programs[task] = remembered("program", key, lowered, arrays)
            else:
                parent, derive = _TASKS[task]
                self._programs[task] = derive(self.program(parent))
        return self._programs[task]

    @cached_property
    def _lowering(self) -> Deferred:
        model, roots = self.binding.model, self.arrays
        variables, behind = tuple(each.array for each in model.variables), arrays_behind(roots)
        key = digest((roots, variables, *model.names.items()))
        return Deferred(key, partial(lower, roots, variables, model.names), {each.key: each for each in behind})

    def code(self, task: str) -> Code:
        def deferred() -> Deferred:
            key, _, arrays = self._lowering
            return Deferred(digest((key, task)), lambda: self.program(task), arrays)

        return self._compiled(task, deferred)

    def _compiled(self, key: Hashable, program: Callable[[], Deferred]) -> Code:
        backend, codes = self.engine.backend, self._made.codes
        if (key, backend.name) not in codes:
            codes[key, backend.name] = backend.compile(program(), self.binding.model)
        return codes[key, backend.name]

    def kernel(self, task: str) -> Kernel:
        if task not in self._kernels:
            self._kernels[task] = self._bound(task, lambda: self.code(task).bind(self.binding.constants))
        return self._kernels[task]

    def _bound(self, key: Hashable, bind: Callable[[], Kernel]) -> Kernel:
        return self.binding.constants.remembered((self.arrays, key, self.engine.backend.name), self.arrays, bind)

    def _by_shape(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Something that only sizes and indices can change."""
        return self.binding.constants.remembered((self.arrays, key), (), make)

    def _length(self, arrays: Sequence[Array]) -> int:
        return self.binding.constants.size(offsets(arrays)[1])

    def _dense(self, task: str, height: int, x: Vector, *more: Vector) -> Matrix:
        """The Jacobian of a task's results."""
        width = len(x)
        require_dense(height, width)
        if self.has_own_matrix(task):
            return self.kernel(f"{task} matrix")(x, *more).reshape(height, width)
        along, columns, direction = self.kernel(_DIRECTIONAL[task]), np.empty((width, height)), np.zeros(width)
        for k in range(width):
            direction[k] = 1
            columns[k] = along(x, *more, direction)
            direction[k] = 0
        return columns.T

    def has_own_matrix(self, task: str) -> bool:
        """Whether the dense Jacobian of a task's results is compiled whole, and not made column by column."""

        def decide() -> bool:
            key, _, arrays = self._lowering
            rows = remembered("rows", digest((key, task)), lambda: _rows_between(self.program(task)), arrays)
            return rows is not None and self.binding.constants.size(rows) * self.binding.size <= _MATRIX_WORK

        return self._by_shape(("whole", task), decide)

    def sparse(self, task: str) -> SparseDerivative | None:
        """The Jacobian of a task's results, or None if it has too many entries. Nothing is compiled for its pattern."""
        if task not in self._sparse:
            self._sparse[task] = self._find_sparse(task)
        return self._sparse[task]

    def _find_sparse(self, task: str) -> SparseDerivative | None:
        binding = self.binding
        if not self._by_shape(("has partials", task), lambda: self.program(task).has_sparse_partials):
            return self.full(task)
        kept = binding.constants.remembered((self.arrays, "filling", task), self.arrays, lambda: self._filling(task))
        if kept is None or (filler := kept.program) is None:
            return self._picked(task, kept.pattern) if kept else None

        def bind() -> Kernel:
            if (name := self.engine.backend.name) not in kept.codes:
                key = filler.results, *((stage.loops, stage.stores) for stage in filler.stages)
                kept.codes[name] = self._compiled(key, lambda: Deferred.of(filler))
            return kept.codes[name].bind(kept.constants_for(binding))

        kernel = partial(self._bound, ("filler", task), bind)
        return SparseDerivative(kept.pattern, lambda *arguments: kernel()(*arguments), lambda: (kernel(), None))

    def _filling(self, task: str) -> "KeptFilling | None":
        """That of an earlier binding, if it still serves."""
        from fodsl.compiler.sparse.filling import filling
        from fodsl.compiler.sparse.reuse import KeptFilling

        latest = self._by_shape(("latest filling", task), list[KeptFilling])
        if latest and (kept := latest[-1]).serves(self.binding):
            return kept
        program, partials = self.program(task), self._made.partials
        if task not in partials:
            key, _, arrays = self._lowering
            model = self.binding.model
            key = digest((key, task, *model.equal_to.items()))
            partials[task] = remembered("partials", key, lambda: stage_partials(program, model.same), arrays)
        if (found := filling(program, partials[task], self.binding, upper=task != "values")) is None:
            return None
        latest[:] = [kept := KeptFilling(found, partials[task], self.binding)]
        return kept

    def full(self, task: str) -> SparseDerivative | None:
        """The same, with every entry in its pattern."""

        def every_entry() -> Sparsity | None:
            width = self.binding.size
            height = self._length(self.arrays) if task == "values" else width
            return Sparsity.full((height, width), upper=task != "values") if height * width <= SPARSE_ENTRIES else None

        pattern = self._by_shape(("full", task), every_entry)
        return self._picked(task, pattern) if pattern else None

    def _picked(self, task: str, pattern: Sparsity) -> SparseDerivative:
        def entries(*arguments: Vector) -> Vector:
            return self._dense(task, pattern.shape[0], *arguments)[pattern.rows, pattern.indices]

        def kernel() -> tuple[Kernel, Places]:
            return self.kernel(f"{task} matrix"), pattern.rows * pattern.shape[1] + pattern.indices

        return SparseDerivative(pattern, entries, kernel if self.has_own_matrix(task) else None)


def require_dense(height: int, width: int) -> None:
    if height * width > DENSE_ELEMENTS:
        message = f"a dense matrix of {height:,} by {width:,} is over the limit of {DENSE_ELEMENTS:,} elements"
        raise ModelError(message, hint="from Python, ask for it with sparse=True, or use hvp")


def _rows_between(program: Program) -> Index | None:
    """Those that the program of its dense Jacobian keeps in work memory. None if that is too long to compile."""
    between = (each for each in program.buffers if each.varies and each not in program.results)
    return offsets(between)[1] if has_short_jacobian(program) else None


def has_short_jacobian(program: Program) -> bool:
    """Whether the program of its dense Jacobian is short enough to compile."""
    nests = [stage for stage in program.stages if isinstance(stage, Accumulate)]
    return sum(len(stage.stores) * len(postorder(stage.nodes)) for stage in nests) <= _MATRIX_CODE


def _symmetric(matrix: Matrix) -> Matrix:
    """The two halves of a Hessian round differently."""
    with np.errstate(all="ignore"):
        return matrix / 2 + matrix.T / 2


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
        found = self.sparse("gradient")
        return found and found.pattern.symmetric_matrix(found.entries(x))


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
        """It has the same pattern at every point, so some of its entries may be 0."""
        found = self.sparse("values")
        return found and found.pattern.matrix(found.entries(x), zeros=True)

    def vjp(self, x: Vector, weights: Vector) -> Vector:
        return self.kernel("vjp")(x, weights)

    def second_derivative(self, x: Vector, v: Vector) -> Vector:
        return self.kernel("second derivative")(x, v)

"""Compiles a program into a shared library, and calls it on the caller's arrays without copying them."""

import ctypes
from contextlib import suppress
from functools import cache as once
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from fodsl.base import cache
from fodsl.base.arrays import Vector
from fodsl.base.errors import Error
from fodsl.base.halting import flag_address, heed
from fodsl.base.toolchain import Toolchain
from fodsl.compiler.backends.c.printed import printed
from fodsl.compiler.backends.c.threads import thread_count
from fodsl.compiler.backends.templates import render
from fodsl.compiler.program.remembered import Deferred
from fodsl.compiler.program.stages import Program
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array
from fodsl.language.model.model import CheckedModel

_TYPES = {"indptr": ("int64_t", np.int64), "indices": ("int32_t", np.int32)}
# Work memory and its address. A model's kernels take turns with it, as fresh pages cost more than many a call.
_spare_work: WeakKeyDictionary[CheckedModel, list[tuple[Vector, int]]] = WeakKeyDictionary()


def _type_of(array: Array) -> tuple[str, type]:
    return _TYPES.get(getattr(array, "part", ""), ("double", np.float64))


@once
def _has_vector_form(name: str, arity: int) -> bool:
    with suppress(OSError):
        return hasattr(ctypes.CDLL("libmvec.so.1"), f"_ZGVdN4{'v' * arity}_{name}")
    return False


class CCode:
    def __init__(self, program: Program | Deferred, model: CheckedModel, toolchain: Toolchain) -> None:
        self.toolchain, self.spare = toolchain, _spare_work.setdefault(model, [])
        text = printed(Deferred.of(program) if isinstance(program, Program) else program, model)
        self.body, self.constants, self.sizes, self.argument_sizes, self.result_size, self.work_size = text
        self._constants = [(_type_of(array)[0], name) for array, name in self.constants.items()]
        key = [toolchain.identity, self.body, repr((self._constants, len(self.sizes)))]
        path = cache.file("so", key, lambda: toolchain.build(self.source, is_kernel=True))
        try:
            self.function = ctypes.CDLL(str(path)).kernel
        except OSError as fault:
            hint = "set FODSL_CACHE_DIR to a folder from which programs may run, or use --backend numpy"
            raise Error(f"the compiled model can't be loaded: {fault}", hint=hint) from None
        self.function.argtypes, self.function.restype = [ctypes.c_void_p] * 7 + [ctypes.c_int, ctypes.c_void_p], None

    @property
    def source(self) -> str:
        from fodsl.compiler.backends.c.helpers import called_in, helper_sources  # not for a cached library

        used = called_in(self.body)
        functions = [(each.name, each.arity) for each in FUNCTIONS.values() if each.name in used]
        vector = [each for each in functions if self.toolchain.has_vector_maths and _has_vector_form(*each)]
        values = {"sizes": list(self.sizes.values()), "constants": self._constants, "vector_functions": vector}
        helpers = helper_sources(used, "double")
        return render("c/kernel.c.j2", body=self.body, used=used, helpers=helpers, real="double", **values)

    def bind(self, constants: Evaluator) -> "CKernel":
        return CKernel(self, constants)


class CKernel:
    """Safe to call from several threads: each call takes work memory of its own."""

    def __init__(self, code: CCode, constants: Evaluator) -> None:
        self.function = code.function
        self.sizes = np.array([constants.size(size) for size in code.sizes], np.intp)
        self._arrays = [_readable(constants.array(array), _type_of(array)[1]) for array in code.constants]
        self.constants = np.array([array.ctypes.data for array in self._arrays], np.uintp)
        self._context = self.sizes.ctypes.data, self.constants.ctypes.data
        self._shapes = [(constants.size(size),) for size in code.argument_sizes]
        self._unused = [None] * (3 - len(self._shapes))
        self.result_size, self.work_size = constants.size(code.result_size), constants.size(code.work_size)
        self._spare = code.spare

    @cached_property
    def addresses(self) -> tuple[int, int, int]:
        """Of the function, its sizes and its constants, for C that calls it."""
        return ctypes.cast(self.function, ctypes.c_void_p).value or 0, *self._context

    def __call__(self, *arguments: Vector) -> Vector:
        vectors = [np.ascontiguousarray(each, np.float64) for each in arguments]
        if [each.shape for each in vectors] != self._shapes:
            raise ValueError(f"expected vectors of shapes {self._shapes}")
        result = np.empty(self.result_size)
        work = self._take_work()
        addresses = [each.ctypes.data for each in vectors]
        halt = flag_address()
        self.function(*self._context, *addresses, *self._unused, result.ctypes.data, work[1], thread_count(), halt)
        self._spare.append(work)
        if halt:
            heed()
        return result

    def _take_work(self) -> tuple[Vector, int]:
        with suppress(IndexError):
            if len((work := self._spare.pop())[0]) >= self.work_size:
                return work
        memory = np.empty(self.work_size)
        return memory, memory.ctypes.data


def _readable(values: np.ndarray, dtype: type) -> np.ndarray:
    if not values.size:  # a clamped index may still find one element of it
        return np.zeros([max(1, size) for size in values.shape], dtype)
    return np.require(values, dtype, ["C", "A"])

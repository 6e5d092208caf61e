"""Builds and loads the solvers' libraries, and mirrors the structs of problem.c and host*.c."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from ctypes import c_double, c_int, c_long, c_ssize_t, c_void_p
from dataclasses import replace
from functools import cache as once
from typing import Any

import numpy as np

from fodsl.base import cache
from fodsl.base.arrays import Vector
from fodsl.base.halting import Abandoned
from fodsl.base.toolchain import Toolchain
from fodsl.run.native.source import host_source

_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "memory_size": (c_ssize_t, c_void_p, c_int),
    "start": (None, c_void_p, c_void_p, c_void_p, c_int, c_void_p),
    "step": (c_int, c_void_p),
    "solve_fast_path": (c_int, c_void_p, c_ssize_t, c_void_p, c_int),
    "reduce": (c_int, c_void_p, c_void_p),
    "solve_fast_path_each": (
        None,
        c_void_p,
        c_void_p,
        c_ssize_t,
        c_void_p,
        c_void_p,
        c_ssize_t,
        c_void_p,
        c_ssize_t,
        c_void_p,
    ),
}
_LINE = 64  # bytes


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class CPart(ctypes.Structure):
    _fields_ = _fields((c_ssize_t, "rows block_rows"), (c_int, "loss"), (c_double, "scale"))


class CProblem(ctypes.Structure):
    _fields_ = _fields(
        (c_ssize_t, "n"),
        (c_void_p, "context lower upper"),
        (c_int, "convex kinks"),
        (c_void_p, "value_and_gradient hessian hvp sides weights centre group_weights group_starts members"),
        (c_ssize_t, "groups"),
        (c_void_p, "parts"),
        (c_ssize_t, "part_count"),
        (c_double, "offset"),
        (c_void_p, "linearize bend"),
        (c_ssize_t, "shares"),
        (c_void_p, "spread halt"),
    )


class COptions(ctypes.Structure):
    _fields_ = _fields((c_double, "tol"), (c_long, "max_iter"), (c_double, "L mu"), (c_int, "proved"))


class CIterate(ctypes.Structure):
    _fields_ = _fields(
        (c_void_p, "x gradient"), (c_double, "objective stationarity step"), (c_long, "values derivatives bends")
    )


class CFirstOrderJob(ctypes.Structure):
    _fields_ = _fields(
        (CProblem, "problem"),
        (COptions, "options"),
        (c_void_p, "function sizes constants"),
        (c_ssize_t, "kernel_work"),
    )


class CKernelEntry(ctypes.Structure):
    _fields_ = _fields((c_void_p, "function sizes"), (c_ssize_t, "size_count first_slot width first_constant"))


class CSquaresJob(ctypes.Structure):
    _fields_ = _fields(
        (CProblem, "problem"),
        (c_void_p, "kernels constants"),
        (c_ssize_t, "block_rows block_work hessian_work lacks_products has_sides"),
    )


class CBoundKernel(ctypes.Structure):
    _fields_ = _fields((c_void_p, "function sizes constants"))


class CSmoothJob(ctypes.Structure):
    _fields_ = _fields(
        (CProblem, "problem"),
        (CBoundKernel, "gradient second"),
        (c_ssize_t, "gives_products kernel_work budget"),
        (c_double, "accuracy"),
    )


class RunRecord:
    """The places in the vector that `solve_fast_path` writes."""

    (IS_CONCLUSIVE, ITERATIONS, VALUES, DERIVATIVES, BENDS, OBJECTIVE, COST) = range(7)
    (STATIONARITY, EXCESS, ACCURACY, LEAST, GREATEST, IS_ACTIVE, IS_FAINT, X) = range(7, 15)


@once
def load(method: str, toolchain: Toolchain, host: str) -> ctypes.CDLL:
    """It holds no model, and so is compiled once. Calls into it release the interpreter's lock."""
    source = host_source(method, host)
    # The loops of those with a check are short or written in packs, so a quick compilation serves.
    chosen = toolchain if host == "first_order" else replace(toolchain, options=(*toolchain.options, "-O1"))
    library = ctypes.CDLL(str(cache.file("so", [toolchain.identity, source], lambda: chosen.build(source))))
    for name, (result, *arguments) in _SIGNATURES.items():
        if function := getattr(library, name, None):
            function.restype, function.argtypes = result, arguments
    return library


def address_of(function: Any) -> int | None:
    return ctypes.cast(function, c_void_p).value


class Memory:
    """For one run at a time. It starts on a cache line."""

    def __init__(self, doubles: int) -> None:
        self._whole = np.empty(doubles + _LINE // 8)
        self.address = -(-self._whole.ctypes.data // _LINE) * _LINE
        self._start = self._whole.ctypes.data
        self.iterate = CIterate.from_address(self.address)

    def copy_of(self, address: int, length: int) -> Vector:
        first = (address - self._start) // 8
        return self._whole[first : first + length].copy()


def side_by_side(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    """The tasks' results. While one waits for the compiler, the next gets on."""
    results: dict[int, Any] = {}

    def attempt(k: int) -> None:
        with suppress(Exception, Abandoned):  # it is raised again below, where the caller sees it
            results[k] = tasks[k]()

    threads = [threading.Thread(target=attempt, args=(k,), daemon=True) for k in range(len(tasks))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return [results[k] if k in results else task() for k, task in enumerate(tasks)]

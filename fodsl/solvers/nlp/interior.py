"""Calls the interior-point method that is written in C. With compiled kernels no Python runs unless it is watched."""

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from ctypes import CFUNCTYPE, c_double, c_int, c_ssize_t, c_void_p
from functools import cache as once
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fodsl.base import cache
from fodsl.base.arrays import Vector
from fodsl.base.errors import Error
from fodsl.base.halting import flag_address, heed
from fodsl.base.limits import FACTOR_ENTRIES
from fodsl.base.resources import resource
from fodsl.base.sparsity import Sparsity
from fodsl.base.toolchain import NoCompiler, find_toolchain
from fodsl.solvers.checks.kkt.clear import ClearPoint
from fodsl.solvers.checks.verdict import Spectrum
from fodsl.solvers.linalg import norm
from fodsl.solvers.nlp.callbacks import Callbacks
from fodsl.solvers.nlp.interior_source import whole_source
from fodsl.solvers.nlp.protocol import LONG_RUN, Budget, Claim, Ended, Nlp, Start, Watcher, too_much_fill
from fodsl.solvers.system import System, SystemKernel, SystemKernels

_CLAIMS: dict[int, Claim] = {0: "converged", 1: "max_iter", 3: "diverging"}  # by `fo_nlp_status`
_KERNEL = CFUNCTYPE(None, *[c_void_p] * 7, c_int, c_void_p)
_WATCHER = CFUNCTYPE(c_int, c_void_p, c_void_p, c_ssize_t)
_STRIDES = (LONG_RUN, 10, 5, 2, 1)
_WORK_A_LOOK = 3e7  # products between two looks at the clock and at Ctrl-C: some hundredths of a second
_WORK_AN_ENTRY = 200  # of an iteration, for each entry of the derivatives
_VECTORS = 6  # of n + m numbers, in `clear_lay_out`


class _Job(ctypes.Structure):
    """The `host_job` of codegen/c/nlp/host.c."""

    _fields_ = tuple(
        (name, kind)
        for kind, names in (
            (c_ssize_t, "n m weight_count jacobian_count hessian_count of_objective"),
            (c_void_p, "jacobian_rows jacobian_columns hessian_rows hessian_columns low high factors kernels"),
            (c_void_p, "work spare x weights result kernel_work y multipliers kept watch halt"),
            (c_double, "weight accuracy barrier"),
            (c_ssize_t, "max_iter is_warm lacks_bounds is_convex may_be_clear stride threads has_failed"),
            (c_ssize_t, "status iterations is_clear values derivatives curvatures"),
            (c_double, "objective is_bent"),
        )
        for name in names.split()
    )


def _compiled() -> Path:
    own = (resource("codegen", "c", "nlp", name).read_text("utf-8") for name in ("clear.c", "host.c"))
    source, toolchain = "\n".join([whole_source(), *own]), find_toolchain()
    return cache.file("so", [toolchain.identity, source, "-O2"], lambda: toolchain.build(source, short_functions=True))


@once
def compile_ahead() -> threading.Thread:
    """The first time on a machine it takes seconds, in which a model's own kernels can be made."""

    def attempt() -> None:
        with suppress(Exception):  # it is raised again where the library is needed
            _compiled()

    (thread := threading.Thread(target=attempt, daemon=True)).start()
    return thread


@once
def _library() -> ctypes.CDLL:
    """Calls into it release the interpreter's lock."""
    compile_ahead().join()
    try:
        library = ctypes.CDLL(str(_compiled()))
    except (NoCompiler, OSError) as why:
        raise Error(f"interior needs a C compiler: {why}", hint="use --method ipopt, which needs none") from None
    library.set_up.restype, library.set_up.argtypes = c_ssize_t, [c_void_p, c_ssize_t]
    library.factor_work.restype, library.factor_work.argtypes = c_double, [c_void_p]
    library.solve.restype, library.solve.argtypes = None, [c_void_p]
    return library


class _Workspace:
    """The ordering of one pattern, and the memory of one run at a time."""

    def __init__(self, system: System) -> None:
        J, hessians = system.jacobian_pattern, system.hessian_patterns
        self.patterns = J, *hessians
        self.size, self._arrays = system.n + system.m, dict[str, np.ndarray]()
        self.job = job = _Job(system.n, system.m, system.weight_count, J.size)
        job.hessian_count, job.of_objective = sum(each.size for each in hessians), hessians[0].size
        self.address, self.kept_size = ctypes.addressof(job), _VECTORS * self.size + job.hessian_count + J.size
        for name, patterns in (("jacobian", [J]), ("hessian", hessians)):
            self._give(f"{name}_rows", np.concatenate([each.rows for each in patterns]).astype(np.int32))
            self._give(f"{name}_columns", np.concatenate([each.indices for each in patterns]).astype(np.int32))
        lengths = {"x": system.n, "y": system.n, "weights": system.weight_count, "result": 0, "kernel_work": 0}
        lengths |= dict.fromkeys(["low", "high", "factors", "multipliers"], self.size)
        for name, length in (lengths | dict.fromkeys(["spare", "kept"], self.kept_size)).items():
            self._give(name, np.zeros(length))
        self._give("kernels", np.zeros((len(SystemKernels._fields), 4), np.uintp))
        self._sources: SystemKernels | None = None
        self._alive: list[object] = []
        self.calls = Callbacks()
        self["low"][:], self["high"][:] = system.low, system.high
        self.factor_work = self._order()

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def _give(self, name: str, array: np.ndarray) -> None:
        self._arrays[name] = array
        setattr(self.job, name, array.ctypes.data)

    def _order(self) -> float:
        """It counts the factor's entries before it asks for their memory."""
        job, library = self.job, _library()
        capacity = 60 * self.size + 8 * (job.jacobian_count + job.hessian_count) + 1000  # as a rule it is enough
        most = capacity + FACTOR_ENTRIES
        while True:
            self._give("work", np.empty(capacity))
            if not 0 <= (needed := library.set_up(self.address, capacity)) <= most:
                raise too_much_fill()
            if needed <= capacity:
                return library.factor_work(self.address)
            capacity = needed

    def attach(self, sources: SystemKernels) -> None:
        if self._sources and all(map(_is_same, sources, self._sources)):
            return
        job, self._sources, self._alive = self.job, sources, []
        compiled = [each.compiled for each in sources if each and each.compiled]
        results = [each.result_size for each in compiled] + [job.n + 1, job.m, job.jacobian_count, job.hessian_count]
        works = [0] + [each.work_size for each in compiled]
        for name, length in (("result", max(results)), ("kernel_work", max(works))):
            if length > len(self[name]):
                self._give(name, np.empty(length))
        self["kernels"][:] = [self._entry(name, each) for name, each in zip(SystemKernels._fields, sources)]

    def _entry(self, name: str, source: SystemKernel | None) -> list[int]:
        """A `host_kernel`."""
        if source is None:
            return [0] * 4
        kernel, picks, compiled = source
        if picks is not None:
            self._alive.append(picks := np.ascontiguousarray(picks, np.int32))
        if compiled:
            return [*compiled[:3], 0 if picks is None else picks.ctypes.data]
        arguments = [self["x"], self["weights"]][: 1 + (name == "rows_hessian")]
        # The weights are placed by the rows' picks, so C makes those itself.
        wanted = slice(None) if picks is None or name == "rows" else picks
        if name == "rows" and self.job.weight_count > len(self["result"]):
            self._give("result", np.empty(self.job.weight_count))

        def evaluate(*addresses: int) -> None:
            found = np.ascontiguousarray(kernel(*(each.copy() for each in arguments))[wanted], float)
            ctypes.memmove(addresses[5], found.ctypes.data, found.nbytes)

        self._alive.append(function := self.guarded(_KERNEL, evaluate))
        return [_address(function), 0, 0, picks.ctypes.data if picks is not None and name == "rows" else 0]

    def guarded(self, kind: Any, body: Callable[..., object]) -> Any:
        """For C to call. After a failure it does nothing, and the run ends."""
        job, calls = self.job, self.calls

        def call(*arguments: int) -> object:
            found = 0
            try:
                found = 0 if calls.failure else int(bool(body(*arguments)))
            except BaseException as failure:
                calls.failure = failure
            job.has_failed = calls.failure is not None
            return None if kind is _KERNEL else found

        return kind(call)


def _is_same(new: SystemKernel | None, old: SystemKernel | None) -> bool:
    return new is old or bool(new and old and new.kernel is old.kernel and new.picks is old.picks)


def _address(function: Any) -> int:
    return ctypes.cast(function, c_void_p).value or 0


def _copy(address: int, length: int) -> Vector:
    return np.array((c_double * length).from_address(address))


def _take(system: System) -> _Workspace:
    """A spare one, if the patterns are still those that it was made for."""
    patterns = system.jacobian_pattern, *system.hessian_patterns
    try:
        spare: _Workspace = system.shared.setdefault(_Workspace, []).pop()
    except IndexError:
        return _Workspace(system)
    return spare if all(a is b for a, b in zip(patterns, spare.patterns)) else _Workspace(system)


def factor_work(system: System) -> float:
    """The products in one factorisation."""
    space = _take(system)
    system.shared[_Workspace].append(space)
    return space.factor_work


def run_interior(nlp: Nlp, start: Start, watch: Watcher | None, budget: Budget) -> Ended:
    system = nlp.system
    space, sources, n, size = _take(system), system.sources, system.n, system.n + system.m
    job = space.job
    space.attach(sources)
    space["low"][:], space["high"][:], space["factors"][:], space["y"][:] = nlp.low, nlp.high, nlp.factors, start.x
    given = np.zeros(size) if start.multipliers is None else start.multipliers
    space["multipliers"][: len(given)], job.lacks_bounds = given, len(given) < size
    job.weight, job.accuracy, job.barrier = nlp.weight, start.accuracy, start.barrier or 0
    job.max_iter, job.is_warm = min(budget.iterations, 2**30), start.is_near
    job.is_convex = start.is_near and not system.curved.any() and system.is_convex_by_rules
    job.threads, job.halt, job.watch = system.threads, flag_address(), None
    job.may_be_clear = not nlp.is_altered
    if watch is None and all(each.compiled for each in sources if each):
        _library().solve(space.address)
    else:
        look = watch and space.guarded(_WATCHER, lambda y, duals, k: watch(_copy(y, n), _copy(duals, size), k))
        job.watch, job.stride = look and _address(look), 1 if budget.is_watched else _stride(space, sources)
        with space.calls.deferring_failures():
            _library().solve(space.address)
    heed()
    ended = _ended(nlp, space)
    system.shared[_Workspace].append(space)
    return ended


def _stride(space: _Workspace, sources: SystemKernels) -> int:
    if not all(each.compiled for each in sources if each):
        return 1
    work = space.factor_work + _WORK_AN_ENTRY * space.kept_size
    return next((each for each in _STRIDES if each * work <= _WORK_A_LOOK), 1)


def _ended(nlp: Nlp, space: _Workspace) -> Ended:
    job, system = space.job, nlp.system
    for kinds, count in (("objective constraints", job.values), ("gradient jacobian", job.derivatives)):
        for kind in kinds.split()[: 2 if system.m else 1]:
            nlp.counts[kind] += count
    nlp.counts["hessian"] += job.curvatures
    y, multipliers, clear = space["y"].copy(), space["multipliers"].copy(), None
    if job.is_clear:
        clear = _clear_point(nlp, space)
    return Ended(y, multipliers, _CLAIMS.get(job.status), job.iterations, clear)


def _clear_point(nlp: Nlp, space: _Workspace) -> ClearPoint:
    """The vectors that C has kept have the variables first."""
    job, system, n, size = space.job, nlp.system, nlp.system.n, space.size
    kept, per_unit = space["kept"].copy(), nlp.factors[system.m :]
    sides, scale, slopes = kept[: 3 * size].reshape(3, size)
    hessian, jacobian = kept[_VECTORS * size :][: job.hessian_count], kept[_VECTORS * size + job.hessian_count :]
    return ClearPoint(
        system=system,
        x=space["y"] / per_unit,
        value=job.objective / nlp.weight,
        multipliers=space["multipliers"] * nlp.factors / nlp.weight + 0.0,
        active_sign=np.concatenate([sides[n:], sides[:n]]).astype(int),
        stationarity=norm(slopes[:n] * per_unit * (sides[:n] == 0)) / nlp.weight,
        is_bent=bool(job.is_bent),
        spectrum=partial(_spectrum, space.patterns, jacobian, hessian, nlp.weight, per_unit, scale),
    )


def _spectrum(
    patterns: tuple[Sparsity, ...], jacobian: Vector, hessian: Vector, weight: float, factors: Vector, scale: Vector
) -> Spectrum:
    from fodsl.solvers.linalg.constraints import reduced_extremes
    from fodsl.solvers.linalg.scaling import rescaled

    (J, of_objective, of_rows), n = patterns, len(factors)
    free, rows = np.flatnonzero(scale[:n]), np.flatnonzero(scale[n:])
    W = of_objective.symmetric_matrix(hessian[: of_objective.size])
    W = rescaled(W + of_rows.symmetric_matrix(hessian[of_objective.size :]), factors / weight, factors)
    A = rescaled(J.matrix(jacobian), scale[n:], scale[:n])
    return reduced_extremes(W[free][:, free], A[rows][:, free], (scale[:n] / factors)[free])

"""Finds a C compiler, and the fastest set of options that works with it."""

import json
import os
import platform
import shlex
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache as once
from importlib.util import find_spec
from pathlib import Path

from fodsl.base import cache
from fodsl.base.errors import Error
from fodsl.base.halting import Abandoned, leaving

# Nothing here changes a result: no -ffast-math, and no fused multiply-add, which would make a*b - a*b nonzero.
_ALWAYS = ["-std=gnu99", "-shared", "-fPIC", "-w", "-fwrapv", "-ffp-contract=off"]
_PLAIN_MATHS = ["-fno-math-errno", "-fno-trapping-math"]
# Sinking a call into a branch, or joining sin and cos, would keep a loop from vectorising.
_VECTOR_MATHS = ["-DVECTOR_MATHS", "-fno-tree-sink", "-fno-builtin-sin", "-fno-builtin-cos", "-Wl,-z,defs", "-lmvec"]
_CHOICES = [
    [*_PLAIN_MATHS, "-march=native", "-mprefer-vector-width=512", "-fopenmp", *_VECTOR_MATHS],
    [*_PLAIN_MATHS, "-march=native", "-mprefer-vector-width=512", "-fopenmp-simd", *_VECTOR_MATHS],
    [*_PLAIN_MATHS, "-march=native", "-fopenmp"],
    [*_PLAIN_MATHS, "-march=native", "-fopenmp-simd"],
    [*_PLAIN_MATHS, "-fopenmp-simd"],
    [],
]
_PROBE = """#include <math.h>
#ifdef VECTOR_MATHS
#pragma omp declare simd notinbranch
__attribute__((const)) double exp(double);
#endif
void probe(double *a, int n) {
#pragma omp parallel for simd
    for (int i = 0; i < n; i++) a[i] = exp(a[i]);
}
"""
# On a long function the optimiser, and most of all the vectoriser, takes far more than linear time.
_MANY_LOOPS, _LONG, _VERY_LONG = 500, 2500, 8000  # lines
# These still vectorise a kernel of many loops, in a quarter of the time. The rest goes to allocating registers.
_FOR_MANY_LOOPS = ["-O2", "-fira-region=one", "-fno-ivopts", "--param=vect-epilogues-nomask=0"]
_SECONDS, _LOOKS_A_SECOND = 600, 20


class NoCompiler(Exception):
    pass


@dataclass(frozen=True)
class Toolchain:
    command: tuple[str, ...]
    options: tuple[str, ...]
    identity: str  # of the compiler and the processor, for keys of the cache

    @property
    def has_vector_maths(self) -> bool:
        return "-lmvec" in self.options

    def _options_for(self, lines: int, is_kernel: bool) -> list[str]:
        if lines >= _LONG:
            return ["-O1" if lines < _VERY_LONG else "-O0"]
        is_gcc = "-fno-tree-sink" in self.options
        return [*(_FOR_MANY_LOOPS if is_kernel and is_gcc and lines >= _MANY_LOOPS else ["-O3"]), *self.options]

    def build(self, source: str, *, short_functions: bool = False, is_kernel: bool = False) -> bytes:
        """A shared library. A long text is optimised less, unless it has only `short_functions`."""
        options = ["-O2", *self.options] if short_functions else self._options_for(source.count("\n"), is_kernel)
        try:
            return _compile(self.command, options, source)
        except NoCompiler as why:
            raise Error(str(why), hint="set CC to another compiler, or use --backend numpy") from None


def find_toolchain() -> Toolchain:
    return _find(os.environ.get("CC", "").strip(), os.environ.get("PATH", ""))


@once
def _find(chosen: str, path: str) -> Toolchain:
    failure = NoCompiler(f"the C compiler in CC ({chosen}) was not found" if chosen else "no C compiler was found")
    for command in _candidates(chosen):
        status = os.stat(command[0])
        identity = repr((command, status.st_size, status.st_mtime_ns, _processor()))
        try:
            options = json.loads(cache.content("options", [identity], lambda: _probe(command)))  # noqa: B023
            return Toolchain(command, tuple(options), identity + repr(options))
        except NoCompiler as why:
            failure = why
    raise failure


def _candidates(chosen: str) -> list[tuple[str, ...]]:
    commands = [["cc"], ["gcc"], ["clang"]]
    if chosen:
        commands = [[chosen]]
        with suppress(ValueError):
            commands = [[chosen] if shutil.which(chosen) else shlex.split(chosen)]
    present = [(found, *rest) for name, *rest in commands if (found := shutil.which(name))]
    return present if chosen else present + packaged_compiler()


def packaged_compiler() -> list[tuple[str, ...]]:
    """The command of the compiler that the extra `cc` brings, if that is installed."""
    package = find_spec("ziglang")
    found = package and package.origin and shutil.which("zig", path=os.path.dirname(package.origin))
    return [(found, "cc")] if found else []


def _processor() -> str:
    """Code is built for this processor alone, and a home folder may be shared between machines."""
    with suppress(OSError), open("/proc/cpuinfo") as info:
        return next((line for line in info if line.startswith(("flags", "Features"))), platform.node())
    return platform.node() + platform.machine()


def _probe(command: Sequence[str]) -> bytes:
    for options in _CHOICES[:-1]:
        with suppress(NoCompiler):
            _compile(command, ["-O1", *options], _PROBE, load=True)
            return json.dumps(options).encode()
    _compile(command, _CHOICES[-1], _PROBE, load=True)
    return json.dumps(_CHOICES[-1]).encode()


def _run(arguments: Sequence[str]) -> tuple[int, bytes]:
    """A compiler outlasts a solve that was given up, for the next one's sake, but not the process."""
    from subprocess import DEVNULL, PIPE, Popen, TimeoutExpired

    with Popen(arguments, stdin=DEVNULL, stdout=DEVNULL, stderr=PIPE) as process:
        try:
            for _ in range(_SECONDS * _LOOKS_A_SECOND):
                with suppress(TimeoutExpired):
                    complaints = process.communicate(timeout=1 / _LOOKS_A_SECOND)[1]
                    return process.returncode, complaints
                if leaving.is_set():
                    raise Abandoned
            raise TimeoutExpired(arguments, _SECONDS)
        finally:
            process.kill()


def _compile(command: Sequence[str], options: Sequence[str], source: str, *, load: bool = False) -> bytes:
    import ctypes
    import subprocess
    import tempfile

    try:
        with tempfile.TemporaryDirectory(prefix="fodsl-", ignore_cleanup_errors=True) as folder:
            text, library = Path(folder, "kernel.c"), Path(folder, "kernel.so")
            text.write_text(source)
            arguments = [*command, *_ALWAYS, str(text), "-o", str(library), *options, "-lm"]
            status, complaints = _run(arguments)
            if status == 0:
                if load:
                    ctypes.CDLL(str(library))
                return library.read_bytes()
            said = complaints.decode(errors="replace").strip().splitlines()
            last = said[-1] if said else f"exit status {status}"
            cause = next((line for line in said if "error" in line), last)
    except (OSError, subprocess.TimeoutExpired) as fault:
        cause = getattr(fault, "strerror", None) or str(fault)
    raise NoCompiler(f"the C compiler {Path(command[0]).name} failed ({cause[:200]})")

"""Runs work that may never return in a process of its own, under limits of time and memory.

The child is a fresh interpreter, not a fork, so it is safe in threads and notebooks and needs no main guard.
"""

import contextlib
import math
import os
import pickle
import pkgutil
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import IO, Any, TypeVar, TypeVarTuple

from fodsl.base.errors import Error
from fodsl.base.resources import PACKAGE

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
MEMORY = 3 * 2**30  # bytes of address space
INTERRUPTED = "it was interrupted"
_GIVING_UP = (NotImplementedError, ArithmeticError, ValueError, TypeError)  # how sympy says that it can't
_AGAIN = 0.25  # seconds between alarms: one that rings in a destructor is lost
_SET_PARENT_DEATH_SIGNAL = 1
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_Messages = queue.Queue[tuple[str, Any]]  # a kind, and what the child sent


class ShareUsedUp(BaseException):
    """Not an Exception, so that no handler inside a library swallows it."""


def last_result(
    work: str, arguments: tuple[object, ...], seconds: float, memory: int = MEMORY
) -> tuple[Any, str | None]:
    """The last thing that a generator yields in time, if any, and why it was cut short, if it was.

    `work` names the generator function as `module:function`, so that only the child imports it.
    """
    deadline = time.monotonic() + seconds
    path = os.pathsep.join(filter(None, [*sys.path, str(PACKAGE.parent)]))
    child = subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | _ONE_THREAD | {"PYTHONPATH": path, "PYTHONHASHSEED": "0"},
        start_new_session=True,  # Ctrl-C is the parent's to handle
    )
    messages = _Messages()
    request = pickle.dumps((seconds, memory)) + pickle.dumps((work, arguments))
    talk = threading.Thread(target=_converse, args=(child.stdin, child.stdout, request, messages), daemon=True)
    result = None
    try:
        talk.start()
        while True:
            kind, content = messages.get(timeout=min(max(0.0, deadline - time.monotonic()), threading.TIMEOUT_MAX))
            if kind == "error":
                raise content
            if kind == "end":
                return result, content
            result = content
    except queue.Empty:
        return result, f"the time limit of {seconds:g} s was reached"
    except KeyboardInterrupt:
        return result, INTERRUPTED
    finally:
        child.kill()
        talk.join(1)
        with contextlib.suppress(OSError), child:
            pass  # closes the pipes and reaps it


def _converse(inward: IO[bytes], outward: IO[bytes], request: bytes, messages: _Messages) -> None:
    try:
        inward.write(request)
        inward.flush()
        while True:
            messages.put(pickle.load(outward))
    except (OSError, EOFError, ValueError, pickle.UnpicklingError):
        messages.put(("end", "the symbolic work ended early, perhaps for want of memory"))


def serve() -> None:
    """The child's main function."""
    outward, sys.stdout = sys.stdout.buffer, sys.stderr
    seconds, memory = pickle.load(sys.stdin.buffer)
    work, arguments = pickle.load(sys.stdin.buffer)
    _confine(seconds, memory)
    sys.set_int_max_str_digits(0)

    def send(kind: str, content: object) -> None:
        outward.write(pickle.dumps((kind, content)))
        outward.flush()

    try:
        for result in pkgutil.resolve_name(work)(*arguments):
            send("result", result)
        send("end", None)
    except Error as error:
        send("error", error)
    except MemoryError:
        send("end", f"the memory limit of {memory / 2**30:.3g} GB was reached")
    except Exception as error:  # sympy gives up in many ways; what was found so far stands
        send("end", f"the symbolic work failed ({type(error).__name__}: {str(error)[:200]})")


def _confine(seconds: float, memory: int) -> None:
    def exit_with_parent() -> None:
        os.read(0, 1)  # returns once the parent's end of the pipe is closed
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    if sys.platform == "linux":  # also inside one long multiplication, where no other thread runs
        import ctypes

        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    if sys.platform != "win32":
        import resource

        cpu = math.ceil(min(seconds, 1e9)) + 5
        for kind, most in ((resource.RLIMIT_AS, memory), (resource.RLIMIT_CPU, cpu), (resource.RLIMIT_CORE, 0)):
            with contextlib.suppress(ValueError, OSError):  # a lower limit is already set
                resource.setrlimit(kind, (most, most))


def within(seconds: float, work: Callable[[*Ts], T], *arguments: *Ts) -> T | None:
    """`work(*arguments)`, or None if it gives up or outlasts its share of the child's time. Calls may nest."""
    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        return work(*arguments)
    outer, started = signal.getitimer(signal.ITIMER_REAL)[0], time.monotonic()
    if seconds <= 0:
        return None
    if 0 < outer <= seconds:
        return work(*arguments)

    def expire(*_: object) -> None:
        raise ShareUsedUp

    before = signal.signal(signal.SIGALRM, expire)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, min(seconds, 1e8), _AGAIN)
            return work(*arguments)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except (ShareUsedUp, MemoryError, RecursionError, *_GIVING_UP):
        return None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
        if outer:
            signal.setitimer(signal.ITIMER_REAL, max(outer - (time.monotonic() - started), 1e-3), _AGAIN)

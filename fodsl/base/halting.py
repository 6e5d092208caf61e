"""Hears Ctrl-C and a time limit while native code runs.

Python sees neither until a native call returns, and a factorisation can't be stopped. So work that may make a long
call runs on a thread of its own, under a `Watch`, while the caller waits. The work is first asked to end, and is given
up if it has not after a grace. Then `heed` ends it at the next chance, and generated C at its next block of rows.
"""

import ctypes
import math
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import partial
from queue import Empty, SimpleQueue
from typing import Generic, ParamSpec, TypeVar

Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")

GRACE = 1.0  # seconds for work that was asked to end: enough to check and report the point of most runs
GLANCE = 0.05  # seconds between two looks at the clock; on Windows, Ctrl-C does not end a wait either
_THREAD_NAME = "fodsl work"

_current: ContextVar["Watch | None"] = ContextVar("watch", default=None)
leaving = threading.Event()  # the process is about to end, so its children must


class Overdue(Exception):
    """The work was given up, as the time limit and the grace had passed."""


class Abandoned(BaseException):
    """Ends work that was given up. Like Ctrl-C, it passes handlers of errors."""


class Watch:
    def __init__(self, seconds: float | None = None, grace: float = GRACE) -> None:
        self.deadline = math.inf if seconds is None else time.perf_counter() + seconds
        self.interrupted = False
        self.given_up = ctypes.c_int(0)
        self._grace = grace
        self._calls: SimpleQueue[Callable[[], None]] = SimpleQueue()  # for the waiting thread to make

    def run(self, work: Callable[[], Value]) -> Value:
        """Raises Overdue or KeyboardInterrupt if the work is given up. A second Ctrl-C ends the grace."""
        call, end = _Call(partial(self.inside, work)), self.deadline + self._grace

        def work_and_wake() -> None:
            call.make()
            self._calls.put(lambda: None)

        try:
            # No daemon: Python must not free memory at its exit while a native call is still using it.
            threading.Thread(target=copy_context().run, args=(work_and_wake,), name=_THREAD_NAME).start()
            while True:
                try:
                    if self._wait(call.done, end):
                        return call.result()
                    break
                except KeyboardInterrupt:
                    if self.interrupted or call.done.is_set():
                        raise
                    self.interrupted, end = True, min(end, time.perf_counter() + self._grace)
            raise KeyboardInterrupt if self.interrupted else Overdue
        finally:
            self.give_up()

    def _wait(self, done: threading.Event, end: float) -> bool:
        while not done.is_set() and (left := end - time.perf_counter()) > 0:
            heed()
            try:
                self._calls.get(timeout=min(left, GLANCE))()
            except Empty:
                continue
        return done.is_set()

    def inside(self, work: Callable[[], Value]) -> Value:
        """Does the work on this thread, until another gives it up."""
        token = _current.set(self)
        try:
            return work()
        finally:
            _current.reset(token)

    def give_up(self) -> None:
        self.given_up.value = 1

    def relayed(self, function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        """For the work to call. It runs on the thread that waits, as a user's function expects."""

        def relay(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
            call = _Call(partial(function, *arguments, **keywords))
            self._calls.put(call.make)
            while not call.done.wait(GLANCE):
                heed()
            return call.result()

        return relay


class _Call(Generic[Value]):
    """A call that one thread makes for another."""

    def __init__(self, function: Callable[[], Value]) -> None:
        self._function, self.done = function, threading.Event()
        self._failure: BaseException | None = None

    def make(self) -> None:
        try:
            self._value = self._function()
        except BaseException as failure:
            self._failure = failure
        finally:
            self.done.set()

    def result(self) -> Value:
        if self._failure:
            raise self._failure
        return self._value


def heed() -> None:
    """Called between two pieces of any long computation."""
    if (watch := _current.get()) and watch.given_up:
        raise Abandoned


def is_interrupted() -> bool:
    """Whether Ctrl-C has asked the present work to end, and to report what it has."""
    watch = _current.get()
    return watch is not None and watch.interrupted


def deadline() -> float:
    """That of the present work, by `time.perf_counter`."""
    return watch.deadline if (watch := _current.get()) else math.inf


def flag_address() -> int | None:
    """For C: that of an int which becomes 1 when the present work is given up."""
    return ctypes.addressof(watch.given_up) if (watch := _current.get()) else None


def hears_ctrl_c() -> bool:
    return threading.current_thread() is threading.main_thread()


def leaves_work_behind() -> bool:
    """For a process that is about to end: whether it would have to wait for work that was given up."""
    leaving.set()
    threads = [thread for thread in threading.enumerate() if thread.name == _THREAD_NAME]
    end = time.perf_counter() + 4 * GLANCE
    for thread in threads:
        thread.join(max(end - time.perf_counter(), 0))
    return any(thread.is_alive() for thread in threads)

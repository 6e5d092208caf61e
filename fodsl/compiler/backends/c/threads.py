"""How many threads compiled code may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


def _available() -> int:
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if stated.isdecimal() and int(stated) > 0:
        return int(stated)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_MOST = 64
_AVAILABLE = _available()
_wanted = ContextVar("threads", default=_AVAILABLE)
_most = _MOST


def thread_count() -> int:
    return min(_wanted.get(), _most)


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    token = _wanted.set(count or _wanted.get())
    try:
        yield
    finally:
        _wanted.reset(token)


def _after_fork() -> None:
    """OpenMP's threads don't exist in a forked child, and waiting for them would hang."""
    global _most
    _most = 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

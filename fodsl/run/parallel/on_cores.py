"""Runs independent work in this process, joined by others once it is clear that they will pay for their start.

The others are loky's: fresh interpreters that don't import the main module, so a script needs no main guard.
"""

import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import suppress
from typing import Any

from fodsl.run.parallel.tasks import Answers, Batch, Work, batch_size, run_batch

WORTH_HELP = 2.0  # seconds of work that are left
FIRST_ITEM = 5.0  # seconds after which help is called in any case; until then the first item may be compiling
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_adopted: list[Work] = []  # in a worker process


def run_on_cores(work: Work, items: Sequence[object], answers: Answers, processes: int, cores: int) -> None:
    pending = deque(enumerate(items))
    processes = min(processes, len(items))
    pool = _Pool(work, pending, answers, processes - 1, batch_size(items, processes))
    try:
        _work_here(work, pending, answers, pool, max(cores // processes, 1))
        if not answers.interrupted:
            pool.wait()
            _work_here(work, pending, answers, pool, cores)  # what a process left when it died
    finally:
        pool.stop()


def _work_here(work: Work, pending: deque[tuple[int, object]], answers: Answers, pool: "_Pool", threads: int) -> None:
    done, since = -1, 0.0
    while not answers.interrupted and (batch := _take(pending, 1)):
        answers.add(run_batch(work, batch, threads))
        done += 1
        if not done:
            since = time.monotonic()
        elif (time.monotonic() - since) / done * len(pending) > WORTH_HELP:
            pool.called.set()


def _take(pending: deque[tuple[int, object]], count: int) -> Batch:
    batch: Batch = []
    with suppress(IndexError):
        while len(batch) < count:
            batch.append(pending.popleft())
    return batch


class _Pool:
    """Processes that take items from the same queue, each fed by a thread."""

    def __init__(self, work: Work, pending: deque[tuple[int, object]], answers: Answers, count: int, size: int) -> None:
        self.called = threading.Event()
        self._work, self._pending, self._answers, self._count, self._size = work, pending, answers, count, size
        self._executor: Any = None
        self._stopped, self._busy, self._state = False, 0, threading.Condition()
        self._failure: BaseException | None = None
        if count:
            threading.Thread(target=self._start, daemon=True).start()

    def wait(self) -> None:
        with self._state:
            self._state.wait_for(lambda: not self._busy)
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        with self._state:
            self._stopped = True
        self.called.set()
        if self._executor:
            self._executor.shutdown(kill_workers=True)

    def _start(self) -> None:
        self.called.wait(FIRST_ITEM)
        with self._state:
            if self._stopped or not self._pending:
                return
            from loky import ProcessPoolExecutor

            payload = pickle.dumps(self._work)
            self._executor = ProcessPoolExecutor(self._count, initializer=_adopt, initargs=(payload,), env=_ONE_THREAD)
            with suppress(OSError):  # no process can be started, so this one does all the work
                for _ in range(self._count):
                    threading.Thread(target=self._feed, args=(self._executor.submit(int),), daemon=True).start()

    def _feed(self, started: "Future[int]") -> None:
        batch: Batch = []
        try:
            started.result()
            while batch := self._claim():
                self._answers.add(self._executor.submit(_run_adopted, batch).result())
                self._release()
        except Exception as fault:
            if not (self._stopped or isinstance(fault, BrokenExecutor | CancelledError)):
                self._failure = fault
            if batch:
                self._pending.extendleft(reversed(batch))
                self._release()

    def _claim(self) -> Batch:
        with self._state:
            batch = [] if self._stopped else _take(self._pending, self._size)
            self._busy += bool(batch)
            return batch

    def _release(self) -> None:
        with self._state:
            self._busy -= 1
            self._state.notify_all()


def _adopt(payload: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    _adopted.append(pickle.loads(payload))


def _run_adopted(batch: Batch) -> Batch:
    return run_batch(_adopted[0], batch)

"""Independent pieces of work, and the record of those that are finished."""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

from fodsl.base.errors import Error
from fodsl.compiler.backends.c.threads import using_threads

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Work = Callable[[Any], Any]  # can be pickled; an answer whose `interrupted` is true stops all the rest
Batch = list[tuple[int, Any]]  # items, or their answers, with their places

_BATCHES_A_WORKER = 50  # enough that little is lost with one, and that all workers end together


class Answers(Generic[Answer]):
    """For each item what the work returned, or the Error that it raised, or None while it is not finished."""

    def __init__(self, count: int, progress: Callable[[int, int], None] | None) -> None:
        self.found: list[Answer | Error | None] = [None] * count
        self.interrupted = False
        self._finished, self._progress, self._lock = 0, progress, threading.Lock()

    def add(self, answers: Iterable[tuple[int, Answer | Error]]) -> None:
        with self._lock:
            for place, answer in answers:
                self.found[place] = answer
                self._finished += 1
                self.interrupted |= getattr(answer, "interrupted", False)
            if self._progress:
                self._progress(self._finished, len(self.found))


def run_batch(work: Work, batch: Batch, threads: int = 1) -> Batch:
    def answer(item: object) -> object:
        try:
            return work(item)
        except Error as error:
            return error.with_traceback(None)

    with using_threads(threads):
        return [(place, answer(item)) for place, item in batch]


def batch_size(items: Sequence[object], workers: int) -> int:
    return -(-len(items) // (_BATCHES_A_WORKER * workers))

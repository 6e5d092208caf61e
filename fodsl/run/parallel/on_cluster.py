"""Runs independent work as Dask tasks. Dask runs a task again elsewhere if its worker dies."""

import pickle
import queue
import uuid
import warnings
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING

from fodsl.base.errors import ModelError
from fodsl.base.version import VERSION
from fodsl.run.parallel.cluster import NEW_WORKER_SECONDS, reaching_scheduler, wait_for_workers
from fodsl.run.parallel.tasks import Answers, Batch, Work, batch_size, run_batch

if TYPE_CHECKING:
    from distributed import Client, Future

_SENT_WITH_EACH = 20_000  # bytes; more is sent once, and workers fetch it from one another


def run_on_cluster(work: Work, items: Sequence[object], answers: Answers, client: "Client") -> None:
    size = batch_size(items, sum(wait_for_workers(client, NEW_WORKER_SECONDS).values()))
    numbered = list(enumerate(items))
    batches = [numbered[first : first + size] for first in range(0, len(items), size)]
    running = dict(zip(_submit(client, work, batches), batches))
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    try:
        for future in running:
            future.add_done_callback(ended.put)
        while running:
            _collect(client, ended, running, answers)
    except ModelError as lost:  # what is finished is kept
        answers.add((place, lost) for batch in running.values() for place, _ in batch)
    finally:
        with suppress(ModelError), reaching_scheduler(client):
            client.cancel(list(running))


def _submit(client: "Client", work: Work, batches: Sequence[Batch]) -> "list[Future]":
    """The scheduler sees only bytes and a nested function, which travels as code: so it needs no fodsl."""
    version, module = VERSION, __name__

    def task(batch: bytes, work: bytes) -> bytes:
        from importlib import import_module

        if import_module("fodsl").__version__ != version:  # it may have joined after the others were checked
            raise ImportError(f"it has another version of fodsl than {version}")
        return import_module(module).run_pickled(work, batch)

    key = f"fodsl-{uuid.uuid4().hex}"
    with reaching_scheduler(client), warnings.catch_warnings(action="ignore"):  # Dask warns of large data
        pickled = pickle.dumps(work)
        shared = client.submit(bytes, pickled, key=f"{key}-model") if len(pickled) > _SENT_WITH_EACH else pickled
        payloads = [pickle.dumps(batch) for batch in batches]
        return client.map(task, payloads, [shared] * len(batches), key=[f"{key}-{k}" for k in range(len(batches))])


def _collect(
    client: "Client", ended: "queue.SimpleQueue[Future]", running: "dict[Future, Batch]", answers: Answers
) -> None:
    try:
        future = ended.get(timeout=1)
    except queue.Empty:
        wait_for_workers(client, NEW_WORKER_SECONDS)
        return
    try:
        found = pickle.loads(future.result(timeout=1))
    except TimeoutError:  # its worker has died since, and it is being run again
        wait_for_workers(client, NEW_WORKER_SECONDS)
        ended.put(future)
        return
    except CancelledError:
        raise ModelError("the Dask scheduler has cancelled the work, or the connection to it is lost") from None
    except Exception as fault:
        error = ModelError(f"a worker failed: {type(fault).__name__}: {str(fault)[:300]}")
        found = [(place, error) for place, _ in running[future]]
    answers.add(found)
    del running[future]
    future.release()


def run_pickled(work: bytes, batch: bytes) -> bytes:
    return pickle.dumps(run_batch(_unpickled(work), pickle.loads(batch)))


@lru_cache(maxsize=1)
def _unpickled(work: bytes) -> Work:
    """So that a worker compiles once."""
    return pickle.loads(work)

"""Reaching a Dask cluster, and making sure that its workers can do the work."""

import asyncio
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING

from fodsl.base.errors import ModelError
from fodsl.base.version import VERSION
from fodsl.run.request import Execution

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 4.0
FIRST_WORKER_SECONDS = 5.0
NEW_WORKER_SECONDS = 20.0  # in which a worker that has died may be restarted


@contextmanager
def connected(execution: Execution) -> Iterator[Execution]:
    """The same, with a client whose workers are checked if a cluster is asked for. The caller's own is left open."""
    if execution.scheduler is None:
        if execution.client is not None:
            _check(execution.client)
        yield execution
        return
    distributed = _distributed()
    with _quiet():
        client = _connect(distributed, execution.scheduler)
        try:
            _check(client)
            yield replace(execution, scheduler=None, client=client)
        finally:
            with suppress(OSError):
                client.close(timeout=CONNECT_SECONDS)


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise ModelError("a cluster needs dask.distributed", hint='install it: pip install "fodsl[dask]"') from None
    return distributed


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for the faults that are reported here in one line."""
    levels = {handler: handler.level for handler in logging.getLogger("distributed").handlers}
    for handler in levels:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for handler, level in levels.items():
            handler.setLevel(level)


def _connect(distributed: ModuleType, address: object) -> "Client":
    if not isinstance(address, str) or not address.strip():
        raise ModelError(f"the scheduler must be an address such as tcp://HOST:8786, not {address!r}")
    try:
        with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(1) as thread:  # a notebook has its own loop
            thread.submit(asyncio.run, _greet(distributed, address)).result()
            return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError:
        hint = "start one with `dask scheduler`, and give the address that it prints"
        raise ModelError(f"no Dask scheduler answered at {address} within {CONNECT_SECONDS:g} s", hint=hint) from None
    except Exception as fault:  # a malformed address, or another kind of server
        hint = "give the address that `dask scheduler` prints, such as tcp://HOST:8786"
        raise ModelError(f"can't use {address} as a Dask scheduler: {str(fault)[:200]}", hint=hint) from None


async def _greet(distributed: ModuleType, address: str) -> None:
    """A Client would wait for ever on a server that takes the connection and says nothing."""
    async with distributed.rpc(address, connection_args=distributed.Security().get_connection_args("client")) as server:
        identity = await asyncio.wait_for(server.identity(), CONNECT_SECONDS)
    if "Scheduler" not in identity["type"]:
        raise ValueError(f"it is a {identity['type']}")


@contextmanager
def reaching_scheduler(client: "Client") -> Iterator[None]:
    try:
        if client.status != "running":
            raise OSError(f"the client is {client.status}")
        yield
    except (OSError, CancelledError, RuntimeError) as fault:
        raise ModelError(f"the connection to the Dask scheduler is lost: {str(fault)[:200]}") from None


def wait_for_workers(client: "Client", seconds: float) -> dict[str, int]:
    """The threads of each worker, once there is one."""
    deadline = time.monotonic() + seconds
    while True:
        with reaching_scheduler(client):
            if threads := client.nthreads():
                return threads
        if time.monotonic() > deadline:
            raise ModelError("the Dask cluster has no workers", hint="start some with `dask worker ADDRESS`")
        time.sleep(0.1)


def on_every_worker(client: "Client", function: Callable[..., object], *arguments: object) -> dict[str, object]:
    """What each worker returns or raises. One that has died gives an OSError."""
    with reaching_scheduler(client):
        return client.run(function, *arguments, on_error="return")


def _check(client: "Client") -> None:
    def version() -> str | None:  # a nested function travels as code, so a worker without fodsl can run it
        try:
            return __import__("fodsl").__version__
        except ImportError:
            return None

    if not isinstance(client, _distributed().Client) or client.asynchronous:
        raise ModelError(f"client must be a synchronous distributed.Client, not {type(client).__name__}")
    wait_for_workers(client, FIRST_WORKER_SECONDS)
    hint = f"install fodsl {VERSION} on every worker, with the same Python and Dask as here, and restart them"
    for worker, found in sorted(on_every_worker(client, version).items()):
        if found is None:
            raise ModelError(f"fodsl is not installed on the worker {worker}", hint=hint)
        if isinstance(found, str) and found != VERSION:
            message = f"the worker {worker} has version {found} of fodsl, and this is version {VERSION}"
            raise ModelError(message, hint=hint)
        if isinstance(found, Exception) and not isinstance(found, OSError):
            raise ModelError(f"the worker {worker} can't import fodsl: {found!r}", hint=hint)

"""The places that keep shards: threads of this process, or the workers of a cluster."""

import asyncio
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Protocol

from fodsl.base.errors import DataError, Error, ModelError
from fodsl.base.version import VERSION
from fodsl.run.parallel.cluster import NEW_WORKER_SECONDS, on_every_worker, wait_for_workers
from fodsl.run.parallel.shards.files import Listing, Names, Pattern, list_files, name_shards
from fodsl.run.parallel.shards.shard import Common, Shard

if TYPE_CHECKING:
    from distributed import Client, Worker

ATTEMPTS = 4  # at one question, while workers die
ABANDONED_SECONDS = 3600.0  # without a question, after which shards make way for new ones


class Sites(Protocol):
    names: list[Names]

    def ask(self, question: str, *arguments: object) -> list[Any]:
        """Every shard's answer, in the order of the shards wherever they are, so that sums always round alike."""

    def tell(self, order: str, *arguments: object) -> list[Any]:
        """The same, for what changes a shard."""

    def close(self) -> None: ...


def _checked(answers: list[Any]) -> list[Any]:
    for answer in answers:
        if isinstance(answer, Error):
            raise answer
    return answers


def _paths(names: Names, listing: Listing) -> dict[Pattern, str]:
    return {pattern: listing[pattern][name].path for pattern, name in names.items()}


class Threads:
    """Compiled code runs without Python's lock, so threads do as well as processes, and start at once."""

    def __init__(self, common: Common, cores: int) -> None:
        listing = list_files(list(set(common.patterns.values())), also_here=False)
        self.names = name_shards([listing])
        self._shards = [Shard(common, _paths(names, listing)) for names in self.names]
        self._pool, self._threads = ThreadPoolExecutor(cores), max(cores // len(self.names), 1)

    def ask(self, question: str, *arguments: object) -> list[Any]:
        return _checked(
            list(self._pool.map(lambda each: each.answer(question, arguments, self._threads), self._shards))
        )

    def tell(self, order: str, *arguments: object) -> list[Any]:
        with warnings.catch_warnings():  # readers change the filters, and in threads they don't put them back
            return self.ask(order, *arguments)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._shards.clear()


class Workers:
    """Shards are no Dask results, which Dask would be free to move. If a worker dies, another reads its files anew."""

    def __init__(self, common: Common, client: "Client") -> None:
        self._common, self._client, self._token = common, client, uuid.uuid4().hex
        self._orders: dict[str, tuple[object, ...]] = {}  # the last of each kind, which bring a new shard up to date
        self._owners: dict[int, str] = {}
        listings = self._listings()
        self.names = name_shards(list(listings.values()))
        self._place(list(range(len(self.names))), listings)

    def ask(self, question: str, *arguments: object) -> list[Any]:
        answers: dict[int, object] = {}
        missing: list[int] | None = None
        for _ in range(ATTEMPTS):
            if missing:
                self._place(missing, self._listings())
            answers |= self._gather(_answer, missing, question, arguments)
            missing = [k for k in range(len(self.names)) if k not in answers]
            if not missing:
                return _checked([answers[k] for k in range(len(self.names))])
        hint = "is there enough memory for it? Smaller files need less"
        raise ModelError(f"workers keep dying over {self._title((missing or [0])[0])}", hint=hint)

    def tell(self, order: str, *arguments: object) -> list[Any]:
        answers = self.ask(order, *arguments)
        self._orders[order] = arguments
        return answers

    def close(self) -> None:
        with suppress(ModelError):
            on_every_worker(self._client, _release, self._token)

    def _title(self, shard: int) -> str:
        return " and ".join(self.names[shard].values())

    def _gather(self, function: Callable[..., object], *arguments: object) -> dict[int, object]:
        """The answers of the shards that are still there."""
        answers: dict[int, object] = {}
        for worker, own in on_every_worker(self._client, function, self._token, *arguments).items():
            if isinstance(own, dict):
                answers |= {k: answer for k, answer in own.items() if self._owners[k] == worker}
            elif not isinstance(own, OSError) and worker in self._owners.values():
                raise ModelError(f"the worker {worker} failed: {type(own).__name__}: {str(own)[:300]}")
        return answers

    def _listings(self) -> dict[str, Listing]:
        patterns = list(dict.fromkeys(self._common.patterns.values()))
        for _ in range(ATTEMPTS):
            wait_for_workers(self._client, NEW_WORKER_SECONDS)
            found = on_every_worker(self._client, _list, patterns, VERSION)
            if listings := {worker: own for worker, own in sorted(found.items()) if isinstance(own, dict)}:
                return listings
        raise ModelError("no worker of the cluster can look for the shards")

    def _place(self, shards: list[int], listings: Mapping[str, Listing]) -> None:
        """Each goes to the worker with the fewest bytes, of those that can read it."""
        bytes_at: Counter[str] = Counter()
        assigned: dict[str, dict[int, dict[Pattern, str]]] = {}
        for k in [k for k in self._owners if k not in shards] + shards:
            names = self.names[k]
            able = [at for at, own in listings.items() if all(name in own[each] for each, name in names.items())]
            if k in shards:
                if not able:
                    raise DataError(f"no worker that is alive can read {self._title(k)}")
                self._owners[k] = min(able, key=bytes_at.__getitem__)
                assigned.setdefault(self._owners[k], {})[k] = _paths(names, listings[self._owners[k]])
            if (owner := self._owners[k]) in able:
                bytes_at[owner] += sum(listings[owner][each][name].size + 1 for each, name in names.items())
        self._gather(_adopt, self._common, assigned)
        for order, arguments in self._orders.items():
            answers = self._gather(_answer, shards, order, arguments)
            _checked(list(answers.values()))


# What follows runs on the workers.


class _Kept:
    def __init__(self) -> None:
        self.shards: dict[int, Shard] = {}
        self.used = time.monotonic()


def _kept_by(worker: "Worker") -> dict[str, _Kept]:
    return vars(worker).setdefault("fodsl_shards", {})


def _list(patterns: list[Pattern], version: str) -> Listing | None:
    return list_files(patterns, also_here=True) if version == VERSION else None


def _adopt(
    token: str, common: Common, assigned: Mapping[str, Mapping[int, Mapping[Pattern, str]]], dask_worker: "Worker"
) -> dict[int, object]:
    every = _kept_by(dask_worker)
    for old in [old for old, kept in every.items() if time.monotonic() - kept.used > ABANDONED_SECONDS]:
        del every[old]
    for k, paths in assigned.get(dask_worker.address, {}).items():
        every.setdefault(token, _Kept()).shards[k] = Shard(common, paths)
    return {}


async def _answer(
    token: str, wanted: list[int] | None, question: str, arguments: tuple[object, ...], dask_worker: "Worker"
) -> dict[int, object]:
    """In the worker's own threads, so that it goes on answering the scheduler."""
    kept = _kept_by(dask_worker).get(token, _Kept())
    kept.used = time.monotonic()
    shards = {k: shard for k, shard in kept.shards.items() if wanted is None or k in wanted}
    run, threads = asyncio.get_running_loop().run_in_executor, max(dask_worker.state.nthreads // (len(shards) or 1), 1)
    answers = [run(dask_worker.executor, shard.answer, question, arguments, threads) for shard in shards.values()]
    return dict(zip(shards, await asyncio.gather(*answers)))


def _release(token: str, dask_worker: "Worker") -> None:
    _kept_by(dask_worker).pop(token, None)

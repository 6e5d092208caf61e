"""One model solved for many data sets, or from many starts."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fodsl.base.arrays import Floats
from fodsl.base.documents import Document, document
from fodsl.base.errors import Error
from fodsl.base.halting import GLANCE, GRACE, Watch
from fodsl.compiler.backends.c.threads import using_threads
from fodsl.run.instance import Instance, rebuild
from fodsl.run.parallel.stacks import Stacks, stacked
from fodsl.run.pipeline import run
from fodsl.run.request import Request
from fodsl.run.result import Result
from fodsl.solvers.driver.settings import Progress, Settings

if TYPE_CHECKING:
    from fodsl.run.native.batch import Batch

_ENTRIES_A_SLICE = 1_000_000  # of the Jacobians: enough to pay for a call, and few enough to stop within a blink


class Results(Sequence[Result]):
    """The figures of many solves, as arrays whose first axis runs over them. `results[k]` is one whole `Result`.

    A data set that the model refuses has the status `invalid`, NaN for its figures, and its error in `errors`. After
    Ctrl-C, one that was not reached has the status `interrupted`.
    """

    def __init__(self, instance: Instance, stacks: Stacks, request: Request) -> None:
        self._instance, self._stacks, self._request = instance, stacks, request
        self._kept: dict[int, Result] = {}
        self.errors: dict[int, Error] = {}
        self.x = np.full((stacks.count, instance.binding.size), np.nan)
        self.objective = np.full(stacks.count, np.nan)
        self.success = np.zeros(stacks.count, bool)
        self.status = np.full(stacks.count, "interrupted", "U11")
        self.iterations = np.zeros(stacks.count, int)
        self.seconds = 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_settings" in state:  # format 1 held a Problem, which pickles as the arguments of `rebuild`
            state["_instance"] = rebuild(*state.pop("_problem").__reduce__()[1])
            state["_request"] = Request(state.pop("_settings"), fix=state.pop("_fix"))
        vars(self).update(state)

    def __repr__(self) -> str:
        return f"<fodsl.Results: {self.success.sum()} of {len(self)} succeeded>"

    def __len__(self) -> int:
        return self._stacks.count

    def __getitem__(self, k: Any) -> Any:
        """A fit on the fast path leaves only its figures behind, so its whole result comes from running it again."""
        if isinstance(k, slice):
            return [self[each] for each in range(len(self))[k]]
        k = range(len(self))[k]
        if k in self.errors:
            raise self.errors[k]
        if k not in self._kept:
            self._kept[k] = self._solve(k, self._request)
        return self._kept[k]

    @cached_property
    def values(self) -> dict[str, Floats]:
        slots = self._instance.binding.slots
        return {name: self.x[:, slot.place].reshape(len(self), *slot.shape).copy() for name, slot in slots.items()}

    @cached_property
    def message(self) -> list[str]:
        return [each.message if each else self._why_missing(k) for k, each in enumerate(self._finished())]

    @cached_property
    def check(self) -> SimpleNamespace:
        """With the attributes of a result's `check`, stacked."""
        return stacked([each and each.check for each in self._finished()])

    @cached_property
    def fit(self) -> SimpleNamespace | None:
        """With the attributes of a result's `fit`, stacked."""
        fits = [each and each.fit for each in self._finished()]
        return stacked(fits) if any(fits) else None

    def to_dict(self) -> Document:
        def missing(k: int) -> Document:
            return {"status": str(self.status[k]), "success": False, "message": self._why_missing(k)}

        return document(
            {"results": [each.to_dict() if each else missing(k) for k, each in enumerate(self._finished())]}
        )

    def _why_missing(self, k: int) -> str:
        return self.errors[k].message if k in self.errors else "interrupted"

    def _finished(self) -> Iterator[Result | None]:
        return (None if np.isnan(self.x[k]).any() else self[k] for k in range(len(self)))

    def _solve(self, k: int, request: Request) -> Result:
        instance = self._stacks.instance_at(self._instance, k)
        return run(instance, replace(request, start=self._stacks.start_at(k, instance))).result

    def _run_one(self, k: int, request: Request) -> None:
        try:
            result = self._kept[k] = self._solve(k, request)
        except Error as error:
            self.errors[k], self.status[k] = error, "invalid"
            return
        self.x[k], self.objective[k], self.iterations[k] = result.x, result.objective, result.iterations
        self.success[k], self.status[k] = result.success, result.status

    def _run_fast_path(self, batch: "Batch", part: range) -> list[int]:
        """Gives those that it declined."""
        from fodsl.run.native.library import RunRecord

        places = np.arange(part.start, part.stop)
        records = batch.solve_fast_path(*self._stacks.cut(part))
        is_conclusive = records[:, RunRecord.IS_CONCLUSIVE] == 1
        done, records = places[is_conclusive], records[is_conclusive]
        self.x[done] = records[:, RunRecord.X : RunRecord.X + self.x.shape[1]]
        self.objective[done] = self._instance.signed(records[:, RunRecord.OBJECTIVE])
        self.iterations[done], self.success[done], self.status[done] = (
            records[:, RunRecord.ITERATIONS],
            True,
            "converged",
        )
        return places[~is_conclusive].tolist()

    @classmethod
    def solved_here(cls, instance: Instance, stacks: Stacks, request: Request, workers: int) -> Self:
        results = cls(instance, stacks, request)
        cls._run_all(results, workers)
        return results

    def _run_all(self, workers: int) -> None:
        stop, count = threading.Event(), len(self)
        batch, length = None if self._request.fix else _batch(self._instance, self._stacks, self._request.settings), 1
        if batch:
            affordable = _ENTRIES_A_SLICE // ((batch.job.rows + 1) * (batch.job.n + 1))
            length = max(min(affordable, -(-count // workers)), 1)

        def stop_if_asked(_: Progress) -> None:
            if stop.is_set():
                raise KeyboardInterrupt

        request = replace(self._request, settings=replace(self._request.settings, heartbeat=stop_if_asked))

        def run_part(part: range) -> None:
            with using_threads(max(workers // count, 1)):
                for k in self._run_fast_path(batch, part) if batch else part:
                    if not stop.is_set():
                        self._run_one(k, request)

        _share_out(run_part, [range(count)[k : k + length] for k in range(0, count, length)], workers, stop)


def _batch(instance: Instance, stacks: Stacks, settings: Settings) -> "Batch | None":
    native = instance.objective.native
    if native is None or not stacks.is_dense or instance.objective.constrained:
        return None
    from fodsl.run.native.batch import Batch
    from fodsl.run.native.fast_path import suits_fast_path

    is_plain = suits_fast_path(settings) and settings.method in ("auto", "lm") and settings.time_limit is None
    batch = Batch(native.checked_job, stacks.data) if is_plain and native.checked_job else None
    return batch if batch and batch.is_possible else None


def _share_out(work: Callable[[range], None], parts: Sequence[range], workers: int, stop: threading.Event) -> None:
    """Ctrl-C ends it early, and keeps what is finished."""
    from concurrent.futures import ThreadPoolExecutor, wait

    watch, timer = Watch(), None
    with ThreadPoolExecutor(min(workers, len(parts))) as pool:
        try:
            for future in [pool.submit(watch.inside, partial(work, part)) for part in parts]:
                while not wait([future], GLANCE).done:
                    continue
                future.result()
        except KeyboardInterrupt:
            (timer := threading.Timer(GRACE, watch.give_up)).start()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
            if timer:
                timer.cancel()

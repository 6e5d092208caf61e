"""One model solved for many data sets, or from many starts."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fodsl.api.result import Result
from fodsl.api.stacks import Stacks, read_stacks, stacked
from fodsl.base.documents import document
from fodsl.base.errors import Error
from fodsl.compiler.backends.c.threads import using_threads
from fodsl.run.parallel.request import Execution
from fodsl.solvers.driver.settings import Progress, Settings

if TYPE_CHECKING:
    from fodsl.api.problem import Problem
    from fodsl.run.native.batch import Batch

_ENTRIES_A_SLICE = 1_000_000  # of the Jacobians: enough to pay for a call, and few enough to stop within a blink


class Results(Sequence[Result]):
    """The figures of many solves, as arrays whose first axis runs over them. `results[k]` is one whole `Result`.

    A data set that the model refuses has the status `invalid`, NaN for its figures, and its error in `errors`. After
    Ctrl-C, one that was not reached has the status `interrupted`.
    """

    def __init__(self, problem: "Problem", stacks: Stacks, settings: Settings, fix: Any) -> None:
        self._problem, self._stacks, self._settings, self._fix = problem, stacks, settings, fix
        self._kept: dict[int, Result] = {}
        self.errors: dict[int, Error] = {}
        self.x = np.full((stacks.count, problem._binding.size), np.nan)
        self.objective = np.full(stacks.count, np.nan)
        self.success = np.zeros(stacks.count, bool)
        self.status = np.full(stacks.count, "interrupted", "U11")
        self.iterations = np.zeros(stacks.count, int)
        self.seconds = 0.0

    def __repr__(self) -> str:
        return f"<fodsl.Results: {self.success.sum()} of {len(self)} succeeded>"

    def __len__(self) -> int:
        return self._stacks.count

    def __getitem__(self, k: Any) -> Any:
        """A plain fit leaves only its figures behind, so its whole result comes from running it again."""
        if isinstance(k, slice):
            return [self[each] for each in range(len(self))[k]]
        k = range(len(self))[k]
        if k in self.errors:
            raise self.errors[k]
        if k not in self._kept:
            self._kept[k] = self._solve(k, self._settings)
        return self._kept[k]

    @cached_property
    def values(self) -> dict[str, Any]:
        slots = self._problem._binding.slots
        return {name: self.x[:, slot.place].reshape(len(self), *slot.shape).copy() for name, slot in slots.items()}

    @cached_property
    def message(self) -> list[str]:
        return [each.message if each else self._why_missing(k) for k, each in enumerate(self._finished())]

    @cached_property
    def check(self) -> Any:
        """With the attributes of a result's `check`, stacked."""
        return stacked([each and each.check for each in self._finished()])

    @cached_property
    def fit(self) -> Any:
        """With the attributes of a result's `fit`, stacked."""
        fits = [each and each.fit for each in self._finished()]
        return stacked(fits) if any(fits) else None

    def to_dict(self) -> dict[str, Any]:
        def missing(k: int) -> dict[str, Any]:
            return {"status": str(self.status[k]), "success": False, "message": self._why_missing(k)}

        return document(
            {"results": [each.to_dict() if each else missing(k) for k, each in enumerate(self._finished())]}
        )

    def _why_missing(self, k: int) -> str:
        return self.errors[k].message if k in self.errors else "interrupted"

    def _finished(self) -> Iterator[Result | None]:
        return (None if np.isnan(self.x[k]).any() else self[k] for k in range(len(self)))

    def _solve(self, k: int, settings: Settings) -> Result:
        problem = self._stacks.problem_at(self._problem, k)
        return problem._solve(settings, self._stacks.start_at(k, problem), self._fix)

    def _run_one(self, k: int, settings: Settings) -> None:
        try:
            result = self._kept[k] = self._solve(k, settings)
        except Error as error:
            self.errors[k], self.status[k] = error, "invalid"
            return
        self.x[k], self.objective[k], self.iterations[k] = result.x, result.objective, result.iterations
        self.success[k], self.status[k] = result.success, result.status

    def _run_plain(self, batch: "Batch", part: range) -> list[int]:
        """Gives those that were not plain."""
        from fodsl.run.native.squares import RunRecord

        places = np.arange(part.start, part.stop)
        records = batch.solve_fast_path(*self._stacks.cut(part))
        is_plain = records[:, RunRecord.IS_CONCLUSIVE] == 1
        done, records = places[is_plain], records[is_plain]
        self.x[done] = records[:, RunRecord.X : RunRecord.X + self.x.shape[1]]
        self.objective[done], self.iterations[done] = records[:, RunRecord.OBJECTIVE], records[:, RunRecord.ITERATIONS]
        self.success[done], self.status[done] = True, "converged"
        return places[~is_plain].tolist()


def solve_many(problem: "Problem", data: Any, start: Any, fix: Any, settings: Settings, spread: Execution) -> Results:
    started = time.perf_counter()
    problem, stacks = read_stacks(problem, data, start)
    if spread.client is None and spread.scheduler is None:
        results = solve_stacks(problem, stacks, fix, settings, spread.cores)
    else:
        from fodsl.api.spread.batches import solve_on_cluster

        results = solve_on_cluster(problem, stacks, fix, settings, spread)
    if len(results.errors) == stacks.count:
        raise results.errors[0]
    results.errors = dict(sorted(results.errors.items()))
    results.seconds = time.perf_counter() - started
    return results


def solve_stacks(problem: "Problem", stacks: Stacks, fix: Any, settings: Settings, workers: int) -> Results:
    results, stop = Results(problem, stacks, settings, fix), threading.Event()
    batch = None if fix else _batch(problem, stacks, settings)
    length = 1
    if batch:
        affordable = _ENTRIES_A_SLICE // ((batch.job.rows + 1) * (batch.job.n + 1))
        length = max(min(affordable, -(-stacks.count // workers)), 1)

    def stop_if_asked(_: Progress) -> None:
        if stop.is_set():
            raise KeyboardInterrupt

    def run(part: range) -> None:
        with using_threads(max(workers // stacks.count, 1)):
            for k in results._run_plain(batch, part) if batch else part:
                if not stop.is_set():
                    results._run_one(k, replace(settings, heartbeat=stop_if_asked))

    _share_out(run, [range(stacks.count)[k : k + length] for k in range(0, stacks.count, length)], workers, stop)
    return results


def _batch(problem: "Problem", stacks: Stacks, settings: Settings) -> "Batch | None":
    native = problem._objective.native
    if native is None or not stacks.is_dense or any(not each.bound for each in problem._binding.model.constraints):
        return None
    from fodsl.run.native.batch import Batch
    from fodsl.run.native.plain import is_plain_request

    batch = Batch(native.plain.job, stacks.data) if is_plain_request(settings) and native.plain else None
    return batch if batch and batch.is_possible else None


def _share_out(run: Callable[[range], None], parts: Sequence[range], workers: int, stop: threading.Event) -> None:
    """Ctrl-C ends it early, and keeps what is finished."""
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(min(workers, len(parts))) as pool:
        try:
            for _ in pool.map(run, parts):
                pass
        except KeyboardInterrupt:
            pass
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)

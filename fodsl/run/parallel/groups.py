"""One solve for each group of rows."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fodsl.base.documents import Document, document
from fodsl.base.errors import Error
from fodsl.compiler.backends.choice import choose_backend
from fodsl.language.data.frames import cell_text
from fodsl.language.data.load import Loaded
from fodsl.run.instance import Instance, ProblemSpec
from fodsl.run.parallel.cluster import connected
from fodsl.run.parallel.labels import cut_into_groups
from fodsl.run.parallel.running import Solved, run_all
from fodsl.run.parallel.starts import solve_from_starts
from fodsl.run.pipeline import run
from fodsl.run.request import Execution, Request
from fodsl.run.result import Result


@dataclass(frozen=True)
class Unsolved:
    """In place of a result: the model refuses the group's data (`invalid`), or Ctrl-C came first (`interrupted`)."""

    group: str
    status: str
    message: str
    error: Error | None = None
    success, objective, fit, check, warnings = False, math.nan, None, None, ()

    @property
    def values(self) -> dict[str, float]:
        return {}

    def to_dict(self) -> Document:
        content = {"status": self.status, "success": False, "message": self.message, "objective": None, "values": {}}
        return document(content | {"group": self.group} | ({"error": self.error.to_dict()} if self.error else {}))


class GroupResults(Sequence[Result | Unsolved]):
    """A result for each group, by place or by name, in the order in which the groups first appear in the data."""

    def __init__(
        self, results: list[Result | Unsolved], warnings: list[str], seconds: float, interrupted: bool
    ) -> None:
        self.results, self.warnings, self.seconds, self.interrupted = results, warnings, seconds, interrupted
        self.groups = [str(each.group) for each in results]
        self.success = all(each.success for each in results)
        self._by_name = dict(zip(self.groups, results))

    def __repr__(self) -> str:
        return f"<fodsl.GroupResults: {sum(each.success for each in self)} of {len(self)} succeeded>"

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result | Unsolved]:
        return iter(self.results)

    def __getitem__(self, key: object) -> Any:
        return self.results[key] if isinstance(key, int | np.integer | slice) else self._by_name[cell_text(key)]

    def to_dict(self) -> Document:
        content = document({"success": self.success, "warnings": self.warnings, "seconds": self.seconds})
        return content | {"results": [each.to_dict() for each in self.results]}


def _instance(spec: ProblemSpec, shared: Loaded, rows: Loaded) -> Instance:
    data = Loaded(shared.arrays | rows.arrays, [], shared.origins | rows.origins)
    return Instance(spec.parsed, data, spec.params, choose_backend(spec.backend))


def _for_group(of_rows: Callable[[Loaded], Instance], request: Request, starts: int | None, rows: Loaded) -> Solved:
    if starts:
        return Solved.of(solve_from_starts(of_rows(rows), request, Execution(starts), here=True))
    return Solved.of(run(of_rows(rows), request))


def solve_groups(spec: ProblemSpec, request: Request, execution: Execution) -> GroupResults:
    began = time.perf_counter()
    with connected(execution) as execution:
        shared, groups = cut_into_groups(spec, execution.by)
        of_rows = partial(_instance, replace(spec, data=None), shared)
        work = partial(_for_group, of_rows, request, execution.starts)
        answers = run_all(work, list(groups.values()), execution, request.settings)
    results: list[Result | Unsolved] = []
    for (name, rows), answer in zip(groups.items(), answers.found):
        if isinstance(answer, Solved):
            named = replace(answer, result=replace(answer.result, group=name))
            results.append(named.with_data(partial(of_rows, rows), request).result)
        elif answer is None:
            results.append(Unsolved(name, "interrupted", "it was not reached"))
        else:
            results.append(Unsolved(name, "invalid", answer.message, answer))
    return GroupResults(results, shared.notes, time.perf_counter() - began, answers.interrupted)

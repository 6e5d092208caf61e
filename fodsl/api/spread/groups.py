"""One solve for each group of rows."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fodsl.api.problem import Problem
from fodsl.api.result import Result
from fodsl.api.spread.running import Solved, run_all
from fodsl.api.spread.starts import solve_from_starts
from fodsl.base.documents import document
from fodsl.base.errors import Error
from fodsl.compiler.backends.choice import choose_backend
from fodsl.language.data.frames import cell_text
from fodsl.language.data.load import Loaded
from fodsl.language.model.parsed import ParsedModel
from fodsl.run.parallel.labels import cut_into_groups
from fodsl.run.parallel.request import Execution, ProblemSpec
from fodsl.solvers.driver.settings import Settings


@dataclass(frozen=True)
class Unsolved:
    """In place of a result: the model refuses the group's data (`invalid`), or Ctrl-C came first (`interrupted`)."""

    group: str
    status: str
    message: str
    error: Error | None = None
    success, objective, fit, check, warnings = False, math.nan, None, None, ()

    @property
    def values(self) -> dict[str, Any]:
        return {}

    def to_dict(self) -> dict[str, Any]:
        content = {"status": self.status, "success": False, "message": self.message, "objective": None, "values": {}}
        return document(content | {"group": self.group} | ({"error": self.error.to_dict()} if self.error else {}))


class GroupResults(Sequence[Any]):
    """A result for each group, by place or by name, in the order in which the groups first appear in the data."""

    def __init__(self, results: list[Any], warnings: list[str], seconds: float, interrupted: bool) -> None:
        self.results, self.warnings, self.seconds, self.interrupted = results, warnings, seconds, interrupted
        self.groups: list[str] = [each.group for each in results]
        self.success = all(each.success for each in results)
        self._by_name = dict(zip(self.groups, results))

    def __repr__(self) -> str:
        return f"<fodsl.GroupResults: {sum(each.success for each in self)} of {len(self)} succeeded>"

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.results)

    def __getitem__(self, key: Any) -> Any:
        return self.results[key] if isinstance(key, int | np.integer | slice) else self._by_name[cell_text(key)]

    def to_dict(self) -> dict[str, Any]:
        content = document({"success": self.success, "warnings": self.warnings, "seconds": self.seconds})
        return content | {"results": [each.to_dict() for each in self.results]}


@dataclass(frozen=True)
class _ForGroup:
    parsed: ParsedModel
    shared: Loaded
    params: Mapping[str, Any] | None
    backend: str
    settings: Settings
    start: Any
    fix: Any
    starts: int | None
    certify: bool

    def problem(self, rows: Loaded) -> Problem:
        data = Loaded(self.shared.arrays | rows.arrays, [], self.shared.origins | rows.origins)
        return Problem(self.parsed, data, self.params, choose_backend(self.backend))

    def __call__(self, rows: Loaded) -> Solved:
        problem = self.problem(rows)
        settings = replace(self.settings, maximizing=problem._maximize)
        start, fix = (each(problem) if callable(each) else each for each in (self.start, self.fix))
        result: Result
        if self.starts:
            result = solve_from_starts(problem, settings, start, fix, Execution(self.starts), here=True)
        else:
            result = problem._solve(settings, start, fix)
        if self.certify:
            from fodsl.api.certified import certified_result

            result = certified_result(result, problem._binding, fix)
        return Solved.of(result)


def solve_groups(
    spec: ProblemSpec, settings: Settings, start: Any, fix: Any, spread: Execution, certify: bool = False
) -> GroupResults:
    """`start` and `fix` may be functions of a group's problem."""
    began = time.perf_counter()
    shared, groups = cut_into_groups(spec, spread.by)
    model = spec.parsed, shared, spec.params, spec.backend
    work = _ForGroup(*model, settings, start, fix, spread.starts, certify)
    answers = run_all(work, list(groups.values()), spread, settings)
    results: list[Any] = []
    for (name, rows), answer in zip(groups.items(), answers.found):
        if isinstance(answer, Solved):
            named = replace(answer, result=replace(answer.result, group=name))
            results.append(named.with_data(partial(work.problem, rows)))
        elif answer is None:
            results.append(Unsolved(name, "interrupted", "it was not reached"))
        else:
            results.append(Unsolved(name, "invalid", answer.message, answer))
    return GroupResults(results, shared.notes, time.perf_counter() - began, answers.interrupted)

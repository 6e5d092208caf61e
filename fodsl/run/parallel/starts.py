"""One problem solved from many starts."""

import math
import time
from collections import Counter
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.documents import Document, plain
from fodsl.base.errors import Error
from fodsl.run.instance import Instance
from fodsl.run.parallel.minima import Minimum, distinct_minima, rank
from fodsl.run.parallel.running import Solved, run_all
from fodsl.run.parallel.scatter import scatter
from fodsl.run.pipeline import Solution, certified, run, task_of
from fodsl.run.request import Execution, Request
from fodsl.run.result import Result


@dataclass(frozen=True, eq=False)
class BestResult(Result):
    """The best of several runs. `seconds` is the time of them all."""

    minima: list[Minimum] = field(default_factory=list)  # the points where runs converged, the best first
    starts: dict[str, int] = field(default_factory=dict)  # how many runs ended with each status

    def to_dict(self) -> Document:
        return super().to_dict() | {"minima": plain([vars(each) for each in self.minima])}


def _from_start(instance: Instance, request: Request, item: tuple[int, Vector]) -> Solved:
    return Solved.of(run(instance, _at(request, *item)))


def _at(request: Request, seed: int, start: Vector) -> Request:
    return replace(request, settings=replace(request.settings, seed=seed), start=start, certify=False)


def solve_from_starts(instance: Instance, request: Request, execution: Execution, *, here: bool = False) -> Solution:
    """The first run is that of a plain solve, so more starts never give a worse minimum."""
    began, (objective, x0, settings) = time.perf_counter(), task_of(instance, request)
    points = scatter(x0, objective.lower, objective.upper, execution.starts or 1, settings.seed)
    items = list(enumerate(points, settings.seed))
    answers = run_all(
        partial(_from_start, instance, request), items, execution, settings, here=here or instance.is_sharded
    )
    solved = {k: each for k, each in enumerate(answers.found) if isinstance(each, Solved)}
    runs = {k: each.result for k, each in solved.items()}
    if not runs:
        raise KeyboardInterrupt
    k = min(runs, key=lambda k: rank(instance, runs[k]))
    solution = solved[k].with_data(lambda: instance, _at(request, *items[k]))
    best = solution.result
    errors = [each for each in answers.found if isinstance(each, Error)]
    statuses = Counter(each.status for each in runs.values()) + Counter(invalid=len(errors))
    own = {each.name: getattr(best, each.name) for each in fields(best)}
    own["warnings"] = [*best.warnings, *_warnings(instance, best, list(runs.values()), errors, len(points))]
    if answers.interrupted:
        finished = statuses.total() - statuses["interrupted"]
        own |= {"status": "interrupted", "success": False, "message": f"{finished} of {len(points)} starts were done"}
    minima = distinct_minima(instance, list(runs.values()), np.ptp(points, axis=0))
    own["seconds"] = time.perf_counter() - began
    solution = solution._replace(result=BestResult(**own, minima=minima, starts=dict(statuses)))
    return certified(instance, solution) if request.certify else solution


def _to_minimise(instance: Instance, result: Result) -> float:
    return math.inf if math.isnan(result.objective) else instance.signed(result.objective)


def _warnings(instance: Instance, best: Result, runs: list[Result], errors: list[Error], count: int) -> list[str]:
    warnings = [f"{len(errors)} of {count} starts could not be used: {errors[0].message}"] if errors else []
    lowest, reached = min(runs, key=partial(_to_minimise, instance)), _to_minimise(instance, best)
    rounding = 1e-8 * abs(reached) + 1e-12 * np.median([abs(each.objective) for each in runs])
    if _to_minimise(instance, lowest) < reached - rounding or lowest.status == "diverged" != best.status:
        warnings.append(
            f"a run that did not succeed reached the better objective {lowest.objective:.6g}, so this optimum is not "
            f"the global one ({lowest.status}: {lowest.message})"
        )
    return warnings

"""One problem solved from many starts."""

import math
import time
from collections import Counter
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fodsl.api.points import finite_vector, hold_fixed
from fodsl.api.result import Result
from fodsl.api.spread.running import Solved, run_all
from fodsl.base.arrays import Vector
from fodsl.base.documents import plain
from fodsl.base.errors import Error
from fodsl.run.parallel.minima import Minimum, distinct_minima, rank
from fodsl.run.parallel.request import Execution
from fodsl.run.parallel.starts import scatter
from fodsl.solvers.driver.settings import Settings

if TYPE_CHECKING:
    from fodsl.api.problem import Problem


@dataclass(frozen=True, eq=False)
class BestResult(Result):
    """The best of several runs. `seconds` is the time of them all."""

    minima: list[Minimum] = field(default_factory=list)  # the points where runs converged, the best first
    starts: dict[str, int] = field(default_factory=dict)  # how many runs ended with each status
    _start: Vector | None = field(default=None, repr=False)
    _seed: int = field(default=0, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"minima": plain([vars(each) for each in self.minima])}


@dataclass(frozen=True)
class _FromStart:
    problem: "Problem"
    settings: Settings
    fix: Any

    def __call__(self, item: tuple[int, Vector]) -> Solved:
        seed, start = item
        return Solved.of(self.problem._solve(replace(self.settings, seed=seed), start, self.fix))


def solve_from_starts(
    problem: "Problem", settings: Settings, start: Any, fix: Any, spread: Execution, *, here: bool = False
) -> BestResult:
    """The first run is that of a plain solve, so more starts never give a worse minimum."""
    began, binding = time.perf_counter(), problem._binding
    x0 = finite_vector(binding, start, "the start")
    lower, upper = hold_fixed(binding, x0, fix or {})
    points = scatter(np.clip(x0, lower, upper), lower, upper, spread.starts or 1, settings.seed)
    items = list(enumerate(points, settings.seed))
    answers = run_all(_FromStart(problem, settings, fix), items, spread, settings, here=here)
    runs = {k: each.result for k, each in enumerate(answers.found) if isinstance(each, Solved)}
    if not runs:
        raise KeyboardInterrupt
    k = min(runs, key=lambda k: rank(problem, runs[k]))
    best = answers.found[k].with_data(lambda: problem)
    errors = [each for each in answers.found if isinstance(each, Error)]
    statuses = Counter(run.status for run in runs.values()) + Counter(invalid=len(errors))
    own = {each.name: getattr(best, each.name) for each in fields(best)}
    own["warnings"] = [*best.warnings, *_warnings(problem, best, list(runs.values()), errors, len(points))]
    if answers.interrupted:
        finished = statuses.total() - statuses["interrupted"]
        own |= {"status": "interrupted", "success": False, "message": f"{finished} of {len(points)} starts were done"}
    minima = distinct_minima(problem, list(runs.values()), np.ptp(points, axis=0))
    own["seconds"] = time.perf_counter() - began
    return BestResult(**own, minima=minima, starts=dict(statuses), _start=points[k], _seed=items[k][0])


def _to_minimise(problem: "Problem", run: Result) -> float:
    return math.inf if math.isnan(run.objective) else problem._as_written(run.objective)


def _warnings(problem: "Problem", best: Result, runs: list[Result], errors: list[Error], count: int) -> list[str]:
    warnings = [f"{len(errors)} of {count} starts could not be used: {errors[0].message}"] if errors else []
    lowest, reached = min(runs, key=lambda run: _to_minimise(problem, run)), _to_minimise(problem, best)
    rounding = 1e-8 * abs(reached) + 1e-12 * np.median([abs(run.objective) for run in runs])
    if _to_minimise(problem, lowest) < reached - rounding or lowest.status == "diverged" != best.status:
        warnings.append(
            f"a run that did not succeed reached the better objective {lowest.objective:.6g}, so this optimum is not "
            f"the global one ({lowest.status}: {lowest.message})"
        )
    return warnings

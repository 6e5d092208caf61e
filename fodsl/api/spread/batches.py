"""`solve_many` on a cluster: each task is a `solve_many` of some of the data sets."""

from dataclasses import dataclass
from typing import Any

from fodsl.api.many import Results, solve_stacks
from fodsl.api.problem import Problem
from fodsl.api.spread.running import run_all
from fodsl.api.stacks import Stacks
from fodsl.base.errors import Error
from fodsl.run.parallel.cluster import connected
from fodsl.run.parallel.request import Execution
from fodsl.solvers.driver.settings import Settings

_PARTS_A_THREAD = 8
_FIGURES = ("x", "objective", "success", "status", "iterations")


@dataclass(frozen=True)
class _ForPart:
    problem: Problem
    settings: Settings
    fix: Any

    def __call__(self, stacks: Stacks) -> tuple[list[Any], dict[int, Error]]:
        results = solve_stacks(self.problem, stacks, self.fix, self.settings, 1)
        return [getattr(results, name) for name in _FIGURES], results.errors


def solve_on_cluster(problem: Problem, stacks: Stacks, fix: Any, settings: Settings, spread: Execution) -> Results:
    results = Results(problem, stacks, settings, fix)
    with connected(spread) as spread:
        length = -(-stacks.count // (_PARTS_A_THREAD * max(sum(spread.client.nthreads().values()), 1)))
        parts = [range(stacks.count)[first : first + length] for first in range(0, stacks.count, length)]
        items = [Stacks(count, own, starts) for own, count, starts in map(stacks.cut, parts)]
        answers = run_all(_ForPart(problem, settings, fix), items, spread, settings)
    for part, answer in zip(parts, answers.found):
        if isinstance(answer, Error):
            results.status[part] = "invalid"
            results.errors |= dict.fromkeys(part, answer)
        elif answer is not None:
            for name, figures in zip(_FIGURES, answer[0]):
                getattr(results, name)[part] = figures
            results.errors |= {part[k]: error for k, error in answer[1].items()}
    return results

"""Runs many solves wherever they are to run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

from fodsl.base.errors import Error, ModelError
from fodsl.run.instance import Instance
from fodsl.run.parallel.tasks import Answer, Answers, Item
from fodsl.run.pipeline import Solution
from fodsl.run.request import Execution, Request
from fodsl.run.result import Result
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.registry import find_method

if TYPE_CHECKING:
    from fodsl.run.fitting.analysis import FitAnalysis
    from fodsl.run.fitting.uncertainty import Uncertainty


@dataclass(frozen=True)
class Solved:
    """A result without the data that its predictions need, which would otherwise travel back with it."""

    result: Result
    uncertainty: "Uncertainty | None"

    @staticmethod
    def of(solution: Solution) -> "Solved":
        analysis = solution.analysis and solution.analysis()
        return Solved(replace(solution.result, _analysis=None), analysis.uncertainty if analysis else None)

    @property
    def interrupted(self) -> bool:
        return self.result.status == "interrupted"

    def with_data(self, instance: Callable[[], Instance], request: Request) -> Solution:
        if (uncertainty := self.uncertainty) is None:
            return Solution(self.result, request)

        @cache
        def analysis() -> "FitAnalysis":
            from fodsl.run.fitting.analysis import FitAnalysis

            own = instance()
            return FitAnalysis(own.parsed, own.binding, self.result.x, uncertainty)

        return Solution(replace(self.result, _analysis=analysis), request, analysis)


def run_all(
    work: Callable[[Item], Answer],
    items: Sequence[Item],
    execution: Execution,
    settings: Settings,
    *,
    here: bool = False,
) -> Answers[Answer]:
    """Ctrl-C ends it early. Where every item is refused, the input is at fault, and the first error is raised."""
    if settings.method != "auto":
        find_method(settings.method)
    answers = Answers[Answer](len(items), execution.progress)
    try:
        if execution.client is not None and not here:
            from fodsl.run.parallel.on_cluster import run_on_cluster

            if settings.callback is not None:
                raise ModelError("a callback can't follow solves that run on a cluster")
            run_on_cluster(work, items, answers, execution.client)
        else:
            from fodsl.run.parallel.on_cores import run_on_cores

            processes = 1 if here or settings.callback is not None else execution.cores
            run_on_cores(work, items, answers, processes, execution.cores)
    except KeyboardInterrupt:
        answers.interrupted = True
    errors = [answer for answer in answers.found if isinstance(answer, Error)]
    if len(errors) == len(items):
        raise errors[0]
    return answers

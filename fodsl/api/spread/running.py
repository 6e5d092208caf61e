"""Runs many solves wherever they are to run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

from fodsl.api.result import Result
from fodsl.base.errors import Error, ModelError
from fodsl.run.parallel.request import Execution
from fodsl.run.parallel.tasks import Answers, Work
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.registry import find_method

if TYPE_CHECKING:
    from fodsl.api.problem import Problem
    from fodsl.run.fitting.uncertainty import Uncertainty


@dataclass(frozen=True)
class Solved:
    """A result without the data that its predictions need, which would otherwise travel back with it."""

    result: Result
    uncertainty: "Uncertainty | None"

    @staticmethod
    def of(result: Result) -> "Solved":
        analysis = result._analysis
        return Solved(replace(result, _analysis=None), analysis.uncertainty if analysis else None)

    @property
    def interrupted(self) -> bool:
        return self.result.status == "interrupted"

    def with_data(self, problem: Callable[[], "Problem"]) -> Result:
        @cache
        def analysis() -> Any:
            from fodsl.run.fitting.analysis import FitAnalysis

            own = problem()
            return self.uncertainty and FitAnalysis(own._parsed, own._binding, self.result.x, self.uncertainty)

        return replace(self.result, _analysis=analysis) if self.uncertainty else self.result  # type: ignore[arg-type]


def run_all(work: Work, items: Sequence[Any], spread: Execution, settings: Settings, *, here: bool = False) -> Answers:
    """Ctrl-C ends it early. Where every item is refused, the input is at fault, and the first error is raised."""
    if settings.method != "auto":
        find_method(settings.method)
    answers = Answers(len(items), spread.progress)
    try:
        if spread.client is not None and not here:
            from fodsl.run.parallel.on_cluster import run_on_cluster

            if settings.callback is not None:
                raise ModelError("a callback can't follow solves that run on a cluster")
            run_on_cluster(work, items, answers, spread.client)
        else:
            from fodsl.run.parallel.on_cores import run_on_cores

            processes = 1 if here or settings.callback is not None else spread.cores
            run_on_cores(work, items, answers, processes, spread.cores)
    except KeyboardInterrupt:
        answers.interrupted = True
    if all(isinstance(answer, Error) for answer in answers.found):
        raise answers.found[0]
    return answers

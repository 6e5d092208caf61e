"""A solve as the command line sees it: with its progress line, trace, picture and theory."""

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fodsl.base.files import replacing
from fodsl.report.watching import History, ProgressLine, Trace
from fodsl.run import pipeline
from fodsl.run.instance import Instance
from fodsl.run.pipeline import Solution, task_of
from fodsl.run.request import Request
from fodsl.run.result import Result
from fodsl.solvers.driver.settings import Progress
from fodsl.solvers.driver.theory import Theory, theory_of

MOST_TRACED = 20  # variables, up to which a trace has a column for each


class WatchedRun(NamedTuple):
    solution: Solution
    history: History | None = None

    @property
    def result(self) -> Result:
        return self.solution.result

    @property
    def label(self) -> str:
        settings, method = self.solution.request.settings, self.result.method
        name = method if settings.method != "auto" else f"auto ({method})"
        return name if settings.step is None else f"{name}:{settings.step}"


def theory_against(instance: Instance, request: Request, best: Result) -> Theory:
    """`best` stands for the minimiser."""
    objective, x0, settings = task_of(instance, request)
    return theory_of(objective, settings, x0, best.x, best.success)


def watched_solve(instance: Instance, request: Request, trace: str | None = None, record: bool = False) -> WatchedRun:
    binding, history = instance.binding, History() if record else None
    observers: list[Callable[[Progress], None]] = [history] if history else []

    def observe(progress: Progress) -> None:
        for observer in observers:
            observer(progress)

    with ExitStack() as stack:
        if trace:
            stream = stack.enter_context(stack.enter_context(replacing(trace)).open("w", encoding="utf-8", newline=""))
            traced = range(binding.size if binding.size <= MOST_TRACED else 0)
            observers.append(Trace(stream, binding.element_names(traced)))
        line = ProgressLine(sys.stderr)
        stack.callback(line.erase)
        observer, heartbeat = observe if observers else None, line if sys.stderr.isatty() else None
        settings = replace(request.settings, observer=observer, heartbeat=heartbeat)
        return WatchedRun(pipeline.run(instance, replace(request, settings=settings)), history)


def plot_runs(instance: Instance, runs: Sequence[WatchedRun], path: str) -> None:
    from fodsl.report.plots.contours import Surface
    from fodsl.report.plots.convergence import Curve, convergence_figure
    from fodsl.report.plots.figure import save

    best = min((run.result for run in runs), key=lambda result: instance.signed(result.objective))
    binding, curves = instance.binding, []
    for run in runs:
        assert run.history is not None
        rows = run.history.table()
        values, promise = instance.signed(rows[:, 1]), theory_against(instance, run.solution.request, best).guarantee
        curves.append(
            Curve(run.label, rows[:, 0], values, rows[:, 2], rows[:, 3:], promise, run.result.status == "diverged")
        )
    surface = None
    if binding.size == 2:
        surface = Surface(instance.objective.value, binding.element_names([0, 1]), binding.lower, binding.upper)
    save(convergence_figure(curves, Path(instance.parsed.source.name).name, surface), path)

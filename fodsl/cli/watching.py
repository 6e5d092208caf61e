"""A solve as the command line sees it: with its progress line, trace, picture and theory."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fodsl.api.points import finite_vector, hold_fixed
from fodsl.api.problem import Problem
from fodsl.api.result import Result
from fodsl.base.files import replacing
from fodsl.report.watching import History, ProgressLine, Trace
from fodsl.solvers.driver.settings import Progress, Settings
from fodsl.solvers.driver.theory import Theory, theory_of

MOST_TRACED = 20  # variables, up to which a trace has a column for each


@dataclass(frozen=True)
class WatchedRun:
    label: str
    result: Result
    history: History | None
    theory_against: Callable[[Result], Theory]  # the result whose point stands for the minimiser


def watched_solve(
    problem: Problem,
    settings: Settings,
    start: Mapping[str, Any] | None,
    fixed: Mapping[str, Any],
    *,
    trace: str | None = None,
    record: bool = False,
) -> WatchedRun:
    binding, history = problem._binding, History() if record else None
    observers: list[Callable[[Progress], None]] = [history] if history else []

    def observe(progress: Progress) -> None:
        for observer in observers:
            observer(progress)

    with ExitStack() as stack:
        if trace:
            stream = stack.enter_context(stack.enter_context(replacing(trace)).open("w", encoding="utf-8", newline=""))
            observers.append(Trace(stream, binding.element_names(range(binding.size * (binding.size <= MOST_TRACED)))))
        line = ProgressLine(sys.stderr)
        stack.callback(line.erase)
        watched = replace(
            settings, observer=observe if observers else None, heartbeat=line if sys.stderr.isatty() else None
        )
        result = problem._solve(watched, start, fixed)

    def theory_against(best: Result) -> Theory:
        x0, objective = finite_vector(binding, start, "the start"), problem._objective
        objective = objective.within(*hold_fixed(binding, x0, fixed)) if fixed else objective
        return theory_of(objective, settings, np.clip(x0, objective.lower, objective.upper), best.x, best.success)

    name = result.method if settings.method != "auto" else f"auto ({result.method})"
    return WatchedRun(name if settings.step is None else f"{name}:{settings.step}", result, history, theory_against)


def plot_runs(problem: Problem, runs: Sequence[WatchedRun], path: str) -> None:
    from fodsl.report.plots.contours import Surface
    from fodsl.report.plots.convergence import Curve, convergence_figure
    from fodsl.report.plots.figure import save

    best = min((run.result for run in runs), key=lambda result: problem._as_written(result.objective))
    binding, curves = problem._binding, []
    for run in runs:
        assert run.history is not None
        rows = run.history.table()
        values, promise = problem._as_written(rows[:, 1]), run.theory_against(best).guarantee
        curves.append(
            Curve(run.label, rows[:, 0], values, rows[:, 2], rows[:, 3:], promise, run.result.status == "diverged")
        )
    surface = None
    if binding.size == 2:
        surface = Surface(problem._objective.value, binding.element_names([0, 1]), binding.lower, binding.upper)
    save(convergence_figure(curves, Path(problem._parsed.source.name).name, surface), path)

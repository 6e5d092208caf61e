"""Solvers minimise. Under `maximize` they are given the negative, and what they report is turned round."""

from dataclasses import replace

from fodsl.run.reductions import Inverse, Task
from fodsl.solvers.driver.outcome import Outcome


def minimise_negative(task: Task) -> tuple[Task, Inverse] | None:
    if not task.objective.maximize:
        return None
    settings = task.settings.showing(lambda progress: replace(progress, objective=0.0 - progress.objective))
    return task._replace(settings=settings), _as_maximum


def _as_maximum(outcome: Outcome) -> Outcome:
    return replace(outcome, objective=0.0 - outcome.objective, check=outcome.check.mirrored())

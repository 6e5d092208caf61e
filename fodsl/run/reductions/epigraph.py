"""A method for general constraints needs smooth functions, so it is given the model's epigraph form."""

from dataclasses import replace

from fodsl.run.reductions import Inverse, Task
from fodsl.solvers.driver.outcome import Outcome
from fodsl.solvers.driver.settings import Progress
from fodsl.solvers.methods.registry import constrained_method


def lift_kinks(task: Task) -> tuple[Task, Inverse] | None:
    objective, x0, settings = task
    if not constrained_method(objective, settings.method) or (epigraph := objective.epigraph) is None:
        return None

    def shown(progress: Progress) -> Progress:
        x = progress.x[: len(x0)]
        return replace(progress, x=x, objective=objective.value(x))

    def projected(outcome: Outcome) -> Outcome:
        from fodsl.solvers.checks.point import check_point

        x = outcome.x[: len(x0)]
        check = check_point(objective, x, tol=settings.tol)
        if outcome.status == "converged" and not check.stationary:
            outcome = replace(outcome, status="stalled", stop=check.why)
        return replace(outcome, x=x, objective=objective.value(x), check=check)

    return Task(epigraph.objective, epigraph.extend(x0), settings.showing(shown)), projected

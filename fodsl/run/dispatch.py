"""Carries a request out: once, from many starts, or for each group of rows; here, in shards, or on a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from fodsl.run.instance import Instance, ProblemSpec
from fodsl.run.pipeline import Solution, run
from fodsl.run.request import Execution, Request
from fodsl.run.result import Result

if TYPE_CHECKING:
    from fodsl.run.parallel.groups import GroupResults


def solve(problem: Instance | ProblemSpec, request: Request, execution: Execution) -> "Result | GroupResults":
    """Given a spec, it reads the data only where that is needed: shards are never loaded whole."""
    if execution.is_single and isinstance(problem, Instance):
        return run(problem, request).result
    if execution.by is not None:
        from fodsl.run.parallel.groups import solve_groups

        return solve_groups(problem.spec if isinstance(problem, Instance) else problem, request, execution)
    with opened(problem, request, execution, "certify" if request.certify else None) as (instance, execution):
        return solve_opened(instance, request, execution).result


@contextmanager
def opened(
    problem: Instance | ProblemSpec, request: Request, execution: Execution, needs_rows: str | None
) -> Iterator[tuple[Instance, Execution]]:
    """The instance, in shards or whole, and the execution with its client. `needs_rows` names what needs it whole."""
    if execution.is_single:
        yield problem if isinstance(problem, Instance) else problem.compile(), execution
        return
    from fodsl.run.parallel.placement import placed

    with placed(problem, request.settings.method, execution, needs_rows) as found:
        yield found


def solve_opened(instance: Instance, request: Request, execution: Execution) -> Solution:
    if execution.starts is None:
        return run(instance, request)
    from fodsl.run.parallel.starts import solve_from_starts

    return solve_from_starts(instance, request, execution)

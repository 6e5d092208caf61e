"""Decides whether a problem's rows stay in shards, on this machine's cores or on a cluster, or are loaded whole."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from fodsl.base.errors import Error, ModelError
from fodsl.compiler.backends.c.threads import using_threads
from fodsl.run.instance import Instance, ProblemSpec
from fodsl.run.parallel.cluster import connected
from fodsl.run.parallel.shards.files import has_pattern
from fodsl.run.parallel.shards.instance import sharded
from fodsl.run.parallel.shards.rows import NoSplit
from fodsl.run.request import Execution
from fodsl.solvers.methods.registry import find_method


@contextmanager
def placed(
    problem: Instance | ProblemSpec, method: str, execution: Execution, needs_rows: str | None
) -> Iterator[tuple[Instance, Execution]]:
    spec, loaded = (problem.spec, problem) if isinstance(problem, Instance) else (problem, None)
    if method != "auto" and ("rows" in (named := find_method(method)).needs or "constraints" in named.takes):
        needs_rows = f"the method {method}"
    with ExitStack() as stack:
        execution = stack.enter_context(connected(execution))
        stack.enter_context(using_threads(execution.jobs))
        instance: Instance | None = None
        if execution.client is not None:
            instance = _on_cluster(stack, spec, execution, needs_rows)
        elif execution.jobs and not (loaded or needs_rows or execution.starts) and has_pattern(spec):
            instance = _on_cores(stack, spec, execution)
        yield instance or loaded or spec.compile(), execution


def _on_cluster(stack: ExitStack, spec: ProblemSpec, execution: Execution, needs_rows: str | None) -> Instance | None:
    """Many starts can be spread even where the rows can't."""
    if execution.starts and (needs_rows or not has_pattern(spec)):
        return None
    if needs_rows:
        raise ModelError(f"{needs_rows} needs all the rows in one place", hint="run it without the cluster")
    try:
        return stack.enter_context(sharded(spec, execution))
    except NoSplit:
        if execution.starts:
            return None
        raise


def _on_cores(stack: ExitStack, spec: ProblemSpec, execution: Execution) -> Instance | None:
    """Only where nothing is lost by it. Bad input is left for the stacked rows to report."""
    with ExitStack() as trial:
        try:
            instance = trial.enter_context(sharded(spec, execution))
        except Error:
            return None
        if not instance.is_complete:
            return None
        stack.push(trial.pop_all())
        return instance

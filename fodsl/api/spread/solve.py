"""Decides how a solve with `starts`, `by`, `jobs`, `scheduler` or `client` is carried out."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from fodsl.api.problem import Problem
from fodsl.api.result import Result
from fodsl.api.spread.groups import solve_groups
from fodsl.api.spread.sharded import ShardedProblem, sharded
from fodsl.api.spread.starts import solve_from_starts
from fodsl.base.errors import Error, ModelError
from fodsl.compiler.backends.c.threads import using_threads
from fodsl.compiler.backends.choice import choose_backend
from fodsl.run.parallel.cluster import connected
from fodsl.run.parallel.request import Execution, ProblemSpec
from fodsl.run.parallel.shards.files import has_pattern
from fodsl.run.parallel.shards.rows import NoSplit
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.registry import find_method


def solve_recipe(spec: ProblemSpec, start: Any = None, fix: Any = None, certify: bool = False, **keywords: Any) -> Any:
    """The keywords are those of `Problem.solve`."""
    spread = Execution(*(keywords.pop(name, None) for name in ("starts", "by", "jobs", "scheduler", "client")))
    settings = Settings(**{name: value for name, value in keywords.items() if value is not None})
    return _solve(spec, None, spread, settings, start, fix, certify)


def solve_problem(problem: Problem, spread: tuple[Any, ...], *how: Any) -> Any:
    """`spread` has the first fields of a Spread."""
    binding, backend = problem._binding, "auto" if problem.backend == "c" else problem.backend
    data, drop_missing = problem._source or (binding.data.arrays, False)
    return _solve(
        ProblemSpec(problem._parsed, data, binding.params, backend, drop_missing), problem, Execution(*spread), *how
    )


def _solve(
    spec: ProblemSpec,
    loaded: Problem | None,
    spread: Execution,
    settings: Settings,
    start: Any,
    fix: Any,
    certify: bool,
) -> Any:
    fix = fix if isinstance(fix, Mapping | str | None) else list(fix)  # it is read more than once
    if spread.by is not None:
        with connected(spread) as spread:
            return solve_groups(spec, settings, start, fix, spread, certify)
    with opened(spec, spread, settings.method, "certify" if certify else None, loaded) as (problem, spread):
        result = solve_opened(problem, replace(settings, maximizing=problem._maximize), start, fix, spread)
        if certify:
            from fodsl.api.certified import certified_result

            return certified_result(result, problem._binding, fix)
        return result


def solve_opened(problem: Problem, settings: Settings, start: Any, fix: Any, spread: Execution) -> Result:
    if spread.starts is None:
        return problem._solve(settings, start, fix)
    return solve_from_starts(problem, settings, start, fix, spread, here=isinstance(problem, ShardedProblem))


@contextmanager
def opened(
    spec: ProblemSpec, spread: Execution, method: str, needs_rows: str | None, loaded: Problem | None = None
) -> Iterator[tuple[Problem, Execution]]:
    """The problem, in shards or whole, and the spread with its client. `needs_rows` names what needs it whole."""
    if method == "ipopt" or (method != "auto" and "rows" in find_method(method).needs):
        needs_rows = f"the method {method}"
    with ExitStack() as stack:
        spread = stack.enter_context(connected(spread))
        stack.enter_context(using_threads(spread.jobs))
        problem: Problem | None = None
        if spread.client is not None:
            problem = _on_cluster(stack, spec, spread, needs_rows)
        elif spread.jobs and not (loaded or needs_rows or spread.starts) and has_pattern(spec):
            problem = _on_cores(stack, spec, spread)
        yield problem or loaded or _whole(spec), spread


def _whole(spec: ProblemSpec) -> Problem:
    backend, parsed = choose_backend(spec.backend), spec.parsed
    return Problem(parsed, parsed.load(spec.data, drop_missing=spec.drop_missing), spec.params, backend)


def _on_cluster(stack: ExitStack, spec: ProblemSpec, spread: Execution, needs_rows: str | None) -> Problem | None:
    """Many starts can be spread even where the rows can't."""
    if spread.starts and (needs_rows or not has_pattern(spec)):
        return None
    if needs_rows:
        raise ModelError(f"{needs_rows} needs all the rows in one place", hint="run it without the cluster")
    try:
        return stack.enter_context(sharded(spec, spread))
    except NoSplit:
        if spread.starts:
            return None
        raise


def _on_cores(stack: ExitStack, spec: ProblemSpec, spread: Execution) -> Problem | None:
    """Only where nothing is lost by it. Bad input is left for the stacked rows to report."""
    with ExitStack() as trial:
        try:
            problem = trial.enter_context(sharded(spec, spread))
        except Error:
            return None
        if not problem.is_complete:
            return None
        stack.push(trial.pop_all())
        return problem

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
from fodsl.backends.c.threads import using_threads
from fodsl.backends.choice import choose_backend
from fodsl.errors import Error, ModelError
from fodsl.methods.registry import find_method
from fodsl.parallel.cluster import connected
from fodsl.parallel.request import Recipe, Spread
from fodsl.parallel.shards.files import has_pattern
from fodsl.parallel.shards.rows import NoSplit
from fodsl.solving.settings import Settings


def solve_recipe(recipe: Recipe, start: Any = None, fix: Any = None, certify: bool = False, **keywords: Any) -> Any:
    """The keywords are those of `Problem.solve`."""
    spread = Spread(*(keywords.pop(name, None) for name in ("starts", "by", "jobs", "scheduler", "client")))
    settings = Settings(**{name: value for name, value in keywords.items() if value is not None})
    return _solve(recipe, None, spread, settings, start, fix, certify)


def solve_problem(problem: Problem, spread: tuple[Any, ...], *how: Any) -> Any:
    """`spread` has the first fields of a Spread."""
    binding, backend = problem._binding, "auto" if problem.backend == "c" else problem.backend
    data, drop_missing = problem._source or (binding.data.arrays, False)
    return _solve(
        Recipe(problem._template, data, binding.params, backend, drop_missing), problem, Spread(*spread), *how
    )


def _solve(
    recipe: Recipe, loaded: Problem | None, spread: Spread, settings: Settings, start: Any, fix: Any, certify: bool
) -> Any:
    fix = fix if isinstance(fix, Mapping | str | None) else list(fix)  # it is read more than once
    if spread.by is not None:
        with connected(spread) as spread:
            return solve_groups(recipe, settings, start, fix, spread, certify)
    with opened(recipe, spread, settings.method, "certify" if certify else None, loaded) as (problem, spread):
        result = solve_opened(problem, replace(settings, maximizing=problem._maximize), start, fix, spread)
        if certify:
            from fodsl.api.certified import certified_result

            return certified_result(result, problem._binding, fix)
        return result


def solve_opened(problem: Problem, settings: Settings, start: Any, fix: Any, spread: Spread) -> Result:
    if spread.starts is None:
        return problem._solve(settings, start, fix)
    return solve_from_starts(problem, settings, start, fix, spread, here=isinstance(problem, ShardedProblem))


@contextmanager
def opened(
    recipe: Recipe, spread: Spread, method: str, needs_rows: str | None, loaded: Problem | None = None
) -> Iterator[tuple[Problem, Spread]]:
    """The problem, in shards or whole, and the spread with its client. `needs_rows` names what needs it whole."""
    if method == "ipopt" or (method != "auto" and "rows" in find_method(method).needs):
        needs_rows = f"the method {method}"
    with ExitStack() as stack:
        spread = stack.enter_context(connected(spread))
        stack.enter_context(using_threads(spread.jobs))
        problem: Problem | None = None
        if spread.client is not None:
            problem = _on_cluster(stack, recipe, spread, needs_rows)
        elif spread.jobs and not (loaded or needs_rows or spread.starts) and has_pattern(recipe):
            problem = _on_cores(stack, recipe, spread)
        yield problem or loaded or _whole(recipe), spread


def _whole(recipe: Recipe) -> Problem:
    backend, template = choose_backend(recipe.backend), recipe.template
    return Problem(template, template.load(recipe.data, drop_missing=recipe.drop_missing), recipe.params, backend)


def _on_cluster(stack: ExitStack, recipe: Recipe, spread: Spread, needs_rows: str | None) -> Problem | None:
    """Many starts can be spread even where the rows can't."""
    if spread.starts and (needs_rows or not has_pattern(recipe)):
        return None
    if needs_rows:
        raise ModelError(f"{needs_rows} needs all the rows in one place", hint="run it without the cluster")
    try:
        return stack.enter_context(sharded(recipe, spread))
    except NoSplit:
        if spread.starts:
            return None
        raise


def _on_cores(stack: ExitStack, recipe: Recipe, spread: Spread) -> Problem | None:
    """Only where nothing is lost by it. Bad input is left for the stacked rows to report."""
    with ExitStack() as trial:
        try:
            problem = trial.enter_context(sharded(recipe, spread))
        except Error:
            return None
        if not problem.is_complete:
            return None
        stack.push(trial.pop_all())
        return problem

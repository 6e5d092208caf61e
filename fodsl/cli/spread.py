"""`fodsl solve` with --starts, --by, --jobs or --scheduler."""

import functools
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from fodsl.base.errors import Error
from fodsl.base.files import write_text
from fodsl.cli.inputs import Command, Inputs, read_point
from fodsl.cli.output import json_text, print_json, print_notes

if TYPE_CHECKING:
    from fodsl.api.problem import Problem
    from fodsl.cli.watching import WatchedRun
    from fodsl.run.parallel.request import Execution, ProblemSpec
    from fodsl.solvers.driver.settings import Settings

_MOST_WARNINGS = 20


def takes_spread(command: Command) -> Command:
    """Gives the command `spread`, which is None unless one of these flags is there."""

    @click.option("--starts", type=int, metavar="N", help="Solve from this many starts, and list the minima.")
    @click.option("--by", metavar="COLUMN", help="Solve for each group of rows; -o FILE.csv writes a table.")
    @click.option("--jobs", type=int, metavar="N", help="Use at most this many cores.")
    @click.option("--scheduler", metavar="ADDRESS", help="Run starts, groups or shards on this Dask cluster.")
    @functools.wraps(command)
    def wrapper(inputs: Inputs, **flags: Any) -> int:
        given = {name: flags.pop(name) for name in ("starts", "by", "jobs", "scheduler")}
        if all(value is None for value in given.values()):
            return command(inputs, spread=None, **flags)
        from fodsl.report.spread import CountLine
        from fodsl.run.parallel.request import Execution

        return command(inputs, spread=Execution(**given, progress=CountLine(sys.stderr)), **flags)

    return wrapper


def _spec(inputs: Inputs) -> "ProblemSpec":
    from fodsl.run.parallel.request import ProblemSpec

    return ProblemSpec(inputs.model()._parsed, inputs.data(), inputs.params(), inputs.backend, inputs.drop_missing)


def open_problem(
    inputs: Inputs, spread: "Execution", method: str, needs_rows: str | None, points: Sequence[str]
) -> tuple["Problem", "Execution"]:
    """Its shards and its cluster stay open until the command ends. `points` are the texts of --start and --fix."""
    from fodsl.api.spread.solve import opened

    spec, words = _spec(inputs), {word for text in points if "=" in text for word in re.findall(r"\w+", text)}
    if any(wanted.name in words for request in spec.parsed.requests for wanted in request.wanted):
        needs_rows = "a --start or --fix that uses the data"
    return click.get_current_context().with_resource(opened(spec, spread, method, needs_rows))


def watched_starts(
    problem: "Problem", settings: "Settings", start: Any, fixed: Any, spread: "Execution", **watching: Any
) -> "WatchedRun":
    """For a trace or a picture, the best run is made again."""
    from fodsl.api.spread.solve import solve_opened
    from fodsl.cli.watching import WatchedRun, watched_solve
    from fodsl.solvers.driver.theory import Theory

    best: Any = solve_opened(problem, settings, start, fixed, spread)
    if any(watching.values()):
        again = watched_solve(problem, replace(settings, seed=best._seed), best._start, fixed, **watching)
        return replace(again, result=best)
    return WatchedRun(best.method, best, None, lambda _: Theory(None, None, None, None))


def solve_by(
    inputs: Inputs,
    spread: "Execution",
    settings: "Settings",
    start: Sequence[str],
    fix: Sequence[str],
    output: str | None,
    certify: bool,
    for_one: Mapping[str, Any],
) -> int:
    """`for_one` has the flags that make sense only for a single solve."""
    from fodsl.api.spread.groups import solve_groups
    from fodsl.report.spread import describe_groups, groups_csv
    from fodsl.run.parallel.cluster import connected

    for flag in (flag for flag, value in for_one.items() if value):
        raise Error(f"{flag} is for one solve, and can't go with --by", hint="solve that group's rows by themselves")
    spec = _spec(inputs)
    points = functools.partial(read_point, texts=start, flag="--start"), functools.partial(_read_fixed, texts=fix)
    with connected(spread) as spread:
        results = solve_groups(spec, settings, *points, spread, certify)
    warnings = [f"group {each.group}: {warning}" for each in results for warning in each.warnings]
    hidden = len(warnings) - _MOST_WARNINGS
    print_notes([*results.warnings, *warnings[:_MOST_WARNINGS], *[f"and {hidden:,} more"] * (hidden > 0)], "warning")
    if output:
        write_text(
            output, groups_csv(results) if output.lower().endswith(".csv") else json_text(results.to_dict()) + "\n"
        )
    if inputs.as_json:
        print_json(results.to_dict())
    else:
        print(describe_groups(results))
    return 130 if results.interrupted else 0 if results.success else 1


def _read_fixed(problem: "Problem", texts: Sequence[str]) -> dict[str, Any]:
    from fodsl.language.model.assignments import evaluate_assignments

    return evaluate_assignments(texts, "--fix", problem._binding, bare=True)

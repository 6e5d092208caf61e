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
from fodsl.cli.inputs import Command, Inputs
from fodsl.cli.output import json_text, print_json, print_notes

if TYPE_CHECKING:
    from fodsl.run.instance import Instance
    from fodsl.run.request import Execution, Request

_MOST_WARNINGS = 20


def takes_execution(command: Command) -> Command:
    """Gives the command these flags as one argument, `execution`."""

    @click.option("--starts", type=int, metavar="N", help="Solve from this many starts, and list the minima.")
    @click.option("--by", metavar="COLUMN", help="Solve for each group of rows; -o FILE.csv writes a table.")
    @click.option("--jobs", type=int, metavar="N", help="Use at most this many cores.")
    @click.option("--scheduler", metavar="ADDRESS", help="Run starts, groups or shards on this Dask cluster.")
    @functools.wraps(command)
    def wrapper(inputs: Inputs, **flags: Any) -> int:
        from fodsl.run.request import Execution

        execution = Execution(**{name: flags.pop(name) for name in ("starts", "by", "jobs", "scheduler")})
        if not execution.is_single:
            from fodsl.report.many import CountLine

            execution = replace(execution, progress=CountLine(sys.stderr))
        return command(inputs, execution=execution, **flags)

    return wrapper


def open_instance(
    inputs: Inputs, request: "Request", execution: "Execution", needs_rows: str | None, points: Sequence[str]
) -> tuple["Instance", "Execution"]:
    """Its shards and its cluster stay open until the command ends. `points` are the texts of --start and --fix."""
    from fodsl.run.dispatch import opened

    spec, words = inputs.spec(), {word for text in points if "=" in text for word in re.findall(r"\w+", text)}
    if any(wanted.name in words for each in spec.parsed.requests for wanted in each.wanted):
        needs_rows = "a --start or --fix that uses the data"
    return click.get_current_context().with_resource(opened(spec, request, execution, needs_rows))


def solve_by(
    inputs: Inputs, request: "Request", execution: "Execution", output: str | None, for_one: Mapping[str, str | None]
) -> int:
    """`for_one` has the flags that make sense only for a single solve."""
    from fodsl.report.many import describe_groups, groups_csv
    from fodsl.run.parallel.groups import solve_groups

    for flag in (flag for flag, value in for_one.items() if value):
        raise Error(f"{flag} is for one solve, and can't go with --by", hint="solve that group's rows by themselves")
    results = solve_groups(inputs.spec(), request, execution)
    warnings = [f"group {each.group}: {warning}" for each in results for warning in each.warnings]
    if (hidden := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"and {hidden:,} more"]
    print_notes([*results.warnings, *warnings], "warning")
    if output:
        write_text(
            output, groups_csv(results) if output.lower().endswith(".csv") else json_text(results.to_dict()) + "\n"
        )
    if inputs.as_json:
        print_json(results.to_dict())
    else:
        print(describe_groups(results))
    return 130 if results.interrupted else 0 if results.success else 1

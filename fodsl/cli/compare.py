"""`fodsl compare`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from fodsl.base.errors import Error
from fodsl.base.files import check_writable, write_text
from fodsl.cli.inputs import Inputs, takes_model
from fodsl.cli.output import json_text, print_json, print_notes
from fodsl.cli.solve import read_request, takes_settings

if TYPE_CHECKING:
    from fodsl.cli.watching import WatchedRun
    from fodsl.run.instance import Instance
    from fodsl.solvers.driver.settings import Settings

USUAL = ("gd", "nesterov", "lbfgs", "trust-region", "lm")
HEADINGS = ("method", "status", "objective", "stationarity", "iterations", "evaluations", "seconds", "verdict")


@click.command("compare")
@takes_model
@click.option("--methods", multiple=True, metavar="A,B:STEP,...", help="By default auto and the usual ones that fit.")
@takes_settings
def command(
    inputs: Inputs,
    methods: Sequence[str],
    options: Sequence[str],
    start: Sequence[str],
    fix: Sequence[str],
    output: str | None,
    plot: str | None,
    **flags: Any,
) -> int:
    """Run several methods on one model, from the same start.

    An option or a step rule goes to each method that has it. The exit status is 0 if every run succeeds.

    \b
    Example:
      fodsl compare ill_conditioned.fo --methods gd,gd:exact,nesterov,lbfgs --plot rates.png
    """
    from fodsl.cli.watching import plot_runs, watched_solve
    from fodsl.report.plots.figure import check_plot_path
    from fodsl.run import pipeline

    if output:
        check_writable(output)
    if plot:
        check_plot_path(plot)
    instance = inputs.spec().compile()
    common = read_request(options, start, fix, False, flags).bound_to(instance.binding)
    plans = _plans(_names(methods, instance), common.settings)
    # A first step of each refuses bad input at once, and keeps compiling and imports out of the times.
    for plan in plans:
        if pipeline.run(instance, replace(common, settings=replace(plan, max_iter=1))).result.status == "interrupted":
            raise KeyboardInterrupt
    runs: list[WatchedRun] = []
    for plan in plans:
        runs.append(watched_solve(instance, replace(common, settings=plan), record=bool(plot)))
        if runs[-1].result.status == "interrupted":
            break
    print_notes(dict.fromkeys(warning for run in runs for warning in run.result.warnings), "warning")
    content = {"results": [run.result.to_dict() for run in runs]}
    if output:
        write_text(output, json_text(content) + "\n")
    if plot:
        plot_runs(instance, runs, plot)
    if inputs.as_json:
        print_json(content)
    else:
        print(_describe(runs))
    return 130 if runs[-1].result.status == "interrupted" else int(not all(run.result.success for run in runs))


def _names(texts: Sequence[str], instance: "Instance") -> list[str]:
    from fodsl.solvers.methods.registry import find_method

    if not texts:
        return ["auto", *(name for name in USUAL if not find_method(name).misfit(instance.objective))]
    names = [name.strip() for text in texts for name in text.split(",") if name.strip()]
    if not names:
        raise Error("--methods names no method", hint="write --methods gd,nesterov,lbfgs")
    return names


def _plans(names: Sequence[str], common: "Settings") -> list["Settings"]:
    """Each method gets the options and the step rule that it has. What none has goes to the first, to be refused."""
    from fodsl.solvers.methods.registry import find_method

    plans = []
    for name, _, step in (each.partition(":") for each in names):
        method = None if name == "auto" else find_method(name)
        options: Mapping[str, object] = {
            key: value for key, value in common.options.items() if method and key in method.options
        }
        shared_step = common.step if method and method.steps else None
        plans.append(replace(common, method=name, step=step or shared_step, options=options))
    unused = {key: value for key, value in common.options.items() if all(key not in plan.options for plan in plans)}
    unused_step = common.step if all(plan.step is None for plan in plans) else plans[0].step
    plans[0] = replace(plans[0], step=unused_step, options={**plans[0].options, **unused})
    return plans


def _describe(runs: Sequence["WatchedRun"]) -> str:
    from fodsl.report.numbers import number, table

    rows: list[tuple[str, ...]] = [HEADINGS]
    for run in runs:
        result = run.result
        figures = number(result.objective, 12), number(result.check.stationarity, 2), f"{result.iterations:,}"
        work = f"{sum(result.evaluations.values()):,}", f"{result.seconds:.2g}"
        rows.append((run.label, result.status, *figures, *work, result.check.verdict.replace("_", " ")))
    return table(rows)

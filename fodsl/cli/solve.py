"""`fodsl solve`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import click

from fodsl.base.errors import Error
from fodsl.base.files import check_writable, write_text
from fodsl.cli.inputs import Command, Inputs, certify_option, point_option, read_point, takes_model
from fodsl.cli.output import json_text, print_json, print_notes
from fodsl.cli.spread import open_problem, solve_by, takes_spread, watched_starts

_SETTINGS = [
    click.option("--step", metavar="RULE|NUMBER", help="The step rule, or a fixed step."),
    click.option("--option", "options", multiple=True, metavar="KEY=VALUE", help="An option of the method."),
    point_option("--start", "Where to start"),
    click.option("--fix", multiple=True, metavar="NAME[=VALUE]", help="Hold a variable at a value, or at its start."),
    click.option("--tol", type=float, help="Stop once stationarity is at most this."),
    click.option("--max-iter", type=int, help="The most iterations."),
    click.option("--time-limit", type=float, metavar="SECONDS", help="The most time."),
    click.option("--seed", type=int, default=0, help="The seed of a randomised method."),
    click.option("-o", "--output", type=click.Path(readable=False), help="Also write the result as JSON."),
    click.option("--plot", type=click.Path(readable=False), help="Draw a picture: .png, .svg or .pdf."),
]


def takes_settings(command: Command) -> Command:
    """The flags that `solve` and `compare` share."""
    for option in reversed(_SETTINGS):
        command = option(command)
    return command


@click.command("solve")
@takes_model
@click.option("--method", default="auto", metavar="NAME", help="See `fodsl methods`. The default is auto.")
@takes_settings
@click.option("--trace", type=click.Path(readable=False), help="Write a CSV row for each iteration.")
@certify_option
@click.option("--absolute-sigma", is_flag=True, help="For a fit: sigma is the true error, so don't rescale the errors.")
@click.option("--predict", type=click.Path(readable=False), help="Evaluate the fitted curve at this table's rows.")
@takes_spread
def command(
    inputs: Inputs,
    spread: Any,
    options: Sequence[str],
    start: Sequence[str],
    fix: Sequence[str],
    output: str | None,
    trace: str | None,
    plot: str | None,
    predict: str | None,
    certify: bool,
    **flags: Any,
) -> int:
    """Solve a model, then check the point that it reached.

    \b
    Example:
      fodsl solve logistic.fo --method nesterov --set lambda=0.1
    """
    from fodsl.cli.watching import plot_runs, watched_solve
    from fodsl.language.model.assignments import evaluate_assignments
    from fodsl.report.plots.figure import check_plot_path
    from fodsl.report.result import describe_result
    from fodsl.report.theory import theory_rows
    from fodsl.solvers.driver.settings import Settings

    for path in filter(None, [output, trace]):
        check_writable(path)
    if plot:
        check_plot_path(plot)
    settings = Settings(options=read_options(options), **flags)
    if spread and spread.by is not None:
        for_one = {"--trace": trace, "--plot": plot, "--predict": predict}
        return solve_by(inputs, spread, settings, start, fix, output, certify, for_one)
    if output and output.lower().endswith(".csv"):
        raise Error("only the results of --by are written as CSV", hint="name a .json file for this result")
    needs_rows = "--certify" if certify else plot and "--plot"
    if spread:
        problem, spread = open_problem(inputs, spread, settings.method, needs_rows, [*start, *fix])
    else:
        problem = inputs.problem()
    settings = replace(settings, maximizing=problem._maximize)
    fixed = evaluate_assignments(fix, "--fix", problem._binding, bare=True)
    predicting = None
    if predict:
        from fodsl.cli.predicting import Predicting

        predicting = Predicting(problem, predict)
    solve: Any = partial(watched_starts, spread=spread) if spread and spread.starts else watched_solve
    run = solve(problem, settings, read_point(problem, start, "--start"), fixed, trace=trace, record=bool(plot))
    result = run.result
    if certify:
        from fodsl.api.certified import certified_result

        result = certified_result(result, problem._binding, fixed)
    if predicting:
        predicting.run(result)
    print_notes(result.warnings, "warning")
    content = result.to_dict() | (predicting.content() if predicting else {}) if output or inputs.as_json else {}
    if output:
        write_text(output, json_text(content) + "\n")
    if plot and result.fit:
        from fodsl.report.plots.fit import plot_fit

        plot_fit(result._fitted().views(), plot)
    elif plot:
        plot_runs(problem, [run], plot)
    if inputs.as_json:
        print_json(content)
    else:
        print(describe_result(result, problem._binding, theory_rows(run.theory_against(result))))
        if predicting:
            print(f"\n{predicting.text()}")
    return 130 if result.status == "interrupted" else 0 if result.success else 1


def read_options(texts: Sequence[str]) -> dict[str, str]:
    pairs = [part.partition("=") for text in texts for part in text.split(",")]
    for key, equals, _ in pairs:
        if not equals:
            raise Error(f"the option {key} has no value", hint=f"write --option {key}=VALUE")
    return {key.strip(): value.strip() for key, _, value in pairs}

"""`fodsl solve`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from fodsl.base.errors import Error
from fodsl.base.files import check_writable, write_text
from fodsl.cli.execution import open_instance, solve_by, takes_execution
from fodsl.cli.inputs import Command, Inputs, certify_option, point_option, read_fixed, read_point, takes_model
from fodsl.cli.output import json_text, print_json, print_notes

if TYPE_CHECKING:
    from fodsl.run.request import Execution, Request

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
@takes_execution
def command(
    inputs: Inputs,
    execution: "Execution",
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
    from fodsl.cli.watching import WatchedRun, plot_runs, theory_against, watched_solve
    from fodsl.report.plots.figure import check_plot_path
    from fodsl.report.result import describe_result
    from fodsl.report.theory import theory_rows
    from fodsl.run.dispatch import solve_opened

    for path in filter(None, [output, trace]):
        check_writable(path)
    if plot:
        check_plot_path(plot)
    request = read_request(options, start, fix, certify, flags)
    if execution.by is not None:
        return solve_by(inputs, request, execution, output, {"--trace": trace, "--plot": plot, "--predict": predict})
    if output and output.lower().endswith(".csv"):
        raise Error("only the results of --by are written as CSV", hint="name a .json file for this result")
    needs_rows = "--certify" if certify else plot and "--plot"
    instance, execution = open_instance(inputs, request, execution, needs_rows, [*start, *fix])
    request, predicting = request.bound_to(instance.binding), None
    if predict:
        from fodsl.cli.predicting import Predicting

        predicting = Predicting(instance, predict)
    if execution.starts:
        run = WatchedRun(solve_opened(instance, request, execution))
        if trace or plot:  # the best run is made again
            run = run._replace(history=watched_solve(instance, run.solution.request, trace, bool(plot)).history)
    else:
        run = watched_solve(instance, request, trace, bool(plot))
    result = run.result
    if predicting:
        predicting.run(run.solution)
    print_notes(result.warnings, "warning")
    content = result.to_dict() | (predicting.content() if predicting else {}) if output or inputs.as_json else {}
    if output:
        write_text(output, json_text(content) + "\n")
    if plot and result.fit:
        from fodsl.report.plots.fit import plot_fit

        plot_fit(run.solution.fitted().views(), plot)
    elif plot:
        plot_runs(instance, [run], plot)
    if inputs.as_json:
        print_json(content)
    else:
        is_cut_short = result.status in ("time_limit", "interrupted")  # the theory may take long
        theory = [] if execution.starts or is_cut_short else theory_rows(theory_against(instance, request, result))
        print(describe_result(result, instance.binding, theory))
        if predicting:
            print(f"\n{predicting.text()}")
    return 130 if result.status == "interrupted" else 0 if result.success else 1


def read_request(
    options: Sequence[str], start: Sequence[str], fix: Sequence[str], certify: bool, flags: Mapping[str, Any]
) -> "Request":
    from fodsl.run.request import Request
    from fodsl.solvers.driver.settings import Settings

    points = partial(read_point, texts=start, flag="--start"), partial(read_fixed, texts=fix)
    return Request(Settings(options=_read_options(options), **flags), *points, certify)


def _read_options(texts: Sequence[str]) -> dict[str, str]:
    pairs = [part.partition("=") for text in texts for part in text.split(",")]
    for key, equals, _ in pairs:
        if not equals:
            raise Error(f"the option {key} has no value", hint=f"write --option {key}=VALUE")
    return {key.strip(): value.strip() for key, _, value in pairs}

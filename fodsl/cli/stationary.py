"""`fodsl stationary`."""

import click

from fodsl.base.files import check_writable, write_text
from fodsl.cli.inputs import Inputs, takes_model
from fodsl.cli.output import json_text, print_json, print_notes


@click.command("stationary")
@takes_model
@click.option("--time-limit", type=float, default=30.0, metavar="SECONDS", help="The most time. The default is 30.")
@click.option("--plot", type=click.Path(readable=False), help="Mark the points on the curve or the contours.")
@click.option("-o", "--output", type=click.Path(readable=False), help="Also write the result as JSON.")
def command(inputs: Inputs, time_limit: float, plot: str | None, output: str | None) -> int:
    """Find all stationary points, exactly where possible, and say what kind each is.

    \b
    Example:
      fodsl stationary cubic.fo --plot cubic.png
    """
    from fodsl.compiler.backends.choice import choose_backend
    from fodsl.report.plots.stationary import check_plottable, plot_stationary
    from fodsl.report.stationary import describe_stationary
    from fodsl.run.instance import Instance
    from fodsl.run.stationary import stationary_points

    if output:
        check_writable(output)
    if inputs.backend != "auto":
        choose_backend(inputs.backend)
    parsed, params = inputs.model(), inputs.params()
    data = parsed.load(inputs.data(), drop_missing=inputs.drop_missing)
    binding = parsed.bind(params, data, symbolic=not plot)
    if plot:
        check_plottable(binding, plot)
    result = stationary_points(parsed, data, params, time_limit)
    if output:
        write_text(output, json_text(result.to_dict()) + "\n")
    if plot:
        plot_stationary(result, Instance(parsed, data, params, choose_backend("numpy")), plot)
    if inputs.as_json:
        print_notes(result.notes)
        print_json(result.to_dict())
    else:
        print(describe_stationary(result, binding))
    return 130 if result.interrupted else 0

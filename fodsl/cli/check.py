"""`fodsl check`."""

from collections.abc import Sequence

import click

from fodsl.cli.inputs import Inputs, certify_option, point_option, read_point, takes_model
from fodsl.cli.output import print_json, print_notes


@click.command("check")
@takes_model
@point_option("--at", "The point, by default the start")
@click.option("--tol", type=float, help="Call the point stationary if its stationarity is at most this.")
@certify_option
def command(inputs: Inputs, at: Sequence[str], tol: float | None, certify: bool) -> int:
    """Say what kind of point this is.

    \b
    Example:
      fodsl check cubic.fo --at x1=2,x2=-3
    """
    from fodsl.report.result import describe_check
    from fodsl.run import pipeline

    instance = inputs.spec().compile()
    check = pipeline.check(instance, read_point(instance.binding, at, "--at"), certify, tol)
    print_notes(instance.notes)
    if inputs.as_json:
        print_json(check.to_dict())
    else:
        print(describe_check(check, instance.binding))
    return 0 if check.success else 1

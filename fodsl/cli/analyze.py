"""`fodsl analyze`."""

import click

from fodsl.cli.inputs import Inputs, takes_model
from fodsl.cli.output import print_json, print_notes


@click.command("analyze")
@takes_model
def command(inputs: Inputs) -> int:
    """Find the structure, the convexity and the constants L and μ.

    \b
    Example:
      fodsl analyze lasso.fo
    """
    from fodsl.report.analysis import describe_analysis

    instance = inputs.spec().compile()
    analysis = instance.interruptibly(instance.objective.analysis, with_matrices=True)
    print_notes(instance.notes)
    if inputs.as_json:
        print_json(analysis.to_dict())
    else:
        print(describe_analysis(analysis))
    return 0

"""`fodsl derive`."""

from typing import TYPE_CHECKING

import click

from fodsl.base.errors import DataError
from fodsl.cli.inputs import Inputs, takes_model
from fodsl.cli.output import print_json, print_notes

if TYPE_CHECKING:
    from fodsl.language.model.binding import Binding


@click.command("derive")
@takes_model
@click.option("--hessian", is_flag=True, help="Also the Hessian.")
@click.option("--jacobian", is_flag=True, help="Also the residuals and their Jacobian.")
@click.option("--latex", is_flag=True, help="Print a LaTeX document.")
def command(inputs: Inputs, hessian: bool, jacobian: bool, latex: bool) -> int:
    """Print the derivatives as formulas, in the model's own names.

    \b
    Example:
      fodsl derive rosenbrock.fo --hessian
    """
    from fodsl.analysis.derive.layout import as_latex, as_text
    from fodsl.analysis.derive.report import formulas, page

    binding, wanted = _bind(inputs), {"hessian": hessian, "jacobian": jacobian}
    if inputs.as_json:
        print_json(formulas(binding, **wanted) | ({"latex": as_latex(page(binding, **wanted))} if latex else {}))
    else:
        print((as_latex if latex else as_text)(page(binding, **wanted)))
    return 0


def _bind(inputs: Inputs) -> "Binding":
    from fodsl.analysis.derive.partial import bind_partly

    parsed, params = inputs.model(), inputs.params()
    try:
        data = parsed.load(inputs.data(), drop_missing=inputs.drop_missing)
    except DataError as fault:
        if inputs.files:
            raise
        print_notes([f"derived without the data, so its shapes are not checked ({fault.message})"])
        data = None
    return bind_partly(parsed, params, data)

"""`fodsl codegen`."""

import click

from fodsl.base.errors import printable
from fodsl.cli.inputs import Inputs, takes_model
from fodsl.cli.output import print_json, print_notes


@click.command("codegen")
@takes_model
@click.option("--target", default="c", metavar="NAME", help="c (the default), numpy or casadi.")
@click.option("--solver", metavar="METHOD", help="Also a solver: lm, lbfgs, nesterov, fista or interior.")
@click.option("--name", metavar="PREFIX", help="Of the files and the functions. By default, the model file's.")
@click.option("--real", default="double", metavar="TYPE", help="double, or float for single precision in C.")
@click.option("--sparse", multiple=True, metavar="NAME", help="Take this data matrix in compressed rows.")
@click.option("-o", "--output", required=True, metavar="DIR", type=click.Path(readable=False), help="The folder.")
def command(
    inputs: Inputs, target: str, solver: str | None, name: str | None, real: str, sparse: tuple[str, ...], output: str
) -> int:
    """Write code to embed, which needs no fodsl to run.

    \b
    Example:
      fodsl codegen decay.fo --target c --solver lm -o decay_c
    """
    from fodsl.export.generate import generate

    made = generate(
        inputs.model(),
        target,
        output,
        solver=solver,
        name=name,
        real=real,
        params=inputs.params(),
        data=inputs.data(),
        drop_missing=inputs.drop_missing,
        sparse=sparse,
    )
    print_notes(made.notes)
    if inputs.as_json:
        print_json({"files": list(map(str, made.files)), "warnings": made.notes})
    else:
        print("\n".join(f"wrote {printable(str(path))}" for path in made.files))
    return 0

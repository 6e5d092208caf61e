"""`fodsl eval`."""

from collections.abc import Sequence

import click

from fodsl.base.documents import Document
from fodsl.cli.inputs import Inputs, point_option, read_point, takes_model
from fodsl.cli.output import print_json, print_notes


@click.command("eval")
@takes_model
@point_option("--at", "The point, by default the start")
@click.option("--hessian", is_flag=True, help="Also the Hessian.")
@click.option("--jacobian", is_flag=True, help="Also the residuals and their Jacobian.")
def command(inputs: Inputs, at: Sequence[str], hessian: bool, jacobian: bool) -> int:
    """Print the objective and its exact derivatives at a point.

    \b
    Example:
      fodsl eval rosenbrock.fo --at x=1 --hessian
    """
    from fodsl.api.problem import Problem
    from fodsl.compiler.backends.engine import require_dense
    from fodsl.report.numbers import describe_evaluation
    from fodsl.run.points import finite_vector

    instance = inputs.spec().compile()
    problem, binding = Problem(instance), instance.binding
    if hessian:  # ahead of any evaluation, which may be long
        require_dense(binding.size, binding.size)
    if jacobian:
        require_dense(instance.objective.required_squares.count, binding.size)
    x = finite_vector(binding, read_point(binding, at, "--at"), "the point")
    instance.require_finite(x, "at this point" if at else "at the start")
    content: Document = dict(zip(("objective", "gradient"), problem.value_and_gradient(x)))
    if hessian:
        content["hessian"] = problem.hessian(x)
    if jacobian:
        content |= {"residuals": problem.residuals(x), "jacobian": problem.jacobian(x)}
    if binding.model.constraints:
        content |= {"constraints": binding.constraint_values(x), "violation": binding.violation(x)}
    print_notes(instance.notes)
    if inputs.as_json:
        print_json(content)
    else:
        print(describe_evaluation(content, x, binding))
    return 0

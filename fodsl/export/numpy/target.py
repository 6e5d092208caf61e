"""Puts together NAME.py."""

import inspect
import re
import textwrap
from itertools import chain

import numpy as np

from fodsl.analysis.structure.prox import Penalty
from fodsl.base.errors import ModelError
from fodsl.compiler.backends.numpy.formulas import tuple_of
from fodsl.compiler.backends.templates import render
from fodsl.compiler.program.derivatives import jacobian
from fodsl.export.names import ExportNames, Symbols
from fodsl.export.numpy.functions import Functions, Preparation
from fodsl.export.numpy.language import PYTHON, helpers_for
from fodsl.export.plan import ABOUT_SIDES, ExportPlan, listing
from fodsl.export.request import ExportRequest
from fodsl.export.sets import ABOUT_SETS
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Table
from fodsl.solvers.sets import Sets, Tilt


def files(request: ExportRequest) -> dict[str, str]:
    if request.real != "double":
        raise ModelError("only the target c has single precision", hint="leave out --real")
    plan = ExportPlan(request)
    symbols = Symbols(plan.inputs, PYTHON)
    functions = Functions(plan, symbols)
    main = _main_functions(plan, functions)
    solver = request.solver and _solver_functions(plan, functions, main)
    shapes = [size for array in plan.variables for size in array.shape]
    preparation = Preparation(functions, shapes)
    names = ExportNames(symbols, owner="known.")
    tables = dict.fromkeys(each for each in chain(*functions.needs.values()) if isinstance(each, Table))
    code = "\n\n\n".join(functions.texts)
    module = render(
        "export/numpy/module.py.j2",
        source=plan.file_name,
        quoted=plan.quoted_model,
        model=plan.model,
        helpers=helpers_for(code + re.sub(r"raise .*", "", str(preparation.lines))),
        tables={symbols[each]: f"np.array({_listed(_values(each))})" for each in tables},
        functions=code,
        preparation=str(preparation.lines),
        keywords=_keywords(plan, symbols),
        fields={symbols.fields[each]: symbols[each] for each in plan.inputs.fields},
        shapes={each.name: tuple_of([names.size(size).code for size in each.shape]) for each in plan.variables},
        main=main,
        solver=solver,
    )
    return {f"{request.name}.py": module}


def _main_functions(plan: ExportPlan, functions: Functions) -> dict[str, str]:
    add, model = functions.add, plan.model
    declared = list(dict.fromkeys(plan.line_at(each.span) for each in model.variables))[:10]
    start, lower, upper = plan.variable_programs()
    value, both, product = plan.scalar_programs(model.objective)
    found = {
        "start": add("start", ["The start of each variable.", *declared], start),
        "lower": add("lower", ["Their lower bounds."], lower),
        "upper": add("upper", ["Their upper bounds."], upper),
        "value": add("objective", ["The objective.", *plan.objective_lines], value),
        "gradient": add("gradient", ["The derivatives by each variable, then the objective."], both),
        "hvp": add("hessian_along", ["The Hessian times a direction."], product),
    }
    if plan.residuals:
        values, matrix = plan.residual_programs()
        found["residuals"] = add("residuals", ["The residuals.", *plan.objective_lines], values)
        found["jacobian"] = add("jacobian", ["Their Jacobian, row by row."], matrix)
    if plan.constraints:
        values, lower, upper = plan.constraint_programs()
        lines = list(dict.fromkeys(plan.line_at(each.span) for each in plan.constraints))[:10]
        found["constraints"] = add("constraints", ["The constraints' values.", *lines], values)
        found["constraint_lower"] = add("constraint_lower", ["Their lower limits."], lower)
        found["constraint_upper"] = add("constraint_upper", ["Their upper limits."], upper)
        found["constraint_jacobian"] = add("constraint_jacobian", ["Their Jacobian, row by row."], jacobian(values))
    return found


def _solver_functions(plan: ExportPlan, functions: Functions, main: dict[str, str]) -> dict[str, str | None]:
    add, model, method = functions.add, plan.model, plan.request.solver
    found = {"method": method, "gradient": main["gradient"], "hvp": main["hvp"], "sign": "-" if model.maximize else ""}
    extra: dict[str, str | None] = {"penalty": None, "losses": None, "sides": None, "sets": None}
    if plan.sets:
        extra["sets"] = add("sets", [ABOUT_SETS], plan.sets.program)
        extra["sets_classes"] = f"{inspect.getsource(Sets)}\n\n{inspect.getsource(Tilt)}"
    if sides := plan.sides_program():
        extra["sides"] = add("sides", [ABOUT_SIDES], sides)
    if method != "lm" and (program := plan.composite.program):
        _, both, product = plan.scalar_programs(plan.composite.smooth)
        found["gradient"] = add(
            "smooth_part", ["The gradient and the value of what is minimised, less its prox terms."], both
        )
        found["hvp"], found["sign"] = add("smooth_part_along", ["The Hessian of that, times a direction."], product), ""
        extra["penalty"] = add(
            "prox_terms", ["For each variable its weight and its centre, then its place in a 2-norm."], program
        )
        extra["penalty_class"] = inspect.getsource(Penalty)
    if method == "lm" and any(fit.loss != "linear" for fit in model.fits):
        widths = {f"width {k + 1}": fit.scale for k, fit in enumerate(model.fits)}
        extra["widths"] = add("widths", ["The width of each fit line's loss."], listing(widths))
        extra["losses"] = tuple_of([f'"{fit.loss}"' for fit in model.fits])
    extra["facts"] = add("facts", ["Whether the objective is proved convex, and free of kinks."], listing(plan.facts))
    return found | extra


def _keywords(plan: ExportPlan, symbols: Symbols) -> list[str]:
    inputs, found = plan.inputs, []
    for field in sorted(inputs.fields, key=lambda each: each.role != "data"):
        default = "=None" if field in inputs.optional else ""
        if field in inputs.defaults:
            value = inputs.defaults[field]
            default = f"={int(value) if field in inputs.whole else _listed(value)}"
        found.append(symbols.fields[field] + default)
    return found


def _values(table: Table) -> np.ndarray:
    return np.array(table.values, float).reshape([ix.literal(size) or 0 for size in table.shape])


def _listed(values: np.ndarray) -> str:
    text = repr(values.tolist()).replace("inf", "np.inf")
    return textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False)

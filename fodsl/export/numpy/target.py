"""Puts together NAME.py."""

import inspect
import re
import textwrap
from itertools import chain
from typing import Any

import numpy as np

from fodsl.analysis.prox import Penalty
from fodsl.backends.numpy.formulas import tuple_of
from fodsl.backends.templates import render
from fodsl.errors import ModelError
from fodsl.export.blueprint import Blueprint, listing
from fodsl.export.names import ExportNames, Symbols
from fodsl.export.numpy.functions import Functions, Preparation
from fodsl.export.numpy.language import PYTHON, helpers_for
from fodsl.export.request import Request
from fodsl.export.shape import has_kinks
from fodsl.graph import build
from fodsl.graph import index as ix
from fodsl.graph.arrays import Table


def files(request: Request) -> dict[str, str]:
    if request.real != "double":
        raise ModelError("only the target c has single precision", hint="leave out --real")
    blueprint = Blueprint(request)
    symbols = Symbols(blueprint.inputs, PYTHON)
    functions = Functions(blueprint, symbols)
    main = _main_functions(blueprint, functions)
    solver = request.solver and _solver_functions(blueprint, functions, main)
    shapes = [size for array in blueprint.variables for size in array.shape]
    preparation = Preparation(functions, shapes)
    names = ExportNames(symbols, owner="known.")
    tables = dict.fromkeys(each for each in chain(*functions.needs.values()) if isinstance(each, Table))
    code = "\n\n\n".join(functions.texts)
    module = render(
        "export/numpy/module.py.j2",
        source=blueprint.file_name,
        quoted=blueprint.quoted_model,
        model=blueprint.model,
        helpers=helpers_for(code + re.sub(r"raise .*", "", str(preparation.lines))),
        tables={symbols[each]: f"np.array({_listed(_values(each))})" for each in tables},
        functions=code,
        preparation=str(preparation.lines),
        keywords=_keywords(blueprint, symbols),
        fields={symbols.fields[each]: symbols[each] for each in blueprint.inputs.fields},
        shapes={each.name: tuple_of([names.size(size).code for size in each.shape]) for each in blueprint.variables},
        main=main,
        solver=solver,
    )
    return {f"{request.name}.py": module}


def _main_functions(blueprint: Blueprint, functions: Functions) -> dict[str, str]:
    add, model = functions.add, blueprint.model
    declared = list(dict.fromkeys(blueprint.line_at(each.span) for each in model.variables))[:10]
    start, lower, upper = blueprint.variable_programs()
    value, both, product = blueprint.scalar_programs(model.objective)
    found = {
        "start": add("start", ["The start of each variable.", *declared], start),
        "lower": add("lower", ["Their lower bounds."], lower),
        "upper": add("upper", ["Their upper bounds."], upper),
        "value": add("objective", ["The objective.", *blueprint.objective_lines], value),
        "gradient": add("gradient", ["The derivatives by each variable, then the objective."], both),
        "hvp": add("hessian_along", ["The Hessian times a direction."], product),
    }
    if blueprint.residuals:
        values, matrix = blueprint.residual_programs()
        found["residuals"] = add("residuals", ["The residuals.", *blueprint.objective_lines], values)
        found["jacobian"] = add("jacobian", ["Their Jacobian, row by row."], matrix)
    return found


def _solver_functions(blueprint: Blueprint, functions: Functions, main: dict[str, str]) -> dict[str, Any]:
    add, model, method = functions.add, blueprint.model, blueprint.request.solver
    smooth = model.objective
    found = {"method": method, "gradient": main["gradient"], "hvp": main["hvp"], "sign": "-" * model.maximize}
    extra: dict[str, Any] = {"penalty": None, "losses": None}
    if method != "lm" and (program := blueprint.composite.program):
        smooth = blueprint.composite.smooth
        _, both, product = blueprint.scalar_programs(smooth)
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
    return found | extra | {"has_kinks": has_kinks(build.neg(smooth))}


def _keywords(blueprint: Blueprint, symbols: Symbols) -> list[str]:
    inputs, found = blueprint.inputs, []
    for field in sorted(inputs.fields, key=lambda each: each.role != "data"):
        default = "=None" * (field in inputs.optional)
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

"""Adds a fit's statistics to its result."""

from dataclasses import replace
from typing import Any

import numpy as np

from fodsl.api.constraints import Held
from fodsl.api.objective import CompiledObjective
from fodsl.api.result import Result
from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.language.model.binding import Binding
from fodsl.language.model.parsed import ParsedModel
from fodsl.run.fitting.advice import warnings_about
from fodsl.run.fitting.analysis import FitAnalysis
from fodsl.run.fitting.uncertainty import Uncertainty
from fodsl.solvers.methods.least_squares.dense import Reduced


@np.errstate(all="ignore")
def with_fit(
    result: Result, parsed: ParsedModel, objective: CompiledObjective, start: Vector, absolute_sigma: bool, held: Held
) -> Result:
    """They are worked out at once, as the caller may go on to change the data."""
    x, bounds = result.x.copy(), (objective.lower, objective.upper)
    try:
        reduced, losses = objective.native.reduced(x) if objective.native else (None, None)
        found = Uncertainty(
            objective.fit_squares,
            x,
            start,
            bounds,
            absolute_sigma=absolute_sigma,
            at_minimum=result.success,
            constraints=held.found.normals(len(x)) if held.found else None,
            reduced=reduced,
            losses=losses,
        )
    except ModelError as too_large:
        return replace(result, warnings=[*result.warnings, f"the fit has no statistics: {too_large.message}"])
    result = with_errors(result, parsed, objective.binding, start, found)
    if held.found and held.found.has_active_inequality and result.success:
        result.warnings.append(
            "the errors take the active inequalities as equations; other data may leave them inactive"
        )
    return result


def with_errors(result: Result, parsed: ParsedModel, binding: Binding, start: Vector, found: Uncertainty) -> Result:
    analysis = FitAnalysis(parsed, binding, result.x.copy(), found)
    warnings = [*result.warnings, *warnings_about(found, binding, result.x, start)]
    return replace(result, warnings=warnings, fit=analysis.statistics(), _analysis=analysis)


def fit_on_demand(
    parsed: ParsedModel, objective: CompiledObjective, x: Vector, start: Vector, reduced: Reduced, absolute_sigma: bool
) -> dict[str, Any]:
    """The fields of a result whose statistics need nothing but `reduced`, and so can wait until they are read."""
    made: list[FitAnalysis] = []

    def analysis() -> FitAnalysis:
        if not made:
            bounds = objective.lower, objective.upper
            with np.errstate(all="ignore"):
                found = Uncertainty(
                    objective.fit_squares, x, start, bounds, absolute_sigma=absolute_sigma, reduced=reduced
                )
            made.append(FitAnalysis(parsed, objective.binding, x, found))
        return made[0]

    return {"fit": lambda: analysis().statistics(), "_analysis": analysis}

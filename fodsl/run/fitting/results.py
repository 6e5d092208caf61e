"""The statistics that go into the result of a fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.language.model.binding import Binding
from fodsl.language.model.parsed import ParsedModel
from fodsl.run.fitting.advice import warnings_about
from fodsl.run.fitting.analysis import FitAnalysis
from fodsl.run.fitting.statistics import FitStatistics
from fodsl.run.fitting.uncertainty import Uncertainty
from fodsl.run.objective import CompiledObjective
from fodsl.solvers.driver.outcome import Outcome


class Fitted(NamedTuple):
    warnings: list[str]
    statistics: FitStatistics | Callable[[], FitStatistics] | None = None
    analysis: Callable[[], FitAnalysis] | None = None


def fitted(parsed: ParsedModel, objective: CompiledObjective, x0: Vector, outcome: Outcome, absolute: bool) -> Fitted:
    """They are worked out at once, as the caller may go on to change the data, unless they need no data."""
    x, binding, duals = outcome.x, objective.binding, outcome.check.duals

    @np.errstate(all="ignore")
    def uncertainty() -> Uncertainty:
        reduced, losses = outcome.reduced, None
        if reduced is None and objective.native:
            reduced, losses = objective.native.reduced(x)
        return Uncertainty(
            objective.fit_squares,
            x,
            x0,
            (objective.lower, objective.upper),
            absolute_sigma=absolute,
            at_minimum=outcome.success,
            constraints=duals.normals() if duals else None,
            reduced=reduced,
            losses=losses,
            plan=outcome.plan,
        )

    if outcome.reduced is not None:
        made: list[FitAnalysis] = []  # functools.cache takes longer to set up than such a fit takes to run

        def analysis() -> FitAnalysis:
            if not made:
                made.append(FitAnalysis(parsed, binding, x, uncertainty()))
            return made[0]

        return Fitted([], lambda: analysis().statistics(), analysis)
    try:
        found = with_errors(parsed, binding, outcome, x0, uncertainty())
    except ModelError as too_large:
        return Fitted([f"the fit has no statistics: {too_large.message}"])
    if duals and duals.has_active_inequality and outcome.success:
        found.warnings.append(
            "the errors take the active inequalities as equations; other data may leave them inactive"
        )
    return found


@np.errstate(all="ignore")
def with_errors(parsed: ParsedModel, binding: Binding, end: Outcome, x0: Vector, uncertainty: Uncertainty) -> Fitted:
    analysis = FitAnalysis(parsed, binding, end.x, uncertainty)
    return Fitted(warnings_about(uncertainty, binding, end, x0), analysis.statistics(), lambda: analysis)

"""The numbers of a bound model's sets, with its prox term."""

from dataclasses import replace
from functools import partial

import numpy as np

from fodsl.analysis.structure.sets import NoProjection, SetFormulas
from fodsl.analysis.structure.structure import Structure
from fodsl.solvers.projection import Projection, Refusal
from fodsl.solvers.sets import Sets


@np.errstate(all="ignore")
def find_projection(structure: Structure) -> Projection | Refusal:
    binding, lower, upper = structure.binding, structure.lower, structure.upper
    try:
        formulas = SetFormulas(binding.model)
    except NoProjection as fault:
        return Refusal(fault.span, fault.why)
    tables, penalty, none = formulas.numbers(binding.constants), structure.split.penalty, np.zeros(len(lower))
    sets = Sets(tables, lower, upper, *((penalty.weights, penalty.centre) if penalty else (none, none)))
    span_of = partial(formulas.span_of, constants=binding.constants)
    flaws = dict(sets.flaws)
    if penalty:
        in_norm = np.isin(sets.members, penalty.members)
        flaws["shares a variable with a 2-norm of the objective"] = sets.spread(sets.rows)[in_norm]
    for why, flawed in flaws.items():
        if len(flawed):
            return Refusal(span_of(int(flawed[0])), why)
    if penalty:
        return Projection(sets, replace(penalty, lower=sets.lower, upper=sets.upper).prox, span_of)
    return Projection(sets, lambda v, _: np.clip(v, sets.lower, sets.upper), span_of)

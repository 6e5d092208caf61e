"""What convexity and the constants L and μ say about a run that has ended."""

import math
from dataclasses import dataclass

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.convexity import gap_bound
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.linalg import norm
from fodsl.solvers.methods.guarantees import Constants, Guarantee, guarantee
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import find_method
from fodsl.solvers.methods.steps.rules import usual_rule
from fodsl.solvers.objective import Objective
from fodsl.solvers.system import is_constrained

REDUCTION = 1e-6  # of the first gap, for which the iterations are counted


@dataclass(frozen=True)
class Theory:
    """Each figure is an upper bound, or None where none is known."""

    condition_number: float | None
    gap: float | None  # between the objective and its optimum
    guarantee: Guarantee | None
    iterations: int | None  # that shrink the first gap by REDUCTION


def theory_of(f: Objective, settings: Settings, start: Vector, end: Vector, solved: bool) -> Theory:
    facts = f.facts
    if is_constrained(f) or not facts.convex or f.nonsmooth:
        return Theory(None, None, None, None)
    mu, L = facts.strong_convexity, facts.lipschitz
    with np.errstate(all="ignore"):
        smooth = f if f.composite is None else f.composite.smooth
        gap = gap_bound(f, end, smooth.value_and_gradient(end)[1], mu) if mu else None
        first_gap = f.value(start) - f.value(end) + (gap or 0.0)
        # Without μ the guarantees hold against any point in place of a minimiser, and so against the end.
        R = norm(start - end) + (math.sqrt(2 * gap / mu) if gap else 0.0)
    anchored = solved or gap is not None
    promise = _promise(f, settings, R, first_gap, anchored) if 0 < R < 1e150 and first_gap > 0 else None
    iterations = promise.steps_to(REDUCTION * first_gap) if promise and anchored else None
    return Theory(max(L / mu, 1.0) if L and mu else None, gap, promise, iterations)


def _promise(f: Objective, settings: Settings, R: float, first_gap: float, anchored: bool) -> Guarantee | None:
    if settings.method == "auto":  # it may change method on the way
        return None
    method, facts = find_method(settings.method), f.facts
    options = method.read_options(settings.options)
    L, mu = options.get("L", facts.lipschitz), options.get("mu", facts.strong_convexity)
    if not L or (mu and not anchored):
        return None
    free = f.composite is None and not np.isfinite([f.lower, f.upper]).any()
    constants = Constants(L, mu, R, first_gap, free, facts.quadratic)
    step = method.read_step(settings.step)
    if step is None and method.name in ("gd", "ista"):
        step = usual_rule(Oracle(f, L=options.get("L")))
    found = guarantee(method.name, step, options, constants)
    unproved = (facts.lipschitz or math.inf) > L or mu > facts.strong_convexity
    return found.provided("the given constants are true") if found and unproved else found

"""The fast path under general constraints: one run of `interior` that ends at a clear strict minimum.

Anything else is left to the driver, which makes the same run again and looks closer.
"""

import sys
import time
from collections import Counter

import numpy as np

from fodsl.base import halting
from fodsl.base.arrays import Vector
from fodsl.solvers.driver.outcome import Outcome
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.registry import CONSTRAINED
from fodsl.solvers.nlp.interior import compile_ahead, factor_work, run_interior
from fodsl.solvers.nlp.protocol import Budget
from fodsl.solvers.nlp.scaled import first_run
from fodsl.solvers.system import ModelObjective, System
from fodsl.solvers.wording import Phrase

SMALL, SMALL_IF_WARM = 2000, 20_000  # variables and rows, up to which a run that is made twice costs little
ITERATIONS = 200
WORK = 3e8  # products in all its factorisations: a blink, as nothing here reports progress


def converged(stationarity: float, violation: float) -> Phrase:
    return Phrase.of("stationarity {slope:.3g}, violation {violation:.3g}", slope=stationarity, violation=violation)


def _is_finite(system: System, x: Vector) -> bool:
    return bool(np.isfinite(system.f.value(x)) and np.isfinite(system.rows(x)).all())


@np.errstate(all="ignore")
def solve_fast_path(objective: ModelObjective, x0: Vector, settings: Settings) -> Outcome | None:
    is_asked = settings.options or settings.callback or settings.observer
    if settings.method not in ("auto", "interior") or is_asked or not (settings.step is settings.tol is None):
        return None
    started, system = time.perf_counter(), objective.system
    if system.n + system.m > (SMALL if settings.multipliers is None else SMALL_IF_WARM):
        return None
    compile_ahead()
    if not (system.is_smooth or objective.epigraph is None) or not (system.low <= system.high).all():
        return None
    nlp, start = first_run(system, x0, settings.multipliers, Counter())
    if not (start.is_near or _is_finite(system, x0)):  # the driver says what is wrong
        return None
    if settings.max_iter == 0 or time.perf_counter() >= halting.deadline():
        return None
    most = min(ITERATIONS, int(WORK / (factor_work(system) + 1)), (settings.max_iter or sys.maxsize) - 1)
    ended = run_interior(nlp, start, None, Budget(most, np.inf))
    if not (clear := ended.clear) or not (check := clear.check(objective.facts)):
        return None
    return Outcome(
        x=clear.x,
        objective=clear.value,
        status="converged",
        stop=converged(check.stationarity, system.violation(clear.x)),
        method="interior",
        notes=(CONSTRAINED,) if settings.method == "auto" else (),
        iterations=ended.iterations + 1,
        evaluations=dict(+nlp.counts),
        seconds=time.perf_counter() - started,
        check=check,
    )

"""Tells which runs ended at the same point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fodsl.base.arrays import Floats, Vector
from fodsl.run.instance import Instance
from fodsl.run.result import Result

SAME = 1e-6  # of a variable's size, or of the range of its starts if that is less
_NEIGHBOURS = 2
_ALONG = (0.382, 0.707, 0.13, 0.02, 0.98)  # uneven, so that they don't all meet the minima of a periodic function


@dataclass
class Minimum:
    """A point at which `count` runs converged. Its verdict says whether it is a minimum indeed."""

    values: dict[str, float | Floats]
    objective: float
    verdict: str
    count: int = 1


def rank(instance: Instance, run: Result) -> tuple[bool, float]:
    """Lower is better. Rounding error breaks no tie, so among mirror images the one from the model's start wins."""
    value = math.inf if math.isnan(run.objective) else instance.signed(run.objective)
    return not run.success, float(f"{value:.12e}")


def distinct_minima(instance: Instance, runs: Sequence[Result], ranges: Vector) -> list[Minimum]:
    """The best first. `ranges` are those of the starts."""
    converged = [run for run in runs if run.status == "converged"]
    converged.sort(key=lambda run: rank(instance, run))
    units = np.where(ranges > 0, ranges, 1.0)
    firsts: list[Result] = []
    minima: list[Minimum] = []
    places = np.empty((len(converged), len(units)))
    for run in converged:
        distances = np.abs((places[: len(firsts)] - run.x) / units).max(axis=1)
        nearest = np.argsort(distances, kind="stable")[:_NEIGHBOURS]
        if (k := next((k for k in nearest if _is_same(instance, firsts[k], run, units)), None)) is not None:
            minima[k].count += 1
        else:
            places[len(firsts)] = run.x
            firsts.append(run)
            minima.append(Minimum(run.values, run.objective, run.check.verdict))
    return minima


def _is_same(instance: Instance, first: Result, second: Result, units: Vector) -> bool:
    """They agree to rounding, or no hill parts them: runs end far apart in a flat minimum, such as that of x⁴."""
    gap = second.x - first.x
    if first.success != second.success:
        return False
    if (np.abs(gap) <= SAME * np.clip(np.abs(first.x), SAME * units, units)).all():
        return True
    low, high = (instance.signed(run.objective) for run in (first, second))
    rounding = 1e-13 * max(abs(low), abs(high))
    if not first.success and high - low > rounding:
        return False
    rises = (instance.objective.value(first.x + t * gap) - (low + t * (high - low)) for t in _ALONG)
    return all((rise if first.success else abs(rise)) <= rounding for rise in rises)

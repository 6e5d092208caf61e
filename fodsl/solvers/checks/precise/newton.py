"""Follows Newton's method from a point to the stationary point that it stands for, if there is one.

Two runs go side by side: the second has fewer digits, data that are moved within their rounding, and a point that is
shaken at every step. What they agree on is a fact of the model. So rounding is measured, and nothing is assumed of it.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fodsl.base import halting
from fodsl.base.arrays import Decimals, Indices, Mask, Vector, as_decimals
from fodsl.solvers.checks.precise.elimination import Elimination, is_significant, sizes
from fodsl.solvers.linalg import pseudo_random
from fodsl.solvers.system import Expansion, Precise

DIGITS = (110, 90)  # a Hessian has the square of a fit's condition number, and a settled step must still show in it
SETTLED, SHAKEN = 1e-45, 1e-42  # relative: a step that is over, and the shaking, which must drown what is left of it
SMALL, SHRINKING = 1e-9, 0.95  # a step this small and this much shorter than the last has a limit well within reach
LEVEL = 1e-7  # pivots within this factor of each other take their steps together
MAX_STEPS = 40
IDLE = 8  # steps that bring no news
RUN_OFF = 4  # steps in a row along a valley's floor that gain, and don't shrink
MAX_SIZE = 200  # unknowns
MAX_COST = 1.5e6  # of one expansion: about half a second
MAX_WORK = 2e7  # of all of them


def many_digits(digits: int = DIGITS[0]) -> AbstractContextManager[Context]:
    return localcontext(Context(digits, traps=[]))


class ActiveSet(NamedTuple):
    """The variables that may move, inside their bounds, and the rows that stay at their limits."""

    free: Indices
    lower: Vector
    upper: Vector
    rows: Indices = np.zeros(0, int)
    limits: Vector = np.zeros(0)


@dataclass(frozen=True)
class Limit:
    """Where the steps led."""

    kind: Literal["stationary", "slope", "run_off", "lost"]
    x: Vector  # the stationary point; else the lowest point met, or one down the slope
    gain: float  # the fall of the objective on the way there
    value: float = np.nan
    rounding_loss: float = 0.0  # the rise of the objective when that point is rounded to doubles
    energy: float = 0.0  # twice the change of the objective, to second order, if the start were doubled
    multipliers: Vector | None = None  # of all the rows, then the Lagrangian's slopes negated
    is_definite: bool = False  # the Hessian there, in a problem without rows
    is_flat: bool = False  # some direction has neither slope nor curvature
    is_dependent: bool = False  # the rows' gradients are, so other multipliers would do as well
    is_exact: bool = True  # that holds for the data as given, and not just within their rounding


_last: WeakKeyDictionary[Precise, tuple[bytes, Limit]] = WeakKeyDictionary()


def limit_of(model: Precise, x: Vector, active: ActiveSet, multipliers: Vector | None = None) -> Limit | None:
    """None where it would take too long."""
    size = len(active.free) + len(active.rows)
    if not 0 < size <= MAX_SIZE or (cost := model.cost(MAX_COST)) > MAX_COST:
        return None
    steps = min(MAX_STEPS, max(2 * RUN_OFF, int(MAX_WORK / (2 * cost + size**3 / 3))))
    question = b"".join(each.tobytes() for each in (x, *active))
    if _last.get(model, (None,))[0] != question:  # one method after another may end at the same point
        with many_digits():
            newton = _Newton(model, x, active, np.zeros(0) if multipliers is None else multipliers)
            _last[model] = question, newton.run(steps)
    return _last[model][1]


class _Newton:
    def __init__(self, model: Precise, x: Vector, active: ActiveSet, multipliers: Vector) -> None:
        self.model, self.start, self.active, self.free = model, x, active, active.free
        self.x, self.multipliers = as_decimals([x, x]), as_decimals([multipliers, multipliers])
        self.both = self._expansions(0)
        self.first = self.both[0]
        self.lowest = self.first.value, x
        self.units = self._units()

    def _expansions(self, seed: int) -> list[Expansion]:
        shaken = self.x[1].copy()
        shaken[self.free] *= 1 + as_decimals(SHAKEN * pseudo_random(len(self.free), seed))
        if seed:  # a variable that has gone to 0 is shaken on the scale that it came from
            shaken[self.free] += as_decimals(SHAKEN * pseudo_random(len(self.free), -seed) * self.start[self.free])
        with many_digits(DIGITS[1]):
            second = self.model.expansion(self._inside(shaken), self.multipliers[1], True)
        return [self.model.expansion(self.x[0], self.multipliers[0], False), second]

    def _inside(self, x: Decimals) -> Decimals:
        return np.minimum(np.maximum(x, as_decimals(self.active.lower)), as_decimals(self.active.upper))

    def _units(self) -> Vector:
        """Each variable's own size; at 0, that at which it would matter as much as the others."""
        x, W = np.abs(self.start), np.nan_to_num(sizes(self.first.W.diagonal()))
        borrowed = np.sqrt((W * x * x).max() / W)
        return np.where(x > 0, x, np.where((borrowed > 0) & (borrowed < np.inf), borrowed, 1.0))

    def _slopes(self) -> Decimals:
        (first, second), weights = self.both, self.multipliers
        with many_digits(DIGITS[1]):
            rougher = second.gradient + weights[1] @ second.J
        return np.array([first.gradient + weights[0] @ first.J, rougher])

    def _system(self) -> tuple[Decimals, Decimals] | None:
        """The KKT equations of both runs in units that make their largest terms 1, and the units of the unknowns."""
        free, rows, n = self.free, self.active.rows, len(self.free)
        pair = np.full((2, n + len(rows), n + len(rows) + 1), Decimal(0))
        for K, at, slope in zip(pair, self.both, self._slopes()):
            K[:n, :n], K[n:, :n] = at.W[np.ix_(free, free)], at.J[np.ix_(rows, free)]
            K[:n, n:-1], K[:n, -1] = K[n:, :n].T, -slope[free]
            K[n:, -1] = as_decimals(self.active.limits) - at.rows[rows]
        if not all(each.is_finite() for each in [*pair.flat, self.both[0].value]):
            return None
        u = as_decimals(self.units[free])
        energy = max(
            np.abs(pair[0, :n, :n] * u * u[:, None]).max(initial=0), *np.abs(self.both[0].gradient[free] * u), 0
        )
        energy = self.energy = Decimal(energy or 1)
        of_rows = np.abs(pair[0, n:, :n] * u).max(axis=1, initial=Decimal(0))
        units = np.r_[u, energy / np.where(of_rows == 0, as_decimals(energy), of_rows)]
        pair = pair * np.r_[units, 1] * (units / energy)[:, None]
        with many_digits(DIGITS[1]):
            pair[1] = +pair[1]  # else the elimination would round both alike
        return pair, units

    def run(self, steps: int) -> Limit:
        n, last_pivots, running, idle = len(self.start), None, 0, 0
        last = np.full(n + len(self.active.rows), np.nan)  # each unknown's share when it last took a plain step
        least_pivot, found, waited = 0.0, None, 0
        for count in range(1, steps + 1):
            halting.heed()
            if (system := self._system()) is None:
                break
            solved, units = Elimination(system[0]), system[1]
            unknowns = np.r_[self.free, n + np.arange(len(self.active.rows))][solved.columns]
            shares, pivots = solved.shares, sizes(solved.pivots)
            ratios, unsettled = shares / last[unknowns], np.abs(shares) > SETTLED
            least_pivot = pivots[-1] * float(self.energy) if count == 1 and len(pivots) else least_pivot
            if not unsettled.any() and (downhill := self._downhill(solved, units)) is not None:
                return Limit("slope", downhill, 0.0)
            is_near = (np.abs(shares) <= SMALL) & (np.abs(ratios) <= SHRINKING)
            if (is_near | ~unsettled).all() and not solved.unmet.any():
                is_steady = not unsettled.any() or (last_pivots is not None and _alike(pivots, last_pivots))
                found = self._stationary(solved, is_steady, least_pivot)
                waited += 1  # till the rest has settled, it may drown a slope in a flat direction
                if not (found.is_flat and unsettled.any() and waited < IDLE):
                    return found
            if not unsettled.any():  # constraints that contradict each other
                break
            # A pivot that the error in the stiffer directions could have made has to wait for them.
            errors = np.r_[0.0, np.maximum.accumulate(np.abs(shares) * pivots)[:-1]]
            taken = np.minimum.accumulate((pivots >= LEVEL * pivots[unsettled.argmax()]) | (pivots >= errors / SMALL))
            is_long = taken & (np.abs(shares) > SMALL) & (ratios > SHRINKING)
            is_lowest = self._note_value() if (is_long.any() or not len(self.active.rows)) else False
            running = (running + 1 if is_lowest else 0) if is_long.any() else running
            idle = 0 if is_lowest or not (np.abs(shares) > SMALL)[taken].any() else idle + 1
            if idle >= IDLE and not len(self.active.rows):
                break
            if running >= RUN_OFF:
                return self._lowest("run_off")
            # Towards a multiple root the steps shrink by a steady factor, and their sum can be taken at once.
            is_multiple = taken & (ratios > 0.3) & (ratios <= SHRINKING)
            factors = np.where(is_multiple, 1 / (1 - ratios), 1.0 * taken)
            last[unknowns[taken & unsettled]] = np.where(is_multiple, np.nan, shares)[taken & unsettled]
            last[unknowns[~unsettled & (np.abs(last[unknowns]) < SMALL)]] = np.nan
            self._move(solved.solution(as_decimals(factors)) * units, count)
            last_pivots = pivots
        return found or self._lowest("lost")

    def _move(self, step: Decimals, count: int) -> None:
        """A variable that would pass a bound stays on it from then on."""
        n = len(self.free)
        self.x[:, self.free] += step[:, :n]
        self.multipliers[:, self.active.rows] += step[:, n:]
        inside = self._inside(self.x)
        stopped: Mask = inside[0] != self.x[0]
        self.x, self.free = np.where(stopped, inside[0], inside), self.free[~stopped[self.free]]
        self.both = self._expansions(count)

    def _note_value(self) -> bool:
        value = self.both[0].value
        if is_lowest := value < self.lowest[0]:
            self.lowest = value, self.x[0].astype(float)
        return is_lowest

    def _lowest(self, kind: Literal["run_off", "lost"]) -> Limit:
        return Limit(kind, self.lowest[1], float(self.first.value - self.lowest[0]))

    def _downhill(self, solved: Elimination, units: Decimals) -> Vector | None:
        """A point along the directions that have a slope and no curvature."""
        n = len(self.free)
        pull = np.where(np.arange(len(units)) < n, solved.unmet, 0.0)
        if not pull.any():
            return None
        pull = as_decimals(pull / np.abs(pull).max() * solved.flat)
        x = self.x[0].copy()
        x[self.free] += (solved.solution(as_decimals(0 * solved.shares), pull)[0] * units)[:n]
        return x.astype(float)

    def _stationary(self, solved: Elimination, is_steady: bool, least_pivot: float) -> Limit:
        at, x, start = self.both[0], self.x[0].astype(float), as_decimals(self.start)[self.active.free]
        slopes = self._slopes()
        multipliers = np.c_[self.multipliers, -slopes]
        is_flat = bool(solved.flat[: len(self.free)].any())
        is_positive = solved.agrees and solved.rows == solved.columns and bool((solved.pivots > 0).all())
        is_whole = len(self.free) == len(self.active.free)
        energy = abs(start @ self.first.W[np.ix_(self.active.free, self.active.free)] @ start)
        return Limit(
            "stationary",
            x,
            gain=float(self.first.value - at.value),
            value=float(at.value),
            rounding_loss=float(abs(self.model.value(as_decimals(x)) - at.value)),
            energy=max(float(energy), least_pivot),
            multipliers=np.where(is_significant(multipliers), multipliers[0].astype(float), 0.0),
            is_definite=is_positive and is_steady and is_whole and not is_flat,
            is_flat=is_flat,
            is_dependent=bool(solved.flat[len(self.free) :].any()),
            is_exact=solved.is_exact,
        )


def _alike(pivots: Vector, others: Vector) -> bool:
    return len(pivots) == len(others) and bool(np.allclose(pivots, others, rtol=0.01, atol=0))

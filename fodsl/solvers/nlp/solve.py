"""Runs Ipopt, polishes and checks what it found, and tries again where that is no minimum."""

import time
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.point import check_point
from fodsl.solvers.driver.outcome import UNBOUNDED, Status
from fodsl.solvers.driver.session import Session
from fodsl.solvers.linalg import norm, pseudo_random
from fodsl.solvers.linalg.scaling import ratio
from fodsl.solvers.methods.registry import find_method
from fodsl.solvers.nlp.check import KINK, KktFinding, examine
from fodsl.solvers.nlp.ipopt import Ended, ipopt
from fodsl.solvers.nlp.newton import polished, restored
from fodsl.solvers.nlp.point import KktPoint
from fodsl.solvers.nlp.proofs import rows_are_convex
from fodsl.solvers.nlp.scaled import Scaled
from fodsl.solvers.nlp.system import System
from fodsl.solvers.objective import Objective

RUNS = 7
RUN_ITERATIONS = 1000
WARM = {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6}  # so that it stays near a point that it goes on from


class NlpEnding(NamedTuple):
    status: Status
    message: str
    found: KktFinding


class Attempts:
    def __init__(self, session: Session, objective: Objective, system: System, x0: Vector) -> None:
        self.session, self.objective, self.system, self.tol = session, objective, system, session.settings.tol
        self.start = self.best = KktPoint(system, x0)
        limit = session.settings.max_iter
        self.limit = (find_method("ipopt").max_iter or 0) if limit is None else limit
        self.found: list[KktFinding] = []
        self.words: set[str] = set()

    def run(self) -> NlpEnding:
        try:
            self._show(self.start, norm(self.start.residual), None)
            return self._attempts()
        except KeyboardInterrupt:
            return NlpEnding("interrupted", "interrupted", self._examine(self.best.x))

    def _attempts(self) -> NlpEnding:
        system, session = self.system, self.session
        is_possible = (system.low <= system.high) & (system.low < np.inf) & (system.high > -np.inf)
        if not is_possible.all():
            return NlpEnding("infeasible", "no value lies between a constraint's limits", self._examine(self.start.x))
        if system.equal[system.m :].all():
            self.found.append(self._examine(self.start.x))
            return self._conclusion()
        point, units, options = self.start, _plain_units(self.start), dict[str, Any]()
        for run in range(RUNS):
            if spent := self._spent():
                return self._cut_short(*spent)
            ended, reached = self._ipopt(Scaled(point, units, session.counts, widen=run in (2, 4)), point.x, options)
            if spent := self._spent():
                return self._cut_short(*spent)
            found = self._finish(reached)
            self.found.append(found)
            if found.check.success or (found.stationary and session.settings.method != "auto"):
                return NlpEnding("converged", _converged(found), found)
            if far := self._far_below(ended, reached):
                return NlpEnding("diverged", UNBOUNDED, self._examine(far.x))
            self.words.add(ended.word)
            if run >= 2 and not any(each.feasible for each in self.found) and self._is_convex:
                break  # another start can't help
            if self.tol is not None and found.point.error <= 1e-10 and not found.stationary:
                break  # rounding allows no better
            point, units, options = self._next_start(found, run)
        return self._conclusion()

    def _spent(self) -> tuple[Status, str] | None:
        over = self.session.iterations >= self.limit
        return self.session.exhausted() or (
            ("max_iter", f"reached the limit of {self.limit} iterations") if over else None
        )

    def _cut_short(self, status: Status, message: str) -> NlpEnding:
        found = self._examine(self.best.x)
        if status == "max_iter" and found.check.success:
            return NlpEnding("converged", _converged(found), found)
        return NlpEnding(status, message, found)

    def _show(self, point: KktPoint, stationarity: float, step: float | None) -> None:
        session, space = self.session, self.session.space
        self.best = min(point, self.best, key=_rank)
        if session.watched:  # the model's own variables and objective, without those of an epigraph
            x = point.x[: session.start.size] if space is None else point.x[space.free]
            session.show(x, session.objective.value(x), stationarity, step, "ipopt")

    def _ipopt(self, nlp: Scaled, x: Vector, options: dict[str, Any]) -> tuple[Ended, KktPoint]:
        session, system, seen, first = self.session, self.system, list[Vector](), self.session.iterations

        def watch(y: Vector, scaled: Vector) -> bool:
            before, seen[:] = list(seen), [nlp.point(y)]
            if not before:  # its start
                return False
            multipliers = nlp.multipliers(scaled)
            point = KktPoint(system, seen[0], multipliers)
            stationarity = norm((point.slope + multipliers[system.m :]) * point.free)
            session.iterations += 1
            self._show(point, stationarity, norm(seen[0] - before[0]))
            return self._spent() is not None or self._is_within_tolerance(point, stationarity, multipliers)

        options = options | {"max_iter": min(self.limit - first, max(RUN_ITERATIONS, self.limit // 3), 2**30)}
        if session.deadline < np.inf:  # it calls no watcher while it restores feasibility
            options["max_wall_time"] = max(session.deadline - time.perf_counter(), 1e-3)
        ended = ipopt(nlp, x / nlp.units, watch, options)
        session.iterations = max(session.iterations, first + ended.iterations)
        x = nlp.point(ended.x) if np.isfinite(ended.x).all() else x
        scaled = np.nan_to_num(ended.multipliers, posinf=0.0, neginf=0.0)
        side = nlp.sides(np.r_[system.rows(x), x], scaled)
        return ended, KktPoint(system, x, nlp.multipliers(scaled) * ((side != 0) | system.equal), side)

    def _is_within_tolerance(self, point: KktPoint, stationarity: float, multipliers: Vector) -> bool:
        slack = np.where(multipliers > 0, self.system.high - point.levels, point.levels - self.system.low)
        worst = max(stationarity, point.excess.max(), np.minimum(slack, np.abs(multipliers)).max())
        return bool(self.tol and worst <= self.tol)

    def _finish(self, reached: KktPoint) -> KktFinding:
        """The polish counts as one iteration."""
        deadline = self.session.deadline
        exact = polished(reached, lambda _: time.perf_counter() > deadline) if reached.defined else None
        found = self._examine(exact.x, exact) if exact else self._examine(reached.x)
        if found.check.verdict in ("not_stationary", "degenerate") and found.point.defined:
            others = (self._examine(x) for x in self._likely_limits(reached) if (x != found.point.x).any())
            found = next((each for each in others if _is_better(each, found)), found)
        self.session.iterations += 1
        self._show(found.point, found.check.stationarity, norm(found.point.x - reached.x))
        return found

    def _likely_limits(self, reached: KktPoint) -> list[Vector]:
        """Where a run may have been heading, if Newton's method finds no multipliers or is slow to."""
        tries = (restored(self.system, reached.x, reached.side, u) for u in (reached.units, _plain_units(self.start)))
        x, blur = next(filter(None, tries), (reached.x, 0.0))
        nearest = self.system.clip(np.where(np.abs(x) <= np.maximum(blur, 1e-6 * _plain_units(self.start)), 0.0, x))
        settled = self.system.clip(np.where(np.abs(x) <= blur, 0.0, x))
        return [settled] if np.array_equal(nearest, settled) else [nearest, settled]

    def _examine(self, x: Vector, exact: KktPoint | None = None) -> KktFinding:
        if self.system.constraints:
            return examine(self.system, self.objective.facts, x, self.tol, exact)
        return KktFinding(KktPoint(self.system, x), check_point(self.objective, x, tol=self.tol), True)

    def _far_below(self, ended: Ended, reached: KktPoint) -> KktPoint | None:
        """A feasible point that has run far off, if the objective has fallen in step."""
        if ended.word != "Diverging_Iterates" and np.abs(reached.x).max() <= 1e12 * self.start.units.max():
            return None
        found = restored(self.system, reached.x, np.zeros_like(reached.side), np.abs(reached.x) + 1e-100)
        point = found and KktPoint(self.system, found[0])
        fall = self.start.value - point.value if point else 0.0
        return point if point and fall > 0 and np.abs(point.gradient * point.x).max() > 1e-3 * fall else None

    def _next_start(self, found: KktFinding, run: int) -> tuple[KktPoint, Vector, dict[str, Any]]:
        system, point, direction = self.system, found.point, found.check.direction
        if found.stationary and direction is not None:
            self.session.notes.append("it went on from a KKT point that was no minimum")
            moves = (direction * t / np.abs(direction / point.units).max() for t in (0.1, 1e-2, 1e-3, 0.0))
            starts = (KktPoint(system, system.clip(point.x + move)) for move in moves)
            return next(each for each in starts if each.defined), point.units, WARM
        if point.defined and (run == 0 or (found.feasible and run % 2)):
            return KktPoint(system, point.x), KktPoint(system, point.x).units, WARM if found.feasible else {}
        # From near the start again: there a gradient may have vanished, or a symmetry may have held it.
        units = self.start.units if run % 2 == 0 else _plain_units(self.start)
        moved = KktPoint(system, system.clip(self.start.x + 0.1 * 2**run * units * pseudo_random(system.n, run)))
        return moved if moved.defined else self.start, units, {}

    def _conclusion(self) -> NlpEnding:
        found = min([*self.found, self._examine(self.best.x)], key=lambda each: (not each.feasible, _rank(each.point)))
        if found.stationary:
            return NlpEnding("converged", _converged(found), found)
        if not found.point.defined:
            return NlpEnding("non_finite", found.check.reason, found)
        if found.feasible or self.words == {"Maximum_Iterations_Exceeded"}:
            hint = "; write it with further variables and smooth constraints" * (found.check.reason == KINK)
            return NlpEnding("stalled", f"Ipopt found no KKT point: {found.check.reason}{hint}", found)
        caveat = "" if self._is_convex else "; the constraints are not proved convex, so another start may find one"
        return NlpEnding("infeasible", f"no feasible point was found: {found.check.reason}{caveat}", found)

    @cached_property
    def _is_convex(self) -> bool:
        """Whether the feasible set is."""
        sides = np.isfinite(self.system.high) * 1.0, np.isfinite(self.system.low) * -1.0
        return all(rows_are_convex(self.system, side) for side in sides)


def _is_better(other: KktFinding, found: KktFinding) -> bool:
    return other.check.verdict.endswith("minimum") if found.stationary else other.stationary


def _converged(found: KktFinding) -> str:
    return f"stationarity {found.check.stationarity:.3g}, violation {found.point.excess.max(initial=0.0):.3g}"


def _rank(point: KktPoint) -> tuple[float, float]:
    """Feasible points come first, by their values."""
    if not point.defined:
        return np.inf, np.inf
    return 0.0 if ratio(point.excess, point.level_size).max() <= 1e-7 else float(point.excess.max()), point.value


def _plain_units(start: KktPoint) -> Vector:
    """The model's own, unless the start or the bounds show that they are far off."""
    size, width = np.abs(start.x), start.system.upper - start.system.lower
    return np.where(size > 1e3, size, np.where((width > 0) & (width < 1e-2), width, 1.0))

"""Runs a method for general constraints, polishes and checks its point, and tries again where that is no minimum."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple, cast

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.checks.examination import in_all_variables
from fodsl.solvers.checks.kkt.evidence import limit_in_many_digits
from fodsl.solvers.checks.kkt.newton import polished, restored
from fodsl.solvers.checks.kkt.point import KktPoint
from fodsl.solvers.checks.point import check_point
from fodsl.solvers.checks.precise.newton import MAX_SIZE
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.verdict import Check
from fodsl.solvers.driver.outcome import INTERRUPTED, UNBOUNDED, Ending, Outcome, Status
from fodsl.solvers.driver.session import Session, out_of_iterations
from fodsl.solvers.linalg import norm, pseudo_random
from fodsl.solvers.linalg.scaling import ratio, rescaled, row_maxima, unit_rows
from fodsl.solvers.methods.registry import CONSTRAINED, Method, find_method
from fodsl.solvers.nlp.fast_path import converged
from fodsl.solvers.nlp.protocol import LONG_RUN, Budget, Ended, NlpMethod, Start
from fodsl.solvers.nlp.scaled import Scaled, first_run, plain_units
from fodsl.solvers.objective import Objective
from fodsl.solvers.system import ModelObjective
from fodsl.solvers.wording import Phrase

RUNS = 7
AT_EDGE, MAX_EDGES = 1e-4, 20  # in units: so near to 0, a variable may be at its domain's edge; how many are tried
NEARLY = 1e-2  # the error in the KKT conditions from which Newton's method is likely to converge
RUN_ITERATIONS = 1000
FIRST_ITERATIONS = 500  # that `auto` gives `interior`, before Ipopt takes over
HEAVY_FACTOR = 1e9  # products, from which on Ipopt's linear solver is the faster: it works on dense blocks
FEW_DOUBTS = 3  # limits that may be active or not: Newton's method tries them one by one
FINER, FINER_ITERATIONS = (1e-12, 1e-15), 20  # accuracies to which a run goes on while there are more, and its budget
LEAST_ENTRY, INFEASIBLE = 1e-8, 2  # HiGHS drops entries not far below this; and its status for no feasible point

Relaxed = Callable[[Vector], Ending]  # a solve from this point that ignores the general constraints


class Checked(NamedTuple):
    point: KktPoint
    check: Check


class NlpEnding(NamedTuple):
    status: Status
    stop: Phrase
    found: Checked


@np.errstate(all="ignore")
def solve_nlp(session: Session, method: Method, objective: Objective, relaxed: Relaxed | None = None) -> Outcome:
    settings = session.settings
    if not hasattr(objective, "system"):
        raise ModelError(f"{method.name} needs the model's formulas, and this objective has only their values")
    method.read_step(settings.step)
    if settings.method == "auto":
        session.notes.append(CONSTRAINED)
    attempts = Attempts(session, method, cast(ModelObjective, objective), relaxed)
    status, stop, (point, check) = attempts.run()
    return session.outcome(status, stop, attempts.name, point.x, objective.value(point.x), check)


class Attempts:
    def __init__(self, session: Session, method: Method, objective: ModelObjective, relaxed: Relaxed | None) -> None:
        self.relaxed = relaxed
        self.session, self.objective, self.system, self.tol = session, objective, objective.system, session.settings.tol
        self._take(method)
        self.start = self.best = KktPoint(self.system, session.whole(session.start))
        self.plain_units, limit = plain_units(self.system, self.start.x), session.settings.max_iter
        self.limit = session.iterations + (method.max_iter or 0) if limit is None else limit
        self.found: list[Checked] = []
        self.edges = np.zeros(self.system.n)  # the sign that a variable must keep, or 0
        self.claims: set[str | None] = set()

    def _take(self, method: Method) -> None:
        self.name = method.name
        self.method: NlpMethod = partial(method.run, **method.read_options(self.session.settings.options))

    def run(self) -> NlpEnding:
        try:
            self._show(self.start, norm(self.start.residual), None)
            return self._attempts()
        except KeyboardInterrupt:
            return NlpEnding("interrupted", INTERRUPTED, self._examine(self.best.x))

    def _attempts(self) -> NlpEnding:
        system, session = self.system, self.session
        is_possible = (system.low <= system.high) & (system.low < np.inf) & (system.high > -np.inf)
        if not is_possible.all():
            return NlpEnding(
                "infeasible", Phrase.of("no value lies between a constraint's limits"), self._examine(self.start.x)
            )
        if system.equal[system.m :].all():
            self.found.append(self._examine(self.start.x))
            return self._conclusion()
        nlp, start = first_run(system, self.start.x, session.settings.multipliers, session.counts)
        if session.settings.method == "auto" and self.name == "interior":
            if ending := self._before_ipopt(nlp, start):
                return ending
            nlp, start = first_run(system, self.start.x, None, session.counts)
        for run in range(RUNS):
            if spent := self._spent():
                return self._cut_short(*spent)
            if run in (2, 4):
                nlp.widen()
            ended, reached = self._run_to_active_set(nlp, start, max(RUN_ITERATIONS, self.limit // 3))
            if spent := self._spent():
                return self._cut_short(*spent)
            found = self._finish(ended, reached)
            self.found.append(found)
            if found.check.success or (found.check.stationary and session.settings.method != "auto"):
                return NlpEnding("converged", _converged(found), found)
            if ending := self._without_constraints(found):
                return ending
            if far := self._far_below(ended, reached):
                return NlpEnding("diverged", UNBOUNDED, self._examine(far.x))
            if found.check.reason is Reason.RUN_OFF and self.objective.facts.convex and self._is_convex:
                return NlpEnding("stalled", found.check.why, found)
            self.claims.add(ended.claim)
            if not any(each.check.feasible for each in self.found) and (
                self._lines_clash or (run >= 2 and self._is_convex)
            ):
                break  # another start can't help
            if run and self.edges.any() and found.check.feasible and ended.claim in (None, "converged"):
                break  # it has converged to an edge, where the slopes are infinite and there are no multipliers
            if self.tol is not None and found.point.error <= 1e-10 and not found.check.stationary:
                break  # rounding allows no better
            point, units, is_near = self._next_start(found, run)
            nlp = Scaled.at(system, point.x, units, session.counts)
            start = Start(point.x / nlp.units, is_near)
        return self._conclusion()

    def _before_ipopt(self, nlp: Scaled, start: Start) -> NlpEnding | None:
        """Under `auto`, `interior` gets one run. Unless that succeeds, Ipopt starts afresh."""
        from fodsl.solvers.nlp.interior import factor_work

        session, before = self.session, self.session.iterations
        if not self._spent() and factor_work(self.system) <= HEAVY_FACTOR:
            ended, reached = self._run_to_active_set(nlp, start, FIRST_ITERATIONS)
            if not self._spent() and (ended.claim == "converged" or reached.error <= NEARLY):
                if (found := self._finish(ended, reached, in_many_digits=False)).check.success:
                    return NlpEnding("converged", _converged(found), found)
                self.found.append(found)
        if spent := self._spent():
            return self._cut_short(*spent)
        if session.iterations > before:
            session.notes.append("ipopt took over from interior")
            self.limit += session.iterations - before if session.settings.max_iter is None else 0
        self._take(find_method("ipopt"))
        return None

    def _without_constraints(self, found: Checked) -> NlpEnding | None:
        """Where all of them are slack, the other methods know better what to do. They get one try."""
        session, relaxed = self.session, self.relaxed
        if relaxed is None or found.check.duals is not None or not found.point.defined:
            return None
        self.relaxed, before, x = None, session.iterations, found.point.x
        session.region = lambda y: not KktPoint(self.system, session.whole(y)).excess.any()
        ending = relaxed(x if session.space is None else x[session.space.free])
        self.limit += session.iterations - before if session.settings.max_iter is None else 0
        other = self._examine(session.whole(ending.point.x))
        if ending.status == "interrupted":
            raise KeyboardInterrupt
        if other.check.duals is not None or not other.point.defined:
            return None
        self.name = ending.method
        if ending.status == "converged" and not other.check.stationary:
            return NlpEnding("stalled", other.check.why, other)
        if ending.status != "converged" and other.check.verdict == "not_stationary":
            other = other._replace(check=in_all_variables(ending.point.verdict, session.space))
        return NlpEnding(ending.status, ending.stop, other)

    def _spent(self) -> tuple[Status, Phrase] | None:
        over = self.session.iterations >= self.limit
        return self.session.exhausted() or (out_of_iterations(self.limit) if over else None)

    def _cut_short(self, status: Status, stop: Phrase) -> NlpEnding:
        found = self._examine(self.best.x)
        if status == "max_iter" and found.check.success:
            return NlpEnding("converged", _converged(found), found)
        return NlpEnding(status, stop, found)

    def _show(self, point: KktPoint, stationarity: float, step: float | None) -> None:
        session, space = self.session, self.session.space
        self.best = min(point, self.best, key=_rank)
        session.best = self.best.value, self.best.x if space is None else self.best.x[space.free], self.name
        if session.watched:
            x = point.x if space is None else point.x[space.free]
            session.show(x, session.objective.value(x), stationarity, step, self.name)

    def _run_to_active_set(self, nlp: Scaled, start: Start, most: int) -> tuple[Ended, KktPoint]:
        """A run. Where many limits are all but active, as on a fine grid, it goes on until they have come apart."""
        nlp.keep_signs(self.edges)
        ended = self._run_method(nlp, start, most)
        reached, accuracy = self._reached(nlp, ended, start), start.accuracy
        for finer in FINER:
            is_settled = ended.clear or nlp.doubts(reached.constraint_values, ended.multipliers) <= FEW_DOUBTS
            if is_settled or ended.claim != "converged" or self.tol is not None or self._spent():
                break
            start, accuracy = Start(ended.x, True, ended.multipliers, accuracy / 100, finer), finer
            if (further := self._run_method(nlp, start, FINER_ITERATIONS)).claim != "converged":
                break
            ended, reached = further, self._reached(nlp, further, start)
        self.best = min(reached, self.best, key=_rank)
        return ended, reached

    def _run_method(self, nlp: Scaled, start: Start, most: int) -> Ended:
        session, system, seen, first = self.session, self.system, [nlp.point(start.x)], self.session.iterations

        def watch(y: Vector, scaled: Vector, iteration: int) -> bool:
            before, seen[0] = seen[0], nlp.point(y)
            multipliers = nlp.multipliers(scaled)
            point = KktPoint(system, seen[0], multipliers)
            stationarity = norm((point.slope + multipliers[system.m :]) * point.free)
            session.iterations = first + iteration
            self._show(point, stationarity, norm(seen[0] - before))
            if iteration == LONG_RUN and (self._lines_clash or self._finds_edges(point.x)):
                return True
            return self._spent() is not None or self._is_within_tolerance(point, stationarity, multipliers)

        is_watched = bool(session.settings.callback or session.settings.observer or self.tol)
        budget = Budget(min(self.limit - first, most), session.deadline - time.perf_counter(), is_watched)
        ended = self.method(nlp, start, watch, budget)
        session.iterations = max(session.iterations, first + ended.iterations)
        return ended

    def _reached(self, nlp: Scaled, ended: Ended, start: Start) -> KktPoint:
        system, x = self.system, nlp.point(ended.x if np.isfinite(ended.x).all() else start.x)
        scaled = np.nan_to_num(ended.multipliers, posinf=0.0, neginf=0.0)
        active_sign = nlp.active_signs(np.r_[system.rows(x), x], scaled)
        return KktPoint(system, x, nlp.multipliers(scaled) * ((active_sign != 0) | system.equal), active_sign)

    def _finds_edges(self, x: Vector) -> bool:
        """A method crawls along the edge of a domain that it doesn't know of, as that of √x. Later runs are told."""
        system, units = self.system, self.plain_units
        found = np.flatnonzero((x != 0) & (np.abs(x) < AT_EDGE * units) & (self.edges == 0))[:MAX_EDGES]
        for j in found:
            beyond = np.where(np.arange(x.size) == j, -x, x)
            if system.lower[j] < beyond[j] < system.upper[j] and not KktPoint(system, beyond).defined:
                self.edges[j] = np.sign(x[j])
        return bool(self.edges[found].any())

    def _is_within_tolerance(self, point: KktPoint, stationarity: float, multipliers: Vector) -> bool:
        slack = np.where(
            multipliers > 0, self.system.high - point.constraint_values, point.constraint_values - self.system.low
        )
        worst = max(stationarity, point.excess.max(), np.minimum(slack, np.abs(multipliers)).max())
        return bool(self.tol and worst <= self.tol)

    def _finish(self, ended: Ended, reached: KktPoint, *, in_many_digits: bool = True) -> Checked:
        """The polish counts as one iteration. A search in many digits costs more than another method's run."""
        check = ended.clear.check(self.objective.facts) if ended.clear and self.tol is None else None
        found = Checked(reached, check) if check else self._polish_and_check(reached, in_many_digits)
        self.session.iterations += 1
        self._show(found.point, found.check.stationarity, norm(found.point.x - reached.x))
        return found

    def _polish_and_check(self, reached: KktPoint, in_many_digits: bool) -> Checked:
        deadline = self.session.deadline
        exact = polished(reached, lambda _: time.perf_counter() > deadline) if reached.defined else None
        found = self._examine(exact.x, exact) if exact else self._examine(reached.x)
        # Another point may turn a doubt into a proof, but only by the tests for small problems.
        may_improve = found.check.verdict == "degenerate" and self.system.n <= MAX_SIZE
        if (may_improve or not found.check.stationary) and found.point.defined:
            is_cheap = found.check.nearest is not None
            precise = self._precise_limits(reached, found.check) if in_many_digits or is_cheap else ()
            limits = chain(self._likely_limits(reached), precise)
            others = (self._examine(x) for x in limits if (x != found.point.x).any())
            found = next((each for each in others if _is_better(each, found)), found)
        return found

    def _likely_limits(self, reached: KktPoint) -> list[Vector]:
        """Where a run may have been heading, if Newton's method finds no multipliers or is slow to."""
        tries = (restored(self.system, reached.x, reached.active_sign, u) for u in (reached.units, self.plain_units))
        x, blur = next(filter(None, tries), (reached.x, 0.0))
        nearest = self.system.clip(np.where(np.abs(x) <= np.maximum(blur, 1e-6 * self.plain_units), 0.0, x))
        settled = self.system.clip(np.where(np.abs(x) <= blur, 0.0, x))
        return [settled] if np.array_equal(nearest, settled) else [nearest, settled]

    def _precise_limits(self, reached: KktPoint, check: Check) -> Iterator[Vector]:
        """At a minimum of high order, the rounding of doubles hides the rest of the way."""
        if check.nearest is not None:
            yield check.nearest
        elif check.feasible and not check.stationary and reached.error <= NEARLY:
            limit = limit_in_many_digits(reached, reached.active_sign)
            yield from [limit.x] if limit and limit.kind == "stationary" else []

    def _examine(self, x: Vector, exact: KktPoint | None = None) -> Checked:
        point = exact or KktPoint(self.system, x)
        return Checked(point, check_point(self.objective, x, tol=self.tol, exact=exact))

    def _far_below(self, ended: Ended, reached: KktPoint) -> KktPoint | None:
        """A feasible point that has run far off, if the objective has fallen in step."""
        if ended.claim != "diverging" and np.abs(reached.x).max() <= 1e12 * self.start.units.max():
            return None
        found = restored(self.system, reached.x, np.zeros_like(reached.active_sign), np.abs(reached.x) + 1e-100)
        point = found and KktPoint(self.system, found[0])
        fall = self.start.value - point.value if point else 0.0
        return point if point and fall > 0 and np.abs(point.gradient * point.x).max() > 1e-3 * fall else None

    def _next_start(self, found: Checked, run: int) -> tuple[KktPoint, Vector, bool]:
        system, point, direction = self.system, found.point, found.check.direction
        if found.check.stationary and direction is not None:
            self.session.notes.append("it went on from a KKT point that was no {minimum}")
            moves = (direction * t / np.abs(direction / point.units).max() for t in (0.1, 1e-2, 1e-3, 0.0))
            starts = (KktPoint(system, system.clip(point.x + move)) for move in moves)
            return next(each for each in starts if each.defined), point.units, True
        if point.defined and (run == 0 or (found.check.feasible and run % 2)):
            return KktPoint(system, point.x), KktPoint(system, point.x).units, found.check.feasible
        # From near the start again: there a gradient may have vanished, or a symmetry may have held it.
        units = self.start.units if run % 2 == 0 else self.plain_units
        moved = KktPoint(system, system.clip(self.start.x + 0.1 * 2**run * units * pseudo_random(system.n, run)))
        return moved if moved.defined else self.start, units, False

    def _conclusion(self) -> NlpEnding:
        found = min(
            [*self.found, self._examine(self.best.x)], key=lambda each: (not each.check.feasible, _rank(each.point))
        )
        if found.check.stationary:
            return NlpEnding("converged", _converged(found), found)
        why = found.check.why
        if not found.point.defined:
            return NlpEnding("non_finite", why, found)
        if found.check.feasible or self.claims == {"max_iter"}:
            is_kink = found.check.reason is Reason.KINK_UNDER_CONSTRAINTS
            hint = "; write it with further variables and smooth constraints" if is_kink else ""
            return NlpEnding("stalled", Phrase.of(self.name + " found no KKT point: {why}" + hint, why=why), found)
        caveat = (
            ""
            if self._lines_clash or self._is_convex
            else "; the constraints are not proved convex, so another start may find one"
        )
        return NlpEnding("infeasible", Phrase.of("no feasible point was found: {why}" + caveat, why=why), found)

    @cached_property
    def _lines_clash(self) -> bool:
        """Whether the linear constraints and the bounds alone leave no point, by a linear programme."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        start, system = self.start, self.system
        J = rescaled(start.J, np.where(system.curved, 0.0, 1.0), np.ones(system.n))
        units = np.where((largest := row_maxima(J.T)) > 0, 1 / largest, 1.0)
        A, factors = unit_rows(rescaled(J, np.ones(system.m), units))
        is_faint = (abs(A) > 0).sum(axis=1) > (abs(A) > LEAST_ENTRY).sum(axis=1)
        rows = np.flatnonzero(~(system.curved | is_faint))
        if not (len(rows) and start.defined):
            return False
        A, factors = A[rows], factors[rows]
        offsets = system.rows_at_zero[rows]
        limits = LinearConstraint(A, factors * (system.low[rows] - offsets), factors * (system.high[rows] - offsets))
        bounds, options = Bounds(system.lower / units, system.upper / units), {"time_limit": 1.0}
        return bool(milp(np.zeros(system.n), constraints=limits, bounds=bounds, options=options).status == INFEASIBLE)

    @cached_property
    def _is_convex(self) -> bool:
        """Whether the feasible set is."""
        signs = np.isfinite(self.system.high) * 1.0, np.isfinite(self.system.low) * -1.0
        return all(self.system.rows_are_convex(each) for each in signs)


def _is_better(other: Checked, found: Checked) -> bool:
    return other.check.verdict.endswith("minimum") if found.check.stationary else other.check.stationary


def _converged(found: Checked) -> Phrase:
    return converged(found.check.stationarity, found.point.excess.max(initial=0.0))


def _rank(point: KktPoint) -> tuple[float, float]:
    """Feasible points come first, by their values."""
    if not point.defined:
        return np.inf, np.inf
    return 0.0 if ratio(point.excess, point.constraint_size).max() <= 1e-7 else float(point.excess.max()), point.value

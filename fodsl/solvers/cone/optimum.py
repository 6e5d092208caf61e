"""Finds a programme's optimum with evidence, or evidence that it has none. The library's status is a hint."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from fodsl.base.arrays import Indices, Mask, Vector
from fodsl.solvers.checks.duality import CLOSE_FLOOR, FEASIBLE, Evidence
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.cone.clarabel import Clarabel, ConeRun
from fodsl.solvers.cone.flat import flat_direction
from fodsl.solvers.cone.polish import polished, tidied
from fodsl.solvers.cone.programme import Cones, Pair, Programme
from fodsl.solvers.cone.units import Units, units_of

ROUNDS = 3  # each starts in units that suit the move from where the last ended, which sees through offsets in data
ENOUGH, TIGHT = 1e-8, 1e-13  # the library's tolerance: to tell the active set as a rule, and as far as it gets
ITERATIONS = 200  # of a round; it takes 10 to 30
MANY_CONES = 1000  # some of so many are degenerate, so the polish seldom ends, and costs half as much as the run
FAR = 1e6  # in units: how far along a ray the reported point of an unbounded programme lies

Shown = Callable[[Pair], Pair]  # from the library's variables to the programme's
Runs = Callable[[Clarabel, float, bool, Shown], ConeRun]  # makes a run at a tolerance, careful or not


class Optimum(NamedTuple):
    """The evidence is that of the programme in these units."""

    evidence: Evidence
    units: Units
    is_unique: bool  # in its own variables

    @property
    def pair(self) -> Pair:
        return self.units.back(self.evidence.pair)


class NoOptimum(NamedTuple):
    status: Literal["infeasible", "diverged"]
    x: Vector  # a point of least violation, or one far along a ray
    row: int = 0  # the one that it violates most, for its size


def unwatched(library: Clarabel, tolerance: float, is_careful: bool, _: Shown) -> ConeRun:
    return library.run(tolerance, ITERATIONS, is_careful, lambda _: False)


def optimum_of(
    programme: Programme, runs: Runs = unwatched, may_break: Mask | None = None
) -> Optimum | NoOptimum | None:
    """None where there is no evidence of anything. Only with the rows that `may_break` is a lack of one looked into."""
    origin = np.zeros(len(programme.q))
    for turn in range(ROUNDS):
        units = units_of(programme, origin)
        scaled, centre = units.applied(programme), origin / units.variables

        def shown(pair: Pair, units: Units = units, centre: Vector = centre) -> Pair:
            return units.back(pair._replace(x=centre + pair.x))

        library = Clarabel(scaled.about(centre) if turn else scaled)
        run = runs(library, TIGHT if turn or not scaled.cones.are_flat else ENOUGH, turn > 0, shown)
        if run.claim in ("infeasible", "unbounded"):
            if may_break is not None and (found := _no_optimum(scaled, may_break)):
                return found._replace(x=units.variables * found.x)
            continue
        if not all(np.isfinite(each).all() for each in run.pair):
            continue
        pair = run.pair._replace(x=centre + run.pair.x)
        evidence = _evidence(scaled, pair, was_tight=turn > 0 or not scaled.cones.are_flat)
        if evidence and (flat := flat_direction(evidence)) is not None:
            return Optimum(evidence, units, is_unique=not flat[: programme.own].any())
        origin = units.variables * pair.x
        programme = programme.rebalanced(origin) if len(programme.cones.rotated) else programme
    return None


def _evidence(programme: Programme, pair: Pair, was_tight: bool) -> Evidence | None:
    if np.count_nonzero(programme.cones.sizes > 1) > MANY_CONES:
        return tidied(programme, pair) or polished(programme, pair)
    return polished(programme, pair) or (tidied(programme, pair) if was_tight else None)


def _no_optimum(programme: Programme, may_break: Mask) -> NoOptimum | None:
    p, rows = programme, np.flatnonzero(may_break)
    least = optimum_of(_least_violation(p, rows))
    if not isinstance(least, Optimum):
        return None
    x, violations = least.pair.x[len(rows) :], np.abs(least.pair.x[: len(rows)])
    there = Evidence(p, p.pair(x, np.zeros(len(p.b))))
    if (there.infeasibility(CLOSE_FLOOR) <= FEASIBLE).all():
        ray = optimum_of(_steepest_ray(p))
        if not (isinstance(ray, Optimum) and ray.evidence.is_exact):
            return None
        d = ray.pair.x
        falls = p.q @ d < -ACCURACY * (np.abs(p.q) @ np.abs(d))
        return NoOptimum("diverged", x + FAR * d / np.abs(d).max()) if falls else None
    shares = np.nan_to_num(violations / there.row_size[rows])
    is_clear = shares.max(initial=0.0) > (FEASIBLE if least.evidence.is_exact else ACCURACY)
    return NoOptimum("infeasible", x, int(rows[shares.argmax()])) if is_clear else None


def _least_violation(p: Programme, rows: Indices) -> Programme:
    """Minimise ½‖v‖², where v eases the limits of these rows. Its multipliers are Farkas's."""
    n, k, cones = len(p.q), len(rows), Cones(p.cones.equations, p.cones.sizes)  # scaled rows can't be rebalanced
    easing = sparse.csr_array((-np.ones(k), (rows, np.arange(k))), (len(p.b), k))
    F, P = sparse.eye_array(k, n + k, format="csr"), sparse.csr_array((n + k, n + k))
    return Programme(F, np.zeros(k), P, np.zeros(n + k), 0.0, sparse.hstack([easing, p.A], "csr"), p.b, cones, k or n)


def _steepest_ray(p: Programme) -> Programme:
    """Minimise qᵀd + ½‖d‖² over the directions that meet neither a limit nor any curvature."""
    n, level = len(p.q), sparse.vstack([p.F, p.P[np.flatnonzero(np.diff(p.P.indptr))]], "csr")
    cones = Cones(level.shape[0] + p.cones.equations, np.r_[np.ones(level.shape[0], int), p.cones.sizes])
    F, A = sparse.eye_array(n, format="csr"), sparse.vstack([level, p.A], "csr")
    return Programme(F, np.zeros(n), sparse.csr_array((n, n)), p.q, 0.0, A, np.zeros(A.shape[0]), cones, n)

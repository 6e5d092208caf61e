"""Newton's method on the active set: from near a KKT point to the point itself, and back onto the constraints."""

from collections.abc import Callable

import numpy as np

from fodsl.base.arrays import Signs, Vector
from fodsl.solvers.checks.kkt.point import ACCEPTED, KktPoint
from fodsl.solvers.linalg import EPS
from fodsl.solvers.linalg.constraints import saddle_solver, shortest_solution, signed_least_squares
from fodsl.solvers.linalg.scaling import ratio, rescaled, unit_rows
from fodsl.solvers.system import STEEP, System

EXACT = 4 * EPS  # a relative error that no step can improve on
NOISE = 1e-14  # a relative error, or a variable beside its scale, that may be rounding alone
AS_GOOD = 100  # the factor by which rounding alone may change that error
STEPS = 100  # enough for the linear convergence at a singular point
PROGRESS = 0.9  # of the least error so far: a step that leaves more is idle
IDLE, IDLE_IF_ACCEPTED = 25, 3  # such steps in a row; many while the active set may still be wrong
MIN_SHIFT, MAX_SHIFT = 1e-8, 1e-5  # the shift follows the error between these: steps stay defined, yet near Newton's
FAST = 0.1  # of the error: a step that leaves more may be held back by the shift, which is then damped
MIN_DAMPING = 1e-12  # of the shift: a singular system needs some
CANCELLED = 1e-3  # a variable or a multiplier that ends within this share of its step from 0 is put there
SHRINKING, SAME_RATE = 0.95, 0.01  # so is a variable that shrinks by this factor or faster, at a rate this steady
BRISK, RUN_OFF = 1e-3, 10  # a variable that grows by this share, for so many steps in a row, has no limit near
INFINITE = 1e-20 * STEEP  # a residual this large holds an infinite slope, even if times a small multiplier
LONG = 1e-3  # in units: a longer step stops at the first limit in its way
TOO_FAR = 1e3  # in units: a step back onto the constraints that leads to no point nearby
RESTORED = 1e-12  # a relative violation that is put down to rounding once it stops shrinking
LEAST_SIZE = 1e-2  # in units: gives a variable at 0 a rounding error
SLOW = 0.2  # of the last step: a longer one shows linear convergence, as where the gradients are dependent
REMAINING = 4  # times the last step: the way that is then left, at rates up to 0.8


def with_best_multipliers(point: KktPoint, active_sign: Signs, units: Vector) -> KktPoint:
    """With the multipliers of these constraints, of the right signs, that make the Lagrangian's gradient shortest."""
    system, chosen = point.system, active_sign != 0
    steep = (np.abs(point.gradient) >= STEEP) & (point.gradient * active_sign[system.m :] < 0)
    units = np.where(steep, 0.0, units)
    A = rescaled(point.normals(chosen), np.ones(chosen.sum()), units)
    multipliers = np.zeros(active_sign.size)
    multipliers[chosen] = signed_least_squares(
        A, units * point.gradient, np.where(system.equal, 0, active_sign)[chosen]
    )
    active = (multipliers != 0) | (point.excess > 0) | np.r_[np.zeros(system.m, bool), steep]
    return KktPoint(system, point.x, multipliers, active_sign * active)


def polished(start: KktPoint, give_up: Callable[[KktPoint], bool]) -> KktPoint | None:
    """The KKT point that Newton's method reaches."""
    return _walked(_on_its_bounds(start), give_up) or _by_active_sets(start, give_up)


def _on_its_bounds(point: KktPoint) -> KktPoint:
    """Just off them a row such as x·y has a faint slope in y, which would pass for a constraint on y."""
    x = point.system.at_limits(point.x, point.active_sign)
    if np.array_equal(x, point.x) or np.abs((x - point.x) / point.units).max() > LONG:
        return point
    moved = KktPoint(point.system, x, point.multipliers, point.active_sign)
    return moved if moved.defined and (np.abs(moved.slope) < INFINITE).all() else point


def _by_active_sets(point: KktPoint, give_up: Callable[[KktPoint], bool]) -> KktPoint | None:
    """Where active gradients are dependent, the sign of one choice of multipliers says nothing.

    So limits are only added until the steps have ended, and then the best multipliers say which to let go.
    """
    system, m, rounds = point.system, point.system.m, 0
    for _ in range(IDLE if point.defined and (point.active_sign != 0)[~system.equal].any() else 0):
        move, multipliers = _newton(point, point.active_sign, MIN_SHIFT)
        shares, change = _ratio_test(point, move, point.active_sign)
        share, length = min(float(shares.min()), 1.0), np.abs(move / point.units).max()
        is_hit = (shares <= 1) & ((shares - share) * np.abs(change) <= ACCEPTED * point.constraint_scale)
        active_sign = np.where(is_hit, np.sign(change).astype(int), point.active_sign)
        point = KktPoint(system, system.at_limits(point.x + share * move, active_sign), multipliers[:m], active_sign)
        if not (point.defined and length < TOO_FAR) or give_up(point):
            break
        if length <= ACCEPTED:
            point, rounds = with_best_multipliers(point, active_sign, point.units), rounds + 1
            if point.error <= ACCEPTED or rounds > IDLE_IF_ACCEPTED:
                return _walked(point, give_up)
    return None


def _walked(start: KktPoint, give_up: Callable[[KktPoint], bool]) -> KktPoint | None:
    """The active set is corrected on the way."""
    point = best = start
    walk, damping, idle = _Walk(start), 1.0, 0
    for _ in range(STEPS):
        patience = IDLE if best.error > ACCEPTED else IDLE_IF_ACCEPTED if best.error > NOISE else 1
        if best.error <= EXACT or idle >= patience:
            break
        after = walk.step(point, damping * min(max(point.error, MIN_SHIFT), MAX_SHIFT))
        if after is None or (after.error > ACCEPTED and give_up(after)):
            break
        if (after.active_sign == point.active_sign).all() and after.error > max(FAST * point.error, NOISE):
            damping = max(damping / 100, MIN_DAMPING)
        point, idle = after, idle + 1
        if point.error < PROGRESS * best.error:
            best, idle = point, 0
    return _cleaned(best) if best.error <= ACCEPTED and not walk.runs_off else None


def _cleaned(point: KktPoint) -> KktPoint:
    """With 0 for the variables that are mere rounding errors, if the conditions hold as well that way."""
    worth = point.moves_worth(point.energy)
    noise = point.free & (point.x != 0) & (np.abs(point.x) <= NOISE * np.where(worth < np.inf, worth, point.extent))
    if not noise.any():
        return point
    clean = KktPoint(
        point.system, point.system.clip(np.where(noise, 0.0, point.x)), point.multipliers, point.active_sign
    )
    return clean if clean.error <= AS_GOOD * max(point.error, EXACT) else point


class _Walk:
    def __init__(self, start: KktPoint) -> None:
        self.system = start.system
        self.walls = np.zeros(start.x.size, bool)  # variables that can't stand on their bound, as in x·log(x)
        self.shrinking = np.zeros(start.x.size)  # the factor by which each variable last changed
        self.growing = np.zeros(start.x.size)  # for how many steps each has grown briskly

    @property
    def runs_off(self) -> bool:
        return bool(self.growing.max(initial=0) >= RUN_OFF)

    def step(self, point: KktPoint, shift: float) -> KktPoint | None:
        system, m = self.system, self.system.m
        active_sign = np.where(
            point.excess > EXACT * point.constraint_scale,
            np.where(point.constraint_values > system.high, 1, -1),
            point.active_sign,
        )
        active_sign[m:] *= ~self.walls & (point.residual * active_sign[m:] <= EXACT * point.slope_scale)
        for _ in range(8):
            active_sign = np.where(system.equal, 1, active_sign)
            move, multipliers = _newton(point, active_sign, shift)
            wrong = (multipliers * active_sign[:m] < 0) & ~system.equal[:m]
            active_sign[:m][wrong], multipliers[wrong] = 0, 0.0
            if not wrong.any():
                break
        if not np.isfinite(np.r_[move, multipliers]).all():
            return None
        before = point.multipliers[:m]
        multipliers[np.abs(multipliers) <= CANCELLED * np.abs(multipliers - before)] = 0.0
        share = _share(point, move, active_sign)
        after = self._land(point, share * move, before + share * (multipliers - before), active_sign)
        if after is not None:
            self.growing = (self.growing + 1) * (np.abs(after.x) > (1 + BRISK) * np.abs(point.x))
        return None if self.runs_off else after

    def _land(self, point: KktPoint, move: Vector, multipliers: Vector, active_sign: Signs) -> KktPoint | None:
        """A variable that heads for 0 is put there, as it would never get digits of its own."""
        system, m = self.system, self.system.m
        x, factor = point.x + move, ratio(point.x + move, point.x)
        steady = (factor > 0) & (factor < SHRINKING) & (np.abs(factor - self.shrinking) < SAME_RATE * (1 - factor))
        self.shrinking = factor
        for target in (np.where(steady | (np.abs(x) <= CANCELLED * np.abs(move)), 0.0, x), x, point.x + move / 8):
            hit = np.where(target <= system.lower, -1, np.where(target >= system.upper, 1, 0))
            active = np.where(active_sign[m:] != 0, active_sign[m:], hit * (target != point.x))
            target = np.where(active == 0, target, np.where(active > 0, system.upper, system.lower))
            for _ in range(2):
                inside = self.walls & (active != 0) & ~system.equal[m:]
                y = system.clip(np.where(inside, target + (point.x - target) / 100, target))
                after = KktPoint(
                    system, y, multipliers * (active_sign[:m] != 0), np.r_[active_sign[:m], active * ~inside]
                )
                broken = np.abs(after.residual) >= INFINITE
                if after.defined and not broken.any():
                    return after
                self.walls |= (active != 0) & (y != point.x) & (broken if broken.any() else True)
        return None


def _newton(point: KktPoint, active_sign: Signs, shift: float) -> tuple[Vector, Vector]:
    """The move, and the rows' new multipliers."""
    system, m = point.system, point.system.m
    rows, free = np.flatnonzero(active_sign[:m]), np.flatnonzero(active_sign[m:] == 0)
    gap = np.where(active_sign == 0, 0.0, np.where(active_sign > 0, system.high, system.low) - point.constraint_values)
    move, multipliers = gap[m:].copy(), point.multipliers[:m] * (active_sign[:m] != 0)
    u = point.units[free]
    energy = max(point.energy, (point.slope_size[free] * u).max(initial=0.0)) or 1.0
    J = point.J[rows]
    A, factors = unit_rows(rescaled(J[:, free], np.ones(rows.size), u))
    slope = point.gradient + point.J.T @ multipliers + point.W @ move
    solve = saddle_solver(rescaled(point.W[free][:, free], u / energy, u), A, shift)
    # A row in active variables alone has no unit here. It matters only if it is broken.
    alone = (A.multiply(A).sum(axis=1) == 0) & (np.abs(gap[rows] - J @ move) <= ACCEPTED * point.constraint_scale[rows])
    d, y = solve(-slope[free] * u / energy, factors * (gap[rows] - J @ move) * ~alone)
    move[free] = u * d
    multipliers[rows] += energy * factors * y
    return move, multipliers


def _ratio_test(point: KktPoint, move: Vector, active_sign: Signs) -> tuple[Vector, Vector]:
    """The share of a move at which each inactive constraint meets a limit, and its change over the whole move."""
    change = np.r_[point.J @ move, move]
    room = np.where(change > 0, point.system.high, point.system.low) - point.constraint_values
    return np.where((active_sign == 0) & (change != 0), np.maximum(room / change, 0.0), np.inf), change


def _share(point: KktPoint, move: Vector, active_sign: Signs) -> float:
    """How much of a move to take. The constraint that cuts a long one short is added to `active_sign`."""
    length = np.abs(move / point.units).max(initial=0.0)
    if length <= LONG:
        return 1.0
    shares, change = _ratio_test(point, move, active_sign)
    first, most = int(np.argmin(shares)), min(1.0, 2 / length)
    if shares[first] >= most:
        return most
    active_sign[first] = np.sign(change[first])
    return max(float(shares[first]), LONG / length)


def restored(system: System, x: Vector, active_sign: Signs, units: Vector) -> tuple[Vector, Vector] | None:
    """A feasible point near x with these constraints at their limits, and how far it may be from an exact one."""
    m, active_sign, move = system.m, np.where(system.equal, 1, active_sign), np.zeros_like(x)
    x = system.at_limits(x, active_sign)
    last, slow = np.inf, False
    for _ in range(STEPS):
        constraint_values, J = np.r_[system.rows(x), x], system.jacobian(x)
        active_sign = np.where(
            system.excess(constraint_values) > 0, np.where(constraint_values > system.high, 1, -1), active_sign
        )
        rows, free = np.flatnonzero(active_sign[:m]), active_sign[m:] == 0
        gap = (np.where(active_sign > 0, system.high, system.low) - constraint_values)[rows]
        A = rescaled(J[rows][:, np.flatnonzero(free)], np.ones(rows.size), units[free])
        if not (np.isfinite(constraint_values).all() and np.isfinite(A.data).all()):
            return None
        size = np.nan_to_num(abs(J) @ (np.abs(x) + LEAST_SIZE * units * free), posinf=0.0)[rows] + np.abs(
            constraint_values[rows]
        )
        error = ratio(np.abs(gap), size).max(initial=0.0)
        if error <= EXACT * (last < np.inf) or last <= error <= RESTORED:
            return x, REMAINING * np.abs(move) * slow + max(error, EPS) * (np.abs(x) + LEAST_SIZE * units)
        before, move = np.abs(move / units).max(), np.zeros_like(x)
        move[free] = units[free] * shortest_solution(A, gap)
        length = np.abs(move / units).max()
        if not 0 < length < TOO_FAR:
            return (x, EPS * np.abs(x)) if error <= EXACT else None
        last, slow = error, length > SLOW * before > 0
        beyond = np.where(x + move < system.lower, -1, x + move > system.upper)
        active_sign[m:], last = active_sign[m:] + beyond, np.inf if beyond.any() else last
        x = system.clip(x + move)
    return None

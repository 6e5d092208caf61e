"""When a run has converged. The test needs a Hessian, so cheap signs decide when it is worth making."""

import math

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.solvers.checks.convexity import radius_allowed, ridge_of
from fodsl.solvers.checks.curvature import DENSE_SIZE
from fodsl.solvers.checks.examination import Examination
from fodsl.solvers.checks.face import Face
from fodsl.solvers.checks.roots import is_all_but_root, is_root
from fodsl.solvers.checks.stationarity import ACCURACY, Standard
from fodsl.solvers.driver.escape import leap_to_root
from fodsl.solvers.driver.outcome import UNBOUNDED
from fodsl.solvers.linalg import EPS, norm
from fodsl.solvers.methods.least_squares.progress import LAST_DIGIT
from fodsl.solvers.methods.registry import Method
from fodsl.solvers.objective import Objective, large_data
from fodsl.solvers.wording import Phrase

PROMISING = 1e-7  # a fall of the gradient or of the step, relative to the largest seen, that calls for the first test
FAR_OUT = 1e4  # times the size of the start and of the first step
NO_GAIN = 1e-5  # of the cost: far less than noise in the data accounts for
SETTLING = 1e-3  # of its largest size: a variable that ends this near to 0 or a bound may have been on its way there
LAST_STEPS = 3  # to a root from where the step is negligible: each doubles the digits


def run_accuracy(method: Method, objective: Objective) -> float:
    """That at which a run may stop. Newton's steps double the digits, so more of them cost little, and a fit that
    they finish gets those that `lm` would have given it."""
    if "hessian" not in method.needs:
        return 1e-8
    return 1e-10 if objective.squares is None else LAST_DIGIT


class Convergence:
    def __init__(self, objective: Objective, method: Method, value: float, slope: float | None, extent: Vector) -> None:
        self.objective, self.method, self.first_value = objective, method, value
        self.accuracy = run_accuracy(method, objective)
        # These methods know best when to end: what they do last is what wins their last digits.
        self.patient = method.by_values or "squares" in method.needs
        self.extent = extent  # the largest size that each variable has had
        self.unscaled = extent == 0  # a search by values takes 1 as the size of a variable that starts at 0
        self.largest_slope, self.longest_move = slope if slope and slope < math.inf else 0.0, 0.0
        self.slope_gate, self.move_gate = math.inf, math.inf
        self.next_test = 4096 if objective.nonsmooth else 256 if self.patient else 64
        self.ridge = ridge_of(objective)
        self.proof_slope = 0.0  # at which strong convexity will prove the point near enough
        self.proof_gate, self.patience = math.inf, 0

    def proved(self, x: Vector, value: float | None, slope: float | None) -> Examination | None:
        """The point, if strong convexity shows it to be near enough."""
        if not self.ridge or self.patient or value is None or slope is None:
            return None
        self.proof_slope = self.ridge * radius_allowed(x, value, self.ridge, ACCURACY)
        if not slope <= min(self.proof_slope, self.proof_gate):
            return None
        self.proof_gate, point = slope / 4, Examination(self.objective, x)
        return point if point.is_proved else None

    def _awaits_proof(self, iteration: int, slope: float | None) -> bool:
        """A proof that is not lost in rounding is cheaper than a Hessian, and worth twice the iterations so far."""
        if slope is None or self.objective.composite or not 1e-14 * self.largest_slope < self.proof_slope < slope:
            return False
        self.patience = self.patience or 2 * iteration + 10
        return iteration < self.patience

    def due(self, iteration: int, slope: float | None, move: float) -> bool:
        self.longest_move = max(self.longest_move, move)
        self.largest_slope = max(self.largest_slope, slope or 0.0)
        return (
            not self.method.by_values
            and self._is_promising(iteration, slope, move)
            and not self._awaits_proof(iteration, slope)
        )

    def _is_promising(self, iteration: int, slope: float | None, move: float) -> bool:
        if iteration >= self.next_test:
            return True
        if self.patient:
            return 0 < move <= min(EPS * self.longest_move, self.move_gate)
        if slope is not None and slope <= min(PROMISING * self.largest_slope, self.slope_gate):
            return True
        return 0 < move <= min((1e-13 if self.objective.nonsmooth else PROMISING) * self.longest_move, self.move_gate)

    def postpone(self, iteration: int, slope: float | None, move: float, excess: float) -> None:
        """Wait until the run has made up for what the last test found missing, or has gone on twice as long."""
        factor = min(max(excess, 2.0), 1e3)
        self.slope_gate = slope / factor if slope else -1.0
        self.move_gate = move / factor / (1 if slope is None else 10)
        self.next_test = max(self.next_test, 2 * iteration)

    def plainly_unsettled(self, x: Vector) -> float:
        """For a large problem, a cheap lower estimate of the test's excess: Newton's step is longer than Cauchy's."""
        is_cheap = x.size <= DENSE_SIZE or ("hessian" in self.method.needs and large_data(self.objective))
        if is_cheap or self.objective.nonsmooth or norm(x) <= self.accuracy * norm(self.extent) * 1e3:
            return 0.0
        face = Face(self.objective, x, self.accuracy)
        if not (slope := norm(face.gradient)) > 0:
            return 0.0
        curvature = abs(face.gradient / slope @ face.f.hvp(face.x, face.gradient / slope))
        return float(slope / curvature / (10 * self.accuracy * norm(x)))

    def test(self, x: Vector) -> Examination:
        """The point, held to the accuracy at which a run may stop."""
        gain = 1e-12 * max(self.first_value - self.objective.value_and_gradient(x)[0], 0.0)
        return self._or_snapped(x, Standard(1e-13 if self.patient else self.accuracy, gain), self.accuracy)

    def final(self, x: Vector) -> Examination:
        """The point at which a method could do no more, held to the standard of any other point."""
        blur = SETTLING * np.maximum(self.extent, self.unscaled) if self.method.by_values else None
        return self._at_root(x) or self._or_snapped(x, Standard(blur=blur), SETTLING)

    def _at_root(self, x: Vector) -> Examination | None:
        """A method stops when its step is negligible, a little short of a root. Where the Hessian is singular, only
        many digits could judge that point, while the root speaks for itself. So the last steps are taken here."""
        f = self.objective
        if "squares" not in self.method.needs or x.size > DENSE_SIZE or not is_all_but_root(Face(f, x, ACCURACY)):
            return None
        there = None if (root := leap_to_root(f, x, LAST_STEPS)) is None else Examination(f, root)
        return there if there and is_root(there.face) and there.kind.success else None

    def limit(self, x: Vector, nearness: float = SETTLING) -> Vector:
        """The point, with the variables that have all but reached 0 or a bound set to it."""
        f, reach = self.objective, nearness * self.extent
        return np.where(x - f.lower <= reach, f.lower, np.where(f.upper - x <= reach, f.upper, x * (np.abs(x) > reach)))

    def _or_snapped(self, x: Vector, standard: Standard, nearness: float) -> Examination:
        """No method reaches 0 or a bound exactly, and next to 0 a variable has no correct digit. So try the limit."""
        here, limit = Examination(self.objective, x, standard), self.limit(x, nearness) + 0.0
        near = limit != x
        to_bound = near & ((limit == self.objective.lower) | (limit == self.objective.upper))
        if not near.any() or (here.stationary and not to_bound.any() and here.kind.verdict == "strict_local_minimum"):
            return here
        choices = [limit, self.limit(x, 1e-4 * nearness) + 0.0]
        if (unsettled := here.distance.unsettled) is not None:
            choices.append(np.where(here.face.space.direction(unsettled) > 0, limit, x))
        value = here.face.value
        level = value + 1e3 * EPS * abs(value)
        cancelled = 0.0 if here.stationary else 16 * EPS * abs(self.first_value)  # a value near 0 may be all rounding
        for y in {each.tobytes(): each for each in choices if (each != x).any()}.values():
            if (snapped := self.objective.value(y)) <= level + cancelled:
                there = Examination(self.objective, y, standard)
                if there.stationary and (snapped <= level or there.kind.success):
                    return there
        return here


class RunOff:
    """Follows a large fit, in which a few variables may be best at infinity, as far points of a scene are.

    The others have settled then, and every method would crawl on for minutes.
    """

    def __init__(self) -> None:
        self._course: list[tuple[float, float]] = []  # the size of each point, and its cost

    def is_seen(self, size: float, cost: float, first_size: float) -> bool:
        """Whether the variables, already far out, have grown tenfold for next to no gain."""
        self._course.append((size, cost))
        if size < FAR_OUT * first_size:
            return False
        before = next((then for smaller, then in reversed(self._course) if 10 * smaller <= size), math.inf)
        return 0 < before - cost <= NO_GAIN * cost


def falls_for_ever(f: Objective, x: Vector, move: Vector) -> Phrase | None:
    """Words for what the objective does far along the way that a run is going, if it has no minimum that way."""
    main = np.where(np.abs(move) >= 0.01 * np.abs(move).max(), move, 0.0)
    for direction in (move, main):
        direction = np.where(np.isinf(np.where(direction > 0, f.upper, f.lower)), direction, 0.0)
        if direction.any() and (words := _along_ray(f, x, direction)):
            return words
    return None


def _along_ray(f: Objective, x: Vector, direction: Vector) -> Phrase | None:
    values = [f.value(x)]
    t, far = 1.0, 1e60 * max(norm(x), norm(direction), 1.0) / norm(direction)
    while t <= far and values[-1] > -math.inf:
        value = f.value(x + t * direction)
        if math.isnan(value) and values[-1] < values[0] - 1e30 * abs(values[0]):
            break
        if not value <= values[-1] + 8 * EPS * abs(value):
            return None
        values.append(value)
        t *= 2 if len(values) < 30 else 16
    if not values[-1] < values[0]:
        return None
    if values[-1] == -math.inf or values[-2] - values[-1] > 1e-3 * (values[0] - values[-1]) / len(values):
        return UNBOUNDED
    end = x + t * direction
    if f.nonsmooth or f.kink_between(np.minimum(x, end), np.maximum(x, end)):  # beyond a kink it may be truly level
        return None
    return Phrase.of("the objective has no {minimum} that way: it {falls} towards a limit as the variables grow")

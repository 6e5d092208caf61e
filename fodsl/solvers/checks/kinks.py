"""Points where the gradient jumps. Gradients from all round the point, and one-sided slopes, decide there."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.checks.probes import distances
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.checks.stationarity import ACCURACY
from fodsl.solvers.checks.verdict import Check, Verdict
from fodsl.solvers.linalg import EPS, norm, pseudo_random
from fodsl.solvers.objective import Objective
from fodsl.solvers.system import in_model

BORROWED = 1e-11  # of the largest effect on the objective: a variable with less is 0 but for rounding
SHORT, NONE = 1e-7, 1e-13  # a subgradient beside the walls' slopes: worth a closer look, and within their rounding
INSIDE = 1e-6  # of the reach: how far a sample stays from a bound, on which a slope of 0 × ∞ is taken for 0
AT_BOUND = 1e-12  # relative: the reach from a bound, some thousands of steps between doubles
STEEPER = 100  # than the first samples: a slope beyond this, as near a corner, must not dwarf all the others
MAX_ENTRIES = 1e7  # of the sampled gradients
MAX_SIZE = 100  # for the search along the kink
MAX_BASIS = 1000  # variables, up to which the directions along it are found at all


Jump = Literal["kink", "cusp"]  # towards a cusp the slope grows without limit, as in √|x|


def no_scale(x: Vector) -> float:
    """The reach of a variable that is 0: tiny, but such that the product of them all does not underflow."""
    return 10.0 ** (-200 / np.clip(x.size - np.count_nonzero(x), 2, 20))


def _reach(f: Objective, x: Vector, accuracy: float) -> Vector:
    """A variable on a bound is exactly there, however far from 0 that is."""
    own = np.where((x <= f.lower) | (x >= f.upper), AT_BOUND, accuracy) * np.abs(x)
    return np.maximum(own, np.where(x == 0, no_scale(x), 1e-100))


def _sample(f: Objective, x: Vector, reach: Vector, k: int) -> Vector:
    """One of a series of points around x, strictly inside the bounds."""
    move = (-1) ** k * reach * pseudo_random(x.size, k // 2)
    return _inside(f, np.where((f.lower < x + move) & (x + move < f.upper), x + move, x - move))


def jump_near(objective: Objective, x: Vector, accuracy: float) -> Jump | None:
    """How the value or the gradient, apart from the prox term, jumps within the accuracy of the point, if it does."""
    reach = _reach(objective, x, accuracy)
    if not objective.kink_between(_inside(objective, x - reach), _inside(objective, x + reach)):
        return None
    f = objective if objective.composite is None else objective.composite.smooth
    value, g = f.value_and_gradient(x)
    is_wall = np.isinf(g) & np.where(g > 0, x <= objective.lower, x >= objective.upper)  # as of √x at 0
    jump, smooth = np.zeros_like(x), 64 * EPS * np.abs(g)
    for k in range(8):
        y = _sample(objective, x, reach, k)
        there, slope = f.value_and_gradient(y)
        if not np.isfinite(there):
            continue
        if abs(there - value) > 10 * (np.abs(g) + np.abs(slope)) @ reach + 1e-9 * abs(value):
            return "kink"
        near, far = f.hvp(x, y - x), f.hvp(y, y - x)
        # The slope changes against the curvature at both ends, which is as great as the slope over so short a way.
        sign, size = np.sign(slope - g), np.abs(slope - g)
        if ((sign * far < -0.1 * np.abs(slope)) & ~(sign * near > 0.1 * size) & ~is_wall).any():
            return "cusp"
        jump = np.fmax(jump, np.where(is_wall & (slope * g > 0), 0.0, size))
        # Where the curvature has no limit, as that of √(uv) at 0, it explains a change only if that fades on the way.
        fades = np.abs(f.value_and_gradient(x + (y - x) / 1024)[1] - g) < 0.9 * size
        smooth = np.fmax(smooth, 10 * (np.nan_to_num(np.abs(near), posinf=0.0) + np.where(fades, np.abs(far), 0.0)))
    return "kink" if (jump > smooth).any() else None


def _inside(objective: Objective, x: Vector) -> Vector:
    return np.minimum(np.maximum(x, objective.lower), objective.upper)


@dataclass(frozen=True)
class Hull:
    """Gradients from near a point, and the shortest vector that is an average of them."""

    reach: Vector
    points: list[Vector]
    gradients: Matrix  # in rows
    units: Vector  # the largest size of each partial derivative
    weights: Vector
    shortest: Vector  # in those units

    @property
    def is_short(self) -> bool:
        return norm(self.shortest) <= SHORT

    @property
    def stationarity(self) -> float:
        return norm(self.shortest * self.units)


def hull_near(f: Objective, x: Vector, accuracy: float) -> Hull | None:
    """Wolfe's method: add the gradient met along the best direction so far, until 0 is an average or that descends."""
    reach = _reach(f, x, accuracy)
    around = (_sample(f, x, reach, k) for k in range(6))
    samples = [(y, g) for y in around if np.isfinite(g := _gradient(f, y)).all()]
    walls = np.flatnonzero((x - reach <= f.lower) | (x + reach >= f.upper))
    if not samples or walls.size * x.size > MAX_ENTRIES:
        return None
    cone = np.zeros((x.size, walls.size))
    cone[walls, np.arange(walls.size)] = np.where(x - f.lower < f.upper - x, -1.0, 1.0)[walls]
    units = np.max([np.abs(g) for _, g in samples], axis=0)
    reach = np.where((x <= f.lower) | (x >= f.upper), reach, _widened(reach, x, units))
    most = np.where(units > 0, STEEPER * units, np.inf)
    for _ in range(min(50 + 30 * x.size, 2000, int(MAX_ENTRIES / x.size))):
        units = np.clip(np.abs(samples[-1][1]), units, most)
        hull = _shortest(reach, samples, np.where(units > 0, units, 1.0), cone)
        if norm(hull.shortest) <= NONE or (found := _opposing(f, x, reach, hull)) is None:
            break
        useful = samples if len(samples) < 2 * x.size + 20 else [s for s, w in zip(samples, hull.weights) if w > 0]
        samples = [*useful, found]
    return hull


def hides_a_slope(f: Objective, x: Vector, hull: Hull) -> bool:
    """Whether what is left of the walls' slopes along the kink is more than the smooth terms there could notice."""
    model = in_model(f, x)
    if model is None:
        return False
    smooth, free = model.objective.without_kinks, model.free
    sizes, left = np.abs(smooth.value_and_gradient(model.x)[1]), (norm(hull.shortest) + 4 * EPS) * hull.units
    if x.size > MAX_BASIS:  # any variable may lie along the kink, and a product with the Hessian understates its terms
        sizes = (sizes + np.abs(smooth.hvp(model.x, model.x)))[free]
        return bool(((sizes > 0) & (ACCURACY * sizes < left)).any())
    sizes += np.abs(smooth.hessian(model.x)) @ np.abs(model.x)

    def is_hidden(v: Vector) -> bool:
        if size := np.abs(v) @ sizes[free]:
            return bool(ACCURACY * size < np.abs(v) @ left)
        # Smooth terms that are level here, and not further on, have underflowed.
        far = (in_model(f, _inside(f, x + side * v * norm(x) / norm(v))) for side in (1, -1))
        return any(each and smooth.value(each.x) != smooth.value(model.x) for each in far)

    along = _along_the_kink(f, hull)
    return any(is_hidden(v * (np.abs(v * hull.units) > SHORT * norm(v * hull.units))) for v in along)


def runs_across(f: Objective, x: Vector, reach: Vector) -> bool:
    """Whether a cusp, whose walls are infinitely steep, lies along no axis."""
    if not _gradient(f, x).any():
        return False
    if x.size > MAX_SIZE:
        return True
    around = [_sample(f, x, reach, k) for k in range(6 * x.size + 6)]
    rows = np.array([g for y in around if np.isfinite(g := _gradient(f, y)).all()]).reshape(-1, x.size)
    rows = rows[:, rows.any(axis=0) & (f.lower < x - reach) & (x + reach < f.upper)]
    return bool(rows.size) and np.linalg.matrix_rank(rows / np.abs(rows).max(axis=0), 1e-2) < rows.shape[1]


def _widened(reach: Vector, x: Vector, slopes: Vector) -> Vector:
    """A variable that is 0 but for rounding borrows a reach from the others, by their effect on the objective."""
    borrowed = BORROWED * np.abs(slopes * x).max() / np.where(slopes > 0, slopes, np.inf)
    return np.maximum(reach, np.minimum(borrowed, reach.max()))


def _gradient(f: Objective, y: Vector) -> Vector:
    value, gradient = f.value_and_gradient(y)
    pressing = np.isinf(gradient) & np.where(gradient > 0, y <= f.lower, y >= f.upper)
    return np.where(pressing, 0.0, gradient) + 0 * value


def _shortest(reach: Vector, samples: list[tuple[Vector, Vector]], units: Vector, cone: Matrix) -> Hull:
    from scipy.optimize import nnls

    gradients, count = np.array([g for _, g in samples]), len(samples)
    lengths = np.maximum(np.abs(gradients / units).max(axis=1), 1.0)
    columns = np.hstack([(gradients / units).T / lengths, cone])
    total = np.arange(columns.shape[1]) < count
    try:
        weights = nnls(np.vstack([columns, total]), np.append(np.zeros(units.size), 1.0), maxiter=30 * total.size)[0]
    except RuntimeError:
        weights = total.astype(float)
    weights /= weights[:count].sum()
    shares = weights[:count] / lengths
    return Hull(reach, [y for y, _ in samples], gradients, units, shares / shares.sum(), columns @ weights)


def _opposing(f: Objective, x: Vector, reach: Vector, hull: Hull) -> tuple[Vector, Vector] | None:
    """A point nearby, and its gradient, which shows that minus the shortest vector is no direction of descent."""
    v = hull.shortest
    direction = -np.where(np.abs(v) > 1e-9 * np.abs(v).max(), v, 0.0) / hull.units
    limits = np.sort(np.abs(reach / direction)[direction != 0])
    for t in limits[[0, limits.size // 2, -1]]:
        y = _sample(
            f,
            _inside(f, x + np.clip(t * direction, -reach, reach)),
            np.maximum(INSIDE * reach, 4 * np.spacing(np.abs(x))),
            len(hull.points),
        )
        g = _gradient(f, y)
        if g / hull.units @ v < 0.9 * (v @ v) * max(np.abs(g / hull.units).max(), 1.0):
            return y, g
    return None


def classify_kink(f: Objective, x: Vector, accuracy: float, hull: Hull | None) -> Check:
    """The verdict on a point at which 0 is a subgradient, or where there is no Hessian."""
    value = f.value(x)
    units = np.ones_like(x) if hull is None else hull.units
    along = _along_the_kink(f, hull) if hull is not None and x.size <= MAX_SIZE else np.zeros((0, x.size))
    bends_down = None if hull is None else _bend_down(f, x, hull, along)
    if bends_down is not None and _climbs(f, x, bends_down) and _climbs(f, x, -bends_down):
        bends_down = None
    directions = [*np.eye(min(x.size, MAX_SIZE), x.size), *along]
    if x.size > 1:
        directions += [pseudo_random(x.size, k) / units for k in range(12)]
        directions += [] if hull is None else list(hull.gradients[:20] / units**2)
    rays = [side * each for each in directions for side in (1, -1)]
    sides = [_side(f, x, value, ray, accuracy, units if hull else 0 * units) for ray in rays]
    signs = {sign for sign, _ in sides if sign is not None}
    down = next((move for sign, move in sides if sign == -1), bends_down)
    if down is None:
        if x.size == 1 and signs == {1}:
            return Check("strict_local_minimum", Reason.KINK_RISES)
        return Check("degenerate", Reason.KINK_UNDECIDED)
    if 1 in signs:
        return Check("saddle", Reason.KINK_BOTH_WAYS, direction=down)
    if x.size == 1:
        verdict: Verdict = "local_maximum" if 0 in signs else "strict_local_maximum"
        return Check(verdict, Reason.KINK_FALLS, direction=down)
    return Check("degenerate", Reason.KINK_LOWER_NEARBY, direction=down)


def _climbs(f: Objective, x: Vector, v: Vector) -> bool:
    """Whether the objective rises at once along v, which then leads across the kink and not along it."""
    t = next(distances(x, v, 1e-4 * np.abs(x)), 0.0)
    near, far = (f.value_and_gradient(_inside(f, x + each * v))[1] for each in (t, 4 * t))
    return bool(near @ v > 1e-3 * np.abs(near) @ np.abs(v) and far @ v < 2 * near @ v)


def _side(
    f: Objective, x: Vector, value: float, direction: Vector, accuracy: float, slopes: Vector
) -> tuple[int | None, Vector | None]:
    """The sign of the first clear change along a ray, and the move that shows it. None where the ray is blocked."""
    sign = None
    for t in distances(x, direction, 16 * accuracy * np.abs(x)):
        y = _inside(f, x + t * direction)
        there, gradient = f.value_and_gradient(y)
        if (y == x).all() or np.isnan(there):
            break
        change, slope = there - value, float(gradient @ (y - x))
        if abs(change) > 64 * EPS * (abs(value) + slopes @ np.abs(y)) + 1e-290:
            if sign is None or not change * slope < 0:  # a change against the slope is a jump, or else rounding
                return (1 if change > 0 else -1), y - x
        elif not gradient.any() and change == 0:
            return 0, None
        sign = 0
    return sign, None


def _along_the_kink(f: Objective, hull: Hull) -> Matrix:
    """The directions in which the gradients agree, in rows."""
    scaled = hull.gradients / hull.units
    _, spread, rows = np.linalg.svd(scaled - hull.weights @ scaled)
    basis = rows[int((spread > 1e-3).sum()) :] / hull.units
    # A variable without a kink has a slope as small as the distance to the samples, and these units magnify it.
    smooth = np.abs(hull.gradients - hull.gradients[0]).max(axis=0) <= 10 * np.max(
        [np.abs(f.hvp(y, y - hull.points[0])) for y in hull.points[:7]], axis=0
    )
    basis = np.vstack([basis * ~smooth, np.eye(smooth.size)[smooth]])
    return basis[np.abs(basis * hull.units).max(axis=1, initial=0.0) > 1e-6 * ~np.any(basis[:, smooth], axis=1)]


def _bend_down(f: Objective, x: Vector, hull: Hull, basis: Matrix) -> Vector | None:
    """A direction along the kink in which the pieces, on average, bend down."""
    if not basis.size or (x <= f.lower).any() or (x >= f.upper).any():
        return None
    hessians = [w * basis @ f.hessian(y) @ basis.T for y, w in zip(hull.points, hull.weights) if w > 0]
    size = np.sqrt(sum(np.abs(each.diagonal()) for each in hessians))
    size = np.where(size > 0, size, 1.0)
    average = sum(hessians) / size / size[:, None]
    if not np.isfinite(average).all():
        return None
    values, vectors = np.linalg.eigh(average)
    return vectors[:, 0] / size @ basis if values[0] < -1e-3 else None

"""Convex sets with a cheap projection: simplices, balls, half-spaces and hyperplanes, each on its own variables.

The NumPy export carries a copy of these classes, so they use nothing but NumPy. codegen/c/solvers/sets.c is their twin.
"""

from collections.abc import Callable

import numpy as np

from fodsl.base.arrays import Vector

Product = Callable[[Vector], Vector]


class Sets:
    """`low <= Σ linear·x + absolute·|x − centre| + square·(x − centre)² <= high` for each set, inside bounds.

    For a given multiplier the projection separates, and the sum falls as the multiplier grows. So each set takes a
    search in one dimension. A term `weights·|x − kinks|` separates too, which makes the joint proximal map exact.
    """

    ON_LIMIT = 1e-11  # of the sum's terms: what rounding may leave between it and its limit
    FOUND = 1e-12  # the same, at which a search ends; one more step then takes away the rest
    TRIALS = 200  # enough to bracket a multiplier of any size, and to halve that down to its last digit

    @np.errstate(all="ignore")
    def __init__(self, tables: list[Vector], lower: Vector, upper: Vector, weights: Vector, kinks: Vector) -> None:
        """The tables have each variable's part in a row and its interval, then each row's limits."""
        linear, absolute, square, centre, minus_centre, row, minus_row, floor, minus_ceiling, low, high = tables
        self.lower, self.upper = np.maximum(lower, floor), np.minimum(upper, -minus_ceiling)
        inside = np.flatnonzero(row >= 0)
        self.members = members = inside[np.argsort(row[inside], kind="stable")]
        self.rows, self._starts, self._counts = np.unique(
            row[members].astype(int), return_index=True, return_counts=True
        )
        self.linear, self.absolute, self.square = linear[members], absolute[members], square[members]
        self.centre = np.where(centre == -np.inf, 0.0, centre)[members]
        self.weights, self.kinks = weights[members], kinks[members]
        self._has_kinks, self._has_squares = self.absolute.any() or self.weights.any(), self.square.any()
        is_curved, is_sloped = self.total(abs(self.absolute) + abs(self.square)) > 0, self.total(abs(self.linear)) > 0
        self.low, self.high = np.where(is_curved, -np.inf, low[self.rows]), high[self.rows]

        bends_down = self.total(1.0 * ((self.absolute < 0) | (self.square < 0))) > 0
        is_hollow = is_curved & (low[self.rows] > np.where(is_sloped, -np.inf, 0.0))
        has_two_centres = ((centre != -minus_centre) & (centre != -np.inf))[members]
        is_broken = ~np.isfinite(self.linear + self.absolute + self.square + self.centre)
        has_no_limit = np.isnan(low) | np.isnan(high)
        self.flaws = {  # the rows that leave no projection
            "shares a variable with another constraint": row[(row >= 0) & (row != -minus_row)],
            "has a number that is not finite": np.r_[row[members][is_broken], np.flatnonzero(has_no_limit)],
            "is not convex": self.rows[bends_down | is_hollow],
            "measures a variable from two centres": row[members][has_two_centres],
        }
        self.has_crossed_bounds = not (
            (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        ).all()
        self.empty_rows = self._find_empty(low, high)
        self._low_ends, self._high_ends = self.lower[members], self.upper[members]

    def total(self, values: np.ndarray) -> Vector:
        """Over each set's members."""
        return np.add.reduceat(values, self._starts) if len(values) else values

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From each set to its members."""
        return np.repeat(values, self._counts)

    def measure(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """For the members' values: each set's sum, the size of its terms, and the sums' derivatives."""
        terms, normal = self.linear * x, self.linear
        if self._has_kinks or self._has_squares:
            gap = x - self.centre
            terms = terms + (self.absolute + self.square * abs(gap)) * abs(gap)
            normal = normal + self.absolute * np.sign(gap) + 2 * self.square * gap
        sums = self.total(terms)
        return sums, self.total(abs(normal * x)) + abs(sums), normal

    def _least(self, sign: float) -> tuple[Vector, Vector, Vector]:
        """Where the sums are least inside the bounds, those sums, and their rounding. With -1, a linear one's most."""
        pull = np.clip(sign * self.linear, -self.absolute, self.absolute) - sign * self.linear
        x = self.centre + np.where(pull == 0, 0.0, pull / (2 * abs(self.square)))
        x = np.clip(x, self.lower[self.members], self.upper[self.members])
        sums, size, _ = self.measure(np.where(np.isinf(x), 0.0, x))
        return x, np.where(self.total(1.0 * np.isinf(x)) > 0, -sign * np.inf, sums), self.FOUND * size

    def _find_empty(self, low: Vector, high: Vector) -> np.ndarray:
        """It also pins down the members of a ball that is one point, whose multiplier would be infinite."""
        (x, least, rounding), (_, most, other_rounding) = self._least(1.0), self._least(-1.0)
        is_empty = (low > 0) | (high < 0)  # for a row without variables
        is_empty[self.rows] = (least > self.high + rounding) | (most < self.low - other_rounding)
        pinned = self.spread(least >= self.high) & (self.square > 0)
        self.has_point_ball = bool(pinned.any())
        self.lower[self.members[pinned]] = self.upper[self.members[pinned]] = x[pinned]
        return np.flatnonzero(is_empty | (low > high) | (low == np.inf) | (high == -np.inf))

    def _minimiser(self, v: Vector, threshold: Vector, multiplier: Vector) -> tuple[Vector, Vector]:
        """Of `(x − v)²/2 + threshold·|x − kink| + multiplier·term`, for each member; and its derivative by v."""
        x, give, is_free = v - multiplier * self.linear, np.ones(1), np.ones(1, bool)
        if self._has_squares:
            give = 1 / (1 + 2 * multiplier * self.square)
            x = np.where(give < 0.5, self.centre + give * (x - self.centre), x - (1 - give) * (x - self.centre))
        if self._has_kinks:
            own, other, is_first = multiplier * self.absolute * give, threshold * give, self.centre <= self.kinks
            between = x + np.where(is_first, other - own, own - other)
            above = np.maximum(np.maximum(self.centre, self.kinks), x - (own + other))
            x = np.minimum(
                x + (own + other), np.maximum(np.minimum(self.centre, self.kinks), np.minimum(between, above))
            )
            is_free = ((x != self.centre) | (own == 0)) & ((x != self.kinks) | (other == 0))
        is_free = is_free & (self._low_ends < x) & (x < self._high_ends)
        return np.minimum(np.maximum(x, self._low_ends), self._high_ends), give * is_free

    @np.errstate(all="ignore")
    def search(self, v: Vector, threshold: Vector, multipliers: Vector, again: bool = True) -> tuple[Vector, Vector]:
        """The members' proximal point and the multipliers, by Newton's method inside a bracket, from these."""
        below, above = np.full((2, len(self.rows)), [[-np.inf], [np.inf]])
        is_round = self.total(self.square) > 0 if self._has_squares else False
        for _ in range(self.TRIALS):
            x, give = self._minimiser(v, threshold, self.spread(multipliers))
            sums, size, normal = self.measure(x)
            limit = np.where(multipliers > 0, self.high, self.low)
            limit = np.where(multipliers == 0, np.clip(sums, self.low, self.high), limit)
            excess, rate = sums - limit, self.total(give * normal * normal)
            is_rough = abs(excess) > self.FOUND * size
            if not is_rough.any():
                break
            below, above = np.where(excess > 0, multipliers, below), np.where(excess < 0, multipliers, above)
            step = excess / rate
            # For a ball, the inverse root of the sum is all but linear in the multiplier.
            step *= np.where(is_round & (sums > 0) & (limit > 0), 2 / (limit / sums + np.sqrt(limit / sums)), 1.0)
            if (is_stuck := is_rough & (rate == 0)).any():  # no member moves here
                fastest = self.total((abs(self.linear) + self.absolute + 2 * self.square * abs(v - self.centre)) ** 2)
                step = np.where(is_stuck, excess / fastest + 3 * np.sign(excess) * abs(multipliers), step)
            trial = np.where(np.sign(multipliers + step) * multipliers < 0, 0.0, multipliers + step)
            trial = np.where((below < trial) & (trial < above), trial, below / 2 + above / 2)
            goes_on = is_rough & (below < trial) & (trial < above) & (abs(step) > 1e-15 * abs(multipliers))
            if not goes_on.any():
                break
            multipliers = np.where(goes_on, trial, multipliers)
        x = np.clip(
            x - give * normal * self.spread(np.where(rate > 0, excess / rate, 0.0)), self._low_ends, self._high_ends
        )
        if again and is_rough.any():  # v was so far off that the multiplier had too few digits
            nearer, rest = self.search(x, 0 * threshold, np.zeros(len(self.rows)), again=False)
            x = np.where(self.spread(rest != 0), nearer, x)
        return x, multipliers

    def contains(self, x: Vector) -> bool:
        """But for the rounding of the sums."""
        sums, size, _ = self.measure(x[self.members])
        is_within = np.maximum(self.low - sums, sums - self.high) <= self.ON_LIMIT * size
        return bool(is_within.all() and ((self.lower <= x) & (x <= self.upper)).all() and not len(self.empty_rows))


class Tilt:
    """What the sets add to an objective around x, so that a local minimum of both, inside bounds, is one on the sets.

    That is the augmented Lagrangian: each sum times its multiplier, and a stiff spring against moves along its normal.
    The multipliers are those of a proximal step. A member of a 1-norm that lies on its kink is kept to the side to
    which it is pulled, since on the other both the objective and the norm rise.
    """

    FIRM = 1e-7  # a relative change of the slopes that a multiplier's sign must survive, for its limit to act both ways
    CANCELLED = 1e-14  # of two slopes that cancel: what is left by rounding
    STIFF = 1e3  # times the curvature across the limit: a spring that outweighs it where that is negative

    @np.errstate(all="ignore")
    def __init__(self, sets: Sets, point: Vector, gradient: Vector, hvp: Product, is_convex: bool) -> None:
        """The gradient and the products with the Hessian are those of the smooth part."""
        self.sets, self.point, members = sets, point, sets.members
        x, g = point[members], gradient[members]

        def norms(values: Vector) -> Vector:
            return np.sqrt(sets.total(np.where(np.isfinite(values), values, 0.0) ** 2))

        length, steepness = np.where(norms(x) > 0, norms(x), 1.0), norms(abs(g) + sets.weights)
        step = np.where(steepness > 0, length / steepness, 1.0)
        found = sets.search(x - sets.spread(step) * g, sets.spread(step) * sets.weights, np.zeros(len(step)))[1]
        sums, size, normal = sets.measure(x)
        is_on_limit = abs(sums - np.where(found > 0, sets.high, sets.low)) <= sets.ON_LIMIT * size
        self.multipliers = np.where(is_on_limit, found / step, 0.0)

        on_kink = (x == sets.centre) & (sets.absolute > 0)
        is_free = (sets.lower[members] < x) & (x < sets.upper[members]) & ~on_kink
        self.is_unique = bool((norms(is_free * normal) > 0)[self.multipliers != 0].all())
        across = np.where(norms(is_free * normal) > 0, norms(is_free * normal), norms(abs(normal) + sets.absolute))
        direction = np.zeros(len(point))
        direction[members] = is_free * normal / sets.spread(np.where(across > 0, across, 1.0))
        bend, force = norms(is_free * hvp(direction)[members]), abs(self.multipliers) * across
        is_firm = (force > self.FIRM * (bend * length + norms(is_free * g))) | (sets.low == sets.high)
        self.is_active = bool(is_firm.any() or self.multipliers.any())
        spring = (1.0 if is_convex else self.STIFF) * (bend + force / length) / across**2
        self.spring, multiplier = np.where(is_firm & (across > 0), spring, 0.0), sets.spread(self.multipliers)

        pull = g + multiplier * sets.linear + sets.weights * np.sign(x - sets.kinks)
        side = np.where(on_kink & sets.spread(is_firm), np.where(pull > 0, -1.0, 1.0), 0.0)
        self.normal, self.curvature = normal + side * sets.absolute, 2 * multiplier * sets.square
        self.slope = self._balanced(x, g, multiplier * self.normal)
        self.lower, self.upper = sets.lower.copy(), sets.upper.copy()
        self.lower[members[side > 0]], self.upper[members[side < 0]] = x[side > 0], x[side < 0]

    def _balanced(self, x: Vector, g: Vector, slope: Vector) -> Vector:
        """Without what rounding leaves where it cancels the objective's: at 0 there is no size to excuse that."""
        weights, side = self.sets.weights, np.sign(x - self.sets.kinks)
        level = np.where(side == 0, np.clip(g + slope, -weights, weights) * (1 - self.CANCELLED / 4), -side * weights)
        is_rounding = (slope != 0) & (abs(g + slope - level) <= self.CANCELLED * (abs(slope) + weights))
        return np.where(is_rounding, level - g, slope)

    def hvp(self, v: Vector) -> Vector:
        sets, product = self.sets, np.zeros(len(v))
        along = sets.spread(self.spring * sets.total(self.normal * v[sets.members]))
        product[sets.members] = self.curvature * v[sets.members] + along * self.normal
        return product

    def value_and_gradient(self, y: Vector) -> tuple[float, Vector]:
        move, members = y - self.point, self.sets.members
        gradient = self.hvp(move)
        value = float(move[members] @ (self.slope + gradient[members] / 2))
        gradient[members] += self.slope
        return value, gradient

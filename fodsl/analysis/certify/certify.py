"""Proves that a tiny box beside a given point holds exactly one stationary point, and of which kind."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fodsl.analysis.certify.bounds import ExactBounds
from fodsl.analysis.certify.derivatives import Derivatives, NotEnclosed
from fodsl.analysis.certify.krawczyk import Root, inverses, kind_by_inertia, middle, newton, prove_near
from fodsl.base.arrays import Mask, Matrix, Signs, Vector
from fodsl.language.functions.intervals.interval import Interval
from fodsl.language.model.binding import Binding

VARIABLES = 100
_PRECISE_SIZE = 3000  # rows of data times variables
_NEAR = 1e-3  # relative to a variable's size, or to 1
Slopes = Callable[[Interval], Interval | None]  # the gradient over a box, in high precision, where that can be had


class Certificate(NamedTuple):
    """A stationary point here is a zero of the gradient, but for the variables that it presses against their bounds."""

    verdict: str
    lo: Vector
    hi: Vector


class NotProved(Exception):
    """Its text says why."""


def certify(binding: Binding, x: Vector, lower: Vector, upper: Vector, precise: Slopes) -> Certificate:
    """The verdict is about the objective as written. A variable with equal bounds is frozen."""
    if binding.size > VARIABLES:
        raise NotProved(f"a proof takes at most {VARIABLES} variables")
    try:
        with np.errstate(all="ignore"):
            return _certify(Derivatives(binding), x, lower, upper, precise)
    except NotEnclosed as failure:
        raise NotProved(str(failure)) from None


def _certify(f: Derivatives, x: Vector, lower: Vector, upper: Vector, precise: Slopes) -> Certificate:
    sense = -1 if f.binding.model.maximize else 1
    fixed, axes = lower == upper, np.eye(len(x))
    # +1 where the slope must be positive to press on the bound, −1 where negative.
    way = np.where(fixed, 0, sense * ((x <= lower) * 1 - (x >= upper)))
    bounds = ExactBounds.of(f)
    held = bounds.held(f, x, fixed)
    unclear = bounds.unclear(f.binding.lower == f.binding.upper) | ~np.isfinite(held.magnitude)
    if unclear.any():
        name = f.binding.element_name(int(np.argmax(unclear)))
        raise NotProved(f"the bounds of {name} depend on how computed constants are rounded")
    lo, hi = np.where(fixed, held.lo, x), np.where(fixed, held.hi, x)
    slope = f.over(lo[None], hi[None], axes, second=False).gradient[0]
    is_exact = not np.any(slope.magnitude[~fixed])
    frozen = fixed if is_exact else fixed | (way != 0)
    root = _enclose(f, x, held, frozen, precise)
    if is_exact and np.all((root.lo <= x) & (x <= root.hi)):
        root = root._replace(lo=np.where(frozen, root.lo, x), hi=np.where(frozen, root.hi, x))
    if not np.all(frozen | ((bounds.lower.hi <= root.lo) & (root.hi <= bounds.upper.lo))):
        raise NotProved("the stationary point is within rounding of a bound, or beyond it")
    verdict = kind_by_inertia(root.negative, int((~frozen).sum()))
    if is_exact and verdict == "saddle" and np.count_nonzero(way) > 1:
        raise NotProved("at a corner of the bounds an indefinite Hessian does not decide the kind")
    if (active := frozen & ~fixed).any():
        _require_strongly_active(f, root, way * active, ~frozen)
        wanted = "strict_local_minimum" if sense > 0 else "strict_local_maximum"
        verdict = wanted if frozen.all() or verdict == wanted else "saddle"
    return Certificate(verdict, root.lo, root.hi)


def _enclose(f: Derivatives, x: Vector, given: Interval, frozen: Mask, precise: Slopes) -> Root:
    free = np.eye(len(x))[:, ~frozen]
    if frozen.all():
        return Root(given.lo, given.hi, 0)
    centre = newton(f, x[None], free, 8)
    if np.all(abs(centre - x) <= _NEAR * np.maximum(abs(x), 1)):
        near = Interval(np.where(frozen, given.lo, centre), np.where(frozen, given.hi, centre))
        if root := prove_near(f, near, free)[0] or _enclose_precisely(f, near, free, precise):
            return root
    reach = (1e-9 * abs(x) + 1e-300) * ~frozen
    if f.over((x - reach)[None], (x + reach)[None], free, second=False).value.nonsmooth[0]:
        raise NotProved("the objective has a kink here, or its domain ends")
    raise NotProved("Krawczyk's test fails: the Hessian is singular or nearly so, or no stationary point is close by")


def _enclose_precisely(f: Derivatives, near: Interval, free: Matrix, precise: Slopes) -> Root | None:
    """A badly conditioned Hessian changes too much over the box that a gradient in doubles leaves."""
    at = f.over(near.lo, near.hi, free)
    inverse = inverses(middle(at.hessian))[0]
    if f.widest * len(free) > _PRECISE_SIZE or at.value.nonsmooth[0] or not inverse.any(axis=0).all():
        return None
    if (slopes := precise(near)) is None:
        return None
    step = middle(slopes) @ free @ inverse @ free.T
    moved = Interval(near.lo - step, near.hi - step)
    return prove_near(f, moved, free, precise(moved))[0]


def _require_strongly_active(f: Derivatives, root: Root, way: Signs, free: Mask) -> None:
    """The slope must keep its sign a little way around the point too, in case the bound is also a kink."""
    inward = way * (-1 if f.binding.model.maximize else 1)
    reach = 1e-15 * abs(root.lo) + 1e-100
    lo, hi = root.lo - reach * (free | (inward < 0)), root.hi + reach * (free | (inward > 0))
    over = f.over(lo[None], hi[None], np.eye(len(way)), second=False)
    weak = ((way > 0) & ~(over.gradient.lo[0] > 0)) | ((way < 0) & ~(over.gradient.hi[0] < 0))
    if weak.any():
        name = f.binding.element_name(int(np.argmax(weak)))
        raise NotProved(f"{name} is on a bound, and the slope that holds it there is not provably different from 0")
    if over.value.undefined[0]:
        raise NotProved("the domain of the objective ends within rounding of the point")

"""Krawczyk's test, which proves that a box holds exactly one zero of the gradient, and what kind of point that is."""

from typing import NamedTuple

import numpy as np

from fodsl.analysis.certify.derivatives import Derivatives
from fodsl.analysis.certify.jet import on_ends
from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.base.arrays import Floats, Matrix, Vector
from fodsl.language.functions.intervals.arithmetic import TINY, total
from fodsl.language.functions.intervals.interval import EPS, Flags, Interval

_INFLATIONS = 4


class Root(NamedTuple):
    """A box with exactly one stationary point, at which the Hessian is regular."""

    lo: Vector
    hi: Vector
    negative: int  # how many eigenvalues of the Hessian are negative, all over the box

    @property
    def centre(self) -> Vector:
        return np.where((self.lo <= 0) & (self.hi >= 0), 0.0, self.lo / 2 + self.hi / 2)

    def lies_in(self, lo: Vector, hi: Vector) -> bool:
        return bool((lo <= self.lo).all() and (self.hi <= hi).all())


def kind_by_inertia(negative: int, size: int) -> str:
    return "strict_local_minimum" if not negative else "strict_local_maximum" if negative == size else "saddle"


def middle(u: Interval) -> Floats:
    """A finite point, whatever the interval."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(u.lo / 2 + u.hi / 2, posinf=0.0, neginf=0.0)


def times(matrices: Floats | Interval, vectors: Interval) -> Interval:
    """Products, a box a row."""
    return total(F.mul(matrices, on_ends(lambda end: end[:, None, :], vectors)), -1)


def operator(inverse: Floats, gradient: Interval, hessian: Interval, offsets: Interval) -> Interval:
    """`−Y·g + (I − Y·H)·Z`, which holds every zero at the offsets Z from the point where the gradient is g."""
    product = total(F.mul(inverse[..., None], on_ends(lambda end: end[:, None], hessian)), -2)
    return F.sub(times(F.sub(np.eye(inverse.shape[-1]), product), offsets), times(inverse, gradient))


def whitening(hessians: Floats) -> tuple[Floats, Matrix]:
    """Directions along which each Hessian is nearly a diagonal of signs, and those signs: 0 within rounding."""
    with np.errstate(all="ignore"):
        sizes = np.abs(np.diagonal(hessians, axis1=1, axis2=2))
        scale = np.where(sizes > 1e-14 * abs(hessians).max(axis=2) ** 2 / sizes.max(axis=1)[:, None], sizes, 1) ** -0.5
        scaled = np.nan_to_num(hessians * scale[:, :, None] * scale[:, None, :], posinf=0.0, neginf=0.0)
        values, vectors = np.linalg.eigh(scaled)
        floor = np.maximum(abs(values).max(axis=1, keepdims=True) * EPS, TINY)
        directions = scale[:, :, None] * vectors / np.sqrt(np.maximum(abs(values), floor))[:, None, :]
    return np.nan_to_num(directions), np.sign(values) * (abs(values) > 2 * floor)


def inverses(hessians: Floats) -> Floats:
    """Approximate, and always finite."""
    directions, signs = whitening(hessians)
    with np.errstate(all="ignore"):
        return np.nan_to_num((directions * signs[:, None, :]) @ directions.transpose(0, 2, 1), posinf=0.0, neginf=0.0)


def newton(f: Derivatives, points: Matrix, free: Matrix, steps: int) -> Matrix:
    """Plain Newton steps along the columns of `free`. A step that leaves the domain is halved."""
    points, last = points.copy(), np.zeros_like(points)
    active = np.arange(len(points))
    for _ in range(steps):
        if not len(active):
            break
        at = f.over(points[active], points[active], free)
        lost = at.value.undefined | ~np.isfinite(at.value.magnitude)
        with np.errstate(all="ignore"):
            step = -np.einsum("bij,bj->bi", inverses(middle(at.hessian)), middle(at.gradient)) @ free.T
            last[active] = np.where(lost[:, None], last[active] / 2, step)
            moved = points[active] + np.where(lost[:, None], -last[active], step)
        goes_on = np.isfinite(moved).all(axis=1) & (moved != points[active]).any(axis=1)
        points[active[goes_on]] = moved[goes_on]
        active = active[goes_on & (lost | ~at.gradient.holds(0).all(axis=1))]
    return points


def prove_near(f: Derivatives, centres: Interval, free: Matrix, slopes: Interval | None = None) -> list[Root | None]:
    """For each row, a tight box around a zero of the gradient along the columns of `free`, if one is that close.

    A centre has width only in frozen coordinates. The test runs in coordinates z in which the Hessian is nearly
    a diagonal S of signs. If it passes, no matrix between S and a Hessian in the box is singular. So the zero is the
    only one in the whole box, and the Hessian has the signs of S.

    `slopes` may give the gradient at the centres, more tightly than doubles work it out.
    """
    plain = f.over(centres.lo, centres.hi, free)
    whitened, signs = whitening(middle(plain.hessian))
    directions, inverse = free @ whitened, signs[:, :, None] * np.eye(free.shape[1])
    gradient = (
        f.over(centres.lo, centres.hi, directions, second=False).gradient
        if slopes is None
        else times(directions.transpose(0, 2, 1), slopes)
    )
    roots: list[Root | None] = [None] * len(signs)
    reach = gradient.magnitude
    with np.errstate(all="ignore"):
        for _ in range(_INFLATIONS):
            radius = np.fmin(1.5 * reach + 1e-3 * reach.max(axis=1, keepdims=True) + 1e-150, 1e150)
            offsets = Interval(-radius, radius)
            box = _widened(F.add(centres, times(directions, offsets)), free.any(axis=1))
            over = f.over(box.lo, box.hi, directions)
            image = operator(inverse, gradient, over.hessian, offsets)
            tight = F.add(centres, times(directions, image))
            reach = image.magnitude
            for k in np.flatnonzero((reach < radius).all(axis=1) & ~over.value.nonsmooth):
                lo, hi = np.maximum(tight.lo[k], box.lo[k]), np.minimum(tight.hi[k], box.hi[k])
                roots[k] = roots[k] or Root(lo, hi, int((signs[k] < 0).sum()))
            if all(roots):
                break
    return roots


def _widened(box: Interval, moving: Flags) -> Interval:
    """Kinks show only in a box of some width."""
    return Interval(
        np.where(moving, np.nextafter(box.lo, -np.inf), box.lo), np.where(moving, np.nextafter(box.hi, np.inf), box.hi)
    )

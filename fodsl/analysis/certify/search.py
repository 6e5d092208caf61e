"""Branch and prune: splits a box until each part provably holds no stationary point, or exactly one."""

import time
from dataclasses import dataclass, field

import numpy as np

from fodsl.analysis.certify.derivatives import Derivatives
from fodsl.analysis.certify.krawczyk import Root, inverses, middle, newton, operator, prove_near, times
from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.base.arrays import Mask, Matrix, Vector
from fodsl.language.functions.intervals.interval import EPS, Interval

_BATCH, _WORK = 1024, 100_000  # boxes in one step, and their intervals in one operation
_OVERLAP = 1.125  # the test runs on a larger box, so that a point on a face is inside it
_FARTHEST = 1e12  # where splitting a half-line ends
_OFF_CENTRE = 0.4871  # so that cuts miss round numbers
_UNDERFLOW = 1e-280
_STARTS = 96


@dataclass
class BoxSearch:
    """Every stationary point of the box lies in one of the `roots`, or in one of the `open` boxes.

    A root may lie on a face of the box, or just outside. Coordinates with equal ends are frozen.
    """

    f: Derivatives
    lo: Vector
    hi: Vector
    moving: Mask
    roots: list[Root] = field(default_factory=list)
    open: list[tuple[Vector, Vector]] = field(default_factory=list)
    examined: int = 0
    _regions: list[tuple[Vector, Vector]] = field(default_factory=list)  # for each root: it is the only one in here

    def __post_init__(self) -> None:
        self.free = np.eye(len(self.lo))[:, self.moving]
        with np.errstate(all="ignore"):
            self.scale = np.where(np.isfinite(self.hi - self.lo), self.hi - self.lo, 1.0)

    def subdivide(self, most: int, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        lo, hi = self.lo[None], self.hi[None]
        with np.errstate(all="ignore"):
            while len(lo) and self.examined < most and time.monotonic() < deadline:
                batch = int(np.clip(_WORK // (self.f.widest * self.free.shape[1] ** 2), 4, _BATCH))
                self.examined += len(lo[:batch])
                low, high = self._step(lo[:batch], hi[:batch])
                lo, hi = np.concatenate([lo[batch:], low]), np.concatenate([hi[batch:], high])
        self.open += zip(lo, hi)

    def try_starts(self, start: Vector) -> Matrix:
        """Adds the roots that Newton's method finds from many starts, and gives back where the other runs ended."""
        random, size = np.random.default_rng(0), len(start)
        spread = np.maximum(abs(start), 1) * 10 ** random.uniform(-2, 1.5, (_STARTS, 1))
        around = start + spread * random.normal(size=(_STARTS, size))
        beside = start * np.exp(random.normal(size=(_STARTS, size)) * random.uniform(0, 1, (_STARTS, 1)))
        with np.errstate(all="ignore"):
            within = self.lo + (self.hi - self.lo) * random.uniform(size=(_STARTS, size))
            narrowest = sorted(
                self.open, key=lambda box: np.max((box[1] - box[0]) / self.scale, where=self.moving, initial=0)
            )
            chosen = [*narrowest[:: 1 + len(narrowest) // _STARTS]]
            centres = [middle(Interval(*box)) for box in chosen]
        starts = np.vstack([start, *centres, beside[::3], np.where(np.isfinite(within), within, around)])
        ends = newton(self.f, np.clip(starts, self.lo, self.hi), self.free, 60)
        roots = prove_near(self.f, self._with_frozen(ends), self.free)
        for root in roots:
            if root and not any((root.lo <= each.hi).all() and (each.lo <= root.hi).all() for each in self.roots):
                self._keep(root, root.lo, root.hi)
        return ends[[root is None for root in roots]]

    def close_within(self, lo: Vector, hi: Vector) -> None:
        """The caller has accounted for every stationary point of this box."""
        self.open = [box for box in self.open if not np.all(~self.moving | (lo <= box[0]) & (box[1] <= hi))]

    def region_of(self, root: Root) -> tuple[Vector, Vector]:
        """A larger box in which it is still the only one."""
        return next(region for each, region in zip(self.roots, self._regions) if each is root)

    def _with_frozen(self, points: Matrix) -> Interval:
        return Interval(np.where(self.moving, points, self.lo), np.where(self.moving, points, self.hi))

    def _step(self, lo: Matrix, hi: Matrix) -> tuple[Matrix, Matrix]:
        """What is left of these boxes, split."""
        over = self.f.over(lo, hi, self.free, second=False)
        kept = over.gradient.holds(0).all(axis=1) & ~over.nowhere
        is_flat = kept & (over.gradient.magnitude < _UNDERFLOW).all(axis=1)  # no split could tell more
        self.open += zip(lo[is_flat], hi[is_flat])
        kept &= ~is_flat
        lo, hi, nonsmooth = lo[kept], hi[kept], over.value.nonsmooth[kept]
        smooth = ~nonsmooth & np.isfinite(hi - lo).all(axis=1)
        weights = np.where(self.moving, (hi - lo) / np.maximum(self.scale, np.minimum(abs(lo), abs(hi))), 0.0)
        weights = np.where(np.isinf(weights), 4 / (1 + np.log1p(np.minimum(abs(lo), abs(hi)))), weights)
        kept = np.ones(len(lo), bool)
        if smooth.any():
            lo[smooth], hi[smooth], kept[smooth], smear = self._contract(lo[smooth], hi[smooth])
            weights[smooth] = np.where(np.isfinite(smear).all(axis=1, keepdims=True), smear, weights[smooth])
        return self._split(lo[kept], hi[kept], weights[kept], nonsmooth[kept])

    def _contract(self, lo: Matrix, hi: Matrix) -> tuple[Matrix, Matrix, Mask, Matrix]:
        """The smaller boxes, which of them are still undecided, and how much each coordinate matters."""
        centre = self._with_frozen(lo / 2 + hi / 2)
        at = self.f.over(centre.lo, centre.hi, self.free)
        inverse = inverses(middle(at.hessian))
        blur = times(inverse, at.gradient)
        noise = np.fmin((blur.hi - blur.lo) @ self.free.T, 1e-7 * (abs(centre.lo) + self.scale))
        radius = (_OVERLAP * (hi - lo) / 2 + 4 * noise + 8 * EPS * abs(centre.lo) + 1e-30 * self.scale) * self.moving
        wide = Interval(centre.lo - radius, centre.hi + radius)
        over = self.f.over(wide.lo, wide.hi, self.free)
        usable = ~over.value.nonsmooth
        offsets = F.sub(wide, centre)[:, self.moving]
        image = F.add(centre[:, self.moving], operator(inverse, at.gradient, over.hessian, offsets))
        slopes = F.add(at.gradient, times(over.hessian, offsets))
        low, high = lo.copy(), hi.copy()
        low[:, self.moving] = np.where(usable[:, None], np.maximum(image.lo, lo[:, self.moving]), lo[:, self.moving])
        high[:, self.moving] = np.where(usable[:, None], np.minimum(image.hi, hi[:, self.moving]), hi[:, self.moving])
        empty = usable & ((low > high).any(axis=1) | ~slopes.holds(0).all(axis=1))
        inside = (wide.lo[:, self.moving] < image.lo) & (image.hi < wide.hi[:, self.moving])
        unique = np.flatnonzero(usable & ~empty & inside.all(axis=1))
        undecided = ~empty
        if len(unique):
            undecided[unique] = ~self._pin_roots(middle(image[unique]) @ self.free.T, wide[unique])
        smear = over.hessian.magnitude * (high - low)[:, None, self.moving]
        shares = (smear / (smear.sum(axis=2, keepdims=True) + 1e-300)).sum(axis=1) @ self.free.T
        return low, high, undecided, shares * (high - low) / np.where(self.moving, self.scale, 1)

    def _pin_roots(self, guesses: Matrix, regions: Interval) -> Mask:
        """Pins down the one root in each region. Says for which that worked."""
        points = newton(self.f, self._with_frozen(guesses).lo, self.free, 12)
        roots = prove_near(self.f, self._with_frozen(points), self.free)
        boxes = zip(roots, regions.lo, regions.hi)
        return np.array([bool(root and root.lies_in(lo, hi) and self._keep(root, lo, hi)) for root, lo, hi in boxes])

    def _keep(self, root: Root, lo: Vector, hi: Vector) -> bool:
        """False if it can't be told whether the root is a new one."""
        if (root.hi < self.lo).any() or (root.lo > self.hi).any():
            return True
        if self.roots:
            lows, highs = np.array([each.lo for each in self.roots]), np.array([each.hi for each in self.roots])
            for k in np.flatnonzero(((lows <= root.hi) & (root.lo <= highs)).all(axis=1)):
                return root.lies_in(*self._regions[k]) or self.roots[k].lies_in(lo, hi)
        self.roots.append(root)
        self._regions.append((lo, hi))
        return True

    def _split(self, lo: Matrix, hi: Matrix, weights: Matrix, nonsmooth: Mask) -> tuple[Matrix, Matrix]:
        near = np.minimum(abs(lo), abs(hi))
        wide = self.moving & (hi - lo > 1e-12 * near + 1e-15 * self.scale) & (np.isfinite(hi - lo) | (near < _FARTHEST))
        wide |= np.isinf(near)
        done = ~wide.any(axis=1)
        self.open += zip(lo[done], hi[done])
        lo, hi, rows = lo[~done], hi[~done], np.arange((~done).sum())
        axis = np.argmax(np.where(wide, np.where(np.isinf(near), np.inf, weights), -1.0)[~done], axis=1)
        a, b = lo[rows, axis], hi[rows, axis]
        cut = np.select(
            [(a < 0) & (b > 0) & (nonsmooth[~done] | np.isinf(b - a)), np.isinf(b), np.isinf(a)],
            [0.0, 3 * abs(a) + 1.1, -3 * abs(b) - 1.1],  # poles and the edges of domains are often at 0
            a * (1 - _OFF_CENTRE) + b * _OFF_CENTRE,
        )
        left, right = hi.copy(), lo.copy()
        left[rows, axis] = right[rows, axis] = cut
        return np.concatenate([lo, right]), np.concatenate([left, hi])

"""What can be said where Krawczyk's test fails: at a singular Hessian, on a stationary surface, at a kink."""

from collections.abc import Iterator, Mapping

import numpy as np
import sympy
from mpmath import iv
from sympy import Expr

from fodsl.analysis.certify.search import BoxSearch
from fodsl.analysis.stationary.classify import Kind
from fodsl.analysis.stationary.guesses import guesses, is_stationary
from fodsl.analysis.stationary.results import StationaryPoint
from fodsl.analysis.stationary.signs import ClosedPoint, enclose
from fodsl.analysis.stationary.subject import Subject
from fodsl.base.arrays import Matrix, Vector

_CANDIDATES = 60
_SPECK = 1e-9  # relative to the box
_NEAR = 1e-3
_HIGHEST_ORDER = 12
_FACTORED_SIZE = 600  # operations


class Leftovers:
    """The open boxes of a search, and the places where Newton's method ended without a proof."""

    def __init__(self, subject: Subject, search: BoxSearch, loose: Matrix) -> None:
        self.subject, self.search = subject, search
        lo, hi = (np.array(side) for side in zip(*search.open))
        with np.errstate(all="ignore"):
            is_speck = np.isfinite(hi - lo).all(axis=1) & (hi - lo <= self._reach(lo, _SPECK)).all(axis=1)
        self.specks = _distinct(lo[is_speck] / 2 + hi[is_speck] / 2)
        is_near = (search.lo - _NEAR * search.scale <= loose) & (loose <= search.hi + _NEAR * search.scale)
        self.places = _distinct(np.vstack([*self.specks, loose[is_near.all(axis=1)]]))

    def _reach(self, x: Vector, share: float) -> Vector:
        return share * (self.search.scale + abs(x)) * self.subject.moving

    def _is_smooth(self, x: Vector, share: float = _SPECK) -> bool:
        return self._is_smooth_in(x - self._reach(x, share), x + self._reach(x, share))

    def _is_smooth_in(self, lo: Vector, hi: Vector) -> bool:
        return not self.subject.derivatives.over(lo[None], hi[None], self.search.free, second=False).value.nonsmooth[0]

    def surfaces(self) -> list[Expr]:
        """The factors of the whole gradient that change their sign where the objective is smooth."""
        slopes = [slope for slope in self.subject.model.gradient if slope != 0]
        if (
            len(self.subject.places) < 2
            or not slopes
            or self.subject.kinked
            or sympy.count_ops(slopes) > _FACTORED_SIZE
        ):
            return []
        common = set.intersection(*map(_vanishing_factors, slopes))
        boxes = [box for box in self.search.open if np.isfinite(box).all()]
        boxes = boxes[:: 1 + len(boxes) // _CANDIDATES]
        boxes += [(x - self._reach(x, _NEAR), x + self._reach(x, _NEAR)) for x in self.places]
        return [u for u in sympy.ordered(common) if any(self._crosses(u, *box) for box in boxes)]

    def _crosses(self, factor: Expr, lo: Vector, hi: Vector) -> bool:
        odd = np.arange(len(lo)) % 2 == 1
        corners = [
            ClosedPoint({x: sympy.Rational(corner[k]) for x, k in self.subject.places.items()})
            for corner in (lo, hi, np.where(odd, lo, hi), np.where(odd, hi, lo))
        ]
        signs = {corner.sign(factor) for corner in corners if self.subject.is_inside(corner)}
        return signs >= {1, -1} and self._is_smooth_in(lo, hi)

    def points(self, surfaces: list[Expr]) -> Iterator[dict[Expr, Expr]]:
        """Exact stationary points off the surfaces."""
        subject, seen = self.subject, [root.centre for root in self.search.roots]
        for place in self.places:
            for formulas in guesses(subject, place, _NEAR * np.minimum(self.search.scale, 1 + abs(place)), 12):
                point, x = ClosedPoint(formulas), np.array(subject.flat(formulas, float), dtype=float)
                if any(np.allclose(x, each, rtol=1e-9, atol=0) for each in seen) or not subject.is_inside(point):
                    continue
                seen.append(x)
                if self._is_smooth(x) and all(map(point.sign, surfaces)) and is_stationary(subject, point):
                    yield formulas

    def own_region(self, formulas: Mapping[Expr, Expr]) -> tuple[Vector, Vector] | None:
        """A box in which this is the only stationary point, if each variable has a partial derivative to itself."""
        x = np.array(self.subject.flat(formulas, float), dtype=float)
        lo, hi = x - self._reach(x, _NEAR), x + self._reach(x, _NEAR)
        slopes = self.subject.model.gradient
        is_alone = self._is_smooth(x, _NEAR) and all(
            any(slope.free_symbols == {z} and _has_one_zero(slope, z, formulas[z], lo[k], hi[k]) for slope in slopes)
            for z, k in self.subject.places.items()
        )
        return (lo, hi) if is_alone else None

    def kinks(self) -> Iterator[StationaryPoint]:
        """Points for the numeric check to judge."""
        subject = self.subject
        for place in (each for each in self.specks if not self._is_smooth(each)):
            guess = next(guesses(subject, place, self._reach(place, _SPECK), 1000), None)
            if guess is None:
                yield subject.point({x: float(place[k]) for x, k in subject.places.items()}, None, None, Kind())
            elif subject.is_inside(ClosedPoint(guess)):
                yield subject.formula_point(guess, Kind())


def _has_one_zero(slope: Expr, z: Expr, zero: Expr, low: float, high: float) -> bool:
    """By Taylor's theorem: the first derivative that is not 0 at the zero keeps its sign over the interval."""
    for _ in range(_HIGHEST_ORDER):
        slope = slope.diff(z)
        if ClosedPoint({z: zero}).sign(slope) != 0:
            try:
                return 0 not in enclose(slope, {z: iv.mpf([low, high])})
            except ValueError:
                break
    return False


def _vanishing_factors(slope: Expr) -> set[Expr]:
    powers = (each.as_base_exp() for each in sympy.Mul.make_args(sympy.factor(slope)))
    return {base for base, power in powers if base.free_symbols and power.is_positive}


def _distinct(places: Matrix) -> list[Vector]:
    kept: list[Vector] = []
    while len(places) and len(kept) < _CANDIDATES:
        kept.append(places[0])
        places = places[1:][~np.isclose(places[1:], places[0], rtol=1e-5, atol=1e-7).all(axis=1)]
    return kept

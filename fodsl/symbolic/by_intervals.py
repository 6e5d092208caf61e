"""The stationary points of any model with numbers for its params: proved by intervals, and named where possible."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cached_property
from itertools import count, product
from typing import Any

import numpy as np
import sympy

from fodsl.intervals.interval import Interval
from fodsl.objective import Matrix, Vector
from fodsl.proofs.krawczyk import Root, kind_by_inertia, middle, prove_near
from fodsl.proofs.search import Search
from fodsl.symbolic.by_formulas import solutions
from fodsl.symbolic.child import within
from fodsl.symbolic.classify import Kind, classify, with_curvature
from fodsl.symbolic.expand import Expr
from fodsl.symbolic.periods import periods
from fodsl.symbolic.printing import relation, text
from fodsl.symbolic.results import Family, Point, StationaryPoints, Survey, by_name
from fodsl.symbolic.signs import ClosedPoint
from fodsl.symbolic.subject import Subject

_BOXES, _BOXES_UNBOUNDED = 300_000, 6000
_LISTED_UNBOUNDED = 50  # of a list that may have no end
_NAMED = 200  # points for which a formula is sought
_CANDIDATES = 40
_SOLVE_SECONDS, _SOLVE_SIZE = 1.5, 60
_WINDOW = 0.4871  # a period starts this far below 0, where no stationary point is likely to be


class IntervalSurvey:
    def __init__(self, subject: Subject, seconds: float) -> None:
        self.subject, self.model, self.seconds = subject, subject.model, seconds
        self.places = dict(zip(self.model.variables, np.flatnonzero(subject.moving)))
        self.periods = {} if subject.kinked else within(seconds / 10, periods, self.model) or {}
        lo, hi = subject.box.lo.copy(), subject.box.hi.copy()
        for x, period in self.periods.items():
            lo[self.places[x]], hi[self.places[x]] = (float(period) * end for end in (-_WINDOW - 1e-9, 1 - _WINDOW))
        self.is_bounded = bool(np.isfinite(hi - lo).all())
        self.search = Search(subject.derivatives, lo, hi, subject.moving)
        self.survey = Survey(StationaryPoints(), kinked=subject.kinked)
        self.result = self.survey.result

    def run(self) -> Survey:
        search, result, start = self.search, self.result, self.subject.binding.x0
        search.subdivide(_BOXES if self.is_bounded else _BOXES_UNBOUNDED, self.seconds / (1 if self.is_bounded else 3))
        result.complete = not search.open
        result.method = "intervals" if result.complete or self.is_bounded else "search"
        loose = search.try_starts(start) if search.open else np.zeros((0, len(start)))
        roots = sorted(search.roots, key=lambda root: np.linalg.norm(root.centre - start))
        if search.open:
            result.notes.append(self._open_note())
            if not self.is_bounded and len(roots) > _LISTED_UNBOUNDED:
                result.notes.append(
                    f"Of {len(roots)} points found, the {_LISTED_UNBOUNDED} nearest the start are listed."
                )
                roots = roots[:_LISTED_UNBOUNDED]
        for k, (root, numbers) in enumerate(zip(roots, self._numbers(roots))):
            self._add_root(root, *numbers, self._name(root) if k < _NAMED else None)
        if search.open:
            within(self.seconds / 3, self._add_singular, loose)
        return self.survey

    def _open_note(self) -> str:
        lo, hi = (np.array(side) for side in zip(*self.search.open))
        spans = [f"{x} in [{lo[:, k].min():.6g}, {hi[:, k].max():.6g}]" for x, k in self.places.items()]
        advice = "" if self.is_bounded else " Finite bounds on every variable may allow a proof."
        return f"More points may lie within {', '.join(spans)}, parts of which intervals could not settle.{advice}"

    def _numbers(self, roots: list[Root]) -> Iterator[tuple[float, Matrix]]:
        if roots:
            centres = np.array([root.centre for root in roots])
            at = self.subject.derivatives.over(centres, centres, self.search.free)
            yield from zip(middle(at.value).tolist(), middle(at.hessian))

    def _add(self, point: Point, formulas: Mapping[Expr, Expr] | None) -> None:
        if not self.periods:
            return self.result.points.append(point)
        taken = {*self.subject.binding.model.scope}
        names = (name for k in count() for letter in "kjmn" if (name := f"{letter}{k or ''}") not in taken)
        integers = dict(zip(self.periods, names))
        steps = {str(x): float(period) for x, period in self.periods.items()}
        equations = [
            f"{x} == {text(formulas[x]) if formulas else repr(float(point.x[k]))}"
            + (f" + {text(self.periods[x] * sympy.Symbol(integers[x]))}" if x in integers else "")
            for x, k in self.places.items()
        ]
        self.result.families.append(Family(equations, [], list(integers.values()), 0, point, steps))

    def _add_root(self, root: Root, objective: float, hessian: Matrix, formulas: dict[Expr, Expr] | None) -> None:
        subject, size = self.subject, len(self.places)
        if formulas:
            if (inside := subject.is_inside(ClosedPoint(formulas))) is False:
                return
            touches = not inside or bool(self._faces(root))
        elif touches := bool(faces := self._faces(root)):
            if not self._lies_on(root, faces):
                self.result.complete = False
                self.result.notes.append("A listed point is within rounding of a bound, and may lie just outside.")
        kind = with_curvature(hessian)
        reason = (
            f"Krawczyk's test finds one point in the enclosure, with {root.negative} of {size} eigenvalues negative"
        )
        kind.because(kind_by_inertia(root.negative, size), reason)
        if touches and kind.verdict == "saddle":
            kind = classify(self.model, ClosedPoint(formulas)) if formulas else self._saddle_on_face(root, kind)
        lo, hi = (by_name(subject.binding, side.tolist()) for side in (root.lo, root.hi))
        enclosure = {name: [lo[name], hi[name]] for name in lo}
        if formulas:
            return self._add(subject.formula_point(formulas, kind, enclosure=enclosure), formulas)
        centre = np.clip(root.centre, subject.binding.lower, subject.binding.upper)
        values = {x: float(centre[k]) for x, k in self.places.items()}
        self._add(subject.point(values, None, objective, kind, enclosure=enclosure), None)

    def _faces(self, root: Root) -> dict[Expr, Expr]:
        """The bounds that the enclosure reaches."""
        bounds = zip(self.places.items(), self.model.lower, self.model.upper)
        return {
            x: bound
            for (x, k), *sides in bounds
            for bound in sides
            if bound.is_finite and sympy.Rational(root.lo[k]) <= bound <= sympy.Rational(root.hi[k])
        }

    def _lies_on(self, root: Root, faces: dict[Expr, Expr]) -> bool:
        """True if the slope across the faces is 0 all over them, and they hold a zero of the rest that is this root."""
        slopes = dict(zip(self.model.variables, self.model.gradient))
        held = np.isin(np.arange(len(root.lo)), [self.places[x] for x in faces]) | ~self.subject.moving
        if held.all() or any(sympy.simplify(slopes[x].xreplace(faces)) != 0 for x in faces):
            return False
        centre = Interval(np.where(held, root.lo, root.centre)[None], np.where(held, root.hi, root.centre)[None])
        (inner,) = prove_near(self.subject.derivatives, centre, np.eye(len(held))[:, ~held])
        return bool(inner and inner.lies_in(*self.search.region_of(root)))

    def _saddle_on_face(self, root: Root, kind: Kind) -> Kind:
        """Across one face a quadratic form takes all its values on either side. At a corner it need not."""
        if len(self._faces(root)) == 1:
            return kind
        return kind.because("degenerate", "at a corner of the box the steps that are allowed may miss a sign")

    @cached_property
    def _solved(self) -> list[dict[Expr, Expr]]:
        if self.subject.kinked or sympy.count_ops(self.model.objective) > _SOLVE_SIZE:
            return []
        return within(min(_SOLVE_SECONDS, self.seconds / 5), solutions, self.subject) or []

    def _name(self, root: Root) -> dict[Expr, Expr] | None:
        """Formulas for an exact stationary point inside the enclosure, which can only be the root."""

        def is_root(formulas: dict[Expr, Expr]) -> bool:
            point = ClosedPoint(formulas)
            ends = [(x, sympy.Rational(root.lo[k]), sympy.Rational(root.hi[k])) for x, k in self.places.items()]
            gaps = (gap for x, lo, hi in ends for gap in (x - lo, hi - x))
            return all(point.sign(gap) in (0, 1) for gap in gaps) and self._is_stationary(point)

        guesses = self._guesses(root.centre, root.hi - root.lo, 1000)
        return next(filter(is_root, guesses), None) or next(filter(is_root, self._solved), None)

    def _is_stationary(self, point: ClosedPoint) -> bool:
        return bool(within(1.0, lambda: all(point.sign(slope) == 0 for slope in self.model.gradient)))

    def _guesses(self, centre: Vector, reach: Vector, denominator: int) -> Iterator[dict[Expr, Expr]]:
        options = [_simple_numbers(centre[k], reach[k], denominator) for k in self.places.values()]
        return (dict(zip(self.places, each)) for each in product(*options))

    def _add_singular(self, loose: Matrix) -> None:
        """Tries the places where Krawczyk's test failed: a singular Hessian, a curve of stationary points, a kink."""
        search, subject = self.search, self.subject
        with np.errstate(all="ignore"):
            specks = [lo / 2 + hi / 2 for lo, hi in search.open if (hi - lo <= 1e-9 * (search.scale + abs(lo))).all()]
        places = np.vstack([*specks, loose])
        places = places[((search.lo - 1e-4 <= places) & (places <= search.hi + 1e-4)).all(axis=1)]
        factors = self._add_surfaces(places)
        seen = [root.centre for root in search.roots]
        for place in _distinct(places):
            for formulas in self._guesses(place, 1e-3 * np.minimum(search.scale, 1 + abs(place)), 12):
                point, x = ClosedPoint(formulas), np.array(subject.flat(formulas, float), dtype=float)
                if any(np.allclose(x, each, rtol=1e-12, atol=0) for each in seen) or not subject.is_inside(point):
                    continue
                seen.append(x)
                if self._is_smooth(x) and all(map(point.sign, factors)) and self._is_stationary(point):
                    self._add(subject.formula_point(formulas, classify(self.model, point)), formulas)
        for place in _distinct(np.reshape(specks, (-1, len(search.lo)))):
            guess = next(self._guesses(place, 1e-9 * (search.scale + abs(place)), 1000), None)
            if not self._is_smooth(place) and (guess is None or subject.is_inside(ClosedPoint(guess))):
                values = {x: float(place[k]) for x, k in self.places.items()}
                point = subject.formula_point(guess, Kind()) if guess else subject.point(values, None, None, Kind())
                self.survey.doubtful.append(point)

    def _is_smooth(self, x: Vector) -> bool:
        reach = 1e-9 * (self.search.scale + abs(x)) * self.subject.moving
        over = self.subject.derivatives.over((x - reach)[None], (x + reach)[None], self.search.free, second=False)
        return not over.value.rough[0]

    def _add_surfaces(self, places: Matrix) -> list[Expr]:
        """A factor of the whole gradient makes a family if it changes its sign where the objective is smooth."""
        slopes = [slope for slope in self.model.gradient if slope != 0]
        if len(self.places) < 2 or not slopes or self.subject.kinked or sympy.count_ops(slopes) > 10 * _SOLVE_SIZE:
            return []
        common = set.intersection(*(_vanishing_factors(slope) for slope in slopes))
        found = [u for u in sympy.ordered(common) if any(self._crosses(u, place) for place in _distinct(places))]
        self.result.families += [Family([relation(u)], self.subject.domain, [], len(self.places) - 1) for u in found]
        return found

    def _crosses(self, factor: Expr, place: Vector) -> bool:
        step = 5e-10 * (self.search.scale + abs(place)) * np.cos(np.arange(len(place)))
        ends = [
            ClosedPoint({x: sympy.Rational(end[k]) for x, k in self.places.items()})
            for end in (place - step, place + step)
        ]
        return (
            self._is_smooth(place)
            and all(map(self.subject.is_inside, ends))
            and {end.sign(factor) for end in ends} == {1, -1}
        )


def _vanishing_factors(slope: Expr) -> set[Expr]:
    powers = (each.as_base_exp() for each in sympy.Mul.make_args(sympy.factor(slope)))
    return {base for base, power in powers if base.free_symbols and power.is_positive}


def _distinct(places: Matrix) -> list[Vector]:
    kept: list[Any] = []
    for place in places:
        if len(kept) < _CANDIDATES and not any(np.allclose(place, each, rtol=1e-5, atol=1e-7) for each in kept):
            kept.append(place)
    return kept


def _simple_numbers(value: float, reach: float, denominator: int) -> list[Expr]:
    """Small fractions of 1 and of π that are this near."""
    near = []
    for unit in (sympy.S.One, sympy.pi) if abs(value) < 1e9 else ():
        ratio = Fraction(value / float(unit)).limit_denominator(denominator)
        if math.isclose(float(ratio * unit), value, rel_tol=1e-15, abs_tol=reach):
            near.append(sympy.Rational(ratio.numerator, ratio.denominator) * unit)
    return list(dict.fromkeys(near))

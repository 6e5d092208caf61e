"""The stationary points of any model with numbers for its params: proved by intervals, and named where possible."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np
import sympy
from mpmath import mpf
from sympy import Expr

from fodsl.analysis.certify.krawczyk import Root, kind_by_inertia, middle, prove_near
from fodsl.analysis.certify.search import BoxSearch
from fodsl.analysis.stationary.by_formulas import solutions
from fodsl.analysis.stationary.child import within
from fodsl.analysis.stationary.classify import Kind, classify, with_curvature
from fodsl.analysis.stationary.form import SymbolicModel
from fodsl.analysis.stationary.guesses import guesses, is_stationary
from fodsl.analysis.stationary.periods import periods
from fodsl.analysis.stationary.printing import relation, text
from fodsl.analysis.stationary.results import Family, StationaryPoint, StationaryPoints, Survey, by_name
from fodsl.analysis.stationary.signs import ClosedPoint, approximate
from fodsl.analysis.stationary.singular import Leftovers
from fodsl.analysis.stationary.subject import Subject
from fodsl.base.arrays import Matrix
from fodsl.language.functions.intervals.interval import Interval

_BOXES, _BOXES_UNBOUNDED = 300_000, 6000
_LISTED_UNBOUNDED = 50  # of a list that may have no end
_STEP = 0.12
_NAMED = 200  # points for which a formula is sought
_SOLVE_SECONDS, _SOLVE_SIZE = 1.5, 60
_WINDOW = 0.4871  # a period starts this far below 0, where no stationary point is likely to be


class IntervalSurvey:
    def __init__(self, subject: Subject, seconds: float) -> None:
        self.subject, self.model, self.seconds = subject, subject.model, seconds
        self.places = subject.places
        self.periods = {} if subject.kinked else within(seconds * _STEP, periods, self.model) or {}
        lo, hi = subject.box.lo.copy(), subject.box.hi.copy()
        for x, period in self.periods.items():
            lo[self.places[x]], hi[self.places[x]] = (float(period) * end for end in (-_WINDOW - 1e-9, 1 - _WINDOW))
        for x, radius in (within(seconds * _STEP, _radii, self.model) or {}).items():
            k = self.places[x]
            if lo[k] < radius and -radius < hi[k]:
                lo[k], hi[k] = max(lo[k], -radius), min(hi[k], radius)
        self.is_bounded = bool(np.isfinite(hi - lo).all())
        self.search = BoxSearch(subject.derivatives, lo, hi, subject.moving)
        self.survey = Survey(StationaryPoints(), kinked=subject.kinked)
        self.result = self.survey.result

    def run(self, share: float) -> Survey:
        """Subdividing a finite box may take this share of the time. Each other step takes a small one."""
        search, result, start = self.search, self.result, self.subject.binding.x0
        search.subdivide(
            _BOXES if self.is_bounded else _BOXES_UNBOUNDED, self.seconds * (share if self.is_bounded else _STEP)
        )
        if search.open:
            within(
                self.seconds * _STEP,
                lambda: self._add_leftovers(Leftovers(self.subject, search, search.try_starts(start))),
            )
        roots = sorted(search.roots, key=lambda root: np.linalg.norm(root.centre - start))
        result.complete = not search.open
        result.method = "intervals" if result.complete or self.is_bounded else "search"
        if search.open:
            result.notes.append(self._open_note())
            if not self.is_bounded and len(roots) > _LISTED_UNBOUNDED:
                result.notes.append(f"Of {len(roots)} points, the {_LISTED_UNBOUNDED} nearest the start are listed.")
                roots = roots[:_LISTED_UNBOUNDED]
        deadline = time.monotonic() + self.seconds * _STEP
        for k, (root, numbers) in enumerate(zip(roots, self._numbers(roots))):
            is_worthwhile = (k < _NAMED and time.monotonic() < deadline) or self._faces(root)
            self._add_root(root, *numbers, self._name(root) if is_worthwhile else None)
        return self.survey

    def _open_note(self) -> str:
        lo, hi = (np.array(side) for side in zip(*self.search.open))
        spans = [f"{x} in [{lo[:, k].min():.6g}, {hi[:, k].max():.6g}]" for x, k in self.places.items()]
        advice = "" if self.is_bounded else " Finite bounds on every variable may allow a proof."
        return f"More points may lie within {', '.join(spans)}, parts of which intervals could not decide.{advice}"

    def _numbers(self, roots: list[Root]) -> Iterator[tuple[float, Matrix]]:
        if roots:
            centres = np.array([root.centre for root in roots])
            at = self.subject.derivatives.over(centres, centres, self.search.free)
            yield from zip(middle(at.value).tolist(), middle(at.hessian))

    def _add(self, point: StationaryPoint, formulas: Mapping[Expr, Expr] | None) -> None:
        if not self.periods:
            return self.result.points.append(point)
        taken = {*self.subject.binding.model.scope}
        names = (name for k in count() for letter in "kjmn" if (name := f"{letter}{k or ''}") not in taken)
        integers = dict(zip(self.periods, names))
        steps = {str(x): float(period) for x, period in self.periods.items()}
        shifts = {x: period * sympy.Symbol(integers[x]) for x, period in self.periods.items()}
        equations = [
            f"{x} == {text((formulas[x] if formulas else sympy.Float(point.x[k], 16)) + shifts.get(x, 0))}"
            for x, k in self.places.items()
        ]
        equations += [f"{x} == {text(value)}" for x, value in self.subject.fixed.items()]
        self.result.families.append(Family(equations, [], list(integers.values()), 0, point, steps))

    def _add_root(self, root: Root, objective: float, hessian: Matrix, formulas: dict[Expr, Expr] | None) -> None:
        subject, size = self.subject, len(self.places)
        if formulas:
            if (inside := subject.is_inside(ClosedPoint(formulas))) is False:
                return
            touches = not inside or bool(self._faces(root))
        elif (touches := bool(faces := self._faces(root))) and not self._lies_on(root, faces):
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
            return self._add(replace(subject.formula_point(formulas, kind), enclosure=enclosure), formulas)
        centre = np.clip(root.centre, subject.binding.lower, subject.binding.upper)
        values = {x: float(centre[k]) for x, k in self.places.items()}
        self._add(replace(subject.point(values, None, objective, kind), enclosure=enclosure), None)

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
        frozen = np.isin(np.arange(len(root.lo)), [self.places[x] for x in faces]) | ~self.subject.moving
        if frozen.all() or any(sympy.simplify(slopes[x].xreplace(faces)) != 0 for x in faces):
            return False
        centre = Interval(np.where(frozen, root.lo, root.centre)[None], np.where(frozen, root.hi, root.centre)[None])
        (inner,) = prove_near(self.subject.derivatives, centre, np.eye(len(frozen))[:, ~frozen])
        return bool(inner and inner.lies_in(*self.search.region_of(root)))

    def _saddle_on_face(self, root: Root, kind: Kind) -> Kind:
        """Across one face a quadratic form takes all its values on either side. At a corner it need not."""
        if len(self._faces(root)) == 1:
            return kind
        return kind.because("degenerate", "at a corner of the box the steps that are allowed may miss a sign")

    @cached_property
    def _solved(self) -> list[dict[Expr, Expr]]:
        if sympy.count_ops(self.model.objective) > _SOLVE_SIZE:
            return []
        return within(min(_SOLVE_SECONDS, self.seconds * _STEP), solutions, self.subject) or []

    def _name(self, root: Root) -> dict[Expr, Expr] | None:
        """Formulas for an exact stationary point inside the enclosure, which can only be the root."""

        def is_root(formulas: dict[Expr, Expr]) -> bool:
            point = ClosedPoint(formulas)
            ends = [(x, sympy.Rational(root.lo[k]), sympy.Rational(root.hi[k])) for x, k in self.places.items()]
            gaps = (gap for x, lo, hi in ends for gap in (x - lo, hi - x))
            return all(point.sign(gap) in (0, 1) for gap in gaps) and is_stationary(self.subject, point)

        simple = guesses(self.subject, root.centre, root.hi - root.lo, 1000)
        return next(filter(is_root, simple), None) or next(filter(is_root, self._solved), None)

    def _add_leftovers(self, leftovers: Leftovers) -> None:
        subject, surfaces = self.subject, leftovers.surfaces()
        self.result.families += [Family([relation(u)], subject.domain, [], len(self.places) - 1) for u in surfaces]
        for formulas in leftovers.points(surfaces):
            region = leftovers.own_region(formulas)
            kind = classify(self.model, ClosedPoint(formulas), alone=region is not None)
            self._add(subject.formula_point(formulas, kind), formulas)
            if region:  # only now, since the time may run out at any line
                self.search.close_within(*region)
        self.survey.doubtful += leftovers.kinks()


def _radii(model: SymbolicModel) -> dict[Expr, float]:
    """Twice Fujiwara's bound on the roots, for each variable in which a partial derivative is a polynomial alone."""
    radii = {}
    for slope in model.gradient:
        if len(slope.free_symbols) == 1 and slope.is_polynomial(*slope.free_symbols):
            polynomial = sympy.Poly(slope, *slope.free_symbols)
            ratios: list[tuple[mpf, int]] = [
                (approximate(c / polynomial.LC()), polynomial.degree() - k) for (k,), c in polynomial.terms()
            ]
            if polynomial.degree() > 0 and all(ratio is not None for ratio, _ in ratios):
                radii[polynomial.gen] = 4 * float(max((abs(u) ** (1 / k) for u, k in ratios[1:]), default=1)) + 1e-300
    return radii

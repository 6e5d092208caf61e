"""What is known of a bound model's objective. Everything is worked out when it is first asked for."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fodsl.analysis.structure.curvature import CurvatureBounds, Finding
from fodsl.analysis.structure.flaws import Flaw
from fodsl.analysis.structure.formulas import Degrees
from fodsl.analysis.structure.parts import CurvedPart, curved_parts
from fodsl.analysis.structure.prox import Split, add_up, split_prox
from fodsl.analysis.structure.region import Region, Space
from fodsl.base.arrays import Vector
from fodsl.language.functions.intervals.interval import Interval
from fodsl.language.graph import build
from fodsl.language.graph.nodes import Node, Number
from fodsl.language.model.binding import Binding
from fodsl.language.model.terms import Term, split_terms
from fodsl.solvers.objective import Facts

_AS_GOOD = 0.005  # a constant that holds everywhere is preferred unless the box's is better by this much
Method = TypeVar("Method", bound=Callable[..., Any])


def quiet(method: Method) -> Method:
    @wraps(method)
    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return method(*arguments)

    return run  # type: ignore[return-value]


class Scoped(NamedTuple):
    finding: Finding
    is_global: bool


class Structure:
    """It speaks of the function to minimise, which under `maximize` is the objective's negative."""

    def __init__(self, binding: Binding, lower: Vector, upper: Vector) -> None:
        model = binding.model
        self.binding, self.lower, self.upper = binding, lower, upper
        self.root = build.neg(model.objective) if model.maximize else model.objective
        self.facts: Facts = _LazyFacts(self)
        self._convexity: dict[int, str | None] = {}
        self._smooth_box: tuple[Vector, Vector] | None = None  # the last in which there was no kink

    @cached_property
    def terms(self) -> list[Term]:
        return split_terms(self.root, self.binding.model.spans)

    @property
    def constant(self) -> float:
        """The sum of the terms without variables."""
        fixed = add_up((term for term in self.terms if not term.core.varies), self.binding.model.spans)
        return float(self.binding.constants.node(fixed))

    @cached_property
    def space(self) -> Space:
        return Space(self.binding, self.lower, self.upper)

    @cached_property
    def _unbounded(self) -> tuple[Vector, Vector]:
        free = self.space.free
        if free.all():
            return np.broadcast_to(-np.inf, len(free)), np.broadcast_to(np.inf, len(free))
        return np.where(free, -np.inf, self.lower), np.where(free, np.inf, self.upper)

    @cached_property
    @quiet
    def split(self) -> Split:
        infinite = np.broadcast_to(np.inf, len(self.lower))
        space = self.space if self.space.free.all() else Space(self.binding, -infinite, infinite)
        return split_prox(space, self.root, self.terms, self.lower, self.upper)

    @cached_property
    @quiet
    def parts(self) -> list[CurvedPart]:
        """The smooth part's terms that are not affine."""
        return curved_parts(self.space, self.space.restated(self.split.smooth))

    @cached_property
    def everywhere(self) -> CurvatureBounds:
        return CurvatureBounds(self.parts, Region(self.space, *self._unbounded))

    @cached_property
    def inside(self) -> CurvatureBounds:
        """Of the smooth part, inside the bounds."""
        if not (self.space.free & (np.isfinite(self.lower) | np.isfinite(self.upper))).any():
            return self.everywhere
        return CurvatureBounds(self.parts, Region(self.space, self.lower, self.upper), self.everywhere)

    @cached_property
    @quiet
    def has_active_penalty(self) -> bool:
        return self.split.penalty is not None and self.space.restated(self.split.rest).varies

    @cached_property
    @quiet
    def degree(self) -> float:
        """Of the smooth part."""
        return max((self.space.degree(part.core) for part in self.parts), default=1)

    @cached_property
    @quiet
    def nonsmooth(self) -> bool:
        return self.inside.flawed(Flaw.KINK) is not None

    @cached_property
    @quiet
    def without_kinks(self) -> Node:
        """The sum of the terms that have none inside the bounds."""
        smooth = (term for term in self.terms if not self.inside.flaws.of(self.space.restated(term.core)) & Flaw.KINK)
        return add_up(smooth, self.space.notes)

    @quiet
    def convexity(self, sign: int) -> str | None:
        """How `sign` times the whole function is proved convex inside the bounds, if it is."""
        if sign not in self._convexity:
            self._convexity[sign] = None if sign < 0 and self.has_active_penalty else self.inside.convexity(sign)
        return self._convexity[sign]

    @cached_property
    @quiet
    def lipschitz(self) -> Scoped:
        return self._scoped(CurvatureBounds.lipschitz, -1)

    @quiet
    def strong_convexity(self, sign: int) -> Scoped:
        """Of `sign` times the whole function; 0 where none is proved."""
        if not self.convexity(sign):
            return Scoped(Finding(0.0, "it is not proved convex"), False)
        found = self._scoped(lambda curvature: curvature.least(sign), 1)
        if found.finding.value > 0:
            return found
        is_global = self.inside is self.everywhere or self.degree <= 2 or self.everywhere.follows_rules(sign)
        return Scoped(Finding(0.0, "convexity alone: no positive lower bound on the curvature was found"), is_global)

    def _scoped(self, find: Callable[[CurvatureBounds], Finding], better: int) -> Scoped:
        own = find(self.inside)
        if self.inside is self.everywhere or self.degree <= 2:
            return Scoped(own, True)
        if math.isinf(own.value) or (better > 0 and own.value <= 0):
            return Scoped(own, False)
        wide = find(self.everywhere)
        return Scoped(wide, True) if better * (own.value - wide.value) <= _AS_GOOD * own.value else Scoped(own, False)

    @quiet
    def kink_between(self, low: Vector, high: Vector) -> bool:
        """A check asks about several boxes around one point, and intervals on much data cost many evaluations."""
        if self._smooth_box and (self._smooth_box[0] <= low).all() and (high <= self._smooth_box[1]).all():
            return False
        is_inside = (low >= self.lower).all() and (high <= self.upper).all()
        flaws = (self.inside if is_inside else self.everywhere).flaws
        suspects = [part for part in self.parts if flaws.of(part.core)]
        if not suspects:
            return False
        is_flat = self.space.free & (low == high)  # it would count as a constant
        low, high = (np.where(is_flat, np.nextafter(end, to), end) for end, to in ((low, -np.inf), (high, np.inf)))
        region = Region(self.space, low, high)

        def is_rough(part: CurvedPart) -> bool:
            """A flaw may also lie in a branch that is not taken, which only the whole term shows."""
            core = build.where(build.truth(part.weight), part.core, 0)
            sources = flaws.sources(part.core)
            return any(region.range(each).nonsmooth for each in sources) and bool(region.range(core).nonsmooth)

        if not (found := any(map(is_rough, suspects))):
            self._smooth_box = low, high
        return found

    @quiet
    def enclose(self, low: Vector, high: Vector) -> Interval:
        """The whole function's values on a box."""
        return Region(self.space, low, high).node(self.space.restated(self.root))


@lru_cache(maxsize=256)
def _is_curved(curve: Node) -> bool:
    return Degrees()(curve) > 1


class _LazyFacts(Facts):
    """Most solves ask only whether it is convex, which is far cheaper than the constants."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure

    @cached_property
    def _is_worth_a_search(self) -> bool:
        """A nonlinear fit with room to move is all but never convex, and the search would cost more than the fit."""
        known = self._structure
        fits = [fit for fit in known.binding.model.fits if not isinstance(fit.observed.body, Number)]
        if not any(_is_curved(fit.residual.body) for fit in fits):
            return True
        widths = known.upper - known.lower
        return not widths.all() or (len(widths) == 1 and math.isfinite(widths[0]))

    @property
    def convex(self) -> bool:
        return self._is_worth_a_search and self._structure.convexity(1) is not None

    @property
    def concave(self) -> bool:
        return self._is_worth_a_search and self._structure.convexity(-1) is not None

    @property
    def quadratic(self) -> bool:
        return self._structure.degree <= 2

    @property
    def lipschitz(self) -> float | None:
        value = self._structure.lipschitz.finding.value
        return value if value < math.inf else None

    @property
    def lipschitz_is_global(self) -> bool:
        return self.lipschitz is not None and self._structure.lipschitz.is_global

    @cached_property
    def strong_convexity(self) -> float:
        return self._structure.strong_convexity(1).finding.value if self.convex else 0.0

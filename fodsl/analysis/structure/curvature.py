"""Convexity and bounds on the Hessian of a sum of terms, in one region."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fodsl.analysis.structure import boxes
from fodsl.analysis.structure.blocks import Bends, LogSumExp, Radial
from fodsl.analysis.structure.flaws import Flaw, Flaws
from fodsl.analysis.structure.linear import Unknown
from fodsl.analysis.structure.parts import Composed, CurvedPart, compose, curved_parts, stripped
from fodsl.analysis.structure.region import Region
from fodsl.analysis.structure.rules import RegionRules
from fodsl.analysis.structure.shapes import NEITHER, Shape
from fodsl.analysis.structure.spectrum import NOT_FINITE, GramBlock, least_eigenvalue
from fodsl.analysis.structure.witness import sample_points
from fodsl.language.graph import build
from fodsl.language.graph.nodes import Node

_MAX_PARTS = 3000
_SAMPLES = 12
_CONSTANT = "the constant Hessian"


class Finding(NamedTuple):
    """A number and how it was found; or an infinite one, why, and the term that stood in the way."""

    value: float
    how: str
    part: CurvedPart | None = None


class _Piece(NamedTuple):
    part: CurvedPart
    shape: Shape
    blocks: Callable[[int, bool], list[GramBlock]] | None  # None where the Hessian says nothing
    how: str


class CurvatureBounds:
    def __init__(
        self, parts: Sequence[CurvedPart], region: Region, everywhere: "CurvatureBounds | None" = None
    ) -> None:
        """`everywhere` is the same for the whole space, unless that is the region."""
        self.parts, self.region, self._space = parts, region, region.space
        self.rules = RegionRules(region, self._by_hessian)
        self.flaws = Flaws(region, self.rules)
        self._everywhere = everywhere or self
        self.composed: dict[CurvedPart, list[Composed]] = everywhere.composed if everywhere else {}
        self._termwise: dict[int, Finding] = {}

    def shape(self, part: CurvedPart) -> Shape:
        return self.rules.scaled(self.rules.shape(part.core), part.weight)

    def _by_hessian(self, quadratic: Node) -> Shape:
        own = CurvatureBounds(curved_parts(self._space, quadratic), self.region)
        return Shape(own.least(1).value >= 0, own.least(-1).value >= 0)

    def flawed(self, flaw: Flaw) -> CurvedPart | None:
        return next((part for part in self.parts if self.flaws.has(part.core, flaw)), None)

    def follows_rules(self, sign: int) -> bool:
        return all(self.shape(part).bends(sign) for part in self.parts)

    def convexity(self, sign: int) -> str | None:
        """How `sign` times the sum is proved convex, if it is."""
        if self.follows_rules(sign):
            return "composition rules"
        if self._is_refuted(sign):
            return None
        found = self.least(sign, enough=0.0)
        return f"no negative curvature: {found.how}" if found.value >= 0 else None

    def is_searched(self, sign: int) -> bool:
        return sign in self._termwise

    def _is_refuted(self, sign: int) -> bool:
        """A cheap look at a few points, which saves the search for a proof where there is none."""
        if self._small is None:
            return False
        start = self._space.binding.x0[self._space.free]
        points = sample_points(start, self.region.lower, self.region.upper, _SAMPLES)
        return bool(self._small.least_at(np.array(list(points)), sign).min() < 0)

    def least(self, sign: int, enough: float = math.inf) -> Finding:
        """A lower bound on the eigenvalues of `sign` times the Hessian. It need not be improved beyond `enough`."""
        if sign not in self._termwise:
            self._termwise[sign] = self._by_terms(sign)
        found, lower, upper = self._termwise[sign], self.region.lower, self.region.upper
        is_constant = all(self._space.degree(part.core) == 2 for part in self.parts)
        if found.value >= enough or is_constant or not np.isfinite(upper - lower).all() or self._small is None:
            return found
        value = self._small.least_over(lower, upper, sign, enough)
        return Finding(value, "interval Hessians on a subdivided box") if value > found.value else found

    def lipschitz(self) -> Finding:
        if part := self.flawed(Flaw.KINK):
            return Finding(math.inf, "its gradient may jump", part)
        found = Finding(0.0, "the smooth part being affine")
        for sign in (-1, 1):
            if found.value < math.inf and not self.follows_rules(sign):
                side = self.least(sign, enough=-found.value)
                found = side._replace(value=-side.value) if side.value < -found.value else found
        return found

    def _by_terms(self, sign: int) -> Finding:
        if len(self.parts) > _MAX_PARTS:
            return Finding(-math.inf, "the objective has too many separate terms")
        blocks: list[GramBlock] = []
        ways: dict[str, None] = {}
        for piece in self._pieces:
            try:
                if piece.blocks is None:
                    raise Unknown(piece.how)
                own = piece.blocks(sign, piece.shape.bends(sign))
            except Unknown as failure:
                if not piece.shape.bends(sign):
                    return Finding(-math.inf, str(failure), piece.part)
            else:
                blocks += own
                ways |= {piece.how: None} if own else {}
        try:
            value, how = least_eigenvalue(blocks, len(self.region.lower)) if blocks else (0.0, "")
        except Unknown as failure:
            return Finding(-math.inf, str(failure))
        if math.isnan(value):
            return Finding(-math.inf, NOT_FINITE)
        if not ways:
            return Finding(value, "the range of each term's second derivative")
        if len(ways) > 1:
            ways.pop(_CONSTANT, None)
        return Finding(value, f"{' and '.join(ways)}, by {how}")

    @cached_property
    def _pieces(self) -> list[_Piece]:
        pieces: list[_Piece] = []
        by_argument: dict[Any, list[tuple[CurvedPart, Composed]]] = defaultdict(list)
        for part in self.parts:
            if not self.flaws.allow_hessian(part.core):
                why = "a kink" if self.flaws.of(part.core) & Flaw.KINK else "a pole, or a gap in its domain"
                pieces.append(_Piece(part, self.shape(part), None, f"it may have {why}"))
                continue
            terms, why = self._compose(part)
            is_simple = self._space.degree(part.core) == 2 or all(len(term.arguments) == 1 for term in terms or ())
            if not (terms and is_simple) and (special := self._special(part)):
                pieces.append(special)
            elif terms is None:
                pieces.append(_Piece(part, self.shape(part), None, why))
            else:
                for term in terms:
                    is_lone = len(term.arguments) != 1 or self._space.degree(term.core) <= 2
                    by_argument[term if is_lone else (term.loops, stripped(term.arguments[0]))].append((part, term))
        return pieces + [self._merged(key, group) for key, group in by_argument.items()]

    def _merged(self, key: Any, group: Sequence[tuple[CurvedPart, Composed]]) -> _Piece:
        """Functions of the same argument are bounded as one, since their extremes may lie apart."""
        shapes = [self.shape(part) for part, _ in group]
        shape = Shape(*map(all, zip(*shapes)))
        part, term = group[shapes.index(NEITHER) if NEITHER in shapes else 0]
        if len(group) > 1:
            core = build.total(build.mul(each.weight, each.core) for _, each in group)
            term = Composed(self._space, term.loops, build.ONE, core, [key[1]])
        how = _CONSTANT if self._space.degree(term.core) <= 2 else "a matrix from the ranges of the second derivatives"
        return _Piece(part, shape, Bends.on(term, self.region).blocks, how)

    def _special(self, part: CurvedPart) -> _Piece | None:
        with suppress(Unknown):
            how = "the spread of the exponents in log-sum-exp"
            return _Piece(part, self.shape(part), LogSumExp(self.region, part).blocks, how)
        if not self._everywhere.flaws.of(part.core):
            with suppress(Unknown):
                how = "the curvature along the radius"
                return _Piece(part, self.shape(part), Radial(self.region, part).blocks, how)
        return None

    def _compose(self, part: CurvedPart) -> tuple[list[Composed] | None, str]:
        try:
            if part not in self.composed:
                self.composed[part] = compose(self._space, part)
        except Unknown as failure:
            return None, str(failure)
        return self.composed[part], ""

    @cached_property
    def _small(self) -> boxes.SmallHessian | None:
        n, terms = len(self.region.lower), []
        if n > boxes.MAX_VARIABLES or len(self.parts) > 100 or self.flawed(Flaw.KINK | Flaw.POLE):
            return None
        for part in self.parts:
            own, _ = self._compose(part)
            if own is None:
                return None
            terms += own
        with suppress(Unknown):
            return boxes.SmallHessian(terms, n) if sum(term.count for term in terms) <= boxes.MAX_ROWS else None
        return None

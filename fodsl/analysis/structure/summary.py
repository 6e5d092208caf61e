"""The result of `analyze`. It speaks of the objective as it was written, also under `maximize`."""

import math
from dataclasses import dataclass
from itertools import chain
from typing import Literal

import numpy as np

from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.analysis.structure.curvature import Finding
from fodsl.analysis.structure.parts import CurvedPart
from fodsl.analysis.structure.structure import Scoped, Structure, quiet
from fodsl.analysis.structure.witness import Chord, WitnessSearch, first_proved, hessian_product, sample_points
from fodsl.base.arrays import Floats
from fodsl.base.documents import Document, document
from fodsl.base.errors import Span
from fodsl.language.functions.intervals.interval import Interval
from fodsl.solvers.linalg.krylov import lanczos_extremes
from fodsl.solvers.objective import Objective

_LARGE = 20_000  # variables and numbers of data
_SHOWN = 100  # variables, up to which a witness is given in full
_TERM_WIDTH = 60


@dataclass(frozen=True)
class Constant:
    value: float | None
    kind: Literal["bound", "estimate", "none"]
    scope: Literal["global", "box", "local"]
    how: str

    def to_dict(self) -> Document:
        return dict(vars(self))


@dataclass(frozen=True)
class Convexity:
    holds: bool | None
    how: str
    obstacle: Span | None = None  # what the proof failed at
    witness: Document | None = None  # the middle of a chord that lies on the wrong side

    def to_dict(self) -> Document:
        span = self.obstacle
        obstacle = span and {"text": span.text, "line": span.line, "column": span.column}
        return {"how": self.how, "obstacle": obstacle, "witness": self.witness}


@dataclass(frozen=True)
class Analysis:
    structure: list[str]
    convexity: Convexity
    concavity: Convexity | None  # under `maximize`
    lipschitz: Constant
    strong_convexity: Constant
    strong_concavity: Constant | None  # under `maximize`
    prox_terms: list[str]
    method: str
    reason: str

    @property
    def convex(self) -> bool | None:
        return self.convexity.holds

    @property
    def concave(self) -> bool | None:
        return self.concavity.holds if self.concavity else None

    @property
    def condition_number(self) -> float | None:
        """An upper bound, where both constants are bounds."""
        L, mu = self.lipschitz, self.strong_concavity or self.strong_convexity
        return (
            L.value / mu.value if L.kind == "bound" and L.value and mu.value and L.value / mu.value < math.inf else None
        )

    def to_dict(self) -> Document:
        names = ["structure", "prox_terms", "convex", "convexity", "lipschitz", "strong_convexity"]
        names += ["concave", "concavity", "strong_concavity"] if self.concavity else []
        values = {name: getattr(self, name) for name in [*names, "condition_number", "method", "reason"]}
        return document({name: v.to_dict() if hasattr(v, "to_dict") else v for name, v in values.items()})


@quiet
def analyze(known: Structure, objective: Objective, method: str, reason: str) -> Analysis:
    is_maximized = known.binding.model.maximize
    written = -1 if is_maximized else 1
    return Analysis(
        _structure(known, objective),
        _convexity(known, objective, written),
        _convexity(known, objective, 1) if is_maximized else None,
        _lipschitz(known, objective),
        _strong_convexity(known, written),
        _strong_convexity(known, 1) if is_maximized else None,
        _prox_terms(known),
        method,
        reason,
    )


def _structure(known: Structure, objective: Objective) -> list[str]:
    is_composite = known.split.penalty is not None
    found = {
        "linear": known.degree <= 1 and not is_composite,
        "quadratic": known.degree == 2 and not is_composite,
        "least_squares": objective.squares is not None,
        "composite": is_composite,
        "nonsmooth": known.nonsmooth,
        "bounds": np.isfinite(known.lower).any() or np.isfinite(known.upper).any(),
        "constraints": any(each.bound is None for each in known.binding.model.constraints),
    }
    return [name for name, holds in found.items() if holds]


def _prox_terms(known: Structure) -> list[str]:
    penalty = known.split.penalty
    if penalty is None:
        return []
    weighted, groups = int(np.count_nonzero(penalty.weights)), len(penalty.group_weights)
    texts = [f"a 1-norm of {weighted:,} variable{'s' * (weighted > 1)}"] if weighted else []
    return [*texts, f"the 2-norms of {groups:,} groups" if groups > 1 else "a 2-norm"] if groups else texts


def _convexity(known: Structure, objective: Objective, sign: int) -> Convexity:
    if how := known.convexity(sign):
        return Convexity(True, how)
    part = next((each for each in known.parts if not known.inside.shape(each).bends(sign)), None)
    if part and known.inside.is_searched(sign):
        part = known.inside.least(sign, 0.0).part or part
    obstacle = known.space.notes.get(known.inside.rules.obstacle(part.core), part.span) if part else None
    if chord := _witness(known, objective, sign):
        point = known.binding.unpack(chord.middle) if len(chord.middle) <= _SHOWN else None
        return Convexity(False, "a point was found where it bends the other way", obstacle, point)
    return Convexity(None, "neither a proof nor a point where it bends the other way was found", obstacle)


def _witness(known: Structure, objective: Objective, sign: int) -> Chord | None:
    has_kinks = known.has_active_penalty or any(known.inside.flaws.of(part.core) for part in known.parts)
    n, start = len(known.lower), np.clip(known.binding.x0, known.lower, known.upper)
    size = n + sum(array.size for array in known.binding.data.arrays.values())
    search = WitnessSearch(objective, known.lower, known.upper, sign)
    points = sample_points(start, known.lower, known.upper, 3 if size > _LARGE else 200 if n <= 20 else 20)
    if size > _LARGE:  # intervals would cost hundreds of gradients, so a wide margin stands in for them
        start = next(points)  # it goes last, since a start often lies in a valley
        return next(search.chords(chain(points, [start]), has_kinks, 1e-7), None)

    def enclose(low: Floats, high: Floats) -> Interval:
        return F.mul(sign, known.enclose(low, high))

    return first_proved(search.chords(points, has_kinks, 1e-13), enclose)


def _scope(known: Structure, found: Scoped) -> Literal["global", "box"]:
    return "global" if found.is_global and known.space.free.all() else "box"


def _lipschitz(known: Structure, objective: Objective) -> Constant:
    found = known.lipschitz
    if found.finding.value < math.inf:
        return Constant(float(found.finding.value), "bound", _scope(known, found), found.finding.how)
    why, free = _why(found.finding), np.flatnonzero(known.space.free)
    if len(free) and not known.nonsmooth:
        smooth = objective.composite.smooth if objective.composite else objective
        x = np.clip(known.binding.x0, known.lower, known.upper)
        steps = min(len(free), 6 if len(x) > _LARGE else 30)
        least, greatest, _ = lanczos_extremes(hessian_product(smooth.hvp, x, free), len(free), steps)
        if 0 < (size := max(-least, greatest)) < math.inf and math.isfinite(smooth.value(x)):
            return Constant(size, "estimate", "local", f"the Hessian's norm at the start; {why}")
    return Constant(None, "none", _scope(known, found), why)


def _strong_convexity(known: Structure, sign: int) -> Constant:
    found = known.strong_convexity(sign)
    if known.convexity(sign):
        return Constant(float(found.finding.value), "bound", _scope(known, found), found.finding.how)
    return Constant(None, "none", "global" if known.inside is known.everywhere else "box", found.finding.how)


def _why(finding: Finding) -> str:
    return f"{_name(finding.part)}: {finding.how}" if finding.part else finding.how


def _name(part: CurvedPart) -> str:
    if part.span is None:
        return "one term"
    text = part.span.text
    return f"{text[:_TERM_WIDTH]}{'...' * (len(text) > _TERM_WIDTH)} (line {part.span.line})"

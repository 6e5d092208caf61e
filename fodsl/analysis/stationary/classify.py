"""The kind of an exact stationary point, in exact arithmetic. Near the point the objective must be analytic."""

from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Expr

from fodsl.analysis.certify.krawczyk import kind_by_inertia
from fodsl.analysis.stationary.child import within
from fodsl.analysis.stationary.form import SymbolicModel
from fodsl.analysis.stationary.printing import text
from fodsl.analysis.stationary.signs import ExactPoint
from fodsl.analysis.stationary.taylor import STRICT, WEAK, by_higher_terms
from fodsl.base.arrays import Matrix

_SECONDS = 3.0  # for each of the tests that go beyond the Hessian


@dataclass
class Kind:
    verdict: str = "degenerate"
    reasons: list[str] = field(default_factory=list)
    cases: dict[str, list[str]] = field(default_factory=dict)
    hessian: list[list[float]] | list[list[str]] | None = None
    eigenvalues: list[float] | None = None
    descent: list[float] | None = None

    def because(self, verdict: str, reason: str) -> "Kind":
        self.verdict = verdict
        self.reasons.append(reason)
        return self


def with_curvature(hessian: Matrix, singular: int = 0) -> Kind:
    """The numbers that a report shows. No verdict rests on them."""
    if not np.isfinite(hessian).all():
        return Kind()
    values, vectors = np.linalg.eigh(hessian)
    values[np.argsort(abs(values))[:singular]] = 0
    lowest = vectors[:, 0] * np.sign(vectors[np.argmax(abs(vectors[:, 0])), 0]) + 0.0
    return Kind(
        hessian=hessian.tolist(),
        eigenvalues=values.tolist(),
        descent=lowest.tolist() if values[0] < 0 < values[-1] else None,
    )


def classify(model: SymbolicModel, point: ExactPoint, *, alone: bool = False, dimension: int = 0) -> Kind:
    """`alone`: no other stationary point is near. `dimension`: of a manifold of stationary points through this one."""
    size = len(model.variables)
    hessian = [[point.simplified(entry) for entry in row] for row in model.hessian.tolist()]
    pivots = _pivots(hessian, point)
    signs = [sign for _, sign in pivots or []]
    kind = with_curvature(np.array([[point.value(u) for u in row] for row in hessian]), signs.count(0))
    inward = {
        x: way
        for x, low, high in zip(model.variables, model.lower, model.upper)
        for bound, way in ((low, 1), (high, -1))
        if bound.is_finite and point.sign(x - bound) == 0
    }
    curved = set(signs) - {0}
    if pivots:
        shown = ", ".join(_shown(pivot, point) for pivot, _ in pivots)
        kind.reasons.append(f"exact elimination of the Hessian gives the pivots {shown}")
    if signs and all(signs) and len(curved) == 1:
        name = "positive" if signs[0] > 0 else "negative"
        return kind.because(kind_by_inertia(signs.count(-1), size), f"it is {name} definite")
    if len(curved) == 2 and not inward:
        return kind.because("saddle", "it curves both up and down")
    if inward:
        kind.descent = None
        kind.reasons.append("the point is on a bound, so only steps into the box count")
    if len(curved) == 1 and dimension and signs.count(0) == dimension:
        return kind.because(WEAK[curved.pop()], "it is definite across the family, on which the objective is constant")
    return _beyond_the_hessian(model, point, kind, inward, alone and not inward)


def _shown(pivot: Expr, point: ExactPoint) -> str:
    return text(pivot) if pivot.is_Rational and len(text(pivot)) < 14 else f"{point.value(pivot):.6g}"


def _beyond_the_hessian(model: SymbolicModel, point: ExactPoint, kind: Kind, inward: dict, alone: bool) -> Kind:
    side = within(_SECONDS, _one_sided, model, point)
    reason = f"by its form the objective is nowhere {'below' if side == 1 else 'above'} this value nearby"
    if side and alone:
        return kind.because(STRICT[side], f"{reason}, and no other stationary point is near")
    found = within(_SECONDS, lambda: by_higher_terms(model.objective, point.coordinates(), inward))
    if found:
        return kind.because(*found)
    if side:
        return kind.because(WEAK[side], reason)
    return kind.because("degenerate", "neither the Hessian nor the higher derivatives that were tried decide")


def _pivots(hessian: list[list[Expr]], point: ExactPoint) -> list[tuple[Expr, int]] | None:
    """A diagonal congruent to the Hessian, so with as many entries of each sign as it has eigenvalues."""
    rows, found = [list(row) for row in hessian], list[tuple[Expr, int]]()
    while rows:
        places = [(k, k) for k in range(len(rows))] + [(i, j) for i in range(len(rows)) for j in range(i)]
        for i, j in places:
            if (sign := point.sign(rows[i][j])) != 0:
                break
        else:
            return found + [(sympy.S.Zero, 0)] * len(rows)
        if sign is None:
            return None
        if i != j:  # the diagonal is all 0: adding one row and column to another gives a pivot
            rows[i] = [a + b for a, b in zip(rows[i], rows[j])]
            for row in rows:
                row[i] += row[j]
        top = rows.pop(i)
        pivot = top.pop(i)
        found.append((pivot, sign))
        rows = [[a - row[i] * b / pivot for a, b in zip(row[:i] + row[i + 1 :], top)] for row in rows]
    return found


def _one_sided(model: SymbolicModel, point: ExactPoint) -> int | None:
    """1 if the objective is at least its value at the point all around it, −1 if at most."""
    rest = model.objective.as_independent(*model.variables, as_Add=True)[1]
    level = sympy.S.Zero if point.sign(rest) == 0 else rest.xreplace(point.coordinates())
    if level.has(sympy.CRootOf):
        return None
    gap = rest - sympy.expand(level)
    if side := _evident_side(gap) or _evident_side(sympy.expand(gap)):
        return side
    sides = [
        _evident_side(factor) or point.sign(factor) for factor in sympy.Mul.make_args(sympy.factor(sympy.together(gap)))
    ]
    return (-1) ** sides.count(-1) if all(sides) else None


def _evident_side(expression: Expr) -> int | None:
    return 1 if expression.is_nonnegative else -1 if expression.is_nonpositive else None

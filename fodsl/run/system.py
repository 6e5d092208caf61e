"""A model's objective and general constraints as numbers, with sparse derivatives."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from fodsl.analysis.structure.curvature import CurvatureBounds
from fodsl.analysis.structure.formulas import Degrees
from fodsl.analysis.structure.parts import curved_parts
from fodsl.analysis.structure.region import Region, Space
from fodsl.analysis.structure.smoothness import is_entire
from fodsl.base.arrays import Mask, Places, SparseMatrix, Vector
from fodsl.base.errors import ModelError
from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.base.sparsity import Sparsity
from fodsl.compiler.backends.engine import Engine, ScalarFunction, SparseDerivative, VectorFunction
from fodsl.language.graph import define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Node
from fodsl.run.precise import PreciseModel
from fodsl.solvers.system import System

_DENSE = 2500  # entries, up to which a matrix is computed as a dense one


class CompiledSystem(System):
    f: ScalarFunction

    def __init__(self, engine: Engine, node: Node, lower: Vector, upper: Vector) -> None:
        self.binding, self.node, self.lower, self.upper = engine.binding, node, lower, upper
        self.constraints = [each for each in self.binding.model.constraints if not each.bound]
        arrays = [define.tabulate(each.loops, each.value).array for each in self.constraints]
        self.f, self.c = engine.scalar(node), engine.vector(arrays)
        tabulate, start = self.binding.constants.tabulate, 0
        places, low, high, owners = [np.zeros(0, int)], [np.zeros(0)], [np.zeros(0)], [np.zeros(0, int)]
        for k, (each, array) in enumerate(zip(self.constraints, arrays)):
            places.append(start + tabulate(each.loops, ix.flatten(each.loops, array.shape)))
            low.append(tabulate(each.loops, each.lower))
            high.append(tabulate(each.loops, each.upper))
            owners.append(np.full(len(low[-1]), k))
            start += self.c.lengths[k]
        self._owners = np.concatenate(owners)
        self.kept = ~(np.isneginf(np.concatenate(low)) & np.isposinf(np.concatenate(high)))
        self.places, self.owner = np.concatenate(places)[self.kept], self._owners[self.kept]
        self.low, self.high = (np.r_[np.concatenate(a)[self.kept], b] for a, b in ((low, lower), (high, upper)))
        self.equal = self.low == self.high
        self.m, self.n = len(self.places), len(lower)
        self.degree = Degrees()
        self.curved = np.array([self.degree(each.value) > 1 for each in self.constraints], bool)[self.owner]
        self.is_polynomial = self.degree(node) < np.inf
        self._last_jacobian: tuple[Vector, Vector] | None = None  # a point, and the entries there
        self._last_part: tuple[Mask, Self] | None = None

    def rows(self, x: Vector) -> Vector:
        return self.c.values(x)[self.places] if self.m else np.zeros(0)

    @property
    def rows_at_zero(self) -> Vector:
        return self._values_at_zero[self.places]

    @cached_property
    def _values_at_zero(self) -> Vector:
        return self.c.values(np.zeros(self.n)) if self.constraints else np.zeros(0)

    def keeping(self, rows: Mask) -> Self:
        """The last part is kept, with what it has worked out: checks of points nearby ask for the same one."""
        if (last := self._last_part) and np.array_equal(last[0], rows):
            return last[1]
        part, all_of = copy.copy(self), np.r_[rows, np.ones(self.n, bool)]
        part.kept = self.kept.copy()
        part.kept[self.kept] = rows
        part.places, part._last_jacobian, part._last_part = self.places[rows], None, None  # noqa: SLF001
        for name in ("_jacobian", "_hessians", "_lagrangian", "precise"):
            vars(part).pop(name, None)
        part.m, part.owner, part.curved = int(rows.sum()), self.owner[rows], self.curved[rows]
        part.low, part.high, part.equal = self.low[all_of], self.high[all_of], self.equal[all_of]
        self._last_part = rows.copy(), part
        return part

    @cached_property
    def precise(self) -> PreciseModel:
        return PreciseModel(self.f, self)

    def name(self, row: int) -> str:
        span = self.constraints[self.owner[row]].span
        return f"`{span.text[:60]}` (line {span.line})"

    def require_defined(self, x0: Vector) -> None:
        """An interior-point method starts a little inside the bounds, so an infinite value on one does no harm."""
        rows = self.rows(x0)
        broken = np.isnan(rows) if ((x0 == self.lower) | (x0 == self.upper)).any() else ~np.isfinite(rows)
        if broken.any():
            row = int(np.argmax(broken))
            span, hint = self.constraints[self.owner[row]].span, "start where it is defined, or add bounds"
            raise ModelError(f"this constraint is {rows[row]} at the start", span, hint)

    def by_constraint(self, of_rows: Vector) -> list[Vector]:
        whole = np.zeros(len(self.kept))
        whole[self.kept] = of_rows
        return [whole[self._owners == k] for k in range(len(self.constraints))]

    def jacobian(self, x: Vector) -> SparseMatrix:
        return self.jacobian_pattern.matrix(self.jacobian_entries(x))

    def objective_hessian(self, x: Vector) -> SparseMatrix:
        pattern, entries = self._hessians[0]
        return pattern.symmetric_matrix(entries(x))

    def rows_hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        return self._hessians[1].pattern.symmetric_matrix(self._rows_hessian_entries(x, multipliers))

    def second_derivatives(self, x: Vector, v: Vector) -> Vector:
        return self.c.second_derivative(x, v)[self.places]

    def rows_are_convex(self, multipliers: Vector) -> bool:
        region = self._region(self.lower, self.upper)
        space, rules = region.space, CurvatureBounds([], region).rules
        for constraint, own in zip(self.constraints, self.by_constraint(multipliers[: self.m])):
            for sign in np.unique(np.sign(own[own != 0])).astype(int).tolist():
                value = space.restated(constraint.value)
                if rules.shape(value).bends(sign):
                    continue
                if value.loops or not CurvatureBounds(curved_parts(space, value), region).convexity(sign):
                    return False
        return True

    def kink_between(self, low: Vector, high: Vector, rows: Mask) -> bool:
        nodes = [self.node, *(self.constraints[k].value for k in np.unique(self.owner[rows]))]
        suspects = [node for node in nodes if not is_entire(node)]
        if not suspects:
            return False
        region = self._region(self.clip(low), self.clip(high))
        return any(region.range(region.space.restated(node)).nonsmooth for node in suspects)

    def rounding_errors(self, x: Vector) -> Vector:
        region, errors = self._region(x, x), []
        for constraint, own in zip(self.constraints, self.by_constraint(self.curved * 1.0)):
            found = region.tabulate(constraint.loops, region.space.restated(constraint.value)) if own.any() else None
            errors.append(own * (found.hi - found.lo) if found else own)
        return np.nan_to_num(np.concatenate(errors)[self.kept], posinf=0.0)

    def _region(self, low: Vector, high: Vector) -> Region:
        return Region(Space(self.binding, self.lower, self.upper), low, high)

    @property
    def jacobian_pattern(self) -> Sparsity:
        return self._jacobian.pattern

    def jacobian_entries(self, x: Vector) -> Vector:
        """A method and whatever watches it ask at the same point, so the last answer is kept."""
        last = self._last_jacobian
        if last is None or (self.curved.any() and x.tobytes() != last[0].tobytes()):
            last = self._last_jacobian = x.copy(), self._jacobian.entries(x)
        return last[1]

    @property
    def hessian_pattern(self) -> Sparsity:
        return self._lagrangian[0]

    def hessian_entries(self, x: Vector, weight: float, multipliers: Vector) -> Vector:
        pattern, (of_objective, of_rows) = self._lagrangian
        entries = np.zeros(pattern.size)
        entries[of_rows] = self._rows_hessian_entries(x, multipliers)
        if weight:
            entries[of_objective] += weight * self._hessians[0].entries(x)
        return entries

    def _rows_hessian_entries(self, x: Vector, multipliers: Vector) -> Vector:
        pattern, entries = self._hessians[1]
        if not multipliers[: self.m][self.curved].any():
            return np.zeros(pattern.size)
        weights = np.zeros(self.c.count)
        weights[self.places] = multipliers[: self.m]
        return entries(x, weights)

    @cached_property
    def _jacobian(self) -> SparseDerivative:
        if not self.m:
            return _zero(0, self.n)
        whole = _derivative(self.c, "values", self.c.count * self.n, "constraints' Jacobian")
        pattern, taken = whole.pattern.of_rows(self.places)
        return SparseDerivative(pattern, lambda x: whole.entries(x)[taken])

    @cached_property
    def _hessians(self) -> tuple[SparseDerivative, SparseDerivative]:
        """Of the objective, and of the weighted rows."""
        n, is_curved = self.n, self.degree(self.node) > 1
        return (
            _derivative(self.f, "gradient", n**2, "objective's Hessian") if is_curved else _zero(n, n),
            _derivative(self.c, "vjp", n**2, "constraints' Hessian") if self.curved.any() else _zero(n, n),
        )

    @cached_property
    def _lagrangian(self) -> tuple[Sparsity, list[Places]]:
        return Sparsity.of([(each.pattern.rows, each.pattern.indices) for each in self._hessians], (self.n, self.n))


def _zero(height: int, width: int) -> SparseDerivative:
    return SparseDerivative(Sparsity.of([], (height, width))[0], lambda *_: np.zeros(0))


def _derivative(function: ScalarFunction | VectorFunction, task: str, elements: int, what: str) -> SparseDerivative:
    if (found := function.full(task) if elements <= _DENSE else function.sparse(task)) is None:
        hint = "give a long sum inside a nonlinear function a variable of its own, tied to it by a constraint"
        raise ModelError(f"the {what} has more than {SPARSE_ENTRIES:,} entries, too many for constraints", hint=hint)
    return found

"""A model's objective and general constraints as numbers, with sparse derivatives."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from fodsl.analysis.structure.curvature import CurvatureBounds
from fodsl.analysis.structure.formulas import Degrees
from fodsl.analysis.structure.parts import curved_parts
from fodsl.analysis.structure.region import Region, Space
from fodsl.base.arrays import DenseOrSparse, Mask, SparseMatrix, Vector
from fodsl.base.errors import ModelError
from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.compiler.backends.engine import Engine, ScalarFunction, VectorFunction
from fodsl.compiler.backends.triplets import SparseJacobian
from fodsl.compiler.program.stages import Buffer
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Node
from fodsl.language.graph.walk import arrays_read
from fodsl.solvers.system import System

_DENSE = 2500  # entries, up to which a matrix is computed as a dense one


class CompiledSystem(System):
    f: ScalarFunction

    def __init__(self, engine: Engine, node: Node, lower: Vector, upper: Vector) -> None:
        self.binding, self.node, self.lower, self.upper = engine.binding, node, lower, upper
        self.constraints = [each for each in self.binding.model.constraints if not each.bound]
        arrays = [define.tabulate(each.loops, each.value).array for each in self.constraints]
        self.f, self._c = engine.scalar(node), engine.vector(arrays)
        tabulate, start = self.binding.constants.tabulate, 0
        places, low, high, owners = [np.zeros(0, int)], [np.zeros(0)], [np.zeros(0)], [np.zeros(0, int)]
        for k, (each, array) in enumerate(zip(self.constraints, arrays)):
            places.append(start + tabulate(each.loops, ix.flatten(each.loops, array.shape)))
            low.append(tabulate(each.loops, each.lower))
            high.append(tabulate(each.loops, each.upper))
            owners.append(np.full(len(low[-1]), k))
            start += self._c.lengths[k]
        self._owners = np.concatenate(owners)
        self.kept = ~(np.isneginf(np.concatenate(low)) & np.isposinf(np.concatenate(high)))
        self.places, self.owner = np.concatenate(places)[self.kept], self._owners[self.kept]
        self.low, self.high = (np.r_[np.concatenate(a)[self.kept], b] for a, b in ((low, lower), (high, upper)))
        self.equal = self.low == self.high
        self.m, self.n = len(self.places), len(lower)
        self.degree = Degrees()
        self.curved = np.array([self.degree(each.value) > 1 for each in self.constraints], bool)[self.owner]
        self.is_polynomial = self.degree(node) < np.inf
        self.constant_jacobian: SparseMatrix | None = None

    def rows(self, x: Vector) -> Vector:
        return self._c.values(x)[self.places] if self.m else np.zeros(0)

    def keeping(self, rows: Mask) -> Self:
        part, all_of = copy.copy(self), np.r_[rows, np.ones(self.n, bool)]
        part.kept = self.kept.copy()
        part.kept[self.kept] = rows
        part.places, part.constant_jacobian = self.places[rows], None
        part.m, part.owner, part.curved = int(rows.sum()), self.owner[rows], self.curved[rows]
        part.low, part.high, part.equal = self.low[all_of], self.high[all_of], self.equal[all_of]
        return part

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
        if not self.m:
            return sparse.csr_array((0, self.n))
        if self.constant_jacobian is not None:
            return self.constant_jacobian
        if self._c.count * self.n <= _DENSE:
            J = sparse.csr_array(self._c.jacobian(x)[self.places])
        else:
            J = _stored(self._c.sparse_jacobian(x), "constraints' Jacobian")[self.places]
        self.constant_jacobian = None if self.curved.any() else J
        return J

    def objective_hessian(self, x: Vector) -> SparseMatrix:
        if self.degree(self.node) <= 1:
            return sparse.csr_array((self.n, self.n))
        return _stored(self.f.hessian(x) if self.n**2 <= _DENSE else self.f.sparse_hessian(x), "objective's Hessian")

    def rows_hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        if not multipliers[: self.m][self.curved].any():
            return sparse.csr_array((self.n, self.n))
        weights = np.zeros(self._c.count)
        weights[self.places] = multipliers[: self.m]
        hessian = self._c.weighted_hessian if self.n**2 <= _DENSE else self._c.sparse_weighted_hessian
        return _stored(hessian(x, weights), "constraints' Hessian")

    def second_derivatives(self, x: Vector, v: Vector) -> Vector:
        return self._c.second_derivative(x, v)[self.places]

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
        suspects = [node for node in nodes if self.degree(node) == np.inf]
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

    def patterns(self) -> tuple[SparseMatrix, SparseMatrix]:
        jacobian, hessian = self._whole_patterns
        return jacobian[self.places], hessian

    @cached_property
    def _whole_patterns(self) -> tuple[SparseMatrix, SparseMatrix]:
        jacobian = self._pattern(self._c, "values", self._c.count) if self.m else sparse.csr_array((0, self.n))
        hessian = sparse.csr_array((self.n, self.n))
        if self.degree(self.node) > 1:
            hessian = hessian + self._pattern(self.f, "gradient", self.n)
        if self.curved.any():
            hessian = hessian + self._pattern(self._c, "vjp", self.n, np.ones(self._c.count))
        return jacobian, hessian + hessian.T

    def _pattern(
        self, function: ScalarFunction | VectorFunction, task: str, height: int, *more: Vector
    ) -> SparseMatrix:
        program = function.program(task)
        if height * self.n <= _DENSE or not program.has_sparse_partials:
            return _stored(np.ones((height, self.n)) if height * self.n <= SPARSE_ENTRIES else None, "derivative")
        chained = SparseJacobian(program, self.binding)
        chained.stages = [
            (stage, [(store, read, _presence(partial)) for store, read, partial in partials])
            for stage, partials in chained.stages
        ]
        return _stored(chained(self.binding.x0, *more), "derivative")


def _presence(partial: Node) -> Node:
    """1 where a partial derivative can differ from 0."""
    if partial.varies or any(isinstance(array, Buffer) for array in arrays_read([partial])):
        return build.ONE
    return build.where(build.call("eq", partial, 0), 0, 1)


def _stored(matrix: "DenseOrSparse | None", what: str) -> SparseMatrix:
    if matrix is None:
        hint = "give a long sum inside a nonlinear function a variable of its own, tied to it by a constraint"
        raise ModelError(f"the {what} has more than {SPARSE_ENTRIES:,} entries, too many for constraints", hint=hint)
    return sparse.csr_array(matrix)

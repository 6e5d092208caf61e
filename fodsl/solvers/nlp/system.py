"""A model's objective and general constraints as numbers, with sparse derivatives."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fodsl.analysis.structure.formulas import Degrees
from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.compiler.backends.engine import Engine, ScalarFunction, VectorFunction
from fodsl.compiler.backends.triplets import SparseJacobian
from fodsl.compiler.program.stages import Buffer, Scan
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Node
from fodsl.language.graph.walk import arrays_read

_DENSE = 2500  # entries, up to which a matrix is computed as a dense one


class System:
    """Minimise `node` subject to `low <= levels(x) <= high`.

    The levels are the m rows of the general constraints, then the n variables. Multipliers are in the same order:
    positive at an upper limit and negative at a lower one.
    """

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
        self._places, self.owner = np.concatenate(places)[self.kept], self._owners[self.kept]
        self.low, self.high = (np.r_[np.concatenate(a)[self.kept], b] for a, b in ((low, lower), (high, upper)))
        self.equal = self.low == self.high
        self.m, self.n = len(self._places), len(lower)
        self.degree = Degrees()
        self.curved = np.array([self.degree(each.value) > 1 for each in self.constraints], bool)[self.owner]
        self._constant_jacobian: Any = None

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def at_limits(self, x: Vector, side: Any) -> Vector:
        """With the variables that have a side on that bound."""
        return self.clip(np.where(side[self.m :] == 0, x, np.copysign(np.inf, side[self.m :])))

    def rows(self, x: Vector) -> Vector:
        return self._c.values(x)[self._places] if self.m else np.zeros(0)

    def excess(self, levels: Vector) -> Vector:
        """By how much each level breaks its limits."""
        return np.maximum(np.maximum(self.low - levels, levels - self.high), 0.0)

    def by_constraint(self, of_rows: Vector) -> list[Vector]:
        """A flat vector for each general constraint, with 0 where it has no limits."""
        whole = np.zeros(len(self.kept))
        whole[self.kept] = of_rows
        return [whole[self._owners == k] for k in range(len(self.constraints))]

    def jacobian(self, x: Vector) -> Any:
        if not self.m:
            return sparse.csr_array((0, self.n))
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        if self._c.count * self.n <= _DENSE:
            J = sparse.csr_array(self._c.jacobian(x)[self._places])
        else:
            J = _stored(self._c.sparse_jacobian(x), "constraints' Jacobian")[self._places]
        self._constant_jacobian = None if self.curved.any() else J
        return J

    def objective_hessian(self, x: Vector) -> Any:
        if self.degree(self.node) <= 1:
            return sparse.csr_array((self.n, self.n))
        return _stored(self.f.hessian(x) if self.n**2 <= _DENSE else self.f.sparse_hessian(x), "objective's Hessian")

    def rows_hessian(self, x: Vector, multipliers: Vector) -> Any:
        if not multipliers[: self.m][self.curved].any():
            return sparse.csr_array((self.n, self.n))
        weights = np.zeros(self._c.count)
        weights[self._places] = multipliers[: self.m]
        hessian = self._c.weighted_hessian if self.n**2 <= _DENSE else self._c.sparse_weighted_hessian
        return _stored(hessian(x, weights), "constraints' Hessian")

    def bends(self, x: Vector, v: Vector) -> Vector:
        """Each row's second derivative along v."""
        return self._c.second_derivative(x, v)[self._places]

    @cached_property
    def jacobian_pattern(self) -> Any:
        """Positive wherever the Jacobian can differ from 0."""
        return self._pattern(self._c, "values", self._c.count)[self._places] if self.m else self.jacobian(self.lower)

    @cached_property
    def hessian_pattern(self) -> Any:
        pattern = sparse.csr_array((self.n, self.n))
        if self.degree(self.node) > 1:
            pattern = pattern + self._pattern(self.f, "gradient", self.n)
        if self.curved.any():
            pattern = pattern + self._pattern(self._c, "vjp", self.n, np.ones(self._c.count))
        return pattern + pattern.T

    def _pattern(self, function: ScalarFunction | VectorFunction, task: str, height: int, *more: Vector) -> Any:
        program = function.program(task)
        if height * self.n <= _DENSE or any(isinstance(stage, Scan) for stage in program.stages):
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


def _stored(matrix: Any, what: str) -> Any:
    if matrix is None:
        hint = "give a long sum inside a nonlinear function a variable of its own, tied to it by a constraint"
        raise ModelError(f"the {what} has more than {SPARSE_ENTRIES:,} entries, too many for constraints", hint=hint)
    return sparse.csr_array(matrix)

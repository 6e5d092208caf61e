"""New variables in which a model's affine formulas are well conditioned, as a polynomial in Unix seconds is not.

Each formula `A @ x + c` becomes `B @ z + c` with orthogonal columns in B. The terms that cancel do so once, in many
digits, when B is made. A variable with a bound keeps its value, so that the bound stays one.
"""

import math
from dataclasses import replace
from decimal import Decimal

import numpy as np

from fodsl.analysis.structure.affine import affine_arrays, with_affine
from fodsl.analysis.structure.linear import Unknown, dense
from fodsl.base.arrays import Decimals, Indices, Matrix, Vector, as_decimals
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Input
from fodsl.language.graph.nodes import Array, Loop, Node, Read
from fodsl.language.graph.walk import arrays_behind
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Param
from fodsl.run.compiled import CompiledFunctions
from fodsl.run.objective import CompiledObjective
from fodsl.run.precise import affine_tables
from fodsl.solvers.checks.precise.elimination import NO_DIGITS, is_significant
from fodsl.solvers.checks.precise.newton import many_digits
from fodsl.solvers.methods.least_squares.dense import triangular_factor

MAX_VARIABLES, MAX_ENTRIES = 40, 2e7  # up to which the look at the matrix costs no more than a few iterations
MAX_ANYWAY = 200  # variables
ILL = 1e-5  # of a unit column, the part outside the span of the others below which the methods lose their way
DOUBLES_DO, DOUBLES_FAIL = 1e-7, 1e-12  # that part, where doubles give B to nine digits, and to hardly any
MAX_COST = 3e7  # products in many digits: a few seconds


def _mixes(binding: Binding, array: Array) -> bool:
    """Whether an affine array may have several variables in one element."""
    if isinstance(array, Formula) and isinstance(array.body, Read) and isinstance(array.body.array, Input):
        return False
    variables = (each for each in arrays_behind([array]) if isinstance(each, Input) and each.varies)
    return sum(math.prod(binding.constants.shape(each)) for each in variables) > 1


def _least_share(A: Matrix) -> float:
    """The least part of any column that lies outside the span of those before it."""
    R = triangular_factor(A, np.zeros(len(A)))[:, :-1]
    lengths = np.hypot.reduce(R, axis=0)[: len(R)]
    return float((np.abs(R.diagonal()) / np.where(lengths > 0, lengths, np.nan))[lengths > 0].min(initial=1.0))


def whitened(objective: CompiledObjective, anyway: bool = False) -> "Whitening | None":
    """None unless the objective's affine formulas, with those of the long constraints, are ill conditioned.

    `anyway` is for when a method has failed: no single column need show that the matrix is nearly singular.
    """
    binding, free = objective.binding, np.flatnonzero(objective.lower < objective.upper)
    if not 2 <= len(free) <= binding.size <= (MAX_ANYWAY if anyway else MAX_VARIABLES):
        return None
    rows = [each for each in binding.model.constraints if binding.constants.steps(each.loops) > len(free)]
    arrays = affine_arrays([objective.node, *(each.value for each in rows)])
    height = sum(np.prod(binding.constants.shape(each), dtype=float) for each in arrays)
    if not any(_mixes(binding, each) for each in arrays) or height * len(free) > MAX_ENTRIES:
        return None
    try:
        A = np.vstack([dense(objective.structure.space.maps.array(each)) for each in arrays])
    except Unknown:
        return None
    is_bounded = (np.isfinite(objective.lower) | np.isfinite(objective.upper))[free]
    order, count = np.argsort(is_bounded, kind="stable"), int((~is_bounded).sum())
    if not (count and np.isfinite(A).all()):
        return None
    if (least := _least_share(A[:, order])) > ILL and not anyway:
        return None
    if least < DOUBLES_FAIL and not rows:  # exact redundancy is no matter of conditioning, and is quicker to show
        needed = order[np.isin(order, objective.redundant_among(free), invert=True)]
        if _least_share(A[:, needed]) > ILL and not anyway:
            return None
    made = Whitening(objective, arrays, free[order], count, least)
    return made if made.is_better or (anyway and least >= DOUBLES_DO) else None


class Whitening:
    """`z = R @ x`, with R triangular in this order of the free variables, whose first `count` are unbounded."""

    def __init__(self, objective: CompiledFunctions, arrays: list[Array], order: Indices, count: int, least: float):
        self._original, self._order, self._new = objective.binding, order, order[:count]
        model, n = objective.binding.model, objective.binding.size
        self._roots = [model.objective, model.stated, *(fit.residual.body for fit in model.fits)]
        self._roots += [each.value for each in model.constraints]
        self._arrays = list(dict.fromkeys([*arrays, *affine_arrays(self._roots)]))
        function = objective.engine.vector(self._arrays)
        origin = np.where(objective.lower < objective.upper, 0.0, objective.lower)
        with many_digits():
            tables = affine_tables(function, origin, least < DOUBLES_FAIL, MAX_COST) if least < DOUBLES_DO else None
            if tables is None and least < DOUBLES_FAIL:
                self.is_better = False
                return
            A, c = tables or (function.jacobian(origin)[None].copy(), function.values(origin))
            self.R = as_decimals(np.eye(n))
            self.is_better = self._orthogonalise(A, sum(function.lengths[: len(arrays)]), count)
        B = A[0].astype(float) * (objective.lower < objective.upper)
        self._tables = np.split(np.c_[B, c.astype(float)], np.cumsum(function.lengths))

    def _orthogonalise(self, A: Decimals | Matrix, height: int, count: int) -> bool:
        """Gram and Schmidt's method, by the first rows, on A and on any second version with other rounding.

        A column that the versions disagree on is dependent, and stays. Says whether an ill-conditioned one did not.
        """
        done, is_better = list[int](), False
        for place, j in enumerate(self._order):
            column, shares = A[:, :, j].copy(), as_decimals(np.zeros(len(self.R)))
            for k in done:
                own = A[:, :height, k]
                share = (own * column[:, :height]).sum(axis=1) / (own * own).sum(axis=1)
                column -= share[:, None] * A[:, :, k]
                shares[k] = Decimal(share[0])
            before, left = ((each[:, :height] ** 2).sum(axis=1) for each in (A[:, :, j], column))
            if left[0] <= NO_DIGITS**2 * Decimal(before[0]) or (len(left) > 1 and not is_significant(left)):
                continue
            is_better |= float(left[0] / before[0]) < ILL**2
            size = 2.0 ** round(np.log2(float(left[0]) / height) / 2) if place < count else 1.0
            shares[j] = Decimal(size)
            A[:, :, j], self.R[:, j] = column / (shares[j] if A.dtype == object else size), shares
            done += [j] if place < count else []
        return is_better

    @property
    def binding(self) -> Binding:
        model, params, steps = self._original.model, dict(self._original.params), list(self._original.model.steps)

        def given(values: Matrix, shape: tuple, name: str) -> Input:
            array = Input(name, "param", shape, False)
            if name not in params:
                params[name] = values.reshape([max(0, self._original.constants.size(each)) for each in shape])
                steps.append(Param(array, model.variables[0].span, None))
            return array

        def in_new_variables(node: Node) -> Node:
            read = define.tabulate((), node)
            k = self._arrays.index(read.array)
            table, shape = self._tables[k], read.array.shape
            terms: list[Node] = [Read(given(table[:, -1], shape, f"offset {k}"), read.index)]
            for name, slot in self._original.slots.items():
                if table[:, slot.place].any():
                    variable, level = slot.variable.array, ix.next_level(read.loops)
                    over = tuple(Loop(level + axis, size) for axis, size in enumerate(variable.shape))
                    factors = given(table[:, slot.place], shape + variable.shape, f"factor {k} of {name}")
                    term = build.mul(Read(factors, read.index + over), Read(variable, over))
                    terms.append(define.reduce("sum", over, term))
            return build.total(terms)

        spans = dict(model.spans)
        objective, stated, *rest = with_affine(self._roots, in_new_variables, spans)
        fits = [replace(fit, residual=replace(fit.residual, body=body)) for fit, body in zip(model.fits, rest)]
        rows = [old if old.bound else replace(old, value=new) for old, new in zip(model.constraints, rest[len(fits) :])]
        new = replace(model, steps=steps, objective=objective, stated=stated, fits=fits, constraints=rows, spans=spans)
        return Binding(new, params, self._original.data)

    def shortened(self, z: Vector) -> list[Vector]:
        """The point, and those with more and more of its last new variables at 0."""
        return [np.where(np.isin(np.arange(len(z)), self._new[k:]), 0.0, z) for k in range(len(self._new), 0, -1)]

    def forth(self, x: Vector) -> Vector:
        with many_digits():
            return (self.R @ as_decimals(x)).astype(float)

    def back(self, z: Vector) -> Vector:
        """Each variable is rounded in turn, and those before it make up for that as far as they can."""
        z = z[: len(self.R)]  # an epigraph form has more
        x = np.where(np.isin(np.arange(len(z)), self._order), 0.0, z)
        with many_digits():
            for j in self._order[::-1]:
                x[j] = float((Decimal(z[j]) - self.R[j] @ as_decimals(x)) / self.R[j, j])
        return x

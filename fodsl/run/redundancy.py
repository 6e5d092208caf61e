"""Directions along which an objective is exactly constant, as none of its affine formulas changes.

An intercept beside a full set of indicators has one, and so has a model of differences alone.
"""

from decimal import Decimal
from fractions import Fraction

import numpy as np

from fodsl.analysis.structure.affine import affine_arrays
from fodsl.analysis.structure.linear import Unknown, dense
from fodsl.base.arrays import Indices, Matrix, as_decimals
from fodsl.compiler.backends.precise.code import PreciseEvaluator, cost
from fodsl.run.compiled import CompiledFunctions
from fodsl.solvers.checks.precise.elimination import NO_DIGITS
from fodsl.solvers.checks.precise.newton import MAX_COST, many_digits
from fodsl.solvers.linalg import pseudo_random

_NULL = 1e-12  # a singular value, beside the largest, that may be 0; many digits decide
_DENOMINATOR = 10_000  # the greatest that doubles pin down in a direction's entries, with room for their errors
_NONE: Indices = np.zeros(0, int)


class Redundancy:
    def __init__(self, objective: CompiledFunctions) -> None:
        self._objective, self._arrays = objective, affine_arrays([objective.node])
        self._known: dict[bytes, Indices] = {}

    def among(self, free: Indices) -> Indices:
        """The places in `free` of variables for any move of which the others there can make up exactly."""
        if (key := free.tobytes()) not in self._known:
            self._known[key] = self._find(free)
        return self._known[key]

    def _find(self, free: Indices) -> Indices:
        f, doubles = self._objective, self._objective.binding.constants
        program = f.engine.vector(self._arrays).program("values")
        if cost(program, doubles) > MAX_COST:
            return _NONE
        try:
            A = np.vstack([dense(f.structure.space.maps.array(each)) for each in self._arrays])
        except Unknown:
            return _NONE
        A = A[:, np.searchsorted(np.flatnonzero(f.lower < f.upper), free)]
        if not np.isfinite(A).all() or not len(null := _null_space(A)):
            return _NONE
        spare, directions = _echelon(null)
        with many_digits():
            # If any direction changed a formula, a mixture with no pattern would too.
            origin, move = as_decimals(np.where(f.lower < f.upper, 0.0, f.lower)), as_decimals(np.zeros(len(f.lower)))
            move[free] = as_decimals(pseudo_random(len(spare), 0)) @ np.frompyfunc(_as_ratio, 1, 1)(directions)
            evaluator = PreciseEvaluator(doubles, blurs=False)
            before, after = (evaluator.run(program, x) for x in (origin, origin + move))
            terms = as_decimals(np.abs(A) @ np.abs(move[free].astype(float)))
            is_constant = (np.abs(after - before) <= NO_DIGITS * terms).all()
        return spare if is_constant else _NONE


def _null_space(A: Matrix) -> Matrix:
    """A basis in rows. The units of the formulas and of the variables have no say in the rank."""
    rows = np.abs(A).max(axis=1, keepdims=True)
    A = A / np.where(rows > 0, rows, 1.0)
    columns = np.abs(A).max(axis=0, initial=0.0)
    columns[columns == 0] = 1.0
    _, values, vectors = np.linalg.svd(np.linalg.qr(A / columns, "r"))
    return vectors[np.count_nonzero(values > _NULL * values.max(initial=0.0)) :] / columns


def _echelon(basis: Matrix) -> tuple[Indices, Matrix]:
    """A variable for each row, and the basis in which that is 1 in its own row and 0 in the others."""
    pivots = []
    for k in range(len(basis)):
        pivots.append(j := int(np.abs(basis[k]).argmax()))
        row = basis[k] / basis[k, j]
        basis = basis - np.outer(basis[:, j], row)
        basis[k] = row
    return np.array(pivots), basis


def _as_ratio(value: float) -> Decimal:
    ratio = Fraction(value).limit_denominator(_DENOMINATOR)
    return Decimal(ratio.numerator) / ratio.denominator

"""Units in which a programme's numbers are near 1. They are powers of two, so the change is exact."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fodsl.base.arrays import Floats, Indices, Vector
from fodsl.solvers.cone.programme import Pair, Programme
from fodsl.solvers.linalg.scaling import rescaled

PASSES, BALANCED = 100, 0.02  # over rows and columns, and the change that ends them; each may only halve an imbalance
TYPICAL = 0.75  # the quantile that stands for the size of some numbers: neither rounding nor a far limit decides


class Units(NamedTuple):
    """`x = variables·y`. Each row is multiplied by its factor, and the objective by `weight²`."""

    variables: Vector
    rows: Vector
    weight: float

    def applied(self, programme: Programme) -> Programme:
        p, (variables, rows, weight) = programme, self
        F, P = rescaled(p.F, np.full(len(p.g), weight), variables), rescaled(p.P, weight**2 * variables, variables)
        A, q = rescaled(p.A, rows, variables), weight**2 * variables * p.q
        return Programme(F, weight * p.g, P, q, weight**2 * p.constant, A, rows * p.b, p.cones, p.own)

    def back(self, pair: Pair) -> Pair:
        return Pair(self.variables * pair.x, self.rows * pair.z / self.weight**2, pair.y / self.weight)


def units_of(programme: Programme, origin: Vector) -> Units:
    """For moves from the origin. The matrices set the ratios, and the right-hand sides the size."""
    p, cones = programme.about(origin), programme.cones
    variables, factors = _balanced(programme)
    rows = factors[cones.owner]
    b, g = rows * p.b, factors[cones.count :] * p.g
    curvature = variables**2 * programme.curvature
    steps = np.divide(variables * p.q, curvature, out=np.zeros_like(p.q), where=curvature > 0)
    size = _power_of_two(_typical(np.r_[b[~programme.is_bound], g]) or _typical(b) or _typical(steps) or 1.0)
    slope = max(_typical(size * variables * p.q), _typical(size**2 * curvature)) or 1.0
    return Units(size * variables, rows / size, float(_power_of_two(slope**-0.5)))


def _balanced(programme: Programme) -> tuple[Vector, Vector]:
    """A unit for each variable, and a factor for each cone and then for each row of F, by means of the entries' sizes.

    A row with one entry says nothing of its variable's unit.
    """
    (F, _, A), cones, n = programme.sizes, programme.cones, len(programme.q)
    count = cones.count + F.shape[0]
    row = np.r_[np.repeat(cones.owner, np.diff(A.indptr)), np.repeat(np.arange(cones.count, count), np.diff(F.indptr))]
    column, size = np.r_[A.indices, F.indices], np.r_[A.data, F.data]
    lengths = np.bincount(row, minlength=count)
    is_shared = lengths[row] > 1
    shared = sparse.csr_array((size[is_shared], (row[is_shared], column[is_shared])), (count, n))
    across, heights = shared.T, np.bincount(column[is_shared], minlength=n)
    factors = np.ones(count)
    for _ in range(PASSES):  # Sinkhorn's; columns come first, so that the units of the variables change nothing
        variables = _inverse_mean(across @ factors, heights)
        factors, before = _inverse_mean(shared @ variables, lengths), factors
        if np.abs(factors / before - 1).max(initial=0.0) < BALANCED:
            break
    curvature = programme.curvature
    if (alone := (heights == 0) & (curvature > 0)).any():
        variables[alone] = np.sqrt((_typical((variables**2 * curvature)[~alone]) or 1.0) / curvature[alone])
    variables, largest = _power_of_two(variables), np.zeros(count)
    np.maximum.at(largest, row, size * variables[column])
    return variables, 1 / _power_of_two(np.where(largest > 0, largest, 1.0))


def _inverse_mean(sums: Vector, counts: Indices) -> Vector:
    return np.divide(counts, sums, out=np.ones(len(counts)), where=sums > 0)


def _typical(values: Vector) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.partition(sizes, k := int(TYPICAL * len(sizes)))[k]) if len(sizes) else 0.0


def _power_of_two(values: Floats | float) -> Floats:
    return np.exp2(np.round(np.log2(values)))

"""A model's objective and constraints in many digits."""

from decimal import Decimal
from functools import cached_property
from typing import Protocol

import numpy as np

from fodsl.base.arrays import Decimals, Indices, Mask, Vector, as_decimals
from fodsl.compiler.backends.engine import ScalarFunction, VectorFunction, has_short_jacobian
from fodsl.compiler.backends.precise.code import PreciseEvaluator, cost
from fodsl.solvers.system import Expansion


class ConstraintRows(Protocol):
    c: VectorFunction
    places: Indices  # of the rows among its values
    curved: Mask


class PreciseModel:
    """A `Precise`. Without a system it has no rows."""

    def __init__(self, f: ScalarFunction, system: ConstraintRows | None = None) -> None:
        self._f, self._system, self._doubles = f, system, f.binding.constants
        self._evaluators = [PreciseEvaluator(self._doubles, blurs) for blurs in (False, True)]

    @cached_property
    def value_cost(self) -> float:
        return cost(self._f.program("values"), self._doubles)

    def cost(self, most: float) -> float:
        wanted: list[tuple[ScalarFunction | VectorFunction, str]] = [(self._f, "gradient")]
        if system := self._system:
            wanted += [(system.c, "values"), *([(system.c, "vjp")] if system.curved.any() else [])]
        total = self.value_cost
        for function, task in wanted:  # the cheap signs first, as even making a program takes time
            if total > most or not has_short_jacobian(function.program(task)):
                return np.inf
            total += cost(function.program(task), self._doubles)
            total += cost(function.program(f"{task} matrix"), self._doubles) if total <= most else 0
        return total

    def value(self, x: Decimals) -> Decimal:
        return self._evaluators[0].run(self._f.program("values"), x)[0]

    def expansion(self, x: Decimals, multipliers: Decimals, blurred: bool) -> Expansion:
        run, n, system = self._evaluators[blurred].run, len(x), self._system
        both, W = run(self._f.program("value and gradient"), x), run(self._f.program("gradient matrix"), x)
        rows, J = np.zeros(0, object), np.zeros((0, n), object)
        if system:
            rows = run(system.c.program("values"), x)[system.places]
            J = run(system.c.program("values matrix"), x).reshape(-1, n)[system.places]
            if system.curved.any():
                weights = as_decimals(np.zeros(system.c.count))
                weights[system.places] = multipliers
                W = W + run(system.c.program("vjp matrix"), x, weights)
        return Expansion(both[-1], both[:-1], rows, J, W.reshape(n, n))


def affine_tables(function: VectorFunction, x: Vector, twice: bool, most: float) -> tuple[Decimals, Decimals] | None:
    """The Jacobian, if `twice` also for blurred data, and the values at x. None if they and their use cost too much."""
    doubles, matrix = function.binding.constants, function.program("values matrix")
    evaluators = [PreciseEvaluator(doubles, blurs) for blurs in (False, True)[: 1 + twice]]
    if len(evaluators) * (cost(matrix, doubles) + 2 * function.count * len(x) ** 2) > most:
        return None
    A = np.array([each.run(matrix, as_decimals(x)).reshape(-1, len(x)) for each in evaluators])
    return A, evaluators[0].run(function.program("values"), as_decimals(x))

"""The sum of the shards' parts and of the rest, as the objective that methods and checks see."""

from functools import cached_property
from typing import Any

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.run.objective import CompiledObjective
from fodsl.run.parallel.shards.part import ObjectivePart
from fodsl.run.parallel.shards.sites import Sites
from fodsl.run.parallel.shards.squares import MOST_FACTORED, FactoredSquares
from fodsl.solvers.objective import Composite, Differentiable, Facts, Squares


class _Sum:
    def __init__(self, sites: Sites, rest: Differentiable) -> None:
        self._sites, self._rest = sites, rest

    @np.errstate(all="ignore")
    def value(self, x: Vector) -> float:
        return sum(self._sites.ask("value", x), self._rest.value(x))

    @np.errstate(all="ignore")
    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        values, gradients = zip(self._rest.value_and_gradient(x), *self._sites.ask("value_and_gradient", x))
        return sum(values), sum(gradients[1:], gradients[0])

    @np.errstate(all="ignore")
    def hvp(self, x: Vector, v: Vector) -> Vector:
        return sum(self._sites.ask("hvp", x, v), self._rest.hvp(x, v))

    @np.errstate(all="ignore")
    def hessian(self, x: Vector) -> Matrix:
        return sum(self._sites.ask("hessian", x), self._rest.hessian(x))

    def sparse_hessian(self, x: Vector) -> None:
        """Its entries could grow with the rows, so large problems go by products."""


class _Composite:
    def __init__(self, sites: Sites, own: Composite) -> None:
        self.smooth, self.penalty, self.prox = _Sum(sites, own.smooth), own.penalty, own.prox


class ShardedObjective(_Sum):
    native = rows = None
    constrained = False

    def __init__(self, sites: Sites, rest: CompiledObjective) -> None:
        super().__init__(sites, rest)
        self.rest, self.lower, self.upper = rest, rest.lower, rest.upper
        self.binding, self.maximize = rest.binding, rest.maximize
        self._central = ObjectivePart()
        self._central.objective = rest

    def within(self, lower: Vector, upper: Vector) -> "ShardedObjective":
        return ShardedObjective(self._sites, self.rest.within(lower, upper))

    def solve_fast_path(self, *_: object) -> None:
        """It would need all the rows."""

    def ask_all(self, question: str, *arguments: object) -> list[Any]:
        return [*self._sites.ask(question, *arguments), getattr(self._central, question)(*arguments)]

    def every_fact(self, name: str) -> list[Any]:
        own = self.rest.nonsmooth if name == "nonsmooth" else getattr(self.rest.facts, name)
        return [own, *self._sites.ask("fact", name, self.lower, self.upper)]

    @cached_property
    def offset(self) -> float | None:
        """The constant beside the squares, if it is a sum of squares."""
        offsets = self.ask_all("offset")
        return None if None in offsets else sum(offsets)

    @cached_property
    def squares(self) -> Squares | None:
        n = len(self.lower)
        return None if n > MOST_FACTORED or self.offset is None else FactoredSquares(self.ask_all, n, self.offset)

    @cached_property
    def composite(self) -> Composite | None:
        return self.rest.composite and _Composite(self._sites, self.rest.composite)

    @cached_property
    def nonsmooth(self) -> bool:
        return any(self.every_fact("nonsmooth"))

    @cached_property
    def facts(self) -> Facts:
        return _SummedFacts(self)

    def kink_between(self, low: Vector, high: Vector) -> bool:
        return self.rest.kink_between(low, high) or any(
            self._sites.ask("kink_between", low, high, self.lower, self.upper)
        )


class _SummedFacts(Facts):
    """What holds of every part holds of their sum, and their constants add up."""

    def __init__(self, objective: ShardedObjective) -> None:
        self._every = objective.every_fact

    @cached_property
    def convex(self) -> bool:
        return all(self._every("convex"))

    @cached_property
    def concave(self) -> bool:
        return all(self._every("concave"))

    @cached_property
    def quadratic(self) -> bool:
        return all(self._every("quadratic"))

    @cached_property
    def lipschitz(self) -> float | None:
        constants = self._every("lipschitz")
        return None if None in constants else sum(constants)

    @cached_property
    def lipschitz_is_global(self) -> bool:
        return all(self._every("lipschitz_is_global"))

    @cached_property
    def strong_convexity(self) -> float:
        return sum(self._every("strong_convexity")) if self.convex else 0.0

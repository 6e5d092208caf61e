"""A bound model's objective as numbers, with its residuals, its prox term and what is proved of it."""

from functools import cached_property

import numpy as np

from fodsl.analysis.structure.batches import find_batches
from fodsl.analysis.structure.gram import Gram, matrix_entries
from fodsl.analysis.structure.prox import Penalty
from fodsl.analysis.structure.structure import Structure
from fodsl.base.arrays import Matrix, SparseMatrix, Vector
from fodsl.base.errors import ModelError
from fodsl.base.limits import DENSE_ELEMENTS
from fodsl.compiler.backends.engine import Engine, VectorFunction
from fodsl.language.graph import build
from fodsl.language.model.squares import Residuals, find_residuals
from fodsl.solvers.objective import Composite, Differentiable, Facts, ResidualBlock, Rows


class CompiledSquares:
    def __init__(self, engine: Engine, found: Residuals) -> None:
        self.function: VectorFunction = engine.vector(found.arrays)
        self.count, self.offset = self.function.count, found.offset
        self.residuals, self.second_derivative = self.function.values, self.function.second_derivative
        self.jacobian, self.sparse_jacobian = self.function.jacobian, self.function.sparse_jacobian
        binding, start = engine.binding, 0
        self.blocks: list[ResidualBlock] = []
        for fit, length in zip(binding.model.fits, self.function.lengths):
            self.blocks.append(
                ResidualBlock(slice(start, start + length), fit.loss, float(binding.constants.node(fit.scale)))
            )
            start += length
        if start < self.count:
            self.blocks.append(ResidualBlock(slice(start, self.count)))


class CompiledComposite:
    def __init__(self, smooth: Differentiable, penalty: Penalty) -> None:
        self.smooth, self.penalty, self.prox = smooth, penalty.value, penalty.prox


class CompiledFunctions:
    """Under `maximize` it is the negative of what the user wrote."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.binding = engine, engine.binding
        model = self.binding.model
        self.maximize, self.is_fit = model.maximize, bool(model.fits)
        self.node = build.neg(model.objective) if model.maximize else model.objective
        self.lower, self.upper = self.binding.lower, self.binding.upper
        self.constrained = any(not each.bound for each in model.constraints)
        self.function = function = engine.scalar(self.node)
        self.value, self.value_and_gradient, self.hvp = function.value, function.value_and_gradient, function.hvp

    @cached_property
    def large_data(self) -> Gram | None:
        if not matrix_entries(self.binding):
            return None
        if (self.lower < self.upper).all():
            return Gram(self.structure)
        infinite = np.full(self.lower.size, np.inf)
        return Gram(Structure(self.binding, -infinite, infinite))

    @property
    def _gram(self) -> Gram | None:
        return gram if (gram := self.large_data) and gram.is_whole else None

    def hessian(self, x: Vector) -> Matrix:
        if x.size**2 <= DENSE_ELEMENTS and (gram := self._gram):
            return gram.block(x, np.arange(x.size))
        return self.function.hessian(x)

    def sparse_hessian(self, x: Vector) -> "SparseMatrix | None":
        return gram.sparse(x) if (gram := self._gram) else self.function.sparse_hessian(x)

    @cached_property
    def residual_arrays(self) -> Residuals:
        return find_residuals(self.binding)

    @cached_property
    def any_squares(self) -> CompiledSquares | None:
        """The residuals of the whole objective, or else those of its `fit` lines."""
        return CompiledSquares(self.engine, self.residual_arrays) if self.residual_arrays.arrays else None

    @property
    def required_squares(self) -> CompiledSquares:
        if self.any_squares is None:
            model, hint = self.binding.model, "write it with `fit`, or as a sum of squares"
            raise ModelError("the objective has no residuals", model.spans[model.objective], hint)
        return self.any_squares

    @property
    def squares(self) -> CompiledSquares | None:
        return self.any_squares if self.residual_arrays.is_whole_objective else None

    @cached_property
    def fit_squares(self) -> CompiledSquares:
        """The residuals of the `fit` lines alone."""
        arrays = self.residual_arrays.arrays[: len(self.binding.model.fits)]
        if self.any_squares and arrays == self.residual_arrays.arrays:
            return self.any_squares
        return CompiledSquares(self.engine, Residuals(arrays, 0.0, False))

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.binding, self.lower, self.upper)

    @cached_property
    def composite(self) -> Composite | None:
        smooth, _, penalty = self.structure.split
        return CompiledComposite(self.engine.scalar(smooth), penalty) if penalty else None

    @cached_property
    def rows(self) -> Rows | None:
        engine = self.engine
        return find_batches(
            self.binding, self.structure.terms, lambda node: engine.scalar(node).code("value and gradient")
        )

    @property
    def nonsmooth(self) -> bool:
        return self.structure.nonsmooth

    @property
    def facts(self) -> Facts:
        return self.structure.facts

    def kink_between(self, low: Vector, high: Vector) -> bool:
        return self.structure.kink_between(low, high)

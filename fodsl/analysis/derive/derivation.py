"""Finds a model's gradient, Hessian and Jacobian: in one piece where there is room, else with `let`s of their own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from fodsl.analysis.derive.algebra import moved
from fodsl.analysis.derive.chain import ChainRule, Namer, Wanted
from fodsl.analysis.derive.formula import Run, Symbol, new_run
from fodsl.analysis.derive.lets import FormulaTooLong, Lets, Room
from fodsl.analysis.derive.reading import Reader
from fodsl.analysis.derive.simplify import simplify
from fodsl.base.errors import ModelError
from fodsl.language.graph.arrays import Pieces
from fodsl.language.graph.build import ZERO
from fodsl.language.graph.evaluate import Unbound
from fodsl.language.graph.nodes import Array, Node
from fodsl.language.model.binding import Binding
from fodsl.language.model.squares import as_array, find_residuals


class DerivativeArray(NamedTuple):
    """An array of derivatives, as the formula of its element."""

    rows: tuple[Run, ...]  # of the residuals
    by: tuple[tuple[str, tuple[Run, ...]], ...]  # each variable, with the indices of its element
    formula: Node


Matrix = list[list[DerivativeArray]]


@dataclass
class Attempt:
    """The derivatives in one piece, or with `lets`."""

    binding: Binding
    residuals: Sequence[Array]
    room: Room
    lets: Lets | None

    @cached_property
    def reader(self) -> Reader:
        return Reader(self.binding, self.residuals, self.room, self.lets)

    @cached_property
    def chain(self) -> ChainRule:
        return ChainRule(self.reader, self.room, self.lets)

    def _row(self, name: Namer, of: DerivativeArray, variables: Sequence[Symbol]) -> list[DerivativeArray]:
        wanted: Wanted = {each: tuple(new_run(run.stop) for run in each.runs) for each in variables}
        runs = (*of.rows, *(run for _, own in of.by for run in own))
        found = self.chain.derivatives(name, runs, of.formula, wanted)
        return [
            DerivativeArray(of.rows, (*of.by, (each.name, wanted[each])), form) for each, form in zip(wanted, found)
        ]

    @cached_property
    def gradient(self) -> list[DerivativeArray]:
        _, formula = self.reader.over((), self.binding.model.objective)
        objective = DerivativeArray((), (), simplify(formula, self.reader.facts))
        return self._row(lambda by: f"df_d{by.name}", objective, self.reader.variables)

    def hessian(self) -> Matrix:
        """Each row from the diagonal on."""
        variables = self.reader.variables
        return [
            self._row(partial(self._second_name, first.by[0][0]), first, variables[k:])
            for k, first in enumerate(self.gradient)
        ]

    def _second_name(self, variable: str, by: Symbol) -> str:
        if self.lets and by in self.lets.made and by.name.startswith("df_d"):
            return f"{by.name.removeprefix('df_')}_d{variable}"  # in df/dx, the factor of df/du is du/dx
        return f"d2f_d{variable}_d{by.name}"

    def jacobian(self) -> Matrix:
        """Each row starts with its residuals."""
        rows = [self._residuals(array) for array in self.residuals]
        return [[row, *self._row(lambda by: f"dr_d{by.name}", row, self.reader.variables)] for row in rows]

    def _residuals(self, array: Array) -> DerivativeArray:
        runs, formula = self.reader.elements[array]
        if isinstance(array, Pieces) and not self.lets:  # those of a triangular sum keep its indices
            runs, formula = self.reader.over(array.pieces[0].loops, array.pieces[0].value)
        own: list[Run] = []
        for run in runs:
            own.append(new_run(moved(run.stop, runs, [each.at for each in own])))
        formula = moved(formula, runs, [run.at for run in own])
        return DerivativeArray(tuple(own), (), simplify(formula, self.reader.facts.inside(own)))


class Derivation:
    def __init__(self, binding: Binding, room: Room, *, with_residuals: bool) -> None:
        self.lets = Lets(binding.model.scope)
        residuals = _residuals(binding) if with_residuals else ()
        self._attempts = [Attempt(binding, residuals, room, lets) for lets in (None, self.lets)]
        self.reader: Reader

    def find(self, part: Callable[[Attempt], Matrix], *, is_basis: bool = False) -> Matrix:
        """If the part that others are based on needs `let`s, they don't try without."""
        attempt = self._attempts[0]
        try:
            found = part(attempt)
        except FormulaTooLong:
            attempt = self._attempts[-1]
            self._attempts = self._attempts[-1:] if is_basis else self._attempts
            found = part(attempt)
        self.reader = attempt.reader
        return found


def _residuals(binding: Binding) -> Sequence[Array]:
    model = binding.model
    try:
        arrays = find_residuals(binding).arrays
    except Unbound as missing:
        if model.stated is not ZERO:
            name = getattr(missing.array, "name", "a param").split()[0]
            message = f"without the value of {name}, it is not known whether the objective is a sum of squares"
            raise ModelError(message, model.spans[model.objective], "give it with --set or --data") from None
        arrays = tuple(as_array(model, fit.residual.axes, fit.residual.body) for fit in model.fits)
    if not arrays:
        hint = "it needs a `fit` line, or an objective that is a sum of squares"
        raise ModelError("this model has no residuals, and so no Jacobian", model.spans[model.objective], hint)
    return arrays

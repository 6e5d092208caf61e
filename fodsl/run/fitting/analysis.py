"""Everything that is asked of a finished fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fodsl.base.arrays import DenseOrSparse, Vector
from fodsl.base.errors import ModelError
from fodsl.compiler.backends.choice import choose_backend
from fodsl.compiler.backends.engine import Engine
from fodsl.language.data.load import Loaded
from fodsl.language.graph import define
from fodsl.language.graph.nodes import Array
from fodsl.language.model.binding import Binding
from fodsl.language.model.parsed import ParsedModel
from fodsl.run.fitting.prediction import NewRows, Prediction, on_table, with_bands
from fodsl.run.fitting.statistics import FitStatistics, summarise
from fodsl.run.fitting.uncertainty import Uncertainty
from fodsl.run.fitting.view import FitView, view_of
from fodsl.solvers.methods.least_squares.linearization import jacobian


@dataclass(frozen=True, eq=False)
class FitAnalysis:
    parsed: ParsedModel
    binding: Binding
    x: Vector
    uncertainty: Uncertainty

    def __repr__(self) -> str:
        return f"<analysis of {self.parsed.source.name}>"

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, (self.parsed, self.binding.params, self.binding.data, self.x, self.uncertainty)

    @np.errstate(all="ignore")
    def statistics(self) -> FitStatistics:
        lets = {name: value for name, value in self.binding.model.lets.items() if not value.rank}
        arrays = [define.tabulate((), value.body).array for value in lets.values()]
        derived = {}
        if lets:
            values, G = self._linearised(self.binding, arrays)
            moves = (
                abs(G[:, self.uncertainty.free]).sum(axis=1) > 0
            )  # else it has no error, as a fixed variable has none
            derived = dict(zip(lets, zip(values, np.where(moves, self.uncertainty.propagate(G), np.nan))))
        return summarise(self.uncertainty, self.binding, self.x, derived)

    def predict(self, table: object, line: int) -> Prediction:
        """The curve of one fit line, counted from 0, at the rows of a table."""
        fits = self.binding.model.fits
        if isinstance(line, bool) or not isinstance(line, int | np.integer) or not 0 <= line < len(fits):
            raise ModelError(f"there is no fit line {line!r}", hint=f"they count from 0, and the model has {len(fits)}")
        return self.predict_at(on_table(self.binding, self.parsed.requests, fits[line], table))

    @np.errstate(all="ignore")
    def predict_at(self, rows: NewRows) -> Prediction:
        values, G = self._linearised(rows.binding, [rows.curve])
        return with_bands(rows, self.x, values, self.uncertainty.propagate(G), self.uncertainty)

    @np.errstate(all="ignore")
    def views(self) -> list[FitView]:
        fits = enumerate(self.binding.model.fits)
        return [view_of(self.binding, fit, self.x, partial(self.predict, line=line)) for line, fit in fits]

    def _linearised(self, binding: Binding, arrays: Sequence[Array]) -> tuple[Vector, DenseOrSparse]:
        function = Engine(binding, choose_backend("numpy")).vector(arrays)  # evaluated once, so C would not pay
        return function.values(self.x), jacobian(function, self.x)


def _rebuild(parsed: ParsedModel, params: Mapping[str, object], data: Loaded, *rest: Any) -> FitAnalysis:
    return FitAnalysis(parsed, parsed.bind(params, data), *rest)

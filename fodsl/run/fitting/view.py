"""The numbers behind the picture of one fit line."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Fit
from fodsl.language.model.value import Value
from fodsl.run.fitting.prediction import Prediction, row_axis
from fodsl.run.fitting.rows import NotRowwise, RowMover

GRID_POINTS = 1000
DECADES = 2.5  # data that spreads evenly over this many is drawn on a logarithmic axis


@dataclass(frozen=True)
class FitView:
    """Against the curve's one column, or the rows if it is constant. Else against its values, with no curve."""

    title: str
    observed_name: str
    position_name: str
    position: Vector
    observed: Vector
    residuals: Vector
    sigma: Vector | None
    grid: Vector = field(default_factory=lambda: np.empty(0))
    curve: Prediction | None = None
    smallest_logarithmic: float | None = None  # the least positive position, where the axis is logarithmic


def view_of(binding: Binding, fit: Fit, x: Vector, predict: Callable[[dict[str, Vector]], Prediction]) -> FitView:
    at, shape = binding.at(x), [binding.constants.size(count) for count in fit.residual.counts]

    def flat(value: Value) -> Vector:
        own = at.tabulate(value.axes, value.body).reshape([at.size(count) for count in value.counts])
        return np.broadcast_to(own, shape).ravel()

    title = fit.span.text.removeprefix("fit").strip()
    sigma = flat(fit.sigma) if fit.sigma else None
    view = FitView(
        title,
        title.partition("~")[0].strip(),
        "fitted value",
        flat(fit.curve),
        flat(fit.observed),
        flat(fit.residual),
        sigma,
    )
    if not fit.curve.rank:
        rows = np.arange(float(len(view.observed)))
        grid = np.array([-0.5, len(rows) - 0.5])
        return replace(view, position_name="row", position=rows, grid=grid, curve=_twice(predict({})))
    abscissa = _abscissa(binding, fit)
    if abscissa is None:
        return view
    name, position = abscissa[0], flat(abscissa[1])
    finite = position[np.isfinite(position)]
    if not finite.size:
        return view
    grid, smallest = _grid(finite)
    return replace(
        view,
        position_name=name,
        position=position,
        grid=grid,
        curve=predict({name: grid}),
        smallest_logarithmic=smallest,
    )


def _twice(level: Prediction) -> Prediction:
    """A constant curve, at both ends of its line."""
    parts = level.value, level.stderr, level.confidence95, level.prediction95
    value, stderr, confidence, prediction = (np.repeat(each, 2, axis=0) for each in parts)
    return Prediction(value, stderr, confidence, prediction)


def _abscissa(binding: Binding, fit: Fit) -> tuple[str, Value] | None:
    """The name and the values of the curve's column, if it has just one and is defined between its values."""
    with suppress(ModelError, NotRowwise):
        row, columns = row_axis(binding, fit)
        if row and len(columns) == len(columns[0].shape) == 1 and columns[0] not in binding.model.indexing:
            read = RowMover(binding).column_read(fit.curve.body, row)
            return columns[0].name, Value(read, fit.curve.axes)
    return None


def _grid(positions: Vector) -> tuple[Vector, float | None]:
    """Points across the data, and the smallest positive one if they suit a logarithmic axis."""
    low, high = positions.min(), positions.max()
    positive = positions[positions > 0]
    if low < 0 or not positive.size or high < 10**DECADES * positive.min() or np.median(positive) > high / 10:
        return np.linspace(low, high, GRID_POINTS), None
    smallest = float(positive.min())
    lead_in = np.linspace(0, smallest, 50, endpoint=False) if low == 0 else np.zeros(0)
    return np.concatenate([lead_in, np.geomspace(smallest, high, GRID_POINTS)]), smallest

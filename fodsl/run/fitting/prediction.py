"""The fitted curve at new rows, with its bands."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.documents import plain
from fodsl.base.errors import DataError, ModelError
from fodsl.language.data.load import Loaded
from fodsl.language.data.request import DataRequest
from fodsl.language.graph import build, define
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array, Loop
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Data, Fit
from fodsl.language.model.parsed import by_name
from fodsl.language.model.value import Value
from fodsl.run.fitting.rows import NotRowwise, RowMover
from fodsl.run.fitting.table import declared_at, read_columns
from fodsl.run.fitting.uncertainty import Uncertainty


@dataclass(frozen=True)
class Prediction:
    """A band has one more, last, axis than `value`, for its lower and upper end. It is NaN where there is none."""

    value: np.ndarray
    stderr: np.ndarray
    confidence95: np.ndarray  # holds the true curve
    prediction95: np.ndarray  # holds a new measurement
    columns: dict[str, Any] = field(default_factory=dict)  # those of the table that the curve uses
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        vectors = {name: values for name, values in self.columns.items() if values.ndim == 1}
        return plain(vars(self) | {"columns": vectors})


@dataclass(frozen=True)
class NewRows:
    """A fit line on a new table. Its arrays have the rows as their first axis."""

    binding: Binding
    curve: Array
    sigma: Array | None  # None if it is not known there
    columns: dict[str, Any]
    warnings: list[str]


def row_axis(binding: Binding, fit: Fit) -> tuple[Loop | None, list[Input]]:
    """The axis of a fit along which the rows lie, and the columns that the curve uses. A constant has neither."""
    reason = None
    for axis in fit.curve.axes:
        mover = RowMover(binding)
        try:
            mover.value(fit.curve, axis)
        except NotRowwise as refusal:
            reason = reason or str(refusal)
            continue
        if mover.columns:
            return axis, list(mover.columns)
    if reason:
        raise ModelError(f"this curve has no value at the rows of another table: {reason}", fit.span)
    return None, []


def on_table(binding: Binding, requests: Sequence[DataRequest], fit: Fit, table: object) -> NewRows:
    """The table needs only the curve's columns. Without those of sigma, the size of the noise is not known."""
    try:
        return _restated(binding, requests, fit, _sigma_along_curve(fit), table)
    except (DataError, NotRowwise) as refusal:
        rows = _restated(binding, requests, fit, None, table)
        reason = refusal.message if isinstance(refusal, DataError) else refusal
        rows.warnings.append(f"there is no prediction band, as sigma is not known at the new rows: {reason}")
        return rows


def _sigma_along_curve(fit: Fit) -> Value:
    if fit.sigma is None:
        return Value(build.ONE, fit.curve.axes)
    axes = fit.sigma.axes[fit.sigma.rank - fit.curve.rank :]
    if not fit.sigma.body.loops <= set(axes):
        raise NotRowwise("it differs between observations of the same point")
    return Value(fit.sigma.body, axes)


def _restated(
    binding: Binding, requests: Sequence[DataRequest], fit: Fit, sigma: Value | None, table: object
) -> NewRows:
    row, _ = row_axis(binding, fit)

    def restate(mover: RowMover) -> tuple[Array, Array | None]:
        return _as_array(mover.value(fit.curve, row)), _as_array(mover.value(sigma, row)) if sigma else None

    given = by_name(table, "the table") if isinstance(table, Mapping) else ()
    restate(trial := RowMover(binding, given))
    loaded = read_columns(table, list(trial.columns), binding, requests)
    mover = RowMover(binding, given, [name for name, each in loaded.arrays.items() if not isinstance(each, np.ndarray)])
    curve, noise = restate(mover)
    return NewRows(_bound(binding, mover, loaded), curve, noise, loaded.arrays, list(loaded.notes))


def _as_array(value: Value) -> Array:
    return define.tabulate(value.axes, value.body).array


def _bound(binding: Binding, mover: RowMover, loaded: Loaded) -> Binding:
    """The fit's binding with the new columns as further data, after the checks that keep their indices in range."""
    bound, renamed = copy.copy(binding), {new.name: old.name for old, new in mover.columns.items()}
    bound.constants = Evaluator(binding.model.same)
    bound.constants.values.update(binding.constants.values)
    bound.constants.sizes.update(binding.constants.sizes)
    bound.data = Loaded(
        arrays=binding.data.arrays | {new: loaded.arrays[old].copy() for new, old in renamed.items()},
        origins=binding.data.origins | {new: loaded.origins[old] for new, old in renamed.items()},
    )
    bound.run([*(Data(new, declared_at(binding, old)) for old, new in mover.columns.items()), *mover.index_checks()])
    return bound


def with_bands(rows: NewRows, x: Vector, value: Vector, stderr: Vector, found: Uncertainty) -> Prediction:
    """From the flat values of the curve, and their errors."""
    at = rows.binding.at(x)
    shape = at.shape(rows.curve)
    value, stderr = value.reshape(shape), stderr.reshape(shape)
    sigma = np.asarray(np.nan if rows.sigma is None else at.array(rows.sigma))
    spread = np.hypot(stderr, found.scatter * np.where(sigma >= 0, sigma, np.nan))
    bands = (value[..., None] + found.factor_95 * each[..., None] * np.array([-1, 1]) for each in (stderr, spread))
    warnings = list(rows.warnings)
    if lost := np.count_nonzero(~np.isfinite(value)):
        warnings.append(f"the curve is not finite at {lost} of the {value.size} new points")
    elif lost := np.count_nonzero(np.isnan(stderr)):
        warnings.append(f"the fit gives no error, and so no band, at {lost} of the {value.size} new points")
    return Prediction(value, stderr, next(bands), next(bands), rows.columns, warnings)

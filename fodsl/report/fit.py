"""The fit's part of the report of `solve`, and predictions as a table."""

from collections.abc import Iterator

import numpy as np

from fodsl.language.model.binding import Binding
from fodsl.report.numbers import counted, left_out, listed, number, table
from fodsl.run.fitting.prediction import Prediction
from fodsl.run.fitting.statistics import FitStatistics
from fodsl.run.result import Result

_MOST_ROWS = 40
_STRONG_CORRELATION = 0.5
_ERRORS = {
    "scaled": "scaled by the reduced chi2 (if sigma is the true error, use --absolute-sigma)",
    "absolute": "from sigma as the true error, not scaled by the reduced chi2",
    "sandwich": "sandwich estimates, because of the robust loss",
}
Row = tuple[str, ...]


def describe_fit(result: Result, fit: FitStatistics, binding: Binding) -> str:
    rows = [("variable", "value", "std. error", "95% interval"), *_variable_rows(result, fit, binding)]
    if fit.derived:
        rows += [(), ("derived", "value", "std. error")]
        rows += [(name, number(each.value), number(each.stderr, 4)) for name, each in fit.derived.items()]
    return f"{table(rows)}\n\n{table(_summary_rows(fit, binding))}"


def _variable_rows(result: Result, fit: FitStatistics, binding: Binding) -> Iterator[Row]:
    errors = np.concatenate([np.array(each, dtype=float).ravel() for each in fit.stderr.values()])
    intervals = np.concatenate(
        [np.reshape([np.nan] * 2 if each is None else each, (-1, 2)) for each in fit.interval95.values()]
    )
    reasons = dict.fromkeys(fit.undetermined, "not determined by the data")
    reasons |= dict.fromkeys(result.check.active_bounds, "on a bound") | dict.fromkeys(fit.fixed, "fixed")
    shown = _shown(binding)
    for k, name in zip(shown, binding.element_names(shown)):
        if np.isnan(errors[k]):
            yield name, number(result.x[k]), "none", reasons.get(name, "")
        else:
            digits = _digits(result.x[k], errors[k])
            low, high = (number(end, digits) for end in intervals[k])
            yield name, number(result.x[k], max(digits, 10)), number(errors[k], 4), f"{low} to {high}"
    yield from left_out(binding.size - len(shown))


def _shown(binding: Binding) -> list[int]:
    """A long array must not push the other variables out of the table."""
    each = _MOST_ROWS if binding.size <= _MOST_ROWS else max(_MOST_ROWS // len(binding.slots), 1)
    return [k for slot in binding.slots.values() for k in range(binding.size)[slot.place][:each]][:_MOST_ROWS]


def _digits(value: float, error: float) -> int:
    """Enough to show three digits of the error."""
    return int(np.clip(4 + np.log10(abs(value) / error), 4, 15)) if value and error else 10


def _summary_rows(fit: FitStatistics, binding: Binding) -> Iterator[Row]:
    yield "residuals", f"{fit.residual_count:,}, with {counted(fit.dof, 'degree')} of freedom"
    yield "rss", f"{number(fit.rss)} (reduced chi2 {number(fit.reduced_chi2, 6)})"
    yield "AIC, BIC", f"{number(fit.aic, 6)}, {number(fit.bic, 6)}"
    yield "errors", _ERRORS[fit.error_kind]
    if fit.correlation is not None:
        pairs = np.argwhere(np.triu(np.abs(fit.correlation) >= _STRONG_CORRELATION, 1))
        pairs = pairs[np.argsort(-np.abs(fit.correlation[tuple(pairs.T)]), kind="stable")]
        texts = [f"{' and '.join(binding.element_names([i, j]))} {fit.correlation[i, j]:+.4f}" for i, j in pairs[:4]]
        if texts:
            yield "correlated", listed(texts + [""] * (len(pairs) - len(texts)), 4)


def describe_prediction(prediction: Prediction, title: str) -> str:
    """Every row of the new table."""
    columns = {name: values for name, values in prediction.columns.items() if values.ndim == 1}
    is_vector = prediction.value.ndim == 1
    place_heading = () if columns and is_vector else ("row" if is_vector else "element",)
    rows: list[Row] = [(*place_heading, *columns, "value", "std. error", "95% confidence", "95% prediction")]
    for place in np.ndindex(prediction.value.shape):
        value, error = float(prediction.value[place]), float(prediction.stderr[place])
        digits = 7 if np.isnan(error) else _digits(value, error)
        bands = [
            "none" if np.isnan(band[place]).any() else " to ".join(number(end, digits) for end in band[place])
            for band in (prediction.confidence95, prediction.prediction95)
        ]
        where = [", ".join(map(str, place))] * len(place_heading) + [
            number(each[place[0]]) for each in columns.values()
        ]
        rows.append((*where, number(value, max(digits, 7)), "none" if np.isnan(error) else number(error, 4), *bands))
    return f"Prediction for {title}\n\n{table(rows)}"

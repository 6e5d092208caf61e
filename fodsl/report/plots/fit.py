"""A fit's picture: for each fit line the data, the curve with its bands, and the residuals."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fodsl.report.plots.figure import literal, new_figure, save
from fodsl.run.fitting.view import FitView

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LINES_SHOWN = 6
MANY_POINTS = 2000
MOST_POINTS = 50_000
LABEL_LENGTH = 60
CURVE, DATA = "tab:blue", "0.15"


def plot_fit(views: Sequence[FitView], path: str | Path) -> None:
    save(fit_figure(views), path)


def fit_figure(views: Sequence[FitView]) -> "Figure":
    views = views[:LINES_SHOWN]
    columns = min(len(views), 3)
    rows = -(-len(views) // columns)
    figure = new_figure((7.5 if columns == 1 else 5.5) * columns, 5.5 * rows)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    for k, view in enumerate(views):
        row, column = divmod(k, columns)
        top = figure.add_subplot(grid[2 * row, column])
        _draw(view, top, figure.add_subplot(grid[2 * row + 1, column], sharex=top))
    return figure


def _draw(view: FitView, top: "Axes", bottom: "Axes") -> None:
    every = -(-view.observed.size // MOST_POINTS) or 1
    shown = slice(None, None, every)
    many = view.observed.size > MANY_POINTS
    dots: dict[str, Any] = {"color": DATA, "ls": "none", "marker": "o", "mew": 0, "rasterized": many}
    dots |= {"ms": 1.5, "alpha": 0.3, "zorder": 0.4} if many else {"ms": 3.5}
    label = "data" if every == 1 else f"data (one point in {every})"
    top.plot(view.position[shown], view.observed[shown], label=label, **dots)
    if view.sigma is not None and not many:
        top.vlines(
            view.position, view.observed - view.sigma, view.observed + view.sigma, color="0.55", lw=0.6, zorder=1
        )
    _draw_curve(view, top)
    top.set(title=_label(view.title), ylabel=_label(view.observed_name))
    top.tick_params(labelbottom=False)
    top.legend(fontsize="small", frameon=False, loc="upper right" if many else "best")

    bottom.axhline(0, color=CURVE, lw=1)
    bottom.plot(view.position[shown], -view.residuals[shown], **dots)
    bottom.set(xlabel=_label(view.position_name), ylabel="data − fit" if view.sigma is None else "(data − fit)/σ")
    if view.smallest_logarithmic and (view.position == 0).any():
        bottom.set_xscale("symlog", linthresh=view.smallest_logarithmic, linscale=0.5)
    elif view.smallest_logarithmic:
        bottom.set_xscale("log")


def _draw_curve(view: FitView, axes: "Axes") -> None:
    curve = view.curve
    if curve is None:
        ends = [np.nanmin(view.position), np.nanmax(view.position)] if np.isfinite(view.position).any() else []
        axes.plot(ends, ends, color=CURVE, label="data = fit")
        return
    for k, line in enumerate(curve.value.reshape(len(view.grid), -1).T):
        axes.plot(view.grid, line, color=CURVE, lw=1.4, label=None if k else "fit")
    for band, alpha, name in ((curve.confidence95, 0.35, "confidence"), (curve.prediction95, 0.12, "prediction")):
        for k, (low, high) in enumerate(band.reshape(len(view.grid), -1, 2).transpose(1, 2, 0)):
            if np.isfinite(low).any():
                label = None if k else f"95% {name}"
                axes.fill_between(view.grid, low, high, color=CURVE, alpha=alpha, lw=0, label=label, zorder=0.5)
    _keep_data_in_view(view, axes)


def _keep_data_in_view(view: FitView, axes: "Axes") -> None:
    """A pole between two points, or a vast band, must not flatten the data."""
    seen = view.observed[np.isfinite(view.observed)]
    if seen.size and (span := np.ptp(seen)) > 0:
        low, high = axes.get_ylim()
        if high - low > 10 * span:
            axes.set_ylim(max(low, seen.min() - span), min(high, seen.max() + span))


def _label(text: str) -> str:
    return literal(text if len(text) <= LABEL_LENGTH else text[: LABEL_LENGTH - 1] + "…")

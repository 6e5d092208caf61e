"""How runs converged: the gap and the stationarity by iteration, and for two variables the paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.report.plots.contours import Surface, Way, draw_paths
from fodsl.report.plots.figure import literal, new_figure
from fodsl.solvers.methods.guarantees import Guarantee

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FEW = 60  # points on a line, up to which each is marked
LONG_RATIO = 30  # of the longest run to the shortest, above which iterations go on a logarithmic axis


@dataclass(frozen=True)
class Curve:
    """One run. Values are those of the objective to minimise."""

    label: str
    iterations: Vector
    values: Vector
    stationarity: Vector
    points: Matrix  # of the first two variables
    guarantee: Guarantee | None = None
    diverged: bool = False


def convergence_figure(curves: Sequence[Curve], title: str, surface: Surface | None = None) -> "Figure":
    panels = 3 if surface else 2
    figure = new_figure(4.8 * panels, 4.8)
    figure.suptitle(literal(title))
    gap_axes, stationarity_axes, *path_axes = figure.subplots(1, panels)
    (_draw_values if all(each.diverged for each in curves) else _draw_gaps)(gap_axes, curves)
    for number, curve in enumerate(curves):
        _draw_line(stationarity_axes, curve.iterations, curve.stationarity, color=_colour(number))
    _label(stationarity_axes, "stationarity", curves)
    if surface:
        paths = [Way(each.points, _colour(number), each.diverged) for number, each in enumerate(curves)]
        draw_paths(path_axes[0], surface, paths)
    figure.legend(loc="outside lower center", ncols=min(len(curves) + 1, panels + 1), frameon=False)
    return figure


def _draw_gaps(axes: "Axes", curves: Sequence[Curve]) -> None:
    best = min(each.values[np.isfinite(each.values)].min(initial=np.inf) for each in curves if not each.diverged)
    with np.errstate(all="ignore"):
        gaps = [each.values - best for each in curves]
    lowest = min(gap[gap > 0].min(initial=np.inf) for gap in gaps)
    for number, (curve, gap) in enumerate(zip(curves, gaps)):
        _draw_line(axes, curve.iterations, gap, color=_colour(number), label=curve.label)
        if promise := curve.guarantee:
            k = curve.iterations[curve.iterations > 0]
            bound = promise.gap(k)
            label = f"bound {promise.formula}" + (f", {promise.caveat}" if promise.caveat else "")
            shown = bound >= lowest / 100
            axes.plot(k[shown], bound[shown], "--", linewidth=1, color=_colour(number), label=label)
    _label(axes, "distance of the objective from the best value found", curves)


def _draw_values(axes: "Axes", curves: Sequence[Curve]) -> None:
    """Where every run diverged, there is no best value to measure from."""
    _label(axes, "objective to minimise", curves)
    values = [np.where(np.abs(curve.values) < 1e200, curve.values, np.nan) for curve in curves]
    first = abs(curves[0].values[0]) or 1.0
    decades = np.log10(np.fmax.reduce(np.abs(np.concatenate(values)), initial=first)) - np.log10(first)
    axes.set_yscale("symlog", linthresh=first, linscale=1 + decades / 15)
    for number, curve in enumerate(curves):
        axes.plot(curve.iterations, values[number], ".-", color=_colour(number), label=curve.label)


def _draw_line(axes: "Axes", k: Vector, y: Vector, color: str, label: str | None = None) -> None:
    shown = (y > 0) & (y < 1e200)  # what a logarithmic axis can hold
    axes.plot(k[shown], y[shown], color=color, label=label, marker="." if shown.sum() <= FEW else "", linewidth=1.4)


def _label(axes: "Axes", name: str, curves: Sequence[Curve]) -> None:
    from matplotlib.ticker import MaxNLocator

    lengths = [max(each.iterations[-1], 1) for each in curves]
    if max(lengths) > LONG_RATIO * min(lengths):
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if any(len(line.get_xydata()) for line in axes.lines):  # type: ignore[arg-type]
        axes.set_yscale("log")
    axes.set_xlim(0, max(lengths) * 1.02)
    axes.set_xlabel("iteration")
    axes.set_title(name, fontsize="medium")
    axes.grid(alpha=0.3)


def _colour(number: int) -> str:
    return f"C{number % 10}"

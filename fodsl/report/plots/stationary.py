"""Stationary points on the curve, or the contours, of an objective of one or two variables."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fodsl.analysis.stationary.results import StationaryPoint, StationaryPoints
from fodsl.api.model import parse
from fodsl.api.problem import Problem
from fodsl.base.arrays import Floats, Indices, Matrix, Vector
from fodsl.base.errors import ModelError
from fodsl.language.model.binding import Binding
from fodsl.report.plots.contours import Surface, draw_contours
from fodsl.report.plots.figure import check_plot_path, literal, new_figure, save
from fodsl.run.instance import Instance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Function = Callable[[Vector], float]
_MARKS = {
    "minimum": ("v", "tab:blue"),
    "maximum": ("^", "tab:red"),
    "saddle": ("X", "tab:orange"),
    "degenerate": ("o", "white"),
}
_NUMBERED = 16  # points
_REPEATS = (-1, 0, 1)  # of a periodic family


def check_plottable(binding: Binding, path: str | Path) -> None:
    check_plot_path(path)
    if (count := int((binding.lower < binding.upper).sum())) > 2:
        hint = "give the others equal bounds, such as `var z in [1, 1]`"
        raise ModelError(f"--plot draws one or two free variables, and this model has {count}", hint=hint)


def plot_stationary(result: StationaryPoints, instance: Instance, path: str | Path) -> None:
    problem, binding = Problem(instance), instance.binding
    free = np.flatnonzero(problem.lower < problem.upper)
    lower, upper, names = problem.lower[free], problem.upper[free], binding.element_names(free.tolist())

    value = _in_free_variables(problem, problem.x0, free)
    marked = [(point.x[free], point) for point in result.points] + _repeats(result, names, free)
    shown = [place for place, _ in marked] + [each.example.x[free] for each in result.families if each.example]
    curves = _curves(result, binding, free) if len(free) == 2 else []
    low, high = _window(np.array(shown or [problem.x0[free]]), lower, upper)
    if ovals := [place for curve in curves for place in _if_closed(curve, low, high)]:
        low, high = _window(np.array([*shown, *ovals]), lower, upper)
    figure = new_figure(7, 5.2)
    axes = figure.add_subplot()
    if len(free) == 1:
        _draw_curve(axes, value, low[0], high[0], [point.objective for _, point in marked])
        marked = [(np.array([place[0], value(place)]), point) for place, point in marked]
    else:
        draw_contours(axes, Surface(value, names, lower, upper), low, high, (low + high) / 2)
        axes.set(ylim=(low[1], high[1]))
    for k, curve in enumerate(curves):
        axes.contour(*_sampled(curve, low, high), [0], colors="tab:purple", linewidths=2)
        axes.plot([], [], color="tab:purple", linewidth=2, label=None if k else "family")
    _mark(axes, marked, len(result.points))
    axes.set(xlim=(low[0], high[0]), xlabel=literal(names[0]), ylabel=literal([*names, "objective"][1]))
    axes.set_title("all stationary points" if result.complete else "stationary points found (there may be more)")
    save(figure, path)


def _in_free_variables(problem: Problem, rest: Vector, free: Indices) -> Function:
    def value(z: Vector) -> float:
        x = rest.copy()
        x[free] = z
        return problem.value(x)

    problem.value(rest)  # compiles it, so that the contours don't take it for slow
    return value


def _curves(result: StationaryPoints, binding: Binding, free: Indices) -> list[Function]:
    """For each family that is a curve, a function that is 0 on it. Its equation is read as a model."""
    slots = binding.slots.items()
    variables = ", ".join(f"{name}{list(slot.shape) if slot.shape else ''}" for name, slot in slots)
    sides = [family.equations[0].split(" == ") for family in result.families if family.dimension == 1]
    models = [parse(f"var {variables} minimize {left} - ({right})") for left, right in sides]
    return [_in_free_variables(model.compile(backend="numpy"), binding.x0, free) for model in models]


def _sampled(curve: Function, low: Vector, high: Vector) -> tuple[Vector, Vector, Floats]:
    xs, ys = np.linspace(low, high, 90).T
    return xs, ys, np.ma.masked_invalid([[curve(np.array([x, y])) for x in xs] for y in ys])


def _if_closed(curve: Function, low: Vector, high: Vector) -> list[Vector]:
    """Places that span a curve which closes near the window."""
    xs, ys, values = _sampled(curve, low - 3 * (high - low), high + 3 * (high - low))
    inside = (values * values[0, 0] < 0).filled(False)
    if inside[[0, -1]].any() or inside[:, [0, -1]].any():
        return []
    return [np.array([xs[column], ys[row]]) for row, column in np.argwhere(inside)]


def _repeats(result: StationaryPoints, names: list[str], free: Indices) -> list[tuple[Vector, StationaryPoint]]:
    return [
        (family.example.x[free] + np.multiply(turns, [family.periods.get(name, 0) for name in names]), family.example)
        for family in result.families
        if family.periods and family.example
        for turns in np.array(np.meshgrid(*[_REPEATS] * len(free))).reshape(len(free), -1).T
    ]


def _window(places: Matrix, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    low, high = places.min(axis=0), places.max(axis=0)
    spread = high - low
    margin = np.where(spread > 1e-9 * abs(high), 0.35 * spread, np.maximum(0.2 * spread.max(), abs(high)))
    margin = np.where(margin > 0, margin, 1.5)
    is_boxed = np.isfinite(lower) & np.isfinite(upper)
    return (
        np.where(is_boxed, lower, np.maximum(low - margin, lower)),
        np.where(is_boxed, upper, np.minimum(high + margin, upper)),
    )


def _draw_curve(axes: "Axes", value: Function, low: float, high: float, levels: list[float | None]) -> None:
    xs = np.linspace(low, high, 1201)
    ys = np.ma.masked_invalid([value(np.array([x])) for x in xs])
    if ys.count():  # a pole would flatten the rest, and must not be drawn across
        usual = [
            *np.quantile(ys.compressed(), [0.1, 0.9]),
            *(each for each in levels if each is not None and np.isfinite(each)),
        ]
        span = (max(usual) - min(usual)) or 1.0
        bottom, top = max(ys.min(), min(usual) - span), min(ys.max(), max(usual) + span)
        ys[1:][abs(np.diff(ys.filled(np.nan))) > 2 * span] = np.ma.masked
        axes.set_ylim(bottom - 0.12 * span, top + 0.12 * span)
    axes.plot(xs, ys, color="0.3")


def _mark(axes: "Axes", marked: list[tuple[Vector, StationaryPoint]], numbered: int) -> None:
    """The first points have the numbers that the report gives them."""
    for kind, (marker, colour) in _MARKS.items():
        if places := [place for place, point in marked if point.verdict.endswith(kind)]:
            style = {"color": colour, "markeredgecolor": "black", "markersize": 9 if len(marked) < 100 else 5}
            axes.plot(*np.transpose(places), marker, label=kind, **style)  # type: ignore[arg-type]
    for k, (place, _) in enumerate(marked[:numbered] if numbered <= _NUMBERED else [], 1):
        axes.annotate(str(k), tuple(place), xytext=(6, 6), textcoords="offset points")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)

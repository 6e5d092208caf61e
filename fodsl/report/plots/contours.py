"""The paths of runs over the contours of an objective of two variables."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.report.plots.figure import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SECONDS = 2.0  # for the grid of values, which is made coarser where they are costly
FARTHEST = 10  # times the size of the start: a path that diverges is followed no farther


@dataclass(frozen=True)
class Surface:
    """An objective of two variables, which is evaluated only inside their bounds."""

    value: Callable[[Vector], float]
    names: Sequence[str]
    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class Way:
    """The points of one run."""

    points: Matrix
    colour: str
    diverged: bool


def draw_paths(axes: "Axes", surface: Surface, ways: Sequence[Way]) -> None:
    """The ways all have the same start."""
    start = ways[0].points[0]
    low, high = _window(start, ways)
    draw_contours(axes, surface, np.maximum(low, surface.lower), np.minimum(high, surface.upper), start)
    # A long zigzag would hide the other ways, so it goes underneath.
    for way in sorted(ways, key=lambda way: -np.abs(np.diff(way.points, axis=0)).sum()):
        x, y = way.points[(np.abs(way.points) < 1e100).all(axis=1)].T
        axes.plot(x, y, color=way.colour, marker=".", markersize=3, linewidth=1)
        axes.plot(x[-1:], y[-1:], "*", color=way.colour, markersize=13, mec="black", mew=0.5, zorder=3)
    axes.plot(*start, "o", color="white", markeredgecolor="black")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set(xlabel=literal(surface.names[0]), ylabel=literal(surface.names[1]))
    axes.set_title("path from the start (○) to the end (★)", fontsize="medium")


def _window(start: Vector, ways: Sequence[Way]) -> tuple[Vector, Vector]:
    size = float(np.abs(start).max()) or 1.0
    near = [way.points[np.abs(way.points).max(axis=1) <= (FARTHEST * size if way.diverged else 1e100)] for way in ways]
    points = np.vstack([start, *near])
    low, high = points.min(axis=0), points.max(axis=0)
    width = np.where(high - low > 1e-9 * np.abs(high), high - low, (high - low).max() + 2 * size)
    return low - 0.25 * width, high + 0.25 * width


def draw_contours(axes: "Axes", surface: Surface, low: Vector, high: Vector, start: Vector) -> None:
    began = time.perf_counter()
    surface.value(start)
    count = int(np.clip(np.sqrt(SECONDS / (time.perf_counter() - began + 1e-9)), 15, 140))
    xs, ys = np.linspace(low, high, count).T
    values = np.ma.masked_invalid([[surface.value(np.array([x, y])) for x in xs] for y in ys])
    if not values.count():
        return
    # Levels by rank, and closer near the bottom, show a narrow valley as well as a round bowl.
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0, 1, 20) ** 2))
    if len(levels) > 1:
        shades = [str(shade) for shade in np.linspace(0.78, 0.98, len(levels) - 1)]
        axes.contourf(xs, ys, values, levels, colors=shades)
        axes.contour(xs, ys, values, levels, colors="0.55", linewidths=0.5, linestyles="solid")

"""Those who watch a run: a line on the terminal, a table in a file, and a record to draw from."""

import csv
import shutil
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from fodsl.base.arrays import Matrix
from fodsl.solvers.driver.settings import Progress

COLUMNS = ("iteration", "objective", "stationarity", "step", "evaluations", "seconds", "method")
MOST_POINTS = 20_000  # that a history holds


class ProgressLine:
    """One line of a terminal, written over and over."""

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.width = stream, 0

    def __call__(self, progress: Progress) -> None:
        self.write(
            f"{progress.method}  iteration {progress.iteration:,}  objective {progress.objective:.9g}"
            f"  stationarity {progress.stationarity:.2g}  {progress.seconds:.0f} s"
        )

    def erase(self) -> None:
        if self.width:
            self.write("")

    def write(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]  # a line that wraps can't be written over
        self.stream.write(f"\r{text:{self.width}}\r")
        self.stream.flush()
        self.width = len(text)


class Trace:
    """A CSV row for each iteration, with all digits. The variables follow, if their names are given."""

    def __init__(self, stream: TextIO, names: Sequence[str]) -> None:
        self.writer, self.count = csv.writer(stream, lineterminator="\n"), len(names)
        self.writer.writerow([*COLUMNS, *(f"variable {name}" if name in COLUMNS else name for name in names)])

    def __call__(self, progress: Progress) -> None:
        self.writer.writerow([*(getattr(progress, each) for each in COLUMNS), *progress.x[: self.count].tolist()])


class History:
    """The iteration, objective, stationarity and first two variables of a run, thinned evenly once it is long."""

    def __init__(self) -> None:
        self._rows: list[tuple[float, ...]] = []
        self._last: tuple[float, ...] = ()
        self._stride = 1

    def __call__(self, progress: Progress) -> None:
        self._last = (progress.iteration, progress.objective, progress.stationarity, *progress.x[:2])
        # The first steps are the long ones, so a path keeps them all.
        if progress.iteration < MOST_POINTS // 10 or progress.iteration % self._stride == 0:
            self._rows.append(self._last)
        if len(self._rows) > MOST_POINTS:
            self._stride *= 2
            self._rows = [row for row in self._rows if row[0] < MOST_POINTS // 10 or row[0] % self._stride == 0]

    def table(self) -> Matrix:
        return np.array(self._rows if self._rows[-1] is self._last else [*self._rows, self._last], dtype=float)

"""The reports of many starts and of many groups."""

import csv
import io
import math
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, TextIO

import numpy as np

from fodsl.base.errors import printable
from fodsl.report.numbers import counted, number, table
from fodsl.report.watching import ProgressLine

if TYPE_CHECKING:
    from fodsl.run.parallel.groups import GroupResults, Unsolved
    from fodsl.run.parallel.starts import BestResult
    from fodsl.run.result import Result

_MOST_MINIMA = 20
_MOST_VARIABLES = 8
_FORMULA_MARKS = tuple("=+-@＝＋－＠")


class CountLine:
    """How many solves are finished: one line on a terminal, and a line now and then in a log."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._line = stream, ProgressLine(stream) if stream.isatty() else None
        self._began = time.monotonic()
        self._pause = 0.25 if self._line else 30.0
        self._due = self._began + 2 * self._pause

    def __call__(self, done: int, count: int) -> None:
        now = time.monotonic()
        if done == count and self._line:
            self._line.erase()
        elif done < count and now >= self._due:
            self._due, seconds = now + self._pause, now - self._began
            text = f"{done:,} of {count:,} done in {seconds:.0f} s, about {seconds * (count / done - 1):.0f} s to go"
            if self._line:
                self._line.write(text)
            else:
                print(text, file=self._stream, flush=True)


def _elements(values: Mapping[str, object]) -> Iterator[tuple[str, float]]:
    """Each element by its name, with NaN for None."""
    for name, value in values.items():
        for place, element in np.ndenumerate(np.array(value, float)):
            yield name + str(list(place)) * bool(place), float(element)


def describe_minima(result: "BestResult") -> str:
    endings = ", ".join(f"{count:,} {status}" for status, count in result.starts.items())
    count, hidden = len(result.minima), len(result.minima) - _MOST_MINIMA
    heading = f"{sum(result.starts.values()):,} starts ({endings}) led to {counted(count, 'distinct point')}."
    if not count:
        return heading
    names = [name for name, _ in _elements(result.values)]
    rows = [
        ("reached", "objective", "verdict", *names[:_MOST_VARIABLES], ("..." if len(names) > _MOST_VARIABLES else ""))
    ]
    for each in result.minima[:_MOST_MINIMA]:
        values = [number(value, 7) for _, value in _elements(each.values)][:_MOST_VARIABLES]
        rows.append((f"{each.count:,}", number(each.objective), each.verdict.replace("_", " "), *values, ""))
    return f"{heading}\n\n{table(rows)}" + (f"\nand {hidden:,} more: --json gives all" if hidden > 0 else "")


def _figures(result: "Result | Unsolved") -> dict[str, tuple[float, float]]:
    """The value and the standard error of each variable, and of each derived value."""
    fit = result.fit
    errors = dict(_elements(fit.stderr)) if fit else {}
    figures = {name: (value, errors.get(name, math.nan)) for name, value in _elements(result.values)}
    for name, derived in fit.derived.items() if fit else ():
        figures[name] = tuple(math.nan if each is None else each for each in (derived.value, derived.stderr))  # type: ignore[assignment]
    return figures


def _columns(results: "GroupResults") -> tuple[list[dict[str, tuple[float, float]]], list[str], bool]:
    figures = [_figures(each) for each in results]
    return figures, list(dict.fromkeys(name for own in figures for name in own)), any(each.fit for each in results)


def describe_groups(results: "GroupResults") -> str:
    figures, names, has_errors = _columns(results)
    shown, failed = names[:_MOST_VARIABLES], sum(not each.success for each in results)
    rows = [
        ("group", *(cell for name in shown for cell in (name, "std. error")[: 1 + has_errors]), "objective", "status")
    ]
    for group, result, own in zip(results.groups, results, figures):
        pairs = (own.get(name, (math.nan, math.nan)) for name in shown)
        cells = [cell for value, error in pairs for cell in (_shown(value, 7), _shown(error, 3))[: 1 + has_errors]]
        status = result.status if result.success else f"not solved ({result.status}): {printable(result.message)}"
        rows.append((printable(group), *cells, _shown(result.objective, 7), status))
    outcome = f"Solved {len(results) - failed:,} of {len(results):,} groups in {results.seconds:.2g} s"
    more = f"\n\n{len(names) - len(shown):,} more variables: -o FILE.csv gives all" if len(names) > len(shown) else ""
    outcome += ", until the interruption" if results.interrupted else ""
    return f"{outcome}.\n\n{table(rows)}{more}"


def _shown(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else number(value, digits)


def groups_csv(results: "GroupResults") -> str:
    figures, names, has_errors = _columns(results)
    last = ["objective", *(["rss", "dof"] if has_errors else []), "status", "success", "verdict", "message"]
    own_names = [f"variable {name}" if name in ("group", *last) else name for name in names]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(
        ["group", *(each for name in own_names for each in (name, f"{name}_stderr")[: 1 + has_errors]), *last]
    )
    for group, result, own in zip(results.groups, results, figures):
        numbers = [each for name in names for each in own.get(name, (math.nan, math.nan))[: 1 + has_errors]]
        numbers += [
            result.objective,
            *([getattr(result.fit, name, math.nan) for name in ("rss", "dof")] if has_errors else []),
        ]
        words = [
            result.status,
            str(result.success).lower(),
            result.check.verdict if result.check else "",
            result.message,
        ]
        cells = ["" if math.isnan(each) else each for each in numbers]
        writer.writerow([_as_text(group), *cells, *map(_as_text, words)])
    return text.getvalue()


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, in quotes or not."""
    return "'" + text if text.lstrip().startswith(_FORMULA_MARKS) else text

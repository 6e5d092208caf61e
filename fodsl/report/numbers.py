"""Numbers and tables as text."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fodsl.base.arrays import Vector
from fodsl.base.documents import Document
from fodsl.language.model.binding import Binding

WIDTH = 100
_MOST_ROWS = 24


def number(value: float | None, digits: int = 10) -> str:
    return "none" if value is None else f"{value + 0.0:.{digits}g}"


def array(values: ArrayLike, digits: int = 7) -> str:
    """A long array shows its ends."""
    if np.ndim(values) == 0:
        return number(float(np.asarray(values)))
    formatter: Any = {"all": lambda value: number(value, digits)}
    return np.array2string(
        np.asarray(values), WIDTH - 16, separator=", ", threshold=_MOST_ROWS**2 // 9, formatter=formatter
    )


def table(rows: Iterable[Sequence[str]]) -> str:
    """Columns aligned on the left. The last cell of a row may have several lines."""
    rows = list(rows)
    widths = [max((len(row[k]) for row in rows if k < len(row) - 1), default=0) for k in range(max(map(len, rows)))]
    lines = []
    for *cells, last in (row or [""] for row in rows):
        head = "".join(f"{cell:{width}}  " for cell, width in zip(cells, widths))
        lines.append((head + last.replace("\n", "\n" + " " * len(head))).rstrip())
    return "\n".join(lines)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}" if count == 1 else f"{count:,} {thing}s"


def left_out(count: int) -> list[tuple[str]]:
    """The last row of a table that lacks so many."""
    return [(f"and {count:,} more: --json gives all",)] if count > 0 else []


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def describe_evaluation(content: Document, x: Vector, binding: Binding) -> str:
    shown = list(range(min(len(x), _MOST_ROWS)))
    rows = [
        (name, number(x[k]), number(content["gradient"][k])) for k, name in zip(shown, binding.element_names(shown))
    ]
    more = left_out(len(x) - len(shown))
    parts = [f"objective  {number(content['objective'], 12)}", table([("variable", "value", "gradient"), *rows, *more])]
    parts += [f"{key}\n{array(content[key])}" for key in ("hessian", "residuals", "jacobian") if key in content]
    if "constraints" in content:
        values = zip(binding.model.constraints, content["constraints"])
        rows = [(constraint.span.text[:60], array(value)) for constraint, value in values]  # type: ignore[misc]
        parts.append(
            table(
                [("constraint", "left - right, or the middle"), *rows, ("violation", number(content["violation"], 3))]
            )
        )
    return "\n\n".join(parts)

"""Fast readers for big, regular text tables. They decline whatever needs a closer look, and report nothing."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from fodsl.language.data.arrays import has_nan
from fodsl.language.data.cells import MISSING, SPREADSHEET_ERROR
from fodsl.language.data.origin import Lines
from fodsl.language.data.records import SPACES
from fodsl.language.data.table import Columns

ARROW_BYTES = 4 << 20  # below this NumPy is done before pyarrow is imported


class TableShape(NamedTuple):
    separator: str
    decimal_mark: str
    width: int
    cells: int  # in a line; those beyond the width must be empty


@dataclass(frozen=True)
class Body:
    """The lines of a table that hold rows, with their numbers, and the comments that stood between them."""

    text: memoryview
    lines: Lines
    last_line: str
    comments: list[tuple[int, str]]


def read(content: bytes, first_line: int, shape: TableShape, positions: Sequence[int]) -> tuple[Columns, Body] | None:
    """The columns, if each line that is not empty or a comment gives one row of plain numbers."""
    start, end = 0, len(content)
    for _ in range(first_line - 1):
        start = content.index(b"\n", start) + 1
    while content[end - 1] == ord("\n"):
        end -= 1
    text = memoryview(content)[start:end]
    if _suits_arrow(text, shape) and content.find(b"#", start) < 0 and content.find(b'"', start) < 0:
        # Here each line gives a row, and an empty one gives NaN: without those the lines need no scan.
        columns = _columns(text, shape, positions)
        if columns and not has_nan(first := columns[positions[0]]):
            return columns, Body(text, range(first_line, first_line + len(first)), _last_line(content, end), [])
    body = _body(content, start, first_line, shape.separator)
    if body.last_line.count('"') % 2:  # both readers would close the quote of a file that was cut short
        return None
    columns = _columns(body.text, shape, positions)
    return (columns, body) if columns and len(columns[positions[0]]) == len(body.lines) else None


def _body(content: bytes, start: int, first_line: int, separator: str) -> Body:
    skipped = rf'\n(?![-\d])(?:[ \t"{re.escape(separator)}]*(?=\n|\Z)|[ \t]*(?!{SPREADSHEET_ERROR})(#[^\n]*))'
    view, kept, gaps, comments = memoryview(content), [], [], []
    line = first_line
    for match in re.compile(skipped.encode()).finditer(content, start):
        line += content.count(b"\n", start, match.end())
        if match.start() > start:
            kept.append((start, match.start()))
        gaps.append(line)
        if match[1]:
            comments.append((line, match[1].decode(errors="replace")))
        start = match.end()
    if start < len(content):
        line += content.count(b"\n", start)
        kept.append((start, len(content)))
    lines: Lines = range(first_line, line + 1 - len(gaps))
    text = view[slice(*kept[0])]
    if len(kept) > 1:
        lines = np.delete(np.arange(first_line, line + 1), np.array(gaps) - first_line)
        text = memoryview(b"".join(view[low:high] for low, high in kept))
    return Body(text, lines, _last_line(content, kept[-1][1]), comments)


def _last_line(content: bytes, end: int) -> str:
    return content[content.rfind(b"\n", 0, end) + 1 : end].decode(errors="replace")


def _suits_arrow(text: memoryview, shape: TableShape) -> bool:
    return len(text) > ARROW_BYTES and shape.separator != SPACES and find_spec("pyarrow") is not None


def _columns(text: memoryview, shape: TableShape, positions: Sequence[int]) -> Columns | None:
    try:
        columns = (_with_arrow if _suits_arrow(text, shape) else _with_numpy)(text, shape, positions)
    except (ValueError, NotImplementedError):
        return None
    return None if any(np.isinf(values).any() for values in columns.values()) else columns


def _with_arrow(text: memoryview, shape: TableShape, positions: Sequence[int]) -> Columns:
    import pyarrow as pa
    from pyarrow import csv

    types = {str(position): pa.float64() for position in positions}
    types |= {str(position): pa.null() for position in range(shape.width, shape.cells)}
    table = csv.read_csv(
        pa.BufferReader(text),
        csv.ReadOptions(column_names=[str(position) for position in range(shape.cells)]),
        csv.ParseOptions(delimiter=shape.separator, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=types, include_columns=list(types), null_values=MISSING, decimal_point=shape.decimal_mark
        ),
    )
    # Through the buffers, because to_numpy() imports pandas where it is installed.
    columns = {}
    for position in positions:
        values = columns[position] = np.empty(table.num_rows)
        start = 0
        for chunk in filter(len, table[str(position)].chunks):
            validity, data = chunk.buffers()
            target = values[start : start + len(chunk)]
            target[:] = np.frombuffer(data, np.float64, len(chunk))
            if chunk.null_count:
                is_valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=len(chunk), bitorder="little")
                target[is_valid == 0] = np.nan
            start += len(chunk)
    return columns


def _with_numpy(text: memoryview, shape: TableShape, positions: Sequence[int]) -> Columns:
    content, separator = bytes(text), shape.separator
    if shape.decimal_mark == ",":  # swapped, so that a stray point still fails
        content, separator = content.translate(bytes.maketrans(b",.", b".,")), separator.replace(",", ".")
    used = set(positions)
    fields = [(str(position), "f8" if position in used else "U1") for position in range(shape.cells)]
    with warnings.catch_warnings(action="ignore"):
        rows = np.loadtxt(
            io.BytesIO(content),
            dtype=fields,
            delimiter=None if separator == SPACES else separator,
            comments=None,
            quotechar='"',
            ndmin=1,
            encoding="utf-8",
        )
    if any((rows[str(position)] != "").any() for position in range(shape.width, shape.cells)):
        raise ValueError("a row is too long")
    return {position: rows[str(position)].copy() for position in positions}

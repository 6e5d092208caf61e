"""Tables of any kind: which of their columns a `data` statement means."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fodsl.base.errors import DataError, counted, suggest
from fodsl.language.data.arrays import has_nan
from fodsl.language.data.cells import fold
from fodsl.language.data.origin import RowSource, SourceArray
from fodsl.language.data.request import Wanted

HEADINGS_LISTED = 20

Columns = dict[int, NDArray[np.float64]]


@dataclass(frozen=True)
class Query:
    """What one statement needs from one source."""

    declared: Sequence[Wanted]
    needed: Sequence[Wanted]  # the others come from elsewhere, but keep their places among the columns
    allow_missing: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The headings to look for."""
        return [key for wanted in self.needed if isinstance(key := column_key(wanted), str)]


class ColumnTable(ABC):
    """Columns of equal length, of which only those that are asked for are converted."""

    name: str
    width: int
    headings: Sequence[str] | None
    booleans: frozenset[int] = frozenset()  # among the columns that were read

    @abstractmethod
    def read(self, positions: Sequence[int]) -> tuple[Columns, RowSource]:
        """These columns as numbers, with NaN for a missing cell."""

    @abstractmethod
    def texts(self, position: int) -> list[str]:
        """One column as it is written."""

    def cell_error(self, part: RowSource, position: int, row: int, problem: str, hint: str) -> DataError:
        heading = self.headings[position].strip() if self.headings else ""
        column = f'"{heading}"' if heading else f"{position + 1} (position {position})"
        return part.error(row, f", column {column}: {problem}", hint, position)


def column_key(wanted: Wanted) -> str | int | None:
    """The heading or position that a declaration asks for; None for a matrix."""
    if wanted.column is not None:
        return wanted.column
    return wanted.name if wanted.rank == 1 and not wanted.rest else None


def select(table: ColumnTable, query: Query) -> dict[str, SourceArray]:
    chosen = {wanted.name: _positions(table, wanted, query) for wanted in query.needed}
    numeric = {position for wanted in query.needed if wanted.labels is None for position in chosen[wanted.name]}
    columns, part = table.read(sorted(numeric))
    if not part.count:
        raise DataError(f"{table.name} has no rows of data", file=part.file)
    gaps = [(int(np.isnan(values).argmax()), position) for position, values in columns.items() if has_nan(values)]
    if gaps and not query.allow_missing:
        row, position = min(gaps)
        hint = "fill it in, or leave such rows out with --drop-missing (drop_missing=True in Python)"
        raise table.cell_error(part, position, row, "the cell is empty or NaN", hint)
    pieces = {}
    for wanted in query.needed:
        positions = chosen[wanted.name]
        if (labels := wanted.labels) is not None:
            codes = [labels.setdefault(text.strip(), len(labels)) for text in table.texts(positions[0])]
            pieces[wanted.name] = SourceArray(np.array(codes, float), part, table=True)
        elif wanted.rank == 1:
            vector = np.require(columns[positions[0]], np.float64, ["C", "A"])
            pieces[wanted.name] = SourceArray(vector, part, table=True, is_boolean=positions[0] in table.booleans)
        else:
            headings = tuple(fold(table.headings[each]) for each in positions) if table.headings else None
            if headings and "" in headings:
                query.notes.append(f"{wanted.name} includes a column of {table.name} that has no heading")
            matrix = np.ascontiguousarray(np.column_stack([columns[each] for each in positions]))
            pieces[wanted.name] = SourceArray(matrix, part, table=True, headings=headings)
    return pieces


def _positions(table: ColumnTable, wanted: Wanted, query: Query) -> list[int]:
    name = wanted.name
    if wanted.rank > 2:
        hint = "give it as an array, or in a .npy file"
        raise DataError(f"{name} has {wanted.rank} axes, but {table.name} is a table", wanted.span, hint)
    if column_key(wanted) is not None:
        return [_position(table, wanted, query)]
    if not wanted.rest and sum(other.labels is None for other in query.needed) > 1:
        hint = f"write * as {name}[...] for all the columns that the statement does not name"
        raise DataError(f"it is not clear which columns of {table.name} make the matrix {name}", wanted.span, hint)
    others = [other for other in query.declared if wanted.rest or other.labels is not None]
    named = {position for other in others for position in _matches(table, other, query)}
    rest = [position for position in range(table.width) if position not in named]
    if not rest:
        raise DataError(f"no column of {table.name} is left for {name}", wanted.span, _listing(table))
    if wanted.rank == 1 and len(rest) > 1:
        hint = f"declare it as a matrix: * as {name}[m, n]"
        raise DataError(f"{name} is a vector, but {len(rest)} columns of {table.name} are left", wanted.span, hint)
    return rest


def _position(table: ColumnTable, wanted: Wanted, query: Query) -> int:
    key, matches = column_key(wanted), _matches(table, wanted, query)
    if len(matches) > 1:
        places = " and ".join(map(str, matches))
        hint = f"rename one, or choose by position: {matches[0]} as {wanted.name}"
        raise DataError(f'{table.name} has the column "{key}" more than once, at positions {places}', wanted.span, hint)
    if matches:
        return matches[0]
    if isinstance(key, str) and table.headings:
        with_unit = [each.strip() for each in table.headings if fold(key) in map(fold, re.findall(r"\w+", each))]
        advice = None if with_unit else suggest(key, table.headings)
        advice = advice or f'choose one as in "{(with_unit or table.headings)[0].strip()}" as {wanted.name}'
        raise DataError(f'{table.name} has no column "{key}"; {_listing(table)}', wanted.span, advice)
    if isinstance(wanted.column, str):
        hint = f"choose the column by its position from 0, as in 0 as {wanted.name}"
        raise DataError(f'{table.name} has no header, so no column "{key}"', wanted.span, hint)
    problem = f"{table.name} has no column for {wanted.name}; {_listing(table)}"
    raise DataError(problem, wanted.span, "positions count from 0" if isinstance(key, int) else None)


def _matches(table: ColumnTable, wanted: Wanted, query: Query) -> list[int]:
    key = column_key(wanted)
    if key is None:
        return []
    if isinstance(key, int):
        return [key] if 0 <= key < table.width else []
    if table.headings:
        for form in (str.strip, fold):
            if found := [place for place, heading in enumerate(table.headings) if form(heading) == form(key)]:
                return found
        return []
    if wanted.column is not None:
        return []
    taken = {other.column for other in query.declared}
    free = [position for position in range(table.width) if position not in taken]
    in_order = [other for other in query.declared if column_key(other) is not None and other.column is None]
    if table.width == len(query.needed) < len(in_order):  # the file has only what is still needed
        in_order = [other for other in in_order if other in query.needed]
    return [position for position, other in zip(free, in_order) if other is wanted]


def _listing(table: ColumnTable) -> str:
    if not table.headings:
        return f"it has {counted(table.width, 'column')} and no header"
    listed = ", ".join(f'"{heading.strip()[:40]}"' for heading in table.headings[:HEADINGS_LISTED])
    return f"its columns are {listed}{', ...' if table.width > HEADINGS_LISTED else ''}"

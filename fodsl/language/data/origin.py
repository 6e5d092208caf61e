"""Where each row of an array came from, so that a message can point at it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fodsl.base.errors import DataError

Lines = Sequence[int] | Mapping[int, int] | NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class RowSource:
    """The rows that one file, frame or array gave."""

    name: str
    count: int
    lines: Lines | None = None  # each row's line in a text file or a sheet
    file: str | None = None

    def describe(self, row: int) -> str:
        place = f"index {row}" if self.lines is None else f"line {self.lines[row]}"
        return f"row {row + 1} of {self.name} ({place})"

    def error(self, row: int, problem: str, hint: str | None = None, column: int | None = None) -> DataError:
        line = None if self.lines is None else int(self.lines[row])
        place = None if line is None or column is None else column + 1
        return DataError(f"{self.describe(row)}{problem}", hint=hint, file=self.file, line=line, column=place)


@dataclass(frozen=True, eq=False)
class Origin:
    """The sources of an array's rows, in the order stacked."""

    parts: tuple[RowSource, ...]
    table: bool = False
    kept: NDArray[np.intp] | None = None  # the rows that remain, where some were dropped
    headings: tuple[str, ...] | None = None  # of a matrix's columns
    first_feature: int | None = None  # the number that a LIBSVM file gives to column 0
    is_boolean: bool = False  # as it was given: then it indexes as a mask
    is_one_based: bool = False  # a LIBSVM file says so

    def of_rows(self, rows: NDArray[np.intp]) -> "Origin":
        """That of some rows alone. It keeps only their lines, so it is as small as they are."""
        kept, parts, first = rows if self.kept is None else self.kept[rows], [], 0
        for part in self.parts:
            own = (kept[(first <= kept) & (kept < first + part.count)] - first).tolist()
            lines = None if part.lines is None else {row: int(part.lines[row]) for row in own}
            parts.append(replace(part, lines=lines))
            first += part.count
        return replace(self, parts=tuple(parts), kept=kept)

    def describe(self, row: int) -> str:
        """The place of the array's row with this index. The text counts rows from 1, as people do."""
        row = int(row if self.kept is None else self.kept[row])
        for part in self.parts[:-1]:
            if row < part.count:
                return part.describe(row)
            row -= part.count
        return self.parts[-1].describe(row)


@dataclass(frozen=True, eq=False)
class SourceArray:
    """An array as read from one source. Those from a table hold NaN for a missing cell."""

    array: Any
    part: RowSource
    table: bool = False
    headings: tuple[str, ...] | None = None  # of a matrix's columns
    first_feature: int | None = None  # of LIBSVM features, whose columns are still numbered as in the file
    is_boolean: bool = False
    is_one_based: bool = False  # the file says so

    @property
    def numbered(self) -> bool:
        return self.first_feature is not None

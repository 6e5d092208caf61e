"""Splitting lines of text into cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fodsl.language.data.cells import SPREADSHEET_ERROR, is_number

SPACES = " "  # as a separator: any run of spaces and tabs
SEPARATORS = ("\t", ";", "|", ",", SPACES)
MAX_LINES_IN_CELL = 200

_COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})#")
_REMARK = re.compile(rf"[-+\d.,;|eEdD \t]*[\d.](?= +(?!{SPREADSHEET_ERROR})#)")


class TextRow(NamedTuple):
    """A row that is not wholly empty. A quoted cell may carry it over several lines, of which `line` is the first."""

    line: int
    cells: list[str]
    text: str
    comment: bool

    @property
    def filled(self) -> int:
        """The number of cells, less the empty ones at the end."""
        count = len(self.cells)
        while count and not self.cells[count - 1].strip():
            count -= 1
        return count

    def fits(self, width: int) -> bool:
        return len(self.cells) == width or self.filled <= width < len(self.cells)


def is_comment(text: str) -> bool:
    return "#" in text and bool(_COMMENT.match(text))


def split(text: str, separator: str) -> list[str]:
    if '"' in text:
        try:
            return _unquoted(text, separator, strict=False)
        except csv.Error:
            pass
    return _cut(text, separator)


def records(lines: Sequence[str], separator: str, first_line: int = 1) -> Iterator[TextRow]:
    blank = f' \t\0\x1a\xa0\ufeff"{separator}'
    index = 0
    while index < len(lines):
        text, count = lines[index], 1
        if text.strip(blank) and not text.startswith("```"):
            comment = is_comment(text)
            if not comment and "#" in text and (data := _REMARK.match(text)):
                text = data[0]
            if comment or '"' not in text:
                cells = split(text, separator)
            else:
                cells, count = _quoted(lines, index, separator)
            yield TextRow(first_line + index, cells, text, comment)
        index += count


def _cut(text: str, separator: str) -> list[str]:
    return text.split(None if separator == SPACES else separator)


def _unquoted(text: str, separator: str, *, strict: bool) -> list[str]:
    if separator == SPACES:
        text = text.replace("\t", " ").strip()
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=strict), [])


def _quoted(lines: Sequence[str], index: int, separator: str) -> tuple[list[str], int]:
    """The cells of a line with quotes, and the number of lines they take. A stray quote must not swallow rows."""
    text = lines[index]
    if text.count('"') % 2 == 0:
        return split(text, separator), 1
    try:
        return _unquoted(text, separator, strict=True), 1
    except csv.Error:
        literal = _cut(text, separator)
    for count, line in enumerate(lines[index + 1 : index + MAX_LINES_IN_CELL], start=2):
        cells = _cut(line, separator)
        if len(cells) == len(literal) and any(is_number(a) and is_number(b) for a, b in zip(literal, cells)):
            break
        text += "\n" + line
        if line.count('"') % 2:
            try:
                return _unquoted(text, separator, strict=True), count
            except csv.Error:
                break
    return literal, 1

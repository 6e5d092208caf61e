"""Tables whose cells are text: CSV and its kin, and the sheets of a workbook."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from fodsl.base.errors import DataError, counted
from fodsl.language.data import bulk
from fodsl.language.data.cells import fold, is_error, is_missing, is_number, numbers, reading
from fodsl.language.data.layout import Layout, find_layout, is_commented_row
from fodsl.language.data.origin import RowSource
from fodsl.language.data.records import SEPARATORS, TextRow, records
from fodsl.language.data.table import Columns, ColumnTable, Query

HEADS = ((150, 1 << 16), (20_000, 1 << 20))  # the records and bytes to find the table in; then, for a long preamble
LEAST_LINES = 8
BULK_BYTES = 1 << 17

_SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|totale|totaal|sum|summe|suma|gesamt|mean|average|mittelwert|итого|合计):?"
)


class RecordTable(ColumnTable):
    """Records with a known layout, converted cell by cell."""

    def __init__(self, name: str, layout: Layout, body: Iterable[TextRow], query: Query) -> None:
        if not layout.width:
            hint = "a table has numbers in columns, separated by commas, semicolons, tabs or spaces"
            raise DataError(f"{name} has no rows of numbers", hint=hint, file=name)
        self.name, self.layout, self.body, self.query = name, layout, body, query
        self.width, self.headings = layout.width, layout.headings
        firsts = [row.cells[0] for row in layout.rows if row.fits(self.width) and any(map(is_number, row.cells))]
        self._is_labelled = all(map(is_missing, firsts)) or not all(is_number(c) or is_missing(c) for c in firsts)
        self._commented_out: list[int] = []
        if layout.note:
            query.notes.append(f"{name}: {layout.note}")
        for record in layout.above:
            self.is_comment(record)

    def read(self, positions: Sequence[int]) -> tuple[Columns, RowSource]:
        lines = array("q")
        cells: dict[int, list[str]] = {position: [] for position in positions}
        last: list[str] = []
        for record in self._rows():
            lines.append(record.line)
            if len(record.cells) != self.width and not record.fits(self.width):
                raise self._ragged(record, RowSource(self.name, len(lines), lines, self.name))
            last = record.cells
            for position, column in cells.items():
                column.append(last[position])
        part = RowSource(self.name, len(lines), lines, self.name)
        if self.query.allow_missing:
            cells = {key: ["" if is_error(cell) else cell for cell in column] for key, column in cells.items()}
        columns = numbers(cells, partial(self.cell_error, part))
        self.review(last, columns, part)
        return columns, part

    def texts(self, position: int) -> list[str]:
        return [record.cells[position] for record in self._rows()]

    def _records(self) -> Iterable[TextRow]:
        return self.body

    def _rows(self) -> Iterator[TextRow]:
        for record in self._records() if self.layout.rows else ():
            if record.line >= self.layout.rows[0].line and not (record.comment and self.is_comment(record)):
                yield record

    def is_comment(self, record: TextRow) -> bool:
        """For a line among the rows that starts with #, which a label in the first column may do too."""
        if not self.layout.comments:
            return False
        if is_commented_row(record, self.width):
            if self._is_labelled or is_error(record.cells[0]):
                problem = f"line {record.line} of {self.name} can be read two ways, as a comment or as a row"
                hint = "put a space after the # of a comment, or quotes around a label"
                raise DataError(problem, hint=hint, file=self.name, line=record.line)
            self._commented_out.append(record.line)
        return True

    def review(self, last: Sequence[str], columns: Columns, part: RowSource) -> None:
        """What can be told only when all rows are read."""
        self._refuse_summary(last, columns, part)
        if self._commented_out and 0 not in columns:  # in a column that is not read as numbers, #7 may be a label
            count, first = counted(len(self._commented_out), "row"), self._commented_out[0]
            self.query.notes.append(f"{self.name}: skipped {count} starting with #, from line {first} on")

    def _refuse_summary(self, last: Sequence[str], columns: Columns, part: RowSource) -> None:
        """A row of totals under a table would pass for a measurement."""
        label = next((cell.strip() for cell in last if _SUMMARY.fullmatch(fold(cell))), None)
        for values in columns.values() if label and part.count > 2 else ():
            with np.errstate(all="ignore"):
                total = np.nansum(values[:-1])
                summary = np.isclose(values[-1], [total, total / (part.count - 1)], rtol=5e-3, atol=0).any()
            if summary:
                problem = f' is labelled "{label}" and can be read two ways, as data or as a summary of the rows above'
                raise part.error(part.count - 1, problem, "delete the row or put # before it; if it is data, rename it")

    def _ragged(self, record: TextRow, part: RowSource) -> DataError:
        count = record.filled if len(record.cells) > self.width else len(record.cells)
        hint = "give every row a cell for each column, or put # at the start of a line that is not data"
        if count > self.width and self.layout.separator == ",":
            hint = "a comma inside a cell, such as a decimal comma or a thousands mark, needs quotes around the cell"
        problem = f" has {counted(count, 'cell')}, but the table has {counted(self.width, 'column')}"
        return part.error(part.count - 1, problem, hint, min(count, self.width))


class TextTable(RecordTable):
    """A file of UTF-8 text with Unix line ends. A big, regular one is left to a fast reader."""

    def __init__(self, name: str, content: bytes, query: Query) -> None:
        self.content = content
        super().__init__(name, _best_layout(name, content, query), (), query)

    def read(self, positions: Sequence[int]) -> tuple[Columns, RowSource]:
        if len(self.content) > BULK_BYTES and self.layout.rows and (result := self._read_in_bulk(positions)):
            return result
        return super().read(positions)

    def _records(self) -> Iterable[TextRow]:
        return records(self.content.decode(errors="replace").split("\n"), self.layout.separator)

    def _read_in_bulk(self, positions: Sequence[int]) -> tuple[Columns, RowSource] | None:
        rows, separator = self.layout.rows, self.layout.separator
        if not self.layout.comments or not all(row.fits(self.width) for row in rows):
            return None
        sample = [reading(row.cells[position]) for row in rows for position in positions]
        comma = any(each and each.certain and each.mark == "," for each in sample)
        shape = bulk.TableShape(separator, "," if comma else ".", self.width, len(rows[0].cells))
        result = bulk.read(self.content, rows[0].line, shape, positions)
        if result is None:
            return None
        columns, body = result
        for line, text in body.comments:
            self.is_comment(next(records([text], separator, line)))
        part = RowSource(self.name, len(body.lines), body.lines, self.name)
        self.review(next(records([body.last_line], separator), rows[0]).cells, columns, part)
        return columns, part


def _best_layout(name: str, content: bytes, query: Query) -> Layout:
    for count, size in HEADS:
        lines, whole = _head(content, size)
        text = "".join(lines)
        separators = [each for each in SEPARATORS if each in text or each in "\t "]
        if lines and (declared := re.fullmatch(r'"?sep=([\t;|,: ])"?', lines[0], re.IGNORECASE)):
            separators, lines[0] = [declared[1]], ""
        heads = {each: list(islice(records(lines, each), count)) for each in separators}
        layouts = {each: find_layout(head, each, query.names) for each, head in heads.items()}
        best = max(layouts.values(), key=lambda layout: layout.merit(sum(wanted.rank for wanted in query.needed)))
        complete = whole and len(heads[best.separator]) < count
        if complete or (best.named and best.has_numbers) or _is_plainly_a_table(best):
            break
    _refuse_two_readings(name, best, layouts.get("\t"), query)
    return best


def _head(content: bytes, size: int) -> tuple[list[str], bool]:
    """The lines that start in the first bytes, or a few more, and whether they are all."""
    end = content.find(b"\n", size)
    while end >= 0 and content.count(b"\n", 0, end) < LEAST_LINES:
        end = content.find(b"\n", end + 1)
    return (content if end < 0 else content[:end]).decode(errors="replace").split("\n"), end < 0


def _is_plainly_a_table(layout: Layout) -> bool:
    """Whether these rows are the data, and not the settings of a long preamble."""
    numeric = [row for row in layout.rows if row.fits(layout.width) and any(map(is_number, row.cells))]
    plenty = len(numeric) > 50 or (len(numeric) > 3 and layout.width > 20)
    return plenty and (is_number(numeric[0].cells[0]) or sum(map(is_number, numeric[0].cells)) > 1)


def _refuse_two_readings(name: str, best: Layout, undivided: Layout | None, query: Query) -> None:
    """Lines such as 1,5 with no header are two columns, or one with a decimal comma."""
    wanted = query.declared[0]
    if len(query.declared) > 1 or wanted.rank > 1 or wanted.column is not None or best.headings or not undivided:
        return
    if best.separator == "," and undivided.rows and all(is_number(row.text) for row in undivided.rows):
        row = best.rows[0]
        problem = f"{row.text.strip()} in {name} can be read two ways, as two columns or as one number"
        hint = f"add the header {wanted.name} for one column, or write 0 as {wanted.name} for the first of two"
        raise DataError(problem, hint=hint, file=name, line=row.line)

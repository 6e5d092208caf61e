"""Finding the table in a file: its header, its width, and the line on which its rows start.

Whatever follows the header is data, and an error if it is not. Without a header, a doubtful line counts as data too,
so that a damaged first row is reported and never taken for a title.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile

from fodsl.language.data.cells import fold, is_missing, is_number, lacks_result
from fodsl.language.data.records import SPACES, TextRow, split

ROWS_JUDGED = 100
HEADER_DEPTH = 4  # lines that a header may take, with its units and rules

_MARKER = re.compile(r"^\s*(?:#+|[%!;*]+(?=\s)|%(?=\w)|//) *")
_LABEL = re.compile(r"^(?:[^\W\d][\w ]*[:=]|[A-Z](?=\s))\s*")
_WORD_AND_UNIT = r"[^\s(\[]+(?: ?(?:\([^)]*\)|\[[^\]]*\]))?"
_RULE = re.compile(r"[-=_+*|:,;\s]*")
_UNIT = re.compile(r"[(\[].*[)\]]|\D{1,2}|\D*[/°%].*|sec|min|deg|rad|mol|ppm|[kMG]?(?:Hz|Pa|eV)|counts?|a\.u\.")


@dataclass(frozen=True)
class Layout:
    separator: str
    width: int
    rows: Sequence[TextRow]  # the first few
    headings: list[str] | None = None
    named: bool = False  # the header has every name that was looked for
    comments: bool = True  # false where every row starts with #
    note: str | None = None
    above: Sequence[TextRow] = ()  # the comments right above the first row, which may be rows too

    @property
    def has_numbers(self) -> bool:
        return any(row.fits(self.width) and any(map(is_number, row.cells)) for row in self.rows)

    def merit(self, least_width: int) -> tuple[float, ...]:
        """Greater for the likelier of two ways to read one file."""
        fitting = [row for row in self.rows if row.fits(self.width)]
        if self.named:
            return True, self.has_numbers, len(fitting)
        share = round(sum(map(_share_of_numbers, fitting)), 6)
        count = sum(is_number(cell) for row in fitting for cell in row.cells)
        return False, self.has_numbers, self.width >= least_width, share, count, self.width > 0


def find_layout(records: Sequence[TextRow], separator: str, names: Sequence[str]) -> Layout:
    """The layout of the records at the head of a file, from which the columns with these names are wanted."""
    folded = {fold(name) for name in names}
    return _by_names(records, separator, folded) or _by_shape(records, separator, folded)


def _by_names(records: Sequence[TextRow], separator: str, names: set[str]) -> Layout | None:
    """The table under the line that has all the names; of several such lines, the last before the numbers."""
    found: Layout | None = None
    for index, record in enumerate(records if names else ()):
        if found and found.has_numbers and record.line > found.rows[0].line:
            break
        text = fold(record.text).replace('""', '"')
        if not all(name in text for name in names):
            continue
        for headings in _ways_to_head(record, separator):
            if names <= set(map(fold, headings)):
                layout = _under(records, index, headings, separator, named=True)
                fits = layout.has_numbers and any(row.fits(layout.width) for row in layout.rows[:HEADER_DEPTH])
                if fits or (not found and not record.comment and _is_plain_header(record, headings, separator)):
                    found = layout
                if fits:
                    break
    return found


def _is_plain_header(record: TextRow, headings: list[str], separator: str) -> bool:
    """Whether a line is a header although no rows fit it. A sentence that mentions the names is not."""
    return headings is record.cells and (separator != SPACES or len(headings) <= 3)


def _ways_to_head(record: TextRow, separator: str) -> Iterator[list[str]]:
    """The headings that a line may stand for: `# t y`, `Data: y x` and `Time (s)  Signal (V)` each have two."""
    bare = _MARKER.sub("", record.text)
    if bare == record.text or (separator != SPACES and record.cells[0].strip() in ("#", "%")):
        yield record.cells
    for text in dict.fromkeys((bare, _LABEL.sub("", bare))):
        yield split(text, separator)
        if record.comment or separator == SPACES:
            yield re.findall(_WORD_AND_UNIT, text.replace(",", " "))
            yield re.split(r"\s{2,}|\t|,", text.strip())


def _under(records: Sequence[TextRow], index: int, headings: list[str], separator: str, *, named: bool) -> Layout:
    """The layout that has this record as its header."""
    below = records[index + 1 :]
    rows = [record for record in below if not record.comment][:ROWS_JUDGED]
    comments = bool(rows) or records[index].comment or any(re.match(r"\s*#\s", each.text) for each in below)
    rows = rows if comments else list(below[:ROWS_JUDGED])
    note = None
    while len(rows) > 1 and (_is_rule(rows[0]) or (not note and _is_units(rows[0], rows[1:]))):
        note = note if _is_rule(rows[0]) else f"line {rows[0].line} was taken for units, not data"
        del rows[0]
    width = max(position + 1 for position, heading in enumerate(headings) if heading.strip() or not position)
    width = max([width, *(row.filled for row in rows if row.filled <= len(headings))])
    above = [record for record in below if record.comment and rows and record.line < rows[0].line]
    return Layout(separator, width, rows, headings[:width], named, comments, note, above)


def _is_rule(record: TextRow) -> bool:
    return bool(_RULE.fullmatch(record.text) and re.search("[-=_*]{3}", record.text))


def _is_units(record: TextRow, rows: Sequence[TextRow]) -> bool:
    if any(map(_is_value, record.cells)):
        return False
    below = next((row.cells for row in rows if not _is_rule(row)), [])
    cells = [cell.strip() for cell, under in zip(record.cells, below) if is_number(under)]
    words = [cell for cell in cells if not is_missing(cell)]
    if not words:  # a dash stands for no unit
        return cells.count("-") > 1
    if any(re.match(r"[-+<>#]?\.?\d(?!/)|#", word) for word in words):
        return False
    return len(words) > 1 or any(map(_UNIT.fullmatch, words))


def _by_shape(records: Sequence[TextRow], separator: str, names: set[str]) -> Layout:
    """The table that the rows with the most numbers make, with the header above it if there is one."""
    width, start = _first_row(records)
    if not width:
        return Layout(separator, 0, [])
    for index in reversed(range(max(0, start - HEADER_DEPTH), min(start + 1, len(records)))):
        headings = next((way for way in _ways_to_head(records[index], separator) if names & set(map(fold, way))), None)
        if headings and (len(headings) == width or (separator != SPACES and headings is records[index].cells)):
            return _under(records, index, headings, separator, named=False)
    for index in reversed(range(start)):
        if _is_damaged_row(records[index], records[index + 1], width):
            start = index
        elif not is_commented_row(records[index], width):
            break
    # However many rows are commented out at the top, the header is above them.
    top = next((k + 1 for k in reversed(range(start)) if not is_commented_row(records[k], width)), 0)
    above = [index for index in range(max(0, top - HEADER_DEPTH), top) if not _is_rule(records[index])]
    for index in above:
        if headings := _unnamed_header(records[index], separator, width):
            layout = _under(records, index, headings, separator, named=False)
            if layout.rows[0] is records[start] and (index == above[-1] or len(headings) == width):
                return layout
    rows = [record for record in records[start:] if not record.comment][:ROWS_JUDGED]
    doubtful = any(not record.comment or names for record in records[:start])
    note = f"no header was found, so the columns count in order, from line {rows[0].line} on" if doubtful else None
    comments = list(takewhile(lambda record: record.comment, reversed(records[:start])))
    return Layout(separator, width, rows, note=note, above=comments[::-1])


def _first_row(records: Sequence[TextRow]) -> tuple[int, int]:
    """The width of the table, and the first record that has numbers wherever its rows mostly do."""
    shares = [(index, _share_of_numbers(record)) for index, record in enumerate(records) if not record.comment]
    weights: Counter[tuple[int, tuple[int, ...]]] = Counter()
    for index, share in shares:
        record = records[index]
        if share:
            numeric = tuple(position for position, cell in enumerate(record.cells) if is_number(cell))
            weights[record.filled, numeric] += round(100 * share**2) + 1
    if not weights:
        return 0, 0
    width, numeric = max(weights, key=lambda shape: (weights[shape], shape[0]))
    for start, _ in shares:
        cells = records[start].cells
        if len(cells) >= width and all(is_number(cells[position]) for position in numeric):
            break
    # Cells at the end that are often empty still belong to the table.
    rows = [records[index] for index, _ in shares if index >= start]
    length = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    return max([width, *(row.filled for row in rows if len(row.cells) == length)]), start


def _share_of_numbers(record: TextRow) -> float:
    cells = [cell for cell in record.cells if not is_missing(cell)]
    return sum(map(is_number, cells)) / max(1, len(cells))


def is_commented_row(record: TextRow, width: int) -> bool:
    """Whether a line is a row, but for the # that its first cell starts with."""
    is_joined = record.comment and re.match(r"\s*#\S", record.text)
    return bool(is_joined and record.fits(width) and any(map(is_number, record.cells)))


def _is_damaged_row(record: TextRow, below: TextRow, width: int) -> bool:
    if record.comment or _is_rule(record):
        return False
    if all(_is_value(cell) or is_missing(cell) for cell in record.cells):
        return True
    if record.line + 1 < below.line or not record.fits(width) or record.cells[0].rstrip().endswith((":", "=")):
        return False
    return any(_is_value(cell) and _is_value(under) for cell, under in zip(record.cells, below.cells))


def _is_value(cell: str) -> bool:
    return is_number(cell) or lacks_result(cell)


def _unnamed_header(record: TextRow, separator: str, width: int) -> list[str] | None:
    """The headings of a line above the numbers that has none of the names looked for, unless it is a title."""
    if record.comment:  # any two words would pass for the headings of two columns
        ways = [split(_MARKER.sub("", record.text), separator)] if separator != SPACES and width > 1 else []
        ways = [way for way in ways if all(re.fullmatch(_WORD_AND_UNIT, cell.strip()) for cell in way)]
    else:
        ways = list(_ways_to_head(record, separator))
    for headings in ways:
        filled = record._replace(cells=headings).filled
        if (filled == width or (separator != SPACES and filled > 1)) and not any(map(is_number, headings)):
            return headings
    return None

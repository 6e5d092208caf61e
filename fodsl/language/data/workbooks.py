"""Spreadsheets: which sheet is meant, and its cells as text."""

import io
import re
import zipfile
from typing import TYPE_CHECKING

from fodsl.base.errors import DataError, counted
from fodsl.language.data.content import reading_as
from fodsl.language.data.delimited import RecordTable
from fodsl.language.data.frames import cell_text, optional_reader
from fodsl.language.data.layout import find_layout
from fodsl.language.data.records import TextRow, is_comment
from fodsl.language.data.table import ColumnTable, Query

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

SHEET_HEAD = 1000  # rows among which the header is looked for

_ERROR_TYPE = re.compile(rb"""(<(?:\w++:)?c\s[^<>]*?\bt=["'])e(?=["'])""")
_FORMULA_CELL = re.compile(
    rb"<(?P<tag>(?P<prefix>(?:\w++:)?)c)(?P<attributes>(?:\s[^<>]*+)?)(?<!/)>\s*+"
    rb"<(?P=prefix)f\b[^<>]*+>(?P<formula>[^<]*+)(?:</(?P=prefix)f>)?\s*+"
    rb"(?:<(?P=prefix)v\b[^<>]*+>(?P<value>[^<]*+)(?:</(?P=prefix)v>)?\s*+)?</(?P=tag)>"
)
_TYPE = re.compile(rb"""\st=["'](\w*)["']""")
_COLUMN = re.compile(rb"""\br=["']([A-Z]+)""")
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


def workbook_table(name: str, content: bytes, query: Query) -> ColumnTable:
    """The first sheet that has the columns, or else the first with numbers. Visible sheets come first."""
    calamine = optional_reader("python_calamine", name, "a spreadsheet")
    with reading_as(name, "a spreadsheet"):
        spelled = _with_faults_as_text(content)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(spelled or content))
        shown = {each.name for each in book.sheets_metadata if each.visible == calamine.SheetVisibleEnum.Visible}
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
        records = {title: _sheet_records(sheet) for title, sheet in sheets.items()}
    layouts = {title: find_layout(rows[:SHEET_HEAD], "\t", query.names) for title, rows in records.items()}
    if not layouts:
        raise DataError(f"{name} has no sheets", file=name)
    filled = {title for title, layout in layouts.items() if layout.rows}
    title = max(layouts, key=lambda each: (layouts[each].named, each in shown & filled, layouts[each].has_numbers))
    if title not in shown:
        query.notes.append(f'{name}: the hidden sheet "{title}" was read, as no visible one has the columns')
    elif len(filled) > 1:
        query.notes.append(f'{name} has several sheets with numbers; "{title}" was read')
    if spelled is None and title in filled and (end := sheets[title].end):
        first = layouts[title].rows[0].line
        top = max((record.line for record in records[title] if record.line < first), default=sheets[title].start[0])
        if blank := end[0] + 1 - top - sum(record.line > top for record in records[title]):
            doubt = "save it as .xlsx to tell them from rows of errors"
            query.notes.append(f"{name}: skipped {counted(blank, 'row')} with no values; {doubt}")
    return RecordTable(name, layouts[title], records[title], query)


def _sheet_records(sheet: "CalamineSheet") -> list[TextRow]:
    if sheet.start is None:
        return []
    rows = ([cell_text(cell) for cell in row] for row in sheet.to_python())
    return [
        TextRow(line, cells, "\t".join(cells), is_comment(cells[0]))
        for line, cells in enumerate(rows, start=sheet.start[0] + 1)
        if any(map(str.strip, cells))
    ]


def _with_faults_as_text(content: bytes) -> bytes | None:
    """An .xlsx file with text for its errors and its formulas that have no result. None for another format.

    calamine gives both as empty cells, and a row of them would be skipped.
    """
    if not content.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not any(each.lower().endswith("workbook.xml") for each in archive.namelist()):
            return None
        parts = {each: archive.read(each) for each in archive.namelist()}
    awaits = any(
        _AWAITS_CALCULATION.search(xml) for each, xml in parts.items() if each.lower().endswith("workbook.xml")
    )
    spelled = parts | {each: _spelled(xml, awaits) for each, xml in parts.items() if b"sheetData" in xml}
    if spelled == parts:
        return content
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for each, xml in spelled.items():
            archive.writestr(each, xml)
    return buffer.getvalue()


def _spelled(xml: bytes, awaits_calculation: bool) -> bytes:
    """Libraries that write formulas store no result, or store 0 and ask for a calculation when the file is opened."""
    xml = _ERROR_TYPE.sub(rb"\1str", xml) if b'"e"' in xml or b"'e'" in xml else xml
    if b"<f" not in xml and b":f" not in xml:
        return xml

    def column(cell: re.Match[bytes]) -> bytes:
        return found[1] if (found := _COLUMN.search(cell["attributes"])) else b""

    # A 0 among other results of its column is a result too.
    cells = _FORMULA_CELL.finditer(xml) if awaits_calculation else ()
    calculated = {column(cell) for cell in cells if cell["value"] not in (None, b"", b"0")}

    def respell(cell: re.Match[bytes]) -> bytes:
        value, tag, prefix = cell["value"], cell["tag"], cell["prefix"]
        is_empty_text = value == b"" and _TYPE.findall(cell["attributes"]) == [b"str"]
        is_placeholder = value == b"0" and awaits_calculation and column(cell) not in calculated
        if (value or is_empty_text) and not is_placeholder:
            return cell[0]
        attributes, formula = _TYPE.sub(b"", cell["attributes"]), cell["formula"].strip().lstrip(b"=") or b"..."
        return b'<%b%b t="str"><%bv>=%b</%bv></%b>' % (tag, attributes, prefix, formula, prefix, tag)

    return _FORMULA_CELL.sub(respell, xml)

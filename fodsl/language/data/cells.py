"""Numbers as people write them: either decimal mark, thousands marks, Fortran exponents, typographic signs."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fodsl.base.errors import DataError

MISSING = ("", "NA", "N/A", "NaN", "-NaN", "null", "None", "<NA>", "#N/A", "#NV", "-", "--", "---", "?", ".")
# As in #N/A, #Н/Д, #NV, #DIV/0! and #¡VALOR!. It must match text and its UTF-8 bytes alike.
_CAPITAL = r"(?:[A-Z]|[^\x00-\x7f])"
SPREADSHEET_ERROR = rf"#(?:{_CAPITAL}{{1,2}}/{_CAPITAL}{{1,2}}(?![\w/])|NV\b|{_CAPITAL}(?:{_CAPITAL}|[/.0_])*[!?])"

_MISSING = frozenset(each.casefold() for each in MISSING)
_ERROR = re.compile(rf"\s*(?:{SPREADSHEET_ERROR}|#{{3,}})\s*")  # a column that is too narrow shows as ####
_FORMULA = re.compile(r"\s*=[^=\s]")
_SIGNS = str.maketrans("−–—’dD", "---'ee")
_SIMPLE = re.compile(r" *-?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?", re.ASCII)
_TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_INFINITY = re.compile(r"[+-]?(?:inf|infinity|∞)", re.IGNORECASE | re.ASCII)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_STYLES = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}]\d{digits})?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other, digits in ((".", ",", "*"), (",", ".", "+"))
}

# Makes the error for a cell from its column, its row, the problem and a hint.
Complain = Callable[[int, int, str, str], DataError]


class Reading(NamedTuple):
    """What a cell means by itself."""

    value: float  # where it can be read two ways, with its mark as the decimal mark
    mark: str = ""  # the decimal mark that it shows or implies
    certain: bool = True  # false for 1,234 and 1.234
    grouped: bool = False  # it has the other mark between thousands


def fold(heading: str) -> str:
    """A heading without the differences that don't matter: letter case, spacing, and how letters are encoded."""
    visible = heading.replace("\ufeff", "").replace("\u200b", "").replace("\0", "")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split())


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_error(cell: str) -> bool:
    return "#" in cell and bool(_ERROR.fullmatch(cell))


def lacks_result(cell: str) -> bool:
    """Whether a spreadsheet was to put a number here. Such a cell is never a heading or a unit."""
    return is_error(cell) or bool(_FORMULA.match(cell))


def is_number(cell: str) -> bool:
    return bool(_SIMPLE.fullmatch(cell)) or reading(cell) is not None


def reading(cell: str) -> Reading | None:
    text = _plain(cell)
    if _TWO_WAYS.fullmatch(text):
        return Reading(float(text.replace(",", ".")), text[-4], certain=False)
    for mark, other in (".,", ",."):
        if _STYLES[mark].fullmatch(text):
            digits = text.replace(other, "").replace(" ", "").replace("'", "").replace(mark, ".")
            return Reading(float(digits), mark if mark in text or other in text else "", grouped=other in text)
    if _INFINITY.fullmatch(cell.strip().replace("−", "-")):
        return Reading(-math.inf if text[0] == "-" else math.inf)
    return None


def numbers(columns: Mapping[int, Sequence[str]], complain: Complain) -> dict[int, NDArray[np.float64]]:
    """The columns as numbers, with NaN for a missing cell. They settle the decimal mark for one another."""
    plain = {key: _plain_numbers(cells) for key, cells in columns.items()}
    if all(values is not None for values in plain.values()):
        return {key: values for key, values in plain.items() if values is not None}
    readings = {key: _readings(key, cells, complain) for key, cells in columns.items()}
    marks = {each.mark for column in readings.values() for each in column if each.certain} - {""}
    return {key: _settled(key, columns[key], readings[key], marks, complain) for key in columns}


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = " ".join(cell.translate(_FULL_WIDTH).split())
    return cell.strip(" \t\r\n\0\ufeff\u200b").translate(_SIGNS)


def _plain_numbers(cells: Sequence[str]) -> NDArray[np.float64] | None:
    whole = "".join(cells)
    if "_" in whole or not whole.isascii():  # float() would take 1_0 for 10
        return None
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def _readings(key: int, cells: Sequence[str], complain: Complain) -> list[Reading]:
    result = []
    for row, cell in enumerate(cells):
        found = Reading(math.nan) if is_missing(cell) else reading(cell)
        if found is None and _FORMULA.match(cell):
            hint = "open the file in a spreadsheet program, recalculate it and save it; or write numbers in its place"
            raise complain(key, row, f"the formula {cell.strip()[:40]} was never calculated", hint)
        if found is None and is_error(cell):
            hint = "correct the cell, or leave such rows out with --drop-missing (drop_missing=True in Python)"
            raise complain(key, row, f"{cell.strip()[:40]!r} is not a number, but a spreadsheet's error", hint)
        if found is None:
            hint = "correct the cell, empty it for --drop-missing, or put # at the start of a line that is not data"
            raise complain(key, row, f"{cell.strip()[:40]!r} is not a number", hint)
        if math.isinf(found.value) and any(map(str.isdigit, cell)):
            raise complain(key, row, f"{cell.strip()[:40]} is too large", "numbers reach up to 1.8e308")
        result.append(found)
    return result


def _settled(
    key: int, cells: Sequence[str], readings: list[Reading], marks_of_table: set[str], complain: Complain
) -> NDArray[np.float64]:
    """A column's values, once its own cells, or else its neighbours, have shown which mark is the decimal one."""
    own = next((each.mark for each in readings if each.certain and each.mark), None)
    marks = {own} if own else marks_of_table or {"."}
    grouped = any(each.grouped for each in readings)
    values = np.array([each.value for each in readings])
    for row, each in enumerate(readings):
        if not each.mark or {each.mark} == marks:
            continue
        cell = _plain(cells[row])
        if each.certain:
            problem = f"{cell} has {each.mark!r} as its decimal mark, but the cells above have {own!r}"
            raise complain(key, row, problem, "use one decimal mark throughout")
        whole, fraction = cell.replace(each.mark, ""), cell.replace(",", ".")
        if not grouped:
            hint = f"write {whole} without the thousands mark, or {cell}0 if it is a fraction"
            raise complain(key, row, f"{cell} can be read two ways, as {whole} or as {fraction}", hint)
        values[row] = float(whole)
    return values

"""Matrix Market files. SciPy converts the numbers, but trusts the file to be whole and to match its banner."""

import io
import re

import numpy as np

from fodsl.base.arrays import SparseMatrix
from fodsl.base.errors import DataError
from fodsl.language.data.arrays import is_sparse
from fodsl.language.data.content import MAX_BYTES, reading_as, too_large
from fodsl.language.data.matrices import NUMBER, TO_PLAIN, alone
from fodsl.language.data.origin import SourceArray
from fodsl.language.data.table import Query

# printf turns %% into %, and comments get added at the top.
_TITLE = rb"[%# \t]*+Matrix ?Market(?=[ \t]++(?:matrix|vector)\s++(?:coordinate|array))"
BANNER = re.compile(rb"(?i)%%%%MatrixMarket|(?:\s*+(?!%b)[%%#].*+)*+\s*+%b" % (_TITLE, _TITLE))


def read_matrix_market(name: str, content: bytes, query: Query) -> dict[str, SourceArray]:
    from scipy.io import mminfo, mmread

    found = BANNER.match(content)
    assert found
    words, _, rest = content[found.end() :].partition(b"\n")
    # What stood above the banner goes under it, as comments, so that lines keep their numbers.
    head = b"%%MatrixMarket" + words.lower() + b"\n" + b"%\n" * found[0].count(b"\n")
    content = head + rest + b"\n"
    with reading_as(name, "a Matrix Market file"):
        rows, columns, count, layout, field, symmetry = mminfo(io.BytesIO(content))
        if 8 * max(rows, count) > max(MAX_BYTES, 8 * len(content)):
            raise too_large(name)
        if symmetry != "general" and rows != columns:
            raise DataError(f"the {symmetry} matrix in {name} is {rows} by {columns}, and not square", file=name)
        if layout == "array" and symmetry != "general":
            count = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
        content = _plain_entries(name, content, layout, field, count)
        if layout == "array":
            matrix = mmread(io.BytesIO(content))
        else:
            listed = mmread(io.BytesIO(content.replace(symmetry.encode(), b"general", 1)))
            matrix = _completed(name, listed, symmetry, query.notes)
    if count and not rest[-1:].isspace():
        query.notes.append(f"{name} has no line end after its last entry; if it was cut short, that entry is wrong")
    if query.needed[0].rank == 1 and 1 in (rows, columns):
        matrix = (matrix.toarray() if is_sparse(matrix) else matrix).ravel()
    return alone(matrix, name, query)


def _plain_entries(name: str, content: bytes, layout: str, field: str, count: int) -> bytes:
    """SciPy reads as much of an entry as it can, so that 1,5 and 1.5D3 would pass for other numbers."""
    value = {"pattern": [], "complex": [NUMBER] * 2, "integer": [rb"[+-]?\d++"]}.get(field, [NUMBER])
    entry = rb"[ \t]++".join([rb"\d++", rb"\d++", *value] if layout == "coordinate" else value)
    sizes = re.match(rb"(?:\s*+%.*+)*+\s*+.*+\n", content)
    start = sizes.end() if sizes else 0
    good = re.compile(rb"(?:\s*+%b[ \t]*+\n)*+\s*+" % entry).match(content, start)
    if good and good.end() < len(content):
        line = content.count(b"\n", 0, good.end()) + 1
        text = content[good.end() : good.end() + 40].partition(b"\n")[0].decode(errors="replace")
        raise DataError(f"{text!r} is not an entry of the {field} matrix in {name}", file=name, line=line)
    listed = content.count(b"\n", start) - len(re.compile(rb"\n[^\S\n]*+(?=\n)").findall(content, start - 1))
    if listed != count:
        problem = f"the Matrix Market header of {name} calls for {count} entries, but the file lists {listed}"
        hint = "is it cut short?" if listed < count else "check the sizes; a symmetric matrix lists one triangle"
        raise DataError(problem, hint=hint, file=name)
    return content[:start] + content[start:].translate(TO_PLAIN).replace(b" +", b" ").replace(b"\n+", b"\n")


def _completed(name: str, listed: SparseMatrix, symmetry: str, notes: list[str]) -> SparseMatrix:
    """With the mirror images that the symmetry implies."""
    from scipy.sparse import coo_array

    rows, columns, width = listed.row.astype(np.int64), listed.col.astype(np.int64), listed.shape[1]

    def place(key: int) -> str:
        return f"({key // width + 1}, {key % width + 1})"

    keys = np.sort(rows * width + columns)
    if (repeated := keys[1:][keys[1:] == keys[:-1]]).size:
        notes.append(f"{name} lists some entries more than once, such as {place(repeated[0])}; they were added up")
    if symmetry == "general":
        return listed
    is_skew, off, values = symmetry == "skew-symmetric", rows != columns, 1.0 * listed.data
    mirrored = off | (is_skew & (values != 0))
    if (twice := np.intersect1d(keys, (columns * width + rows)[mirrored])).size:
        problem = f"{name} is declared {symmetry}, but lists both the entry {place(twice[0])} and its mirror image"
        if twice[0] % (width + 1) == 0:
            problem = f"{name} is declared {symmetry}, but its entry {place(twice[0])} is not 0"
        raise DataError(problem, hint=f"list one triangle, or write general for {symmetry} in the banner", file=name)
    places = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
    return coo_array((np.r_[values, -values[off] if is_skew else values[off]], places), listed.shape)

"""Files that lose a row or change a number if they are read the easy way. All data here is synthetic."""

import contextlib
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy import io as scipy_io
from scipy import sparse

from fodsl.base.errors import DataError
from fodsl.language.data.load import load
from tests.language.data.statements import column, lists, matrix, statement
from tests.language.data.test_formats import saved, workbook

BY_POSITION = column("t", 1), column("y", 2)
ROWS = "ref,3,30\nblank,4,40\nblank,5,50\n"


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize(
    ("top", "wanted", "line"),
    [
        ("sample,t,y\n#1,1,10\n#2,2,20\n", (), 2),
        ("sample,t,y\n-,(s),(V)\n#a,1,10\n", (), 3),
        ("# run 3\n#sample,t,y\n# first\n#1,1,10\n", (), 4),
        ("sample,t,y\n" + "#1,1,10\n" * 9, BY_POSITION, 2),
        ("#1,1,10\n#2,2,20\n", BY_POSITION, 1),
        ("sample,t,y\n#1,1,10\n" + "7,2,20\n" * 9, (), 2),
    ],
)
def test_a_label_with_a_hash_at_the_top_is_no_comment(read, top, wanted, line, separator):
    with pytest.raises(DataError, match="as a comment or as a row") as caught:
        read((top + ROWS).replace(",", separator), *wanted)
    assert caught.value.line == line


@pytest.mark.parametrize("count", [1, 10_000])  # the second is read in bulk
def test_a_row_that_may_be_commented_out_gets_a_note(read, count):
    loaded = read("id,t,y\n#1,1,10\n" + "2,2.0000,20.0000\n" * count + "#3,3,30\n")
    assert lists(loaded)["y"] == [20] * count
    assert loaded.notes == ["d.csv: skipped 2 rows starting with #, from line 2 on"]
    assert read("t,y\n#1,10\n2,20\n").notes == []


@pytest.mark.parametrize("header", ["sample,t,y\n", ""])
@pytest.mark.parametrize("label", ["#NV", "#N/A", "#N/D", "#Н/Д", "#WERT!", "#¡DIV/0!", "#ЗНАЧ!", '"#1"'])
def test_an_error_as_a_label_keeps_its_row(read, header, label):
    assert lists(read(f"{header}{label},1,10\n{ROWS}", *BY_POSITION))["y"] == [10, 30, 40, 50]


@pytest.mark.parametrize("header", ["t;y\n", ""])
@pytest.mark.parametrize("row", ["#NV;#NV", "#NV;1", "#DIV/0!;#DIV/0!", "#N/D;1", "#ЗНАЧ!;#Н/Д", "1;####"])
def test_a_first_row_of_errors_is_refused_or_counted_as_dropped(read, header, row):
    text = f"{header}{row}\n1;2\n3;4\n"
    with pytest.raises(DataError, match="row 1 of"):
        read(text, matrix("A"))
    loaded = read(text, matrix("A"), drop_missing=True)
    assert lists(loaded) == {"A": [[1, 2], [3, 4]]} and "dropped 1 row" in loaded.notes[0]


@pytest.mark.parametrize("text", ["t,y\n1,2\n#####,4\n", "id,t,y\na,1,2\n#,3,4\n"])
def test_a_first_cell_of_hashes_alone_is_no_comment(read, text):
    with pytest.raises(DataError, match="line 3"):
        read(text)


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("header", [[["t", "y"]], []])
@pytest.mark.parametrize(
    ("row", "says"),
    [
        (["#DIV/0!", "#REF!"], "'#DIV/0!' is not a number"),
        (["#N/A", "#N/A"], "empty or NaN"),
        (["=1+1", "=A1/2"], r"formula =1\+1 was never calculated"),
        ([5, '=IF(1<2,3,"")'], "never calculated"),
    ],
)
def test_a_sheets_row_without_results_is_not_skipped(read, header, place, row, says):
    rows = [[1, 2], [3, 4]]
    rows.insert(place, row)
    with pytest.raises(DataError, match=says) as caught:
        read(workbook(header + rows))
    assert caught.value.line == len(header) + place + 1


def test_only_errors_are_dropped_from_a_sheet(read):
    loaded = read(workbook([["t", "y", "z"], [1, 2, "=A2"], ["#NUM!", "#NUM!"], [3, 4, "#REF!"]]), drop_missing=True)
    assert lists(loaded) == {"t": [1, 3], "y": [2, 4]} and "dropped 1 row" in loaded.notes[0]
    with pytest.raises(DataError, match="never calculated"):
        read(workbook([["t", "y"], [1, 2], [3, "=A3"]]), drop_missing=True)


def with_results(results, awaits_calculation):
    """A sheet whose column y is of formulas with these stored results."""
    plain, buffer = workbook([["t", "y"], *([k, "=A2*2"] for k in range(len(results)))]), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(plain)) as source, zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            xml = source.read(name).decode().replace("<v></v>", "<v/>").replace("<v />", "<v/>")
            for result in results:
                xml = xml.replace("<v/>", f"<v>{result}</v>", 1)
            target.writestr(name, xml if awaits_calculation else xml.replace('fullCalcOnLoad="1"', ""))
    return buffer.getvalue()


def test_zeros_that_stand_in_for_results_are_refused(read):
    with pytest.raises(DataError, match="never calculated"):
        read(with_results([0, 0], True))
    assert lists(read(with_results([0, 2], True)))["y"] == [0, 2]
    assert lists(read(with_results([0, 0], False)))["y"] == [0, 0]


def test_another_format_of_sheet_notes_its_blank_rows(read):
    def row(*cells):
        return f"<table:table-row>{''.join(f'<table:table-cell {each}/>' for each in cells)}</table:table-row>"

    numbers = row(*['office:value-type="float" office:value="1"'] * 2)
    rows = numbers + row(*['office:value-type="string" office:string-value=""'] * 2) + numbers
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<office:body><table:table table:name="a">{rows}</table:table></office:body>')
    assert "skipped 1 row with no values" in read(buffer.getvalue()).notes[0]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_visible_sheet_wins(read, state):
    book = openpyxl.load_workbook(io.BytesIO(workbook([["t", "y", "old"], [1, 2, 3]], [["t", "y"], [5, 6]])))
    book.worksheets[1].sheet_state = state
    assert lists(read(saved(book.save))) == {"t": [5], "y": [6]}
    assert lists(read(saved(book.save), matrix("A"))) == {"A": [[5, 6]]}
    loaded = read(saved(book.save), "old")
    assert lists(loaded) == {"old": [3]} and "hidden sheet" in loaded.notes[0]


SQUARE = np.array([[1, 2.5, 0], [-3, 0, 4], [7, 0, 5]])
MARKET_FILES = [
    (dense, saved(scipy_io.mmwrite, form(dense), symmetry=symmetry).decode())
    for symmetry, dense in {
        "general": SQUARE,
        "symmetric": SQUARE + SQUARE.T,
        "skew-symmetric": SQUARE - SQUARE.T,
    }.items()
    for form in (np.array, sparse.coo_array)
]


@pytest.mark.parametrize(("dense", "text"), MARKET_FILES, ids=range(6))
def test_a_matrix_market_file_is_read_whole_or_not_at_all(read, dense, text):
    for same in (text, text[1:], text[2:], text.upper(), f"\n% by me\n {text}\n \n", text.replace("%%", "%% ")):
        loaded = read(same, matrix("A"))
        assert lists(loaded) == {"A": dense.tolist()} and not loaded.notes
    for end in range(len(text)):
        with contextlib.suppress(DataError):
            assert "cut short" in read(text[:end], matrix("A")).notes[0] and "\n" not in text[end:-1]
    with pytest.raises(DataError, match="but the file lists"):
        read(text + text.splitlines(keepends=True)[-1], matrix("A"))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("coordinate real symmetric\n2 2 2\n1 2 5\n2 1 5\n", r"both the entry \(1, 2\) and its mirror"),
        ("coordinate pattern symmetric\n2 2 2\n1 2\n2 1\n", "mirror"),
        ("coordinate real skew-symmetric\n2 2 2\n1 2 5\n2 1 -5\n", "mirror"),
        ("coordinate real skew-symmetric\n2 2 1\n2 2 5\n", r"\(2, 2\) is not 0"),
        ("array real symmetric\n2 2\n1\n2\n2\n3\n", "one triangle"),
        ("array real symmetric\n2 3\n1\n2\n3\n", "not square"),
    ],
)
def test_a_matrix_must_match_its_banner(read, text, says):
    with pytest.raises(DataError, match=says):
        read("%%MatrixMarket matrix " + text, matrix("A"))


def test_either_triangle_serves_and_repeats_are_noted(read):
    loaded = read("%%MatrixMarket matrix coordinate integer symmetric\n2 2 3\n1 2 5\n1 1 1\n1 1 2\n", matrix("A"))
    assert lists(loaded) == {"A": [[3, 5], [5, 0]]} and "added up" in loaded.notes[0]


@pytest.mark.parametrize(
    ("comment", "row"),
    [
        ("# Generated by a script\n# Column indices are zero-based\n#\n# once one-based", [0, 5, 6]),
        ("#0-indexed", [0, 5, 6]),
        ("# Column indices are one-based", [5, 6]),
        ("# labels are zero-based", [5, 6]),
        ("# not zero-based", [5, 6]),
        ("# 10-based logarithms", [5, 6]),
    ],
)
def test_a_libsvm_comment_says_where_features_start(read, comment, row):
    assert lists(read(f"{comment}\n1 1:5 2:6\n", matrix("A"))) == {"A": [row]}


def test_libsvm_files_must_agree_with_their_comments(read, tmp_path):
    with pytest.raises(DataError, match=r"line 3\) has feature 0"):
        read("# one-based\n1 1:5\n1 0:5\n", matrix("A"))
    for base in ("zero", "one"):
        (tmp_path / f"{base}.svm").write_text(f"# {base}-based\n1 1:5\n")
    with pytest.raises(DataError, match="count their features differently"):
        load([statement(matrix("A"), path="*.svm")], tmp_path)

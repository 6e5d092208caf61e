"""Array files, workbooks and Parquet. All data here is synthetic, but for the LIBSVM sets."""

import datetime
import io
import pickle
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

from fodsl.base.errors import DataError
from fodsl.language.data.load import load
from tests.language.data.statements import column, lists, matrix, rest, statement

A = [[1.5, 0, 2], [0, -3, 0]]
FEATURES = (matrix("A"), "y")
MARKET = "%%MatrixMarket matrix coordinate real general\n% a comment\n2 3 1\n"


def saved(save, *arguments, **keywords):
    buffer = io.BytesIO()
    save(buffer, *arguments, **keywords)
    return buffer.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def zipped(buffer, **members):
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)


@pytest.mark.parametrize(
    ("content", "is_sparse"),
    [
        (saved(np.save, np.asfortranarray(A, dtype=">f4")), False),
        (saved(np.savez_compressed, a=A, other="text"), False),
        (saved(np.savez, A), False),
        (saved(sparse.save_npz, sparse.csc_array(A)), True),
        (saved(scipy_io.mmwrite, sparse.coo_array(A)), True),
        (saved(scipy_io.mmwrite, np.array(A)), False),
        (saved(zipped, table="1.5,0,2\n0,-3,0\n"), False),
        (workbook(A), False),
        (saved(pd.DataFrame(A, columns=list("abc"), index=[5, 3]).to_parquet), False),
        (b"# note\n1 3:2 1:1.5 # one\n\n-1 qid:4 2:-3D0\n", True),
        (b"1 0:1.5 2:2\r\n-1 1:-3", True),
    ],
    ids=range(11),
)
def test_a_matrix_is_recognised_by_its_content(read, content, is_sparse):
    loaded = read(content, matrix("A"))
    assert lists(loaded) == {"A": A}
    assert sparse.issparse(loaded.arrays["A"]) == is_sparse


def test_array_files_give_columns_and_named_arrays(read):
    assert lists(read(saved(np.savez, X=A, y=[1, 2]), "y", column("t", "y"))) == {"y": [1, 2], "t": [1, 2]}
    assert lists(read(saved(np.save, A), column("y", 2), rest("B"))) == {"y": [2, 0], "B": [[1.5, 0], [0, -3]]}
    assert lists(read(saved(np.save, np.array([(1, 2)], dtype=[("y", int), ("t", int)])))) == {"t": [2], "y": [1]}
    assert lists(read(saved(scipy_io.mmwrite, np.array([[1], [2]])), "b")) == {"b": [1, 2]}
    assert lists(read(MARKET + "1 2 +1.5D3", matrix("A"))) == {"A": [[0, 1500, 0], [0, 0, 0]]}


@pytest.mark.parametrize(
    ("content", "wanted", "says"),
    [
        (pickle.dumps(A), FEATURES, "pickled"),
        (saved(np.save, np.array([{}])), ["y"], "pickled"),
        (saved(np.savez, y=np.array([{}])), ["y"], "pickled"),
        (saved(np.save, A)[:-8], [matrix("A")], "NumPy data"),
        (saved(np.save, A), ["y"], r"shape \(2, 3\)"),
        (saved(np.save, A), ["t", "y"], "as rows or as columns"),
        (saved(np.savez, A=A, b=[1]), FEATURES, "its arrays are A, b"),
        (saved(np.savez, format="csr", shape=[1, 2], data=[1.0], indices=[7], indptr=[0, 1]), [matrix("A")], "damaged"),
        (saved(zipped, a="1", b="2"), ["y"], "archive of 2 files"),
        (workbook(A)[:-30], ["y"], "zip archive"),
        (b"PAR1 nothing PAR1", ["y"], "Parquet"),
        (MARKET + "1 2 1,5\n", [matrix("A")], "1,5"),
        (MARKET + "1 9 1\n", [matrix("A")], "Matrix Market"),
        (MARKET, [matrix("A")], "Matrix Market"),
        (MARKET.replace("real", "complex") + "1 1 1 1\n", [matrix("A")], "complex"),
        ("1 1:2\n1 2:x\n", FEATURES, r"line 2\): cannot read '2:x'"),
        ("1 1:x\n1 2:1\n", FEATURES, r"line 1\): cannot read '1:x'"),
        ("1 1:2\n1 2:1,5\n", FEATURES, "cannot read '2:1,5'"),
        ("1 1:2\n1 -2:1\n", FEATURES, "cannot read '-2:1'"),
        ("1 1:2\n1 2:1 2:3\n", FEATURES, r"line 2\) has feature 2 twice"),
        ("1 99999999999:2\n", FEATURES, "index is above"),
        ("a,y\n1,2\n", FEATURES, r"\* as A"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_file_is_refused(read, content, wanted, says):
    with pytest.raises(DataError, match=says):
        read(content, *wanted)


def test_libsvm_files_are_numbered_together(tmp_path):
    (tmp_path / "a.svm").write_text("1\n2 2:5\n")
    (tmp_path / "b.svm").write_text("3 0:7\n")
    loaded = load([statement(*FEATURES, path="*.svm")], tmp_path)
    assert lists(loaded) == {"A": [[0, 0, 0], [0, 0, 5], [7, 0, 0]], "y": [1, 2, 3]}


def test_the_heart_data(reference_data):
    loaded = load([statement(*FEATURES, path="heart_scale")], reference_data / "libsvm")
    assert loaded.arrays["A"].shape == (270, 13)
    assert lists(loaded)["A"][0][:4] == [0.708333, 1, 1, -0.320755]
    assert set(loaded.arrays["y"]) == {-1, 1}


def test_a_workbook_with_a_title_and_another_sheet(read):
    today = datetime.date(2024, 1, 2)
    rows = [[], ["Run 3"], ["when", "T", "y"], [today, 1 / 3, 1.234], [], [today, "2", 1e-300]]
    loaded = read(workbook([["gain", 5]], rows))
    assert lists(loaded) == {"t": [1 / 3, 2], "y": [1.234, 1e-300]}
    assert loaded.origins["y"].describe(1) == "row 2 of d.csv (line 6)"
    assert "several sheets" in loaded.notes[0]
    with pytest.raises(DataError, match="'2024-01-02' is not a number"):
        read(workbook(rows), "when")


@pytest.mark.parametrize(
    ("module", "content"), [("python_calamine", workbook(A)), ("pyarrow.parquet", b"PAR1PAR1")], ids="xp"
)
def test_a_missing_extra_is_named(read, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=r"fodsl\[tables\]"):
        read(content)

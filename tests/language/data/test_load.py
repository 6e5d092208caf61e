"""What the caller may give, and how it combines with the model's files."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from fodsl.base.errors import DataError
from fodsl.language.data.load import load
from tests.language.data.statements import lists, matrix, rest, statement

CURVE = [statement("t", "y", path="absent.csv")]
COLUMNS = {"who": ["a", None], "Y": [3, 4], "t": [0.5, 1.5]}


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda **files: [Path(f"{name}.csv").write_text(text) for name, text in files.items()]


def given_matrix(value):
    return load([statement(matrix("A"))], Path(), {"A": value}).arrays["A"]


def test_arrays_are_copied_only_where_their_layout_does_not_serve():
    fine = np.arange(6.0).reshape(2, 3)
    assert given_matrix(fine) is fine
    unaligned = np.frombuffer(b"\0" + fine.tobytes(), offset=1).reshape(2, 3)
    for value in (
        np.asfortranarray(fine),
        fine.astype(">f8"),
        fine.astype(int),
        fine.tolist(),
        unaligned,
        np.ma.array(fine),
    ):
        array = given_matrix(value)
        assert type(array) is np.ndarray and array.dtype == np.float64 and np.array_equal(array, fine)
        assert array.flags.c_contiguous and array.flags.aligned


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
def test_sparse_matrices_become_canonical(layout):
    value = sparse.csr_matrix(([1, 2, 4], [2, 0, 2], [0, 3, 3]), shape=(2, 3)).asformat(layout)
    array = pickle.loads(pickle.dumps(given_matrix(value)))
    assert (array.data.tolist(), array.indices.tolist(), array.indptr.tolist()) == ([2, 5], [0, 2], [0, 2, 2])
    assert (array.data.dtype, array.indices.dtype, array.indptr.dtype) == (np.float64, np.int32, np.int64)
    assert (array @ np.ones(3)).tolist() == [7, 0]


def test_the_callers_sparse_matrix_is_neither_changed_nor_trusted():
    value = sparse.csr_array(([1.0, 2.0], [2, 0], [0, 2]), shape=(1, 3))
    value.has_canonical_format = True
    array = given_matrix(value)
    assert (value.data.tolist(), value.indices.tolist(), array.indices.tolist()) == ([1, 2], [2, 0], [0, 2])
    assert np.shares_memory(given_matrix(array).data, array.data)
    assert not np.shares_memory(given_matrix(array).indices, array.indices)


@pytest.mark.parametrize(
    ("layout", "part", "entry"),
    [("csr", "indices", 3), ("csr", "indices", -1), ("csr", "indptr", 9), ("csc", "indices", 9), ("coo", "row", 9)],
)
def test_damaged_sparse_matrices_are_refused(layout, part, entry):
    value = sparse.eye_array(3, format=layout)
    getattr(value, part)[1] = entry
    with pytest.raises(DataError, match="damaged"):
        given_matrix(value)


@pytest.mark.parametrize(
    ("value", "says"),
    [
        ([1j], "complex"),
        (["1"], "text"),
        ([1, None], "None at index 1"),
        ([[1], [1, 2]], "not an array"),
        ([10**400], "not an array"),
        ([[1], [2]], "ravel"),
        (3, "param"),
        ([], "no rows"),
        ([1, np.nan], r"row 2 of the array y \(index 1\)"),
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
        (pd.Series([1, None], dtype="Int64"), "row 2"),
        (pl.Series([1, None]), "row 2"),
        (np.array(["2024-01-02"], "M8[D]"), "dates"),
    ],
)
def test_bad_arrays_are_refused(value, says):
    with pytest.raises(DataError, match=says):
        load(CURVE, Path(), {"t": [1, 2], "y": value})


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table])
def test_frames(make):
    assert lists(load(CURVE, Path(), make(COLUMNS))) == {"t": [0.5, 1.5], "y": [3, 4]}
    gaps = make({"t": [0.5, None, 2], "y": ["1,5", "2", None]})
    assert lists(load(CURVE, Path(), gaps, drop_missing=True)) == {"t": [0.5], "y": [1.5]}
    with pytest.raises(DataError, match=r'row 2 of the data frame \(index 1\), column "t"'):
        load(CURVE, Path(), gaps)
    with pytest.raises(DataError, match="'a' is not a number"):
        load([statement("who")], Path(), make(COLUMNS))


def test_dates_in_a_frame_are_not_numbers():
    with pytest.raises(DataError, match="2024-01-02"):
        load([statement("t")], Path(), pd.DataFrame({"t": pd.to_datetime(["2024-01-02"])}))


def test_a_path_replaces_the_only_file_and_is_relative_to_the_working_directory(write):
    write(a="t,y\n1,2\n")
    for requests in (CURVE, [statement("t", "y")], [statement("t", path="x"), statement("y", path="x")]):
        assert lists(load(requests, Path("elsewhere"), "a.csv")) == {"t": [1], "y": [2]}
    with pytest.raises(DataError, match="--data t=FILE"):
        load([statement("t", path="x"), statement("y", path="z")], Path(), "a.csv")


def test_names_replace_sources_and_arrays_are_not_looked_for(write):
    write(a="t,y\n1,2\n", b="y\n5\n", c="7,8\n")
    assert lists(load(CURVE, Path(), {"y": Path("a.csv")})) == {"t": [1], "y": [2]}
    assert lists(load(CURVE, Path(), {"t": "a.csv", "y": "b.csv"})) == {"t": [1], "y": [5]}
    assert lists(load(CURVE, Path(), {"t": [0], "y": "b.csv"})) == {"t": [0], "y": [5]}
    assert lists(load(CURVE, Path(), {"t": [0], "y": "c.csv"})) == {"t": [0], "y": [8]}
    assert lists(load([statement("t", rest("A"), path="a.csv")], Path(), {"t": [0]})) == {"t": [0], "A": [[2]]}


@pytest.mark.parametrize(
    ("requests", "given", "says"),
    [
        (CURVE, {"tt": [1]}, r"did you mean t\?"),
        (CURVE, None, "there is no file absent.csv"),
        (CURVE, "*.none", "no file matches"),
        (CURVE, ".", "pattern"),
        (CURVE, [[1, 2]], "not list"),
        ([statement("t", "y")], {"t": [1]}, "no data was given for y"),
        ([], "a.csv", "no data statement"),
    ],
)
def test_what_is_missing_or_unknown_is_named(requests, given, says):
    with pytest.raises(DataError, match=says):
        load(requests, Path(), given)


def test_rows_keep_their_origin_through_stacking_dropping_and_pickling(write):
    write(run10="y,b,a\n5,7,6\n", run2="# note\ny,a,b\n,0,0\n\n1,2,3\n")
    loaded = pickle.loads(pickle.dumps(load([statement("y", rest("A"), path="run*.csv")], Path(), drop_missing=True)))
    assert lists(loaded) == {"y": [1, 5], "A": [[2, 3], [6, 7]]}
    origin = loaded.origins["A"]
    assert [origin.describe(0), origin.describe(1)] == ["row 2 of run2.csv (line 5)", "row 1 of run10.csv (line 2)"]
    assert origin.table
    assert loaded.notes == ["dropped 1 row with a missing cell: row 1 of run2.csv (line 3); 2 of 3 remain"]


def test_stacked_files_need_the_same_columns(write):
    write(a="p,q\n1,2\n", b="p,r\n1,2\n")
    with pytest.raises(DataError, match="different columns"):
        load([statement(matrix("A"), path="*.csv")], Path())


def test_statements_that_read_one_file_drop_the_same_rows(write):
    write(a="t,y\n,1\n2,\n3,4\n", b="z\n1\n2\n3\n")
    requests = [statement("t", path="a.csv"), statement("y", path="./a.csv"), statement("z", path="b.csv")]
    assert lists(load(requests, Path(), drop_missing=True)) == {"t": [3], "y": [4], "z": [1, 2, 3]}


def test_a_small_csv_imports_nothing_heavy(write):
    write(a="t,y\n1,2\n")
    script = """
import sys
from pathlib import Path
from fodsl.language.data.load import load
from fodsl.language.data.request import DataRequest, Wanted
load([DataRequest((Wanted("y", 1, None),), "a.csv", None)], Path())
print(*{"scipy", "pandas", "pyarrow", "charset_normalizer", "python_calamine", "numpy"} & set(sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "numpy\n"

"""The fast readers must give what the careful one gives, to the last bit and the last line number."""

import numpy as np
import pytest

from fodsl.base.errors import DataError
from fodsl.language.data import bulk, delimited
from tests.language.data.statements import lists

COUNT = 300
# Halfway cases and subnormals, which a careless parser rounds wrongly.
HARD = [
    "9007199254740993",
    "2.2250738585072011e-308",
    "4.9e-324",
    "1.00000000000000011102230246251565404236316680908203126",
]


@pytest.fixture(params=["careful", "numpy", "arrow"])
def bulk_results(request, monkeypatch):
    """Choose the reader, and collect what the fast one returns."""
    if request.param == "careful":
        return None
    results, read = [], bulk.read
    monkeypatch.setattr(delimited, "BULK_BYTES", 0)
    monkeypatch.setattr(bulk, "ARROW_BYTES", 0 if request.param == "arrow" else 1 << 30)
    monkeypatch.setattr(bulk, "read", lambda *arguments: results.append(read(*arguments)) or results[-1])
    return results


def table(separator=",", mark="."):
    random = np.random.default_rng(0)
    cells = [f"{each:.20e}" for each in random.normal(size=COUNT) * 10.0 ** random.integers(-30, 30, COUNT)] + HARD
    rows = [separator.join([str(row), '"a b"', cell.replace(".", mark)]) for row, cell in enumerate(cells)]
    return ["title", separator.join(["t", "note", "y"]), *rows], [float(cell) for cell in cells]


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", "."), ("  ", ".")])
def test_floats_are_correctly_rounded_and_lines_counted(read, bulk_results, separator, mark):
    lines, expected = table(separator, mark)
    lines[200:200] = ["", "# a comment", separator]
    loaded = read("\r\n".join(lines) + "\r\n\r\n")
    assert lists(loaded) == {"t": list(range(len(expected))), "y": expected}
    assert loaded.origins["y"].describe(197) == "row 198 of d.csv (line 200)"
    assert loaded.origins["y"].describe(198) == "row 199 of d.csv (line 204)"
    assert bulk_results is None or bulk_results[0] is not None


@pytest.mark.parametrize("row", ["1,a,x", "1,a", "1,a,2,3", "1,a,", "1,a,1e999", '1,a,"1,234"', "1,a,1_0", "1,a,0x10"])
def test_a_late_fault_is_named(read, bulk_results, row):
    lines, _ = table()
    lines[250] = row
    with pytest.raises(DataError) as caught:
        read("\n".join(lines))
    assert caught.value.line == 251


def test_late_oddities_are_read(read, bulk_results):
    lines, expected = table()
    lines[250:252] = ['1,"two\nlines",1.5D3', "2,a,NA"]
    loaded = read("\n".join(lines), drop_missing=True)
    assert lists(loaded)["y"] == [*expected[:248], 1500, *expected[250:]]
    assert loaded.origins["y"].describe(249) == "row 251 of d.csv (line 254)"


def test_missing_cells_are_dropped(read, bulk_results):
    lines, expected = table()
    lines[250] = "1,a,"
    assert lists(read("\n".join(lines), drop_missing=True))["y"] == expected[:248] + expected[249:]


@pytest.mark.parametrize("gap", [[], [""], [","]])
def test_lines_are_counted_without_quotes_or_comments(read, bulk_results, gap):
    loaded = read("\n".join(["t,y", "0,1", *gap, "2,3", "", ""]))
    assert lists(loaded) == {"t": [0, 2], "y": [1, 3]}
    assert loaded.origins["y"].describe(1) == f"row 2 of d.csv (line {3 + len(gap)})"

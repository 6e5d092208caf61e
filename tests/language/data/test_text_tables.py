"""Text tables as people save them. All data here is synthetic."""

import bz2
import gzip
import lzma

import numpy as np
import pytest

from fodsl.base.errors import DataError
from fodsl.language.data import content
from fodsl.language.data.load import load
from tests.language.data.statements import column, lists, matrix, rest, statement

CLEAN = "t,y\n0,1.5\n0.5,-2\n2,1500\n"
EXPECTED = {"t": [0, 0.5, 2], "y": [1.5, -2, 1500]}
ROWS = "0 1.5\n0.5 -2\n2 1500\n"

SAME = {
    "clean": CLEAN,
    "no final newline": CLEAN.strip(),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    **{each: CLEAN.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{each.__name__: each.compress(CLEAN.encode()) for each in (gzip, bz2, lzma)},
    **{f"separator {each!r}": CLEAN.replace(",", each) for each in ("\t", ";", "|", " ", "   ", ", ", " ; ", "\t\t")},
    **{f"decimal comma {each!r}": CLEAN.replace(",", each).replace(".", ",") for each in ";\t "},
    "quoted decimal comma": '"t","y"\n"0","1,5"\n"0,5","-2"\n"2","1500"\n',
    "thousands commas": 't,y\n0,1.5\n.5,-2\n2,"1,500.0"\n',
    "thousands points": "t;y\n0;1,5\n0,5;-2\n2;1.500,0\n",
    "thousands spaces": "t;y\n0;1,5\n0,5;-2\n2;1\xa0500\n",
    "three decimals settled by a neighbour": "t;y\n0,0;1,500\n0,5;-2\n2;1500\n",
    "fortran and typographic": "t,y\n0,1.5\n5d-1,−2\n+２,1.5D3\n",
    "case and spaces": CLEAN.replace("t,y", " T , Y "),
    "exact match wins": "T,t,y\n9,0,1.5\n9,0.5,-2\n9,2,1500\n",
    "other order": "y,t\n1.5,0\n-2,0.5\n1500,2\n",
    "title": "Run 3, of y against t\n\n" + CLEAN,
    "settings": "gain,5\noffset,0.25\nt,20\n3,2\n" + CLEAN,
    "long preamble": "setting,5\n" * 400 + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "stray quote in the title": '"Run 3\n' + CLEAN,
    "empty rows": "\n,\nt,y\n\n0,1.5\n , \n0.5,-2\n   \n2,1500\n,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "comments": "# y,t\nt,y\n0,1.5 # first\n#9,9\n  # more\n0.5,-2\n2,1500\n# end",
    "comment header": "# made today\n# y,t\n1.5,0\n-2,0.5\n1500,2\n",
    "comment header with spaces": "# y t\n1.5,0\n-2,0.5\n1500,2\n",
    "labelled header": "% columns: y t\n1.5 0\n-2 0.5\n1500 2\n",
    "comment that mentions the names": "# y against t as measured\n" + ROWS,
    "comment of two words": "# synthetic data\n" + ROWS,
    "no header": ROWS,
    "no header, commas": ROWS.replace(" ", ","),
    "no header, decimal commas": ROWS.replace(".", ","),
    "no header, semicolons": ROWS.replace(".", ",").replace(" ", ";"),
    "no header, a title": "Decay of sample 3\nGain: 5\n" + ROWS,
    "no header, more columns": "0,1.5,a\n0.5,-2,\n2,1500,c\n",
    "rule": "t y\n--- ---\n" + ROWS,
    "units": "t y\n(s) (V)\n" + ROWS,
    "markdown": "| t | y |\n|---|---|\n| 0 | 1.5 |\n| 0.5 | -2 |\n| 2 | 1500 |\n",
    "anything in unused columns": 'a,t,a,y\n"x, ""y""\nz",0,#N/A,1.5\n#N/A,0.5,5" pipe,-2\n,2,"1,234",1500\n',
    "ditto marks": 't,y,who\n0,1.5,"\n0.5,-2,"\n2,1500,me\n',
    "every row starts with a hash": "colour,t,y\n#f00,0,1.5\n#0f0,0.5,-2\n#00f,2,1500\n",
    "legacy bytes in an unused column": b"t,y,who\n0,1.5,Zo\xeb\n0.5,-2,\x81\n2,1500,\0\n",
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_reads_the_same_however_it_was_saved(read, name):
    assert lists(read(SAME[name])) == EXPECTED


@pytest.mark.parametrize(
    ("text", "line", "says"),
    [
        ("t,y\n0,1\n1,abc\n", 3, ["row 2 of d.csv", '"y"', "'abc' is not a number"]),
        ("t,y\n0,abc\n1,2\n2,3\n", 2, ["'abc'"]),
        ("t,y\n<0.1,1x\n1,2\n2,3\n", 2, ["'<0.1'"]),
        ("t,y\n0,1\n1,1_0\n", 3, ["1_0"]),
        ("t,y\n0,1\n1,2²\n", 3, ["not a number"]),
        ("t,y\n0,1\n1,1e999\n", 3, ["too large"]),
        ("t,y\n0,1\n1,\n", 3, ["--drop-missing"]),
        ("t,y\n,\n0,NaN\n1,2\n", 3, ["row 1", "--drop-missing"]),
        ("t,y\nNA,NA\n1,2\n", 2, ["--drop-missing"]),
        ("t,y\n0,1\n1\n2,3\n", 3, ["1 cell,", "2 columns"]),
        ("t,y\n0,1,5\n1,2,5\n", 2, ["3 cells", "decimal comma"]),
        ("t y z\n0 1 2\n1 2\n", 3, ["2 cells"]),
        ("t,y\n0,1\nt,y\n1,2\n", 3, ["not a number"]),
        ('t,y\n0,"1,234"\n1,7\n', 2, ["two ways", "1234", "1.234"]),
        ("t;y\n0;1,234\n1;2.5\n", 2, ["two ways"]),
        ("t;y\n0,5;1.234\n1;7\n", 2, ["two ways"]),
        ("t;y\n0;1,5\n1;2.5\n", 3, ["decimal mark"]),
        ("id,t,y\na,1,2\n#7,2,3\n", 3, ["comment or as a row"]),
        ("id,t,y\na,1,2\nb,2,3\nTotal,3,5\n", 4, ["summary"]),
        ("0,1O\n1,2\n2,3\n", 1, ["'1O'"]),
        ("0,\n1,2\n2,3\n", 1, ["--drop-missing"]),
        ("0\n1,2\n2,3\n", 1, ["1 cell,"]),
        ("0,1,5\n1,2\n2,3\n", 1, ["3 cells"]),
        ("0,1\n1,2\nx,x\n2,3\n3,4\n4,5\n", 3, ["'x'"]),
    ],
)
def test_a_bad_row_is_named(read, text, line, says):
    with pytest.raises(DataError) as caught:
        read(text)
    assert (caught.value.file, caught.value.line) == ("d.csv", line)
    assert all(words in str(caught.value) for words in says), caught.value


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("time,y\n0,1\n", 'no column "t"; its columns are "time", "y"'),
        ("a b\n0 1\n", '"a", "b"'),
        ("Time (s)  Signal (V)\n0 1\n", '"Time (s)", "Signal (V)"'),
        ("time,signal\ns,V\n0,1\n", '"time", "signal"'),
        ("# time,signal\n0,1\n", '"time", "signal"'),
        ("# y time\n0 1\n", '"y", "time"'),
        ("a,b\n0,5,1,5\n", '"a", "b"'),
        ("t,y,y\n0,1,2\n", "more than once"),
        ("t,Y,Y \n0,1,2\n", "more than once"),
        ("1\n2\n", "no column for y"),
        ("t,y\n", "no rows"),
        ("", "no rows"),
        ("just some words\n", "no rows"),
        (bytes(range(256)), "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "compressed"),
    ],
)
def test_a_bad_file_is_refused(read, text, says):
    with pytest.raises(DataError) as caught:
        read(text)
    assert says in str(caught.value)


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [("Größe", "cp1252"), ("Größe", "mac_roman"), ("Größe", "cp850"), ("Время", "cp1251"), ("時間表", "cp932")],
)
def test_headings_choose_the_code_page(read, heading, encoding):
    assert lists(read(f"a;{heading}\n1;2\n".encode(encoding), column("y", heading))) == {"y": [2]}


def test_columns_by_heading_position_and_star(read):
    text = "name,400,410,Time (s)\n7,1,2,3\n8,4,5,6\n"
    loaded = read(text, column("t", "time (s)"), column("k", 0), rest("A"))
    assert lists(loaded) == {"t": [3, 6], "k": [7, 8], "A": [[1, 2], [4, 5]]}
    assert loaded.arrays["A"].flags.c_contiguous


@pytest.mark.parametrize("header", ["", "a,b\n", "# a note\n"])
def test_a_matrix_alone_is_the_whole_file(read, header):
    assert lists(read(header + "1,2\n3,4\n", matrix("A"))) == {"A": [[1, 2], [3, 4]]}


def test_one_column_with_commas_needs_a_header(read):
    assert lists(read("y\n1,5\n2,25\n", "y")) == {"y": [1.5, 2.25]}
    with pytest.raises(DataError, match="two columns or as one number"):
        read("1,5\n2,25\n", "y")


def test_a_word_in_one_column_is_not_taken_for_units(read):
    with pytest.raises(DataError, match="'oops' is not a number"):
        read("y\noops\n1\n2\n", "y")


def test_skipped_units_and_infinities_are_noted(read):
    assert read("t,y\ns,V\n0,1\n1,-inf\n").notes == [
        "d.csv: line 2 was taken for units, not data",
        "y is infinite in row 2 of d.csv (line 4)",
    ]
    assert read(CLEAN).notes == []


def test_unpacking_is_capped(read, monkeypatch):
    monkeypatch.setattr(content, "MAX_BYTES", 1 << 20)
    with pytest.raises(DataError, match="more than 1 MiB"):
        read(gzip.compress(b"1,2\n" * 300_000, mtime=0))


def test_nist_files_as_published_match_their_csv(reference_data):
    files = sorted((reference_data / "nist").glob("*.dat"))
    assert len(files) == 27
    for path in files:
        expected = np.genfromtxt(path.with_suffix(".csv"), delimiter=",", names=True)
        names = expected.dtype.names
        for wanted in (names, [column(name, position) for position, name in enumerate(names)]):
            loaded = load([statement(*wanted, path=path.name)], path.parent)
            assert lists(loaded) == {name: expected[name].tolist() for name in names}, path.name
            assert loaded.origins["y"].describe(0).endswith("(line 61)")

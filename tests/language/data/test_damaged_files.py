"""A damaged file gives a DataError, or else its data. FODSL_FUZZ=a:b runs other seeds. The data is synthetic."""

import gzip
import os
import random
import re

import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

from fodsl.base.errors import DataError
from tests.language.data.statements import lists, matrix
from tests.language.data.test_formats import saved, workbook

SEEDS = range(*map(int, os.environ.get("FODSL_FUZZ", "0:60").split(":")))
T, Y = [1.5, 2.25, 3.0, 4.5, 5.75, 6.0], [-1.0, 0.125, 70.0, 2.5, 1e-3, 8.0]
A = np.transpose([T, Y])
CSV = ("t,y\n" + "".join(f"{t},{y}\n" for t, y in A)).encode()
COLUMNS, MATRIX = {"t": T, "y": Y}, {"A": A.tolist()}
# A checksum guards every number of these, so what is read must be what was written.
CHECKED = {
    "gzip": (gzip.compress(CSV, mtime=0), COLUMNS),
    "npz": (saved(np.savez, **COLUMNS), COLUMNS),
    "compressed npz": (saved(np.savez_compressed, **COLUMNS), COLUMNS),
    "sparse npz": (saved(sparse.save_npz, sparse.csr_array(A)), MATRIX),
    "xlsx": (workbook([["t", "y"], *A.tolist()]), COLUMNS),
}
TEXT = {
    "csv": (CSV, COLUMNS),
    "libsvm": ("".join(f"1 1:{t} 2:{y}\n" for t, y in A).encode(), MATRIX),
    "coordinates": (saved(scipy_io.mmwrite, sparse.coo_array(A)), MATRIX),
    "dense market": (saved(scipy_io.mmwrite, A), MATRIX),
}
OTHERS = {
    "utf-16": (CSV.decode().encode("utf-16"), COLUMNS),
    "npy": (saved(np.save, A), MATRIX),
    "parquet": (saved(pd.DataFrame(COLUMNS).to_parquet), COLUMNS),
}
STRAYS = [*(bytes([each]) for each in b"\0\n\r\t \"',;:#%-+.e9\xff"), b"nan", b"1e999", b"9" * 30, b"\xe2\x88\x92"]


def damaged(content, seed):
    draw = random.Random(seed)
    for _ in range(draw.choice([1, 1, 2, 4])):
        start = draw.randrange(len(content) + 1)
        before, after, length = content[:start], content[start:], draw.choice([1, 1, 2, 8])
        flipped = bytes(each ^ 1 << draw.randrange(8) for each in after[:1])
        content = before + draw.choice(
            [b"", after[length:], after[:length] + after, draw.choice(STRAYS) + after]
            + [flipped + after[1:], draw.randbytes(length) + after[length:]] * 2
        )
    return content


def outcome(read, content, written):
    """What is read, or None for a refusal."""
    try:
        return lists(read(content, *(matrix(name) if name == "A" else name for name in written)))
    except DataError as error:
        assert "d.csv" in str(error)
        return None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", CHECKED | TEXT | OTHERS)
def test_damaged_bytes(read, kind):
    content, written = (CHECKED | TEXT | OTHERS)[kind]
    assert outcome(read, content, written) == written
    for seed in SEEDS:
        found = outcome(read, damaged(content, seed), written)
        if found and kind in CHECKED:
            assert found == written, seed
        elif found:
            assert len({len(each) for each in found.values()}) == 1, seed
            assert not any(np.isnan(each).any() or not np.size(each) for each in found.values()), seed


@pytest.mark.parametrize("kind", TEXT)
def test_a_damaged_number_is_never_read_in_part_or_skipped(read, kind):
    content, written = TEXT[kind]
    for number in re.finditer(rb"(?<=[\n ,:])[-\d.eE]+(?=[\n ,])", content):
        for stray in (b"x", b"\0", b"..", b"e", b"--"):
            found = outcome(read, content[: number.end()] + stray + content[number.end() :], written)
            assert found in (None, written), (number, stray)

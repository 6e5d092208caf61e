"""Telling a file's format from its content, and stacking the rows of several files."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fodsl.base.arrays import DenseOrSparse
from fodsl.base.errors import DataError
from fodsl.language.data import market, matrices
from fodsl.language.data.arrays import canonical, is_sparse
from fodsl.language.data.content import as_utf8, read_bytes, unzipped
from fodsl.language.data.delimited import TextTable
from fodsl.language.data.frames import parquet_table
from fodsl.language.data.origin import SourceArray
from fodsl.language.data.table import Query, select


def read_file(name: str, path: Path, query: Query) -> dict[str, SourceArray]:
    content = read_bytes(name, path)
    members: list[str] = []
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        members, content = unzipped(name, content)
    if content.startswith(b"\x93NUMPY") or (members and all(member.endswith(".npy") for member in members)):
        return matrices.read_numpy(name, content, query)
    if content.startswith(b"\xd0\xcf\x11\xe0") or {"[Content_Types].xml", "content.xml"} & set(members):
        from fodsl.language.data.workbooks import workbook_table

        return select(workbook_table(name, content, query), query)
    if members:
        raise DataError(f"{name} is an archive of {len(members)} files", hint="unpack it and name one", file=name)
    if content.startswith(b"PAR1\x15") or (content.startswith(b"PAR1") and content.endswith(b"PAR1")):
        return select(parquet_table(name, content), query)
    if re.match(rb"\x80[\x02-\x05]", content):
        raise matrices.pickled(name)
    content = as_utf8(name, content, query.names)
    if market.BANNER.match(content):
        return market.read_matrix_market(name, content, query)
    if matrices.is_libsvm(content, query):
        return matrices.read_libsvm(name, content, query)
    return select(TextTable(name, content, query), query)


def stack(pieces: Sequence[SourceArray], name: str) -> DenseOrSparse:
    """The rows of all the pieces, as the array with this name."""
    first = pieces[0]
    if all(piece.numbered for piece in pieces):
        return matrices.stack_features(pieces, name)
    if len(pieces) == 1:
        return first.array
    arrays = [_aligned(piece, first, name) for piece in pieces]
    if not any(map(is_sparse, arrays)):
        return np.ascontiguousarray(np.concatenate(arrays))
    from scipy.sparse import csr_array, vstack

    return canonical(vstack([csr_array(array) for array in arrays], format="csr"), name)


def _aligned(piece: SourceArray, first: SourceArray, name: str) -> DenseOrSparse:
    """A piece's array with its columns in the order of the first one's."""
    ours, theirs = piece.headings, first.headings
    if piece.array.shape[1:] == first.array.shape[1:] and piece.numbered == first.numbered:
        if not ours or not theirs or ours == theirs:
            return piece.array
        if len(set(ours)) == len(ours) and set(ours) == set(theirs):
            return piece.array[:, [ours.index(heading) for heading in theirs]]
    problem = f"{piece.part.name} and {first.part.name} have different columns for {name}"
    raise DataError(problem, hint="files whose rows are stacked need the same columns", file=piece.part.file)

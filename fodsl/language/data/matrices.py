"""Files that hold whole arrays: .npy, .npz and LIBSVM."""

import io
import re
from collections.abc import Mapping, Sequence

import numpy as np

from fodsl.base.arrays import DenseOrSparse, Floats, SparseMatrix
from fodsl.base.errors import DataError, suggest
from fodsl.language.data.arrays import MAX_COLUMNS, canonical, checked, is_sparse
from fodsl.language.data.cells import fold
from fodsl.language.data.content import reading_as
from fodsl.language.data.frames import frame_table, is_frame
from fodsl.language.data.origin import RowSource, SourceArray
from fodsl.language.data.table import Query, select

NUMBER = rb"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][+-]?+\d++)?+"
_LIBSVM_ROW = re.compile(rb"\s*+(%b)(?:\s++qid:\d++)?+((?:\s++\d++:%b)*+)\s*+" % (NUMBER, NUMBER))
_LIBSVM_START = re.compile(
    rb"(?:\s*+(?:#.*+|%b[ \t]*+\n))*+\s*+[-+\d.,eE]++[ \t]++(?:qid|\d++):[^\s:]++(?!\S)" % NUMBER
)
_LEADING_COMMENTS = re.compile(rb"(?:\s*+#.*+)*+")
_BASE = re.compile(rb"(?i)\b(?<!not )(?:(zero|0)|one|1)[- _]?(?:based|indexed)")
_ABOUT_ROWS = re.compile(rb"(?i)label|class|quer|qid|\brow")
TO_PLAIN = bytes.maketrans(b":dD", b" ee")


def read_numpy(name: str, content: bytes, query: Query) -> dict[str, SourceArray]:
    """A .npy or .npz file, which may be a sparse matrix that SciPy saved."""
    with reading_as(name, "NumPy data"):
        try:
            stored = np.load(io.BytesIO(content), allow_pickle=False)
            if isinstance(stored, np.ndarray):
                return (
                    select(frame_table(stored, name, name), query) if is_frame(stored) else alone(stored, name, query)
                )
            if {"format", "shape", "data"} <= set(stored):
                from scipy.sparse import load_npz

                return alone(load_npz(io.BytesIO(content)), name, query)
            return _by_name(stored, name, query)
        except ValueError as error:
            if "allow_pickle" in str(error):
                raise pickled(name) from None
            raise


def pickled(name: str) -> DataError:
    problem = f"{name} holds pickled Python objects, which are never loaded, since they can run code"
    return DataError(problem, hint="save plain arrays of numbers with numpy.save, or a table as CSV", file=name)


def is_libsvm(content: bytes, query: Query) -> bool:
    # A table's second column may be a time of day, but then the statement asks for columns.
    return any(wanted.rank == 2 and not wanted.rest for wanted in query.declared) and bool(_LIBSVM_START.match(content))


def read_libsvm(name: str, content: bytes, query: Query) -> dict[str, SourceArray]:
    """The labels and the features, whose columns are numbered as in the file until `stack_features` has seen all."""
    from scipy.sparse import csr_array

    ranks = sorted(wanted.rank for wanted in query.needed)
    if ranks not in ([1], [2], [1, 2]):
        hint = "declare them as in data A[m, n], y[m]"
        raise DataError(f"{name} is a LIBSVM file, with one matrix and one vector", query.needed[0].span, hint)
    labels, pairs, part = _libsvm_rows(name, content)
    counts = np.array([row.count(b":") for row in pairs])
    indices, values = _parsed(pairs).reshape(-1, 2).T
    rows = np.repeat(np.arange(part.count), counts)
    for faulty, problem in (
        (indices >= MAX_COLUMNS, f"a feature's index is above {MAX_COLUMNS - 1}"),
        (np.isinf(values), "a value is too large"),
    ):
        if faulty.any():
            raise part.error(rows[faulty.argmax()], f": {problem}")
    starts = np.concatenate([[0], counts.cumsum()])
    features = csr_array((values.copy(), indices.astype(np.int32), starts), (part.count, int(indices.max()) + 1))
    features.sort_indices()
    repeats = np.flatnonzero((np.diff(features.indices) == 0) & (np.diff(rows) == 0))
    if repeats.size:
        raise part.error(rows[repeats[0]], f" has feature {features.indices[repeats[0]]} twice")
    stated, least = _stated_base(content), min(1, int(indices.min()))
    if stated == 1 and least == 0:
        raise part.error(rows[indices.argmin()], " has feature 0, but the file's comment says that they count from 1")
    base = least if stated is None else stated
    matrix = SourceArray(features, part, first_feature=base, is_one_based=stated == 1)
    pieces = {1: SourceArray(_parsed(labels), part), 2: matrix}
    return {wanted.name: pieces[wanted.rank] for wanted in query.needed}


def _stated_base(content: bytes) -> int | None:
    """The first feature's number, if a comment at the top gives it, as scikit-learn's does."""
    comments = _LEADING_COMMENTS.match(content)
    for line in comments[0].split(b"\n") if comments else ():
        bases = {int(not each[1]) for each in _BASE.finditer(line)}
        if len(bases) == 1 and (re.search(rb"(?i)column|feature", line) or not _ABOUT_ROWS.search(line)):
            return bases.pop()
    return None


def shared_base(bases: Sequence[int], is_one_based: bool, name: str) -> int:
    """Files that are read together count from 0 if any of them does."""
    if is_one_based and min(bases) == 0:
        problem = f"the LIBSVM files of {name} count their features differently, some from 0 and some from 1"
        raise DataError(problem, hint="files whose rows are stacked need the same columns")
    return min(bases)


def first_feature(pieces: Sequence[SourceArray], name: str) -> int | None:
    bases = [piece.first_feature for piece in pieces if piece.first_feature is not None]
    return shared_base(bases, any(piece.is_one_based for piece in pieces), name) if bases else None


def stack_features(pieces: Sequence[SourceArray], name: str) -> SparseMatrix:
    """The features of LIBSVM files as one matrix."""
    from scipy.sparse import csr_array, vstack

    base, matrices = first_feature(pieces, name), [piece.array for piece in pieces]
    width = max(matrix.shape[1] for matrix in matrices) - base
    shifted = [csr_array((each.data, each.indices - base, each.indptr), (each.shape[0], width)) for each in matrices]
    return canonical(vstack(shifted, format="csr"), name)


def _libsvm_rows(name: str, content: bytes) -> tuple[list[bytes], list[bytes], RowSource]:
    labels, pairs, lines = [], [], []
    for number, line in enumerate(content.split(b"\n"), start=1):
        text = line.partition(b"#")[0]
        if not text.strip():
            continue
        lines.append(number)
        row = _LIBSVM_ROW.fullmatch(text)
        if not row:
            label, *words = text.split()
            faults = [each for each in words if not _LIBSVM_ROW.fullmatch(b"0 " + each)]
            word = (faults[0] if faults and _LIBSVM_ROW.fullmatch(label) else label).decode(errors="replace")
            hint = "a LIBSVM row is one label, then index:value pairs, as in 1 3:0.5 7:2"
            raise RowSource(name, len(lines), lines, name).error(len(lines) - 1, f": cannot read {word[:40]!r}", hint)
        labels.append(row[1])
        pairs.append(row[2])
    return labels, pairs, RowSource(name, len(lines), np.array(lines), name)


def _parsed(texts: list[bytes]) -> Floats:
    return np.fromstring(b" ".join(texts).translate(TO_PLAIN), sep=" ")


def alone(array: DenseOrSparse, name: str, query: Query) -> dict[str, SourceArray]:
    """A file's one array, as a whole or as a table with no header."""
    wanted = query.needed[0]
    if len(query.needed) == 1 and wanted.column is None and not (wanted.rest and len(query.declared) > 1):
        return {wanted.name: checked(array, wanted, name, name)}
    names = " and ".join(each.name for each in query.needed)
    if not is_sparse(array) and array.ndim == 2:
        if len(query.declared) == len(array) < array.shape[1] and not any(each.rest for each in query.declared):
            problem = f"{name} has shape {array.shape} and can be read two ways, with {names} as rows or as columns"
            raise DataError(problem, wanted.span, "save its transpose, or save the arrays by name with numpy.savez")
        return select(frame_table(array, name, name), query)
    hint = "give each array its own data statement, or save them together with numpy.savez"
    raise DataError(f"{name} holds one array, which cannot be divided into {names}", wanted.span, hint)


def _by_name(stored: Mapping[str, DenseOrSparse], name: str, query: Query) -> dict[str, SourceArray]:
    keys, pieces = list(stored), {}
    for wanted in query.needed:
        key = wanted.name if wanted.column is None else wanted.column
        if isinstance(key, int):
            matches = keys[key : key + 1]
        else:
            matches = [key] if key in keys else [each for each in keys if fold(each) == fold(key)]
        if not matches and keys == ["arr_0"]:  # saved with no name
            return alone(stored["arr_0"], name, query)
        if len(matches) != 1:
            problem = f"{name} has no array {key}; its arrays are {', '.join(keys)}"
            raise DataError(problem, wanted.span, suggest(str(key), keys))
        pieces[wanted.name] = checked(stored[matches[0]], wanted, f"the array {matches[0]} in {name}", name)
    return pieces

"""Tables whose cells have types: pandas and Polars frames, Parquet files and record arrays."""

import importlib
import io
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fodsl.base.arrays import Mask
from fodsl.base.errors import DataError
from fodsl.language.data.cells import numbers
from fodsl.language.data.content import MAX_BYTES, reading_as, too_large
from fodsl.language.data.origin import RowSource
from fodsl.language.data.table import Columns, ColumnTable

if TYPE_CHECKING:
    from pandas import Series
    from pyarrow import ChunkedArray


class TypedTable(ColumnTable):
    def __init__(
        self,
        part: RowSource,
        headings: Sequence[object],
        column: Callable[[int], ArrayLike],
        missing: Callable[["Series"], Mask] | None = None,
    ) -> None:
        self.name, self.part, self.column, self.missing = part.name, part, column, missing
        self.width = len(headings)
        numbered = list(headings) == list(range(self.width))  # as pandas labels a frame with no header
        self.headings = None if numbered else [str(heading) for heading in headings]

    def read(self, positions: Sequence[int]) -> tuple[Columns, RowSource]:
        columns, texts = {}, {}
        for position in positions:
            source = self.column(position)
            values = np.asarray(source)
            if values.dtype == bool:
                self.booleans |= {position}
            if values.dtype.kind in "biuf" and values.ndim == 1:
                columns[position] = values.astype(np.float64, copy=False)
                continue
            absent = self.missing(source) if self.missing else np.zeros(len(values), bool)
            cells = values.astype(str) if values.dtype.kind in "MmS" else values
            texts[position] = ["" if gap else cell_text(cell, truth=True) for cell, gap in zip(cells, absent)]
        return columns | numbers(texts, partial(self.cell_error, self.part)), self.part

    def texts(self, position: int) -> list[str]:
        source = self.column(position)
        values = np.asarray(source)
        absent = self.missing(source) if self.missing else values != values
        cells = values.astype(str) if values.dtype.kind in "MmS" else values
        return ["" if gap else cell_text(cell) for cell, gap in zip(cells, absent)]


def is_frame(value: object) -> bool:
    has_records = isinstance(value, np.ndarray) and bool(value.dtype.names) and value.ndim == 1
    return has_records or _library(value) is not None


def frame_table(frame: Any, name: str, file: str | None = None) -> ColumnTable:
    library = _library(frame)
    if library == "polars":
        frame = frame.collect() if hasattr(frame, "collect") else frame
        return TypedTable(RowSource(name, len(frame)), frame.columns, lambda k: frame.to_series(k).to_numpy())
    part = RowSource(name, len(frame), file=file)
    if library == "pandas":
        return TypedTable(part, frame.columns, lambda position: frame.iloc[:, position], lambda column: column.isna())
    if library == "pyarrow":
        return TypedTable(part, frame.column_names, lambda position: _arrow_values(frame.column(position)))
    fields = frame.dtype.names
    if not fields:
        return TypedTable(part, range(frame.shape[1]), lambda position: frame[:, position])
    return TypedTable(part, fields, lambda position: _unmasked(frame[fields[position]]))


def parquet_table(name: str, content: bytes) -> ColumnTable:
    parquet = optional_reader("pyarrow.parquet", name, "a Parquet file")
    with reading_as(name, "a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        # pandas stores an index with no name as a column.
        headings = [each for each in file.schema_arrow.names if not each.startswith("__index_level_")]
        count = file.metadata.num_rows
    if 8 * count > MAX_BYTES:
        raise too_large(name)

    def column(position: int) -> np.ndarray:
        with reading_as(name, "a Parquet file"):
            heading = headings[position]
            return _arrow_values(file.read([heading]).column(headings[:position].count(heading)))

    return TypedTable(RowSource(name, count, file=name), headings, column)


def cell_text(cell: object, *, truth: bool = False) -> str:
    """A cell as text that reads back as the same number, and in one way only. With `truth`, True is 1."""
    if isinstance(cell, bool | np.bool_):
        return str(int(cell)) if truth else str(cell)
    if isinstance(cell, int):
        return str(cell)
    if not isinstance(cell, Real | Decimal):
        return "" if cell is None else str(cell)
    value = float(cell)
    if value.is_integer():
        return str(int(value))
    text = repr(value)
    return text + "0" if math.isfinite(value) and text[-4:-3] == "." and "e" not in text else text


def _arrow_values(column: "ChunkedArray") -> np.ndarray:
    import pyarrow as pa

    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return column.to_numpy()
    return np.fromiter(column.to_pylist(), object, len(column))


def _unmasked(values: np.ma.MaskedArray) -> np.ndarray:
    return np.where(values.mask, np.array(None), values.data) if np.ma.is_masked(values) else values


def _library(value: object) -> str | None:
    """Told by the names of its classes, so that no library is imported to ask."""
    frames = {("pandas", "DataFrame"), ("polars", "DataFrame"), ("polars", "LazyFrame"), ("pyarrow", "Table")}
    classes = ((each.__module__.partition(".")[0], each.__name__) for each in type(value).__mro__)
    return next((library for library, title in classes if (library, title) in frames), None)


def optional_reader(module: str, name: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        hint = 'install it with pip install "fodsl[tables]", or save the table as CSV'
        package = module.partition(".")[0].replace("_", "-")
        raise DataError(f"{name} is {kind}, and reading it needs {package}", hint=hint, file=name) from None

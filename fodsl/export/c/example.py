"""What example.c runs on: the sample of inputs where it is small, and else numbers that it makes up itself."""

from typing import Any

import numpy as np

from fodsl.export.c.fields import Fields, parts_of, public_names, table
from fodsl.export.c.formulas import literal
from fodsl.export.plan import ExportPlan
from fodsl.export.sample import SYNTHETIC_LENGTH
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.nodes import Index, Size
from fodsl.language.graph.walk import postorder

_MOST_NUMBERS = 5000


class Example:
    """`tables` stand at the top of the file, and `settings` fill the struct `d`."""

    def __init__(self, plan: ExportPlan, fields: Fields, most_numbers: int = _MOST_NUMBERS) -> None:
        self.inputs, self.symbols, self.real = plan.inputs, fields.symbols, fields.real
        missing = [
            each for each in fields.arrays if each not in self.inputs.defaults and each not in self.inputs.optional
        ]
        arrays, is_synthetic = plan.data.arrays if plan.data else {}, False
        if any(each.name not in arrays for each in missing) and plan.sample:
            _, arrays, is_synthetic = plan.sample
        is_usable = sum(each.size for each in arrays.values()) <= most_numbers and all(map(self._fits, arrays.values()))
        self.data = arrays if is_usable else {}
        self.tables: list[str] = []
        self.settings: list[str] = []
        self.allocated: list[str] = []
        self.is_synthetic = is_synthetic
        own = plan.data.arrays if plan.data else {}
        self.has_own_sizes = all(
            each.name in self.data and (each.name in own or not self._shapes_problem(each)) for each in missing
        )
        self._names = public_names(self.symbols, "d.")
        self._set_sizes(missing)
        for array in sorted(missing, key=lambda each: bool(each.shape)):
            self._set(array)

    def _shapes_problem(self, array: Input) -> bool:
        """Whether it holds sizes or indices, or has a length of its own."""
        is_index = array.sparse or array in self.inputs.whole or array in self.inputs.model.indexing
        return is_index or any(isinstance(each, Size) for each in postorder(array.shape))

    def _fits(self, array: Any) -> bool:
        sizes = np.abs(array if isinstance(array, np.ndarray | np.generic) else array.data)
        return self.real == "double" or bool(
            np.all((sizes == 0) | np.isinf(sizes) | ((sizes > 1e-37) & (sizes < 1e38)))
        )

    def _set_sizes(self, missing: list[Input]) -> None:
        lengths: dict[Size, int] = {}
        for array in missing:
            shape = self.data[array.name].shape if array.name in self.data else [SYNTHETIC_LENGTH] * len(array.shape)
            lengths = {size: length for size, length in zip(array.shape, shape) if isinstance(size, Size)} | lengths
        self.settings += [
            f"d.{self.symbols.fields[size]} = {lengths[size]};" for size in self.inputs.sizes if size in lengths
        ]

    def _set(self, array: Input) -> None:
        fields = [f"d.{self.symbols.fields[part]}" for part in parts_of(array)]
        if array.name in self.data:
            return self._set_from_data(array, fields)
        self.is_synthetic = True
        if not array.shape:
            return self.settings.append(f"{fields[0]} = {SYNTHETIC_LENGTH if array in self.inputs.whole else 1};")
        sizes = [self._length(each) for each in ([*array.shape] if array.sparse else [ix.product(array.shape)])]
        if not all(sizes):
            return self.settings.append(f"/* Set {', '.join(fields)} here. */")
        step = "0" if array in self.inputs.model.indexing else "1"  # 0 is an index of every array
        makers = [f"synthetic({sizes[0]}, {step})"]
        if array.sparse:
            makers = [f"one_entry_a_row({sizes[0]})", f"columns_in_turn({', '.join(sizes)})", *makers]
        self.settings += [f"{field} = {maker};" for field, maker in zip(fields, makers)]
        self.allocated += fields

    def _length(self, size: Index) -> str:
        """Empty for a size that only the export can work out."""
        self._names.used.clear()
        code = self._names.size(size).code
        return "" if self._names.used or "index_" in code else code

    def _set_from_data(self, array: Input, fields: list[str]) -> None:
        values = self.data[array.name]
        if not array.shape:
            number = int(values) if array in self.inputs.whole else literal(float(values), self.real).code
            return self.settings.append(f"{fields[0]} = {number};")
        if array.sparse:
            values = values if hasattr(values, "indptr") else _compressed(values)
            columns = [(values.indptr, "int64_t"), (values.indices, "int32_t"), (values.data, self.real)]
        else:
            columns = [(values.ravel(), self.real)]
        for field, (numbers, element) in zip(fields, columns):
            name = f"given_{field[2:]}"
            self.tables.append(table(name, numbers, element))
            self.settings.append(f"{field} = {name};")


def _compressed(matrix: np.ndarray) -> Any:
    from scipy.sparse import csr_array

    return csr_array(matrix)

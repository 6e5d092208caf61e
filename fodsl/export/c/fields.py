"""The struct that the caller fills: its fields, their defaults, and the tests that come before all others."""

import textwrap
from collections.abc import Iterable, Iterator

from fodsl.export.c.formulas import literal
from fodsl.export.c.kernel import declaration
from fodsl.export.c.language import commented
from fodsl.export.names import SPARSE_PARTS, ExportNames, Symbols
from fodsl.export.plan import ExportPlan
from fodsl.language.graph import index as ix
from fodsl.language.graph import sparse
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.nodes import Array, Index, Read, Whole

_PART_NOTES = {
    "indptr": "row i has the entries from indptr[i] to indptr[i + 1] - 1",
    "indices": "each entry's column, rising within a row",
    "data": "each entry's value",
}


def table(name: str, values: Iterable[object], element: str) -> str:
    """A constant array at the top level. C has none that is empty."""
    is_real = element in ("double", "float")
    numbers = [literal(float(each), element).code if is_real else str(each) for each in values]  # type: ignore[arg-type]
    listed = ", ".join(numbers or ["0"])
    if len(listed) > 70:
        listed = (
            "\n"
            + textwrap.fill(listed, 116, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
            + "\n"
        )
    return f"static const {element} {name}[] = {{{listed}}};"


def public_names(symbols: Symbols, owner: str = "") -> ExportNames:
    """Names for sizes as the caller knows them."""
    names, inputs = ExportNames(symbols), symbols.inputs
    names.own |= {size: owner + symbols.fields[size] for size in inputs.sizes}
    names.own |= {Whole(Read(param, ())): owner + symbols.fields[param] for param in inputs.whole}
    return names


def parts_of(array: Input) -> list[Array]:
    return [sparse.part(array, part) for part in SPARSE_PARTS] if array.sparse else [array]


class Fields:
    def __init__(self, plan: ExportPlan, symbols: Symbols) -> None:
        self.plan, self.inputs, self.symbols = plan, plan.inputs, symbols
        self.real, self.prefix = plan.request.real, plan.request.name.upper()
        self.arrays = sorted(self.inputs.fields, key=lambda each: each.role != "data")
        self.all: list[Array | Index] = [*self.inputs.sizes, *(part for each in self.arrays for part in parts_of(each))]
        self.names = ExportNames(symbols, owner="model->", is_checked=False)
        listed = [each for each in self.inputs.defaults if each.shape]
        self.tables = {each: symbols.claim(f"default_{symbols[each]}") for each in listed}

    def declarations(self) -> list[str]:
        """The lines of the struct in the header."""
        pairs = [
            (declaration(each, self.symbols.fields[each], self.inputs, self.real), self._note(each))
            for each in self.all
        ]
        width = max((len(text) for text, _ in pairs), default=0) + 1
        return [f"{text + ';':{width}} /* {commented(note)} */" for text, note in pairs]

    def _note(self, field: Array | Index) -> str:
        if isinstance(field, Index):
            users = [each.name for each in self.arrays if field in each.shape]
            return f"a length of {', '.join(users)}"
        if not isinstance(field, Input):
            return _PART_NOTES[field.part]  # type: ignore[attr-defined]
        shape = "".join(f"[{public_names(self.symbols).size(size).code}]" for size in field.shape)
        note = f"{field.role} {field.name}{shape}" + (", row by row" if len(field.shape) > 1 else "")
        if field in self.inputs.optional:
            return f"{note}; NULL for the model's own values"
        if field.role == "param" and field not in self.inputs.defaults:
            return f"{note}; it has no default"
        return note

    def default_tables(self) -> list[str]:
        return [table(name, self.inputs.defaults[each].ravel(), self.real) for each, name in self.tables.items()]

    def defaults(self) -> Iterator[str]:
        """Statements that set the params and the sizes of their lists, and leave the data as they are."""
        fields, defaults = self.symbols.fields, self.inputs.defaults
        for param in (each for each in self.arrays if each.role == "param"):
            if param in self.tables:
                value = self.tables[param]
                lengths = zip(param.shape, defaults[param].shape)
                yield from (f"d->{fields[size]} = {length};" for size, length in lengths if size in fields)
            elif param.shape:
                value = "NULL"
            elif param in self.inputs.whole:
                value = str(max(-(2**31) + 1, min(int(defaults.get(param, 0)), 2**31 - 1)))
            else:
                value = literal(float(defaults[param]), self.real).code if param in defaults else "NAN"
            yield f"d->{fields[param]} = {value};"

    def copies(self) -> Iterator[str]:
        """From the caller's struct to the bound model, with the range of each whole number."""
        for field in self.all:
            yield f"model->{self.symbols[field]} = d->{self.symbols.fields[field]};"
        ranges = {self.symbols[size]: "1" for size in self.inputs.sizes}
        for member, least in (ranges | {self.symbols[param]: "-LARGEST_SIZE" for param in self.inputs.whole}).items():
            name = f"model->{member}"
            yield f"if ({name} < {least} || {name} > LARGEST_SIZE) return {self.prefix}_BAD_SIZE;"

    def tests(self, array: Input) -> Iterator[str]:
        """Of one input, whose shape must be known: a scalar's value, a pointer, or a sparse matrix's structure."""
        names, prefix = self.names, self.prefix
        if array in self.inputs.whole or array in self.inputs.optional:
            return
        if not array.shape:
            yield f"if (isnan({names.array(array)})) return {prefix}_NON_FINITE;"
            return
        pointers, sizes = (
            [names.array(part) for part in parts_of(array)],
            [names.size(size).code for size in array.shape],
        )
        yield f"if ({' || '.join(f'!{each}' for each in pointers)}) return {prefix}_NULL_POINTER;"
        if array.sparse:
            yield f"if (!is_compressed({', '.join(pointers[:2] + sizes)})) return {prefix}_BAD_INDEX;"
        elif array in self.tables:
            lengths = zip(sizes, self.inputs.defaults[array].shape)
            if differs := " || ".join(f"{size} != {length}" for size, length in lengths if size != str(length)):
                yield f"if ({pointers[0]} == {self.tables[array]} && ({differs})) return {prefix}_BAD_SIZE;"

    def nan_searches(self) -> Iterator[str]:
        names = self.names
        for array in (each for each in self.arrays if each.shape):
            length = names.size(ix.product(array.shape)).code
            if array.sparse:
                length = f"(ptrdiff_t){names.array(parts_of(array)[0])}[{names.size(array.shape[0]).code}]"
            yield f"has_nan({names.array(parts_of(array)[-1])}, {length})"

    @property
    def shapes(self) -> list[Index]:
        return [size for array in self.arrays for size in array.shape]

"""Keeps the C text of programs in the cache: printing a long one takes longer than many a solve."""

import io
import pickle
from contextlib import suppress
from dataclasses import fields
from typing import NamedTuple

from fodsl.base import cache
from fodsl.compiler.backends.c.source import KernelSource
from fodsl.compiler.program.stages import Program
from fodsl.language.graph.nodes import Array, Index, Interned, digest
from fodsl.language.model.model import CheckedModel


class PrintedKernel(NamedTuple):
    body: str
    constants: dict[Array, str]  # with their names, in the order in which the caller passes them
    sizes: dict[Index, str]
    result_size: Index
    work_size: Index


def printed(program: Program, model: CheckedModel) -> PrintedKernel:
    def afresh() -> PrintedKernel:
        source = KernelSource(program, model)
        names = source.names
        return PrintedKernel(str(source.lines), names.constants, names.sizes, source.result_size, source.work_size)

    # The arrays that the program reads are stored by their keys, so that their definitions are not.
    known = {array.key: array for stage in program.stages for array in stage.reads}

    class Writer(pickle.Pickler):
        def persistent_id(self, part: object) -> bytes | None:
            return part.key if isinstance(part, Array) and part.key in known else None

        def reducer_override(self, part: object) -> tuple[type, tuple[object, ...]]:
            if not isinstance(part, Interned):
                return NotImplemented  # type: ignore[unused-ignore]
            return type(part), tuple(getattr(part, name) for name in part.__match_args__)

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: bytes) -> Array:
            return known[key]

    def written() -> bytes:
        Writer(stream := io.BytesIO()).dump(afresh())
        return stream.getvalue()

    stages = [(type(each).__name__, *(getattr(each, e.name) for e in fields(each))) for each in program.stages]
    key = digest((*stages, program.arguments, program.results, *model.equal_to.items()))
    with suppress(RecursionError):  # a size that is a very deep formula
        return Reader(io.BytesIO(cache.content("printed", [key], written))).load()
    return afresh()

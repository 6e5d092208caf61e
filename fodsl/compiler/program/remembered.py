"""Keeps what is made from formulas in the cache: deriving and printing a program takes longer than many a solve."""

import io
import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from typing import NamedTuple, TypeVar

from fodsl.base import cache
from fodsl.compiler.program.stages import Program
from fodsl.language.graph.nodes import Array, Interned, digest

Value = TypeVar("Value")


class Deferred(NamedTuple):
    """A program that is made only if the cache lacks what is wanted of it."""

    key: bytes  # of all that decides it
    make: Callable[[], Program]
    arrays: Mapping[bytes, Array]  # of the model. They are stored by their keys, so that their definitions are not.

    @staticmethod
    def of(program: Program) -> "Deferred":
        stages = [(type(each).__name__, *(getattr(each, e.name) for e in fields(each))) for each in program.stages]
        arrays = {array.key: array for stage in program.stages for array in stage.reads}
        return Deferred(digest((*stages, program.arguments, program.results)), lambda: program, arrays)


def at_hand(program: Program | Deferred) -> Program:
    return program if isinstance(program, Program) else program.make()


def remembered(kind: str, key: bytes, make: Callable[[], Value], arrays: Mapping[bytes, Array]) -> Value:
    """What `make` gave for this key, now or in an earlier run."""
    made: list[Value] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, part: object) -> bytes | None:
            return part.key if isinstance(part, Array) and part.key in arrays else None

        def reducer_override(self, part: object) -> tuple[type, tuple[object, ...]]:
            if not isinstance(part, Interned):
                return NotImplemented  # type: ignore[unused-ignore]
            return type(part), tuple(getattr(part, name) for name in part.__match_args__)

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: bytes) -> Array:
            return arrays[key]

    def written() -> bytes:
        made.append(make())
        with suppress(RecursionError):  # a very deep formula is not kept
            Writer(stream := io.BytesIO()).dump(made[0])
            return stream.getvalue()
        return b""

    stored = cache.content(kind, [key], written)
    return made[0] if made else Reader(io.BytesIO(stored)).load() if stored else make()

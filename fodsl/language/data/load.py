"""Reading all that a model's `data` statements ask for, from its files and from what the caller gave."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fodsl.base.errors import DataError, Span, suggest
from fodsl.language.data.arrays import checked, entries, first_where, has_nan
from fodsl.language.data.content import find_files
from fodsl.language.data.files import read_file, stack
from fodsl.language.data.frames import frame_table, is_frame
from fodsl.language.data.matrices import first_feature
from fodsl.language.data.origin import Origin, SourceArray
from fodsl.language.data.request import DataRequest, Wanted
from fodsl.language.data.table import Query, select


@dataclass
class Loaded:
    """Arrays of float64 by name, dense in C order or canonical CSR; what the user should know; where rows came from."""

    arrays: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    origins: dict[str, Origin] = field(default_factory=dict)


@dataclass(frozen=True)
class _Source:
    """A frame, or the files of a path. Sources are equal if they have the same rows."""

    key: object
    frame: object = field(default=None, compare=False)
    files: Mapping[str, Path] = field(default_factory=dict, compare=False)

    def read(self, query: Query) -> list[dict[str, SourceArray]]:
        if self.files:
            return [read_file(name, path, query) for name, path in self.files.items()]
        return [select(frame_table(self.frame, "the data frame"), query)]


def load(requests: Sequence[DataRequest], folder: Path, given: object = None, *, drop_missing: bool = False) -> Loaded:
    """The data of a model in `folder`.

    `given` is a path or frame that replaces the model's only file, or a mapping from declared names to arrays, or to
    paths and frames that replace the source of the statement which declares the name.
    """
    given = given_by_name(requests, given)
    loaded = Loaded()
    together: dict[object, list[str]] = {}  # the columns that share a source or a statement
    for index, request in enumerate(requests):
        for wanted in request.wanted:
            if wanted.name in given and not _is_source(given[wanted.name]):
                _add(loaded, wanted.name, [checked(given[wanted.name], wanted, f"the array {wanted.name}")])
        for source, needed in _sources(request, folder, given).items():
            results = source.read(Query(request.wanted, needed, drop_missing, loaded.notes))
            for wanted in needed:
                _add(loaded, wanted.name, [pieces[wanted.name] for pieces in results])
                if loaded.origins[wanted.name].table:
                    together.setdefault(source, []).append(wanted.name)
                    together.setdefault((index, len(loaded.arrays[wanted.name])), []).append(wanted.name)
    for names in _merged(list(together.values())) if drop_missing else ():
        _drop_missing(loaded, names)
    loaded.notes = list(dict.fromkeys(loaded.notes + _infinities(loaded)))
    return loaded


def given_by_name(requests: Sequence[DataRequest], given: object) -> Mapping[str, Any]:
    names = [wanted.name for request in requests for wanted in request.wanted]
    if given is None:
        return {}
    if isinstance(given, Mapping):
        for name in given:
            if name not in names:
                known = f"its data are {', '.join(names)}" if names else "it has no data statement"
                raise DataError(f"the model has no data called {name}", hint=suggest(str(name), names) or known)
        return given
    if not names:
        raise DataError("data was given, but the model has no data statement", hint="declare it, as in data t, y")
    if not _is_source(given):
        if len(names) == 1:
            return {names[0]: given}
        hint = f'name each array, as in data={{"{names[0]}": ...}}'
        raise DataError(f"data must be a path, a data frame or a dict, not {type(given).__name__}", hint=hint)
    with_file = [request for request in requests if request.path is not None]
    if len({request.path for request in with_file}) > 1:
        hint = f"say which, as in --data {with_file[0].wanted[0].name}=FILE"
        raise DataError("the model reads several files, and it is not clear which to replace", hint=hint)
    return {request.wanted[0].name: given for request in with_file or requests}


def _is_source(value: object) -> bool:
    return isinstance(value, str | os.PathLike) or is_frame(value)


def _source(value: Any, folder: Path, span: Span | None = None) -> _Source:
    if is_frame(value):
        return _Source(id(value), frame=value)
    files = find_files(os.fsdecode(value), folder, span)
    return _Source(tuple(map(os.path.realpath, files.values())), files=files)


def _sources(request: DataRequest, folder: Path, given: Mapping[str, object]) -> dict[_Source, list[Wanted]]:
    """Which of a statement's names to read from where. Those given as arrays are left out."""
    sources: dict[_Source, list[Wanted]] = {}
    for wanted in request.wanted:
        if _is_source(given.get(wanted.name)):
            sources.setdefault(_source(given[wanted.name], Path()), []).append(wanted)
    rest = [wanted for wanted in request.wanted if wanted.name not in given]
    if not rest:
        return sources
    if len(sources) == 1:
        return {source: named + rest for source, named in sources.items()}
    if not sources and request.path is not None:
        return {_source(request.path, folder, request.span): rest}
    hint = f'name a file with from "FILE" or --data FILE, or pass data={{"{rest[0].name}": ...}} in Python'
    raise DataError(f"no data was given for {', '.join(wanted.name for wanted in rest)}", rest[0].span, hint)


def _add(loaded: Loaded, name: str, pieces: Sequence[SourceArray]) -> None:
    loaded.arrays[name] = stack(pieces, name)
    table = any(piece.table for piece in pieces) and isinstance(loaded.arrays[name], np.ndarray)
    loaded.origins[name] = Origin(
        tuple(piece.part for piece in pieces),
        table,
        headings=pieces[0].headings,
        first_feature=first_feature(pieces, name),
        is_boolean=all(piece.is_boolean for piece in pieces),
        is_one_based=any(piece.is_one_based for piece in pieces),
    )
    if not table and any(piece.table and has_nan(piece.array) for piece in pieces):
        raise DataError(f"rows cannot be dropped from {name}, which is stacked from tables and sparse matrices")


def _merged(groups: list[list[str]]) -> list[list[str]]:
    """The groups, with those that share a name joined."""
    merged: list[list[str]] = []
    for group in groups:
        touching = [other for other in merged if set(other) & set(group)]
        merged = [other for other in merged if other not in touching]
        merged.append(list(dict.fromkeys(name for other in (*touching, group) for name in other)))
    return merged


def _drop_missing(loaded: Loaded, names: list[str]) -> None:
    """Leave the same rows out of all these columns."""
    arrays, origin = [loaded.arrays[name] for name in names], loaded.origins[names[0]]
    source = origin.parts[0].name + (" and the files stacked under it" if len(origin.parts) > 1 else "")
    if not any(map(has_nan, arrays)):
        return
    if len(set(map(len, arrays))) > 1:
        raise DataError(f"rows cannot be dropped from {', '.join(names)}, which differ in length")
    missing = np.any([np.isnan(array).reshape(len(array), -1).any(axis=1) for array in arrays], axis=0)
    kept, count = np.flatnonzero(~missing), int(missing.sum())
    if not kept.size:
        raise DataError(f"every row of {source} has a missing cell in {' or '.join(names)}", file=origin.parts[0].file)
    first = origin.describe(int(missing.argmax()))
    which = f"row with a missing cell: {first}" if count == 1 else f"rows with missing cells, the first being {first}"
    loaded.notes.append(f"dropped {count} {which}; {kept.size} of {missing.size} remain")
    for name, array in zip(names, arrays):
        loaded.arrays[name], loaded.origins[name] = array[kept], replace(loaded.origins[name], kept=kept)


def _infinities(loaded: Loaded) -> list[str]:
    """Infinite values serve as bounds, but are more often a fault."""
    notes = []
    for name, array in loaded.arrays.items():
        infinite = np.isinf(entries(array))
        if infinite.any():
            notes.append(f"{name} is infinite in {loaded.origins[name].describe(first_where(array, infinite)[0])}")
    return notes

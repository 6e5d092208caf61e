"""Which files make each shard, who can read them, and whether their columns agree."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fodsl.base.arrays import DenseOrSparse
from fodsl.base.errors import DataError
from fodsl.language.data.content import find_files, natural_order
from fodsl.language.data.frames import is_frame
from fodsl.language.data.load import Loaded, given_by_name
from fodsl.language.data.matrices import shared_base
from fodsl.run.instance import ProblemSpec
from fodsl.run.parallel.shards.rows import no_split

_FINGERPRINT_BYTES = 1 << 16


class Pattern(NamedTuple):
    text: str
    folder: Path


class File(NamedTuple):
    path: str  # on the machine that found it
    size: int
    fingerprint: bytes


Listing = dict[Pattern, dict[str, File]]  # what one machine finds
Names = dict[Pattern, str]  # the files of one shard


def patterns_of(spec: ProblemSpec) -> dict[str, Pattern]:
    """For the data that is read from a path with `*`; if there is none, for the data of the first file."""
    parsed, found = spec.parsed, dict[str, Pattern]()
    given = given_by_name(parsed.requests, spec.data)
    for request in parsed.requests:
        names = [wanted.name for wanted in request.wanted]
        paths = {name: given[name] for name in names if isinstance(given.get(name), str | os.PathLike)}
        own = {name: Pattern(os.fsdecode(path), Path.cwd()) for name, path in paths.items()}
        sources = set(own.values())
        if request.path is not None and not own and not any(is_frame(given.get(name)) for name in names):
            sources = {Pattern(request.path, parsed.folder)}
        found |= own | ({name: min(sources) for name in names if name not in given} if len(sources) == 1 else {})
    starred = {name: pattern for name, pattern in found.items() if "*" in pattern.text}
    return starred or {name: pattern for name, pattern in found.items() if pattern == next(iter(found.values()))}


def has_pattern(spec: ProblemSpec) -> bool:
    return any("*" in pattern.text for pattern in patterns_of(spec).values())


def list_files(patterns: Sequence[Pattern], also_here: bool) -> Listing:
    """With `also_here`, a pattern that matches nothing in its own folder is tried in the working folder."""
    listing: Listing = {pattern: {} for pattern in patterns}
    for pattern in patterns:
        for folder in (pattern.folder, Path.cwd())[: 1 + also_here]:
            with suppress(DataError):
                listing[pattern] = {name: _file(path) for name, path in find_files(pattern.text, folder).items()}
                break
    return listing


def _file(path: Path) -> File:
    with suppress(OSError):  # reading it will say what is wrong
        if path.is_file():
            with path.open("rb") as file:
                return File(str(path), path.stat().st_size, hashlib.sha256(file.read(_FINGERPRINT_BYTES)).digest())
    return File(str(path), 0, b"")


def name_shards(listings: Sequence[Listing]) -> list[Names]:
    """The k-th file of every pattern makes the k-th shard."""
    ordered = {}
    for pattern in listings[0]:
        seen: dict[str, File] = {}
        for name, file in (item for listing in listings for item in listing[pattern].items()):
            if seen.setdefault(name, file)[1:] != file[1:]:
                hint = "copies of a shard must be equal, and different shards need different names"
                raise DataError(f"two workers have different files called {name}", hint=hint)
        if not seen:
            hint = f"the workers looked in {pattern.folder} and in their working folders"
            raise DataError(f"no worker finds a file that matches {pattern.text}", hint=hint)
        ordered[pattern] = sorted(sorted(seen), key=natural_order)
    if len(set(map(len, ordered.values()))) > 1:
        raise no_split(", and ".join(f"{each.text} matches {len(names)} files" for each, names in ordered.items()))
    return [dict(zip(ordered, names)) for names in zip(*ordered.values())]


@dataclass(frozen=True)
class Columns:
    """What a shard's array looks like, apart from its rows."""

    shape: tuple[int, ...]
    sparse: bool
    headings: tuple[str, ...] | None
    first_feature: int | None  # of a LIBSVM file
    is_one_based: bool

    @staticmethod
    def of(loaded: Loaded, name: str) -> "Columns":
        array, origin = loaded.arrays[name], loaded.origins[name]
        is_sparse = not isinstance(array, np.ndarray)
        return Columns(array.shape[1:], is_sparse, origin.headings, origin.first_feature, origin.is_one_based)

    def no_rows(self) -> DenseOrSparse:
        if not self.sparse:
            return np.empty((0, *self.shape))
        from scipy.sparse import csr_array

        return csr_array((0, *self.shape))


def common_columns(name: str, by_file: Mapping[str, Columns]) -> Columns:
    """Those that the stacked rows would have."""
    (first_file, first), every = next(iter(by_file.items())), by_file.values()
    bases = [each.first_feature for each in every if each.first_feature is not None]
    if len(bases) == len(every):
        end = max(each.shape[0] + base for each, base in zip(every, bases))
        base = shared_base(bases, any(each.is_one_based for each in every), name)
        return replace(first, shape=(end - base,), first_feature=base)
    for file, own in by_file.items():
        ours, theirs = own.headings, first.headings
        is_named_alike = not ours or not theirs or ours == theirs or sorted(set(ours)) == sorted(theirs)
        if own.shape != first.shape or own.first_feature != first.first_feature or not is_named_alike:
            odd = ", ".join(sorted(set(ours) ^ set(theirs))[:8]) if ours and theirs else ""
            problem = f"{file} and {first_file} have different columns for {name}" + (f" ({odd})" if odd else "")
            raise DataError(problem, hint="all shards need the same columns", file=file)
    return replace(first, sparse=any(each.sparse for each in every))


def with_columns(array: DenseOrSparse, own: Columns, common: Columns) -> DenseOrSparse:
    if own.headings and common.headings and own.headings != common.headings:
        array = np.ascontiguousarray(array[:, [own.headings.index(heading) for heading in common.headings]])
    if not common.sparse or own == common:
        return array
    from scipy.sparse import csr_array

    array, shift = csr_array(array), (own.first_feature or 0) - (common.first_feature or 0)
    return csr_array((array.data, array.indices + shift, array.indptr), (array.shape[0], *common.shape))

"""Checks what is asked for, has a target make the files, and writes them."""

import keyword
import os
import re
from collections.abc import Iterable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from fodsl.base.errors import Error, ModelError, suggest
from fodsl.base.files import replacing
from fodsl.base.limits import deep_recursion
from fodsl.export.marks import is_untouched, signed
from fodsl.export.request import ExportRequest
from fodsl.language.model.parsed import ParsedModel, by_name
from fodsl.run.native.source import METHOD_FILES

# Each module has `files(request)`, which gives text or bytes by file name. One that gives bytes also has
# `is_generated(path)`, which says whether fodsl wrote an existing file.
TARGETS = {
    "c": "fodsl.export.c.target",
    "numpy": "fodsl.export.numpy.target",
    "casadi": "fodsl.export.casadi",
}
SOLVERS = (*METHOD_FILES, "interior")
REALS = ("double", "float")

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,99}")
# A file of such a name would hide a header or a module that generated code needs, or clash with the solvers' names.
_TAKEN = re.compile(
    r"example|math|string|strings|std(def|int|io|lib|arg)|float|limits|features|fo(_.*)?|numpy|scipy|types"
)


class Generated(NamedTuple):
    files: list[Path]
    notes: list[str]


def generate(
    parsed: ParsedModel,
    target: str,
    folder: str | os.PathLike[str],
    *,
    solver: str | None = None,
    name: str | None = None,
    real: str = "double",
    params: Mapping[str, Any] | None = None,
    data: Any = None,
    drop_missing: bool = False,
    sparse: Iterable[str] = (),
) -> Generated:
    _require_one_of(target, TARGETS, "target")
    _require_one_of(real, REALS, "precision")
    if solver is not None:
        _require_one_of(solver, SOLVERS, "solver to export")
    if solver == "interior" and target == "numpy":
        raise ModelError("interior is exported only to C", hint="use --target c")
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder) or "\0" in str(folder):
        raise Error("an export needs the path of a folder")
    matrices = frozenset([sparse] if isinstance(sparse, str) else sparse)
    given = by_name(params, "params")
    request = ExportRequest(parsed, _prefix(name, parsed), solver, real, given, data, drop_missing, matrices)
    module = import_module(TARGETS[target])
    with deep_recursion():
        contents = {Path(folder, file): content for file, content in module.files(request).items()}
    for path, content in list(contents.items()):
        is_ours = module.is_generated if isinstance(content, bytes) else is_untouched
        if os.path.lexists(path) and not (os.path.isfile(path) and is_ours(path)):
            if path.name == "CMakeLists.txt":  # the export lies in a project of the user's
                request.notes.append(f"{path} is your own, and was left as it is")
                del contents[path]
                continue
            hint = "move it away, or choose another folder or name"
            raise Error(f"{path} exists, and fodsl did not write it or it was edited since", hint=hint)
    _write(Path(folder), contents)
    return Generated(list(contents), request.notes)


def _require_one_of(choice: Any, choices: Iterable[str], what: str) -> None:
    if choice not in list(choices):
        hint = suggest(str(choice), choices) or f"choose from {', '.join(choices)}"
        raise ModelError(f"there is no {what} called {choice}", hint=hint)


def _prefix(name: str | None, parsed: ParsedModel) -> str:
    if name is None:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", Path(parsed.source.name).stem)[:80].strip("_")
        return stem if _IDENTIFIER.fullmatch(stem) and not _is_taken(stem) else f"model_{stem}".rstrip("_")
    if not (isinstance(name, str) and _IDENTIFIER.fullmatch(name)):
        hint = "start with a letter, and use only ASCII letters, digits and _"
        raise ModelError(f"the name {name!r} is not an identifier", hint=hint)
    if _is_taken(name):
        raise ModelError(f"the name {name} is reserved", hint=f"choose another, such as my_{name}")
    return name


def _is_taken(name: str) -> bool:
    return keyword.iskeyword(name) or bool(_TAKEN.fullmatch(name.lower()))


def _write(folder: Path, contents: Mapping[Path, str | bytes]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as fault:
        raise Error(f"can't make the folder {folder}: {fault.strerror or fault}") from None
    for path, content in contents.items():
        with replacing(path) as draft:
            draft.write_bytes(content if isinstance(content, bytes) else signed(content, path.suffix).encode())

"""Writes a user's files whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fodsl.base.errors import Error


def check_writable(path: str | Path) -> None:
    """Refuses, before a long run, what would keep its result from being saved."""
    path = Path(path)
    if not os.path.isdir(path.parent):
        raise Error(f"can't write {path}: there is no folder {path.parent}")
    if os.path.isdir(path) or not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise Error(f"can't write {path}: it is a folder, or permission is denied")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A path to write to, with the same name. What is written takes the file's place only if the block ends well."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device
            yield Path(path)
            return
        target = Path(os.path.realpath(path))
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".fodsl-") as folder:
            draft = Path(folder, Path(path).name)
            yield draft
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    except BrokenPipeError:
        raise
    except OSError as fault:
        raise Error(f"can't write {path}: {fault.strerror or fault}") from None


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, "utf-8", newline="")

"""The cache of parsed and compiled models.

Entries are loaded as code, so the folder must be the user's own. Each entry ends in a checksum and arrives by atomic
rename: one that is damaged is made again, and a cache that can't be used costs time but never an answer.
"""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from fodsl.base.resources import PACKAGE, resource

MAX_BYTES = 512 * 2**20
_CHECKSUM_SIZE = 16
_SHAPING_WINGS = ("base", "language", "compiler")


def content(kind: str, key: Iterable[str | bytes], make: Callable[[], bytes]) -> bytes:
    """What `make` returned for this key, now or in an earlier run."""
    name = _name(kind, key)
    folder = usable_folder()
    found = _read(folder / name) if folder else None
    if found is None:
        found = make()
        if folder:
            with suppress(OSError):
                _write(folder / name, found)
    return found


def file(kind: str, key: Iterable[str | bytes], make: Callable[[], bytes]) -> Path:
    """A file that starts with what `make` returned for this key. Loaders of libraries ignore the checksum after it."""
    name = _name(kind, key)
    folder = usable_folder()
    if folder and _read(folder / name) is not None:
        return folder / name
    made = make()
    if folder:
        with suppress(OSError):
            return _write(folder / name, made)
    return _write(_scratch_folder() / name, made)


def location() -> Path:
    if chosen := os.environ.get("FODSL_CACHE_DIR"):
        return Path(chosen).expanduser().absolute()
    import platformdirs

    return platformdirs.user_cache_path("fodsl", appauthor=False)


def entries() -> list[Path]:
    """The cache's own files: the folder may hold others."""
    return list(location().glob("[0-9a-f]" * 32 + ".*"))


def usable_folder() -> Path | None:
    folder = location()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    is_shared = hasattr(os, "geteuid") and (
        status.st_uid != os.geteuid() or status.st_mode & _others_may_write(status.st_gid)
    )
    return None if is_shared else folder


def _others_may_write(group: int) -> int:
    """The permission bits to refuse. Many systems give each user a group of their own, with the same number."""
    return 0o002 if group == os.geteuid() else 0o022


@cache
def _scratch_folder() -> Path:
    folder, owner = tempfile.mkdtemp(prefix="fodsl-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # not in a forked child
            shutil.rmtree(folder, ignore_errors=True)

    return Path(folder)


def _name(kind: str, key: Iterable[str | bytes]) -> str:
    digest = hashlib.blake2b(_code_fingerprint(), digest_size=16)
    for part in key:
        digest.update(_checksum(part if isinstance(part, bytes) else part.encode("utf-8", "surrogatepass")))
    return f"{digest.hexdigest()}.{kind}"


@cache
def _code_fingerprint() -> bytes:
    """Changes with any file that shapes an entry."""
    paths = []
    for root in [*(PACKAGE / wing for wing in _SHAPING_WINGS), resource("grammar"), resource("codegen")]:
        os.stat(root)  # a folder that has moved must not pass for an empty one
        for folder, subfolders, names in os.walk(root):
            subfolders[:] = [each for each in subfolders if each != "__pycache__"]
            paths += [os.path.join(folder, name) for name in names]
    stamps = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, sorted(paths))]
    return _checksum(repr((sys.version, stamps)).encode())


def _checksum(payload: bytes) -> bytes:
    return hashlib.blake2b(payload, digest_size=_CHECKSUM_SIZE).digest()


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    payload = stored[:-_CHECKSUM_SIZE]
    return payload if _checksum(payload) == stored[-_CHECKSUM_SIZE:] else None


def _write(path: Path, payload: bytes) -> Path:
    handle, draft = tempfile.mkstemp(dir=path.parent, prefix=f"{path.name}.")
    try:
        with os.fdopen(handle, "wb") as stream:
            stream.write(payload + _checksum(payload))
        os.replace(draft, path)
    except BaseException:
        Path(draft).unlink(missing_ok=True)
        raise
    # Listing the folder is slow, so only a large write does it, and one other in sixteen, picked by its name.
    if path.name.startswith("0") or len(payload) > MAX_BYTES // 1000:
        _trim(keep=path)
    return path


def _trim(keep: Path) -> None:
    with suppress(OSError):
        newest_first = sorted(((each.stat(), each) for each in entries()), key=lambda pair: -pair[0].st_mtime)
        total = 0
        for status, path in newest_first:
            total += status.st_size
            if total > MAX_BYTES and path != keep:
                path.unlink()

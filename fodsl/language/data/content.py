"""From a path to bytes and text: patterns, compression and encodings."""

import codecs
import glob
import importlib
import io
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from fodsl.base.errors import DataError, Error, Span, suggest
from fodsl.language.data.cells import fold

MAX_BYTES = 1 << 30  # of what is unpacked or piped: a small file can unpack to anything
HEAD_BYTES = 1 << 16

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh\d(?:1AY&SY|\x17rE8P)": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *(f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950, 437, 850, 852, 866)),
    *("mac_roman", "iso8859_2", "iso8859_5", "iso8859_7", "iso8859_15", "koi8_r", "euc_jp"),
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def find_files(written: str, folder: Path, span: Span | None = None) -> dict[str, Path]:
    """The files that a path names, by the names that messages use. Those of a pattern come as run2, run10."""
    for text in dict.fromkeys((written, os.path.expanduser(written).replace("\\", "/"))):
        if os.path.exists(folder / text):
            return {written: folder / text}
        if "*" in text and "\0" not in text:
            found = glob.glob("*".join(map(glob.escape, text.split("*"))), root_dir=folder)
            # Excel keeps a lock file beside a workbook that is open.
            names = [each for each in found if os.path.isfile(folder / each) and not Path(each).name.startswith("~$")]
            if names:
                return {name: folder / name for name in sorted(sorted(names), key=natural_order)}
    path = folder / written
    neighbours = os.listdir(path.parent) if os.path.isdir(path.parent) and os.access(path.parent, os.R_OK) else []
    hint = suggest(path.name, neighbours) or f"looked in {os.path.abspath(path.parent)}"
    raise DataError(f"no file matches {written}" if "*" in written else f"there is no file {written}", span, hint)


def read_bytes(name: str, path: Path) -> bytes:
    """A file's content, unpacked if it is compressed."""
    try:
        with path.open("rb") as file:
            content = file.read() if path.is_file() else _read_capped(name, file)
    except OSError as error:
        hint = f'several files are named by a pattern, such as "{name}/*.csv"' if path.is_dir() else None
        raise DataError(f"cannot read {name}: {error.strerror}", hint=hint, file=name) from None
    for magic, module in _COMPRESSIONS.items():
        if re.match(magic, content):
            with (
                reading_as(name, "a compressed file"),
                importlib.import_module(module).open(io.BytesIO(content)) as file,
            ):
                return _read_capped(name, file)
    return content


def unzipped(name: str, content: bytes) -> tuple[list[str], bytes]:
    """The members of a zip archive, and the content of the only one if it is a plain file; else the archive."""
    import zipfile

    with reading_as(name, "a zip archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX" not in each.filename]
        if sum(each.file_size for each in members if each.compress_type) > MAX_BYTES:
            raise too_large(name)
        if len(members) == 1 and not members[0].filename.endswith(".npy"):
            with archive.open(members[0]) as file:
                return [], _read_capped(name, file)
        return [each.filename for each in members], content


def as_utf8(name: str, content: bytes, headings: Sequence[str]) -> bytes:
    """Text as UTF-8 with Unix line ends. Numbers read alike in all code pages, so the headings choose among them."""
    head = content[:HEAD_BYTES]
    wide = next((encoding for mark, encoding in _MARKS.items() if content.startswith(mark)), None)
    if not wide and 4 * head.count(0) > len(head) and b"\0\0\0" not in head:
        wide = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if wide:
        content = content.decode(wide, "replace").encode()
    elif 20 * len(re.findall(rb"[\x00-\x08\x0e-\x19]", head[:4096])) > max(len(head[:4096]), 100):
        hint = "fodsl reads text tables, spreadsheets, Parquet, LIBSVM, Matrix Market, .npy and .npz"
        raise DataError(f"{name} is not text, nor in a known format", hint=hint, file=name)
    elif not content.isascii():
        content = _decoded(content.removeprefix(codecs.BOM_UTF8), headings).encode()
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


@contextmanager
def reading_as(name: str, kind: str) -> Iterator[None]:
    """Report a library's failure on a damaged file, whatever it raises, as bad data."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Error:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        hint = "is it damaged or cut short?"
        raise DataError(f"cannot read {name} as {kind}: {cause}", hint=hint, file=name) from None


def too_large(name: str) -> DataError:
    hint = "if that is meant, unpack it and name the unpacked file, or pass the arrays from Python"
    return DataError(f"{name} unpacks to more than {MAX_BYTES >> 20} MiB", hint=hint, file=name)


def _read_capped(name: str, file: IO[bytes]) -> bytes:
    buffer = io.BytesIO()
    while chunk := file.read(1 << 20):
        buffer.write(chunk)
        if buffer.tell() > MAX_BYTES:
            raise too_large(name)
    return buffer.getvalue()


def _decoded(content: bytes, headings: Sequence[str]) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError:
        western = content.decode(errors="surrogateescape").translate(_STRAY_BYTES)
    foreign = [fold(heading) for heading in headings if not heading.isascii()]

    def has_headings(text: str) -> bool:
        folded = fold(text)
        return all(heading in folded for heading in foreign)

    if has_headings(western[:HEAD_BYTES]):
        return western
    head = content[:HEAD_BYTES]
    encoding = next((page for page in _CODE_PAGES if has_headings(head.decode(page, "replace"))), None)
    if encoding is None:  # a heading is missing, and the error will list those that there are
        from charset_normalizer import from_bytes

        guess = from_bytes(head).best()
        encoding = guess.encoding if guess else "cp1252"
    return content.decode(encoding, "replace")


def natural_order(name: str) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]

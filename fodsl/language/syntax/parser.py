"""Text to syntax tree. A text seen before comes from the cache, without loading lark."""

import codecs
import pickle
from pathlib import Path

from fodsl.base import cache
from fodsl.base.errors import ModelError, Source
from fodsl.base.limits import TEXT_SIZE, deep_recursion
from fodsl.language.syntax.tree import Keyword, Statement

_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]


def parse(text: str, name: str = "<model>") -> tuple[Statement, ...]:
    return _read(text, name, "model")


def parse_assignments(text: str, name: str) -> tuple[Keyword, ...]:
    """`a=1,b=[2,3]`, as the command line's flags take it."""
    return _read(text, name, "assignments")


def normalised(text: str) -> str:
    """The text that spans count in."""
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _read(text: str, name: str, start: str) -> tuple:
    if len(text) > TEXT_SIZE:
        message = f"the model has more than {TEXT_SIZE:,} characters"
        raise ModelError(message, hint="put tables in a data file", file=name)
    source = Source(name, normalised(text))

    def make() -> bytes:
        from fodsl.language.syntax import grammar

        return pickle.dumps(grammar.read(source, start))

    with deep_recursion():
        return pickle.loads(cache.content("tree", [start, name, source.text], make))


def read_text(path: Path) -> str:
    """A model file's text, however an editor saved it."""
    try:
        with path.open("rb") as file:
            raw = file.read(4 * TEXT_SIZE + 4)
    except OSError as fault:
        raise ModelError(f"can't read the model: {fault.strerror}", file=str(path)) from None
    encoding = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            return raw.decode(candidate)
        except UnicodeDecodeError:
            continue
    raise ModelError("the model is not text in an encoding that fodsl knows", hint="save it as UTF-8", file=str(path))

"""Places in a user's text, and the errors that point at them."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

from fodsl.base.documents import Document

EXCERPT_WIDTH = 110


@dataclass(frozen=True)
class Source:
    """A text and the name under which errors show it."""

    name: str
    text: str = field(repr=False)


@dataclass(frozen=True)
class Span:
    """The characters `start` to `end` of a source."""

    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        """The marked text, on one line."""
        lines = self.source.text[self.start : self.end].split("\n")
        return printable(" ".join(" ".join(line.partition("#")[0] for line in lines).split()))

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        return self.start - self.source.text.rfind("\n", 0, self.start)

    def __str__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    def to(self, last: "Span") -> "Span":
        return Span(self.source, self.start, last.end)

    def excerpt(self) -> tuple[str, str]:
        """The span's first line, cut to a readable width, and the marks that go under it."""
        before = self.column - 1
        line = printable(self.source.text[self.start - before :].partition("\n")[0].replace("\t", " "))
        if len(line) > EXCERPT_WIDTH:
            skipped = max(0, before - EXCERPT_WIDTH // 2)
            head, tail = ("..." if skipped > 0 else ""), ("..." if skipped + EXCERPT_WIDTH < len(line) else "")
            line, before = head + line[skipped : skipped + EXCERPT_WIDTH] + tail, before - skipped + len(head)
        return line, " " * before + "^" * max(1, min(self.end - self.start, len(line) - before))


class Error(Exception):
    """Bad input: what is wrong, where, and what to do about it."""

    def __init__(
        self,
        message: str,
        span: Span | None = None,
        hint: str | None = None,
        *,
        file: str | None = None,
        line: int | None = None,
        column: int | None = None,
    ) -> None:
        super().__init__(message)
        self.message, self.span, self.hint = message, span, hint
        self.file = span.source.name if span else file
        self.line = span.line if span else line
        self.column = span.column if span else column

    def __str__(self) -> str:
        lines = [printable(self.message)]
        margin = " " * len(str(self.line or 0))
        if self.file is not None:
            place = ":".join(str(part) for part in (self.file, self.line, self.column) if part is not None)
            lines.append(f"{margin}--> {printable(place)}")
        if self.span:
            text, marks = self.span.excerpt()
            lines += [f"{margin} |", f"{self.line} | {text}", f"{margin} | {marks}"]
        if self.hint:
            lines.append(f"{margin} = {printable(self.hint)}")
        return "\n".join(lines)

    def to_dict(self) -> Document:
        message = f"{self.message}; {self.hint}" if self.hint else self.message
        return {"message": message, "file": self.file, "line": self.line, "column": self.column}


class ModelError(Error):
    """A fault in a model, or in what was asked of it."""


class DataError(Error):
    """A fault in the data given to a model."""


def printable(text: str) -> str:
    """The text without the control characters that could steer a terminal."""
    if text.isprintable():
        return text
    return "".join("?" if unicodedata.category(each) in ("Cc", "Cf", "Cs", "Zl", "Zp") else each for each in text)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def suggest(name: str, known: Iterable[str]) -> str | None:
    """A hint that offers the known name nearest to a misspelt one, if any is near."""
    import difflib

    by_folded = {each.casefold(): each for each in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return f"did you mean {by_folded[nearest[0]]}?" if nearest else None

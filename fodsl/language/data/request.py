"""What a model's `data` statements ask for."""

from dataclasses import dataclass, field

from fodsl.base.errors import Span


@dataclass(frozen=True)
class Wanted:
    """One declaration of a `data` statement."""

    name: str
    rank: int  # 1 for a name with no shape
    span: Span
    column: str | int | None = None  # the heading or position before `as`
    rest: bool = False  # `* as name`
    labels: dict[str, int] | None = field(default=None, compare=False)  # a column of text is read as codes, put here


@dataclass(frozen=True)
class DataRequest:
    """One `data` statement."""

    wanted: tuple[Wanted, ...]
    path: str | None  # as written
    span: Span

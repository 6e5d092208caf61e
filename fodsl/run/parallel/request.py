"""What is to be solved, and how the work is to be spread."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fodsl.base.errors import ModelError
from fodsl.compiler.backends.c.threads import thread_count
from fodsl.language.model.parsed import ParsedModel, by_name
from fodsl.solvers.methods.options import Count, Option


@dataclass(frozen=True)
class ProblemSpec:
    """The arguments of `Model.compile`, with no file read yet."""

    parsed: ParsedModel
    data: Any = None
    params: Mapping[str, Any] | None = None
    backend: str = "auto"
    drop_missing: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.data, Mapping):
            object.__setattr__(self, "data", by_name(self.data, "data"))


@dataclass(frozen=True)
class Execution:
    starts: int | None = None
    by: Any = None  # a column's heading, or a label for each row
    jobs: int | None = None
    scheduler: str | None = None
    client: Any = None
    progress: Callable[[int, int], None] | None = None  # sees how many solves are finished, of how many

    def __post_init__(self) -> None:
        for name in ("starts", "jobs"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, Option(name, Count).convert(getattr(self, name)))
        if self.scheduler is not None and self.client is not None:
            raise ModelError("both a scheduler and a client are given", hint="give one of them")

    @property
    def cores(self) -> int:
        return self.jobs or thread_count()

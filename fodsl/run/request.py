"""What a caller asks of a solve, and where the work is to be done."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from fodsl.base.errors import ModelError
from fodsl.language.model.binding import Binding
from fodsl.run.points import Fixed, PointLike
from fodsl.solvers.driver.settings import Settings
from fodsl.solvers.methods.options import Count, Option

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Request:
    """`start` and `fix` may be functions of the binding, as each group of rows has its own."""

    settings: Settings
    start: "PointLike | Callable[[Binding], PointLike]" = None
    fix: "Fixed | Callable[[Binding], Fixed]" = None
    certify: bool = False

    def __post_init__(self) -> None:
        if not (self.fix is None or callable(self.fix) or isinstance(self.fix, Mapping | str)):
            object.__setattr__(self, "fix", list(self.fix))  # it is read more than once

    def points(self, binding: Binding) -> tuple[PointLike, Fixed]:
        start, fix = self.start, self.fix
        return start(binding) if callable(start) else start, fix(binding) if callable(fix) else fix

    def bound_to(self, binding: Binding) -> "Request":
        return Request(self.settings, *self.points(binding), self.certify)


@dataclass(frozen=True)
class Execution:
    starts: int | None = None
    by: "str | int | ArrayLike | None" = None  # a column's heading, or a label for each row
    jobs: int | None = None
    scheduler: str | None = None
    client: "Client | None" = None
    progress: Callable[[int, int], None] | None = None  # sees how many solves are finished, of how many

    def __post_init__(self) -> None:
        for name in ("starts", "jobs"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, Option(name, Count).convert(getattr(self, name)))
        if self.scheduler is not None and self.client is not None:
            raise ModelError("both a scheduler and a client are given", hint="give one of them")

    @property
    def is_single(self) -> bool:
        """Whether it is one solve, here, as if nothing had been asked."""
        return self.starts is self.by is self.jobs is self.scheduler is self.client is None

    @property
    def cores(self) -> int:
        from fodsl.compiler.backends.c.threads import thread_count

        return self.jobs or thread_count()

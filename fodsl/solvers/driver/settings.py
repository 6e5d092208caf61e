"""What a caller asks of a solve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.methods.options import Natural, NonNegative, Option

Seen = TypeVar("Seen")


@dataclass(frozen=True, slots=True)
class Progress:
    """One iteration, as a callback or an observer sees it. The start is iteration 0; `x` is a copy."""

    iteration: int
    x: Vector
    objective: float
    stationarity: float
    step: float | None
    method: str
    evaluations: int
    seconds: float


class Reached(NamedTuple):
    """The best point of a run so far."""

    x: Vector
    value: float
    method: str
    iterations: int
    evaluations: dict[str, int]


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    step: str | float | None = None
    options: Mapping[str, object] = field(default_factory=dict)
    tol: float | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    seed: int = 0
    callback: Callable[[Progress], object] | None = None  # may return True to stop
    observer: Callable[[Progress], None] | None = None  # sees every iteration
    heartbeat: Callable[[Progress], None] | None = None  # sees an iteration a few times a second, on long runs
    absolute_sigma: bool = False  # for the statistics of a fit
    follower: Callable[[Callable[[], Reached]], None] | None = None  # is given a way to ask, from any thread
    multipliers: Vector | None = field(default=None, compare=False)  # of the rows, where the start is an earlier result

    def __post_init__(self) -> None:
        if not isinstance(self.method, str):
            raise ModelError(f"the method must be a name, not {self.method!r}")
        if not isinstance(self.options, Mapping):
            raise ModelError("the options must map names to values", hint='for example {"L": 4}')
        if self.callback is not None and not callable(self.callback):
            raise ModelError(f"the callback must be a function, not {self.callback!r}")
        for name, kind in (("tol", NonNegative), ("max_iter", Natural), ("time_limit", NonNegative), ("seed", Natural)):
            if (given := getattr(self, name)) is not None and not (
                name == "seed" and type(given) is int and given >= 0
            ):
                unlimited = name == "time_limit" and given == float("inf")
                object.__setattr__(self, name, None if unlimited else Option(name, kind).convert(given))

    def showing(self, convert: Callable[[Progress], Progress]) -> "Settings":
        """The same, with each iteration converted for those who watch."""

        def watcher(see: Callable[[Progress], Seen] | None) -> Callable[[Progress], Seen] | None:
            return see and (lambda progress: see(convert(progress)))

        callback, observer, heartbeat = watcher(self.callback), watcher(self.observer), watcher(self.heartbeat)
        return replace(self, callback=callback, observer=observer, heartbeat=heartbeat)

    def in_other_variables(self, back: Callable[[Vector], Vector]) -> "Settings":
        """The same, with each point taken back to the model's variables for those who watch."""
        shown, follower = self.showing(lambda progress: replace(progress, x=back(progress.x))), self.follower

        def follow(reached: Callable[[], Reached]) -> None:
            assert follower is not None
            follower(lambda: (at := reached())._replace(x=back(at.x)))

        return replace(shown, follower=follower and follow)

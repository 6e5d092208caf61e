"""The result of checking a point."""

from dataclasses import dataclass, field, replace
from typing import Literal

from fodsl.base.arrays import Vector

Verdict = Literal[
    "strict_local_minimum",
    "local_minimum",
    "strict_local_maximum",
    "local_maximum",
    "saddle",
    "degenerate",
    "not_stationary",
]

OPPOSITES = [
    ("minimum", "maximum"),
    ("positive", "negative"),
    ("convex", "concave"),
    ("rises", "falls"),
    ("below", "above"),
    ("lower", "higher"),
]


def mirror_words(text: str) -> str:
    """A sentence about an objective, turned into the same one about its negative."""
    import re

    opposite = dict(OPPOSITES) | {second: first for first, second in OPPOSITES}
    return re.sub(r"[a-z]+", lambda word: opposite.get(word[0], word[0]), text)


@dataclass(frozen=True)
class Check:
    """A verdict on a point, and the evidence. Eigenvalues are the Hessian's in the variables that are free to move."""

    verdict: Verdict
    reason: str
    stationarity: float = float("nan")
    proved_global: bool = False
    min_eigenvalue: float | None = None
    max_eigenvalue: float | None = None
    eigenvalues_estimated: bool = False  # by an iteration that had not settled: the true ones lie further out
    active: tuple[int, ...] = ()  # the variables on a bound, other than fixed ones
    direction: Vector | None = field(default=None, compare=False)  # one along which the objective improves
    plateau: bool = False  # the objective has stopped depending on the variables, or levels off towards infinity
    maximizing: bool = False

    @property
    def success(self) -> bool:
        """Whether the point is of the kind asked for, or nothing speaks against it."""
        if self.verdict == "degenerate":
            return not self.plateau and self.direction is None
        return self.verdict.endswith("maximum" if self.maximizing else "minimum")

    def mirrored(self) -> "Check":
        """The same point, for someone who maximises the objective's negative."""
        low, high = (None if each is None else 0.0 - each for each in (self.max_eigenvalue, self.min_eigenvalue))
        verdict, reason = mirror_words(self.verdict), mirror_words(self.reason)
        turned = replace(self, reason=reason, min_eigenvalue=low, max_eigenvalue=high, maximizing=not self.maximizing)
        return replace(turned, verdict=verdict)  # type: ignore[arg-type]

"""What the theory promises of a method on a convex objective: a bound on the gap f − f* after k steps."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fodsl.base.arrays import Vector

MAX_STEPS = 10**15
ACCELERATED = ("nesterov", "nesterov2", "fista", "mfista")


@dataclass(frozen=True)
class Constants:
    """What a guarantee depends on."""

    L: float
    mu: float
    R: float  # the distance from the start to a minimiser
    first_gap: float
    free: bool = True  # no bounds and no prox term
    quadratic: bool = False

    @property
    def kappa(self) -> float:
        return max(self.L / self.mu, 1.0) if self.mu else math.inf


@dataclass(frozen=True)
class Guarantee:
    formula: str
    gap: Callable[[Vector], Vector]  # for k ≥ 1
    caveat: str = ""

    def provided(self, condition: str) -> "Guarantee":
        return replace(self, caveat=f"{self.caveat} and {condition}" if self.caveat else f"if {condition}")

    def steps_to(self, gap: float) -> int | None:
        """The number of steps after which the gap is at most this; None if it is beyond counting."""
        low, high = 0, MAX_STEPS
        if not self._reaches(high, gap):
            return None
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._reaches(middle, gap) else (middle, high)
        return high

    def _reaches(self, k: int, gap: float) -> bool:
        with np.errstate(all="ignore"):
            return bool(self.gap(np.array([float(k)]))[0] <= gap)


def guarantee(name: str, step: str | float | None, options: Mapping[str, object], c: Constants) -> Guarantee | None:
    """None where no theorem covers this method with this step rule and these options."""
    if name in ("gd", "ista", *ACCELERATED) and isinstance(step, float) and step <= 1 / c.L:
        found = guarantee(name, None, options, replace(c, L=1 / step))
        return found and replace(found, formula=f"{found.formula} with L = 1/step")
    if name == "gd" and c.free and c.mu and step in ("optimal", "exact"):
        return Guarantee("LR²/2·((κ − 1)/(κ + 1))^2k", lambda k: c.L * c.R**2 / 2 * _rate(c.kappa) ** (2 * k))
    if name == "gd" and c.free and step == "tracking":
        return _descent(replace(c, L=2 * c.L), " with L doubled")
    if step not in (None, "lipschitz"):
        return None
    if name in ("gd", "ista"):
        return _descent(c)
    if name in ACCELERATED:
        found = _accelerated(c if name == "nesterov" else replace(c, mu=0.0))
        return found if options.get("restart") == "none" else found.provided("restart=none")
    if c.quadratic and c.free:
        if name == "heavy-ball" and c.mu and options.get("beta") is None:
            return _heavy_ball(c)
        if name in ("linear-cg", "drsom") and options.get("preconditioner", "none") == "none":
            return _conjugate(c)
    return None


def _rate(kappa: float) -> float:
    return 1 - 2 / (kappa + 1)


def _descent(c: Constants, remark: str = "") -> Guarantee:
    formula = "LR²/2·min(1/k, (1 − 1/κ)^k)" if c.mu else "LR²/(2k)"
    return Guarantee(formula + remark, lambda k: c.L * c.R**2 / 2 * np.minimum(1 / k, (1 - 1 / c.kappa) ** k))


def _accelerated(c: Constants) -> Guarantee:
    if not c.mu:
        return Guarantee("2LR²/(k + 1)²", lambda k: 2 * c.L * c.R**2 / (k + 1) ** 2)
    # The first gap is below LR²/2 only if the gradient vanishes at the minimiser.
    first, formula = (c.L * c.R**2 / 2, "(μ + L)/2·R²") if c.free else (c.first_gap, "(f₀ − f* + μR²/2)")
    return Guarantee(f"{formula}·exp(−k/√κ)", lambda k: (first + c.mu * c.R**2 / 2) * np.exp(-k / math.sqrt(c.kappa)))


def _heavy_ball(c: Constants) -> Guarantee:
    rho = _rate(math.sqrt(c.kappa))
    formula = "LR²/2·(2k + 1)²·((√κ − 1)/(√κ + 1))^2k"
    return Guarantee(formula, lambda k: c.L * c.R**2 / 2 * (2 * k + 1) ** 2 * rho ** (2 * k))


def _conjugate(c: Constants) -> Guarantee:
    if not c.mu:
        return Guarantee("LR²/(2(2k + 1)²)", lambda k: c.L * c.R**2 / 2 / (2 * k + 1) ** 2)
    rho = _rate(math.sqrt(c.kappa))
    return Guarantee("2LR²·((√κ − 1)/(√κ + 1))^2k", lambda k: 2 * c.L * c.R**2 * rho ** (2 * k))

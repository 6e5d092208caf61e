"""The step rules by name, each with what it remembers from one line to the next."""

import math

from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import NUMBER
from fodsl.solvers.methods.steps.backtracking import armijo, fixed, goldstein, tracking
from fodsl.solvers.methods.steps.interval import SEARCHES
from fodsl.solvers.methods.steps.line import MAX_TRIALS, Line, Trial
from fodsl.solvers.methods.steps.minimising import by_values
from fodsl.solvers.methods.steps.wolfe import strong_wolfe, wolfe

LINE_SEARCHES = ("exact", "armijo", "tracking", "goldstein", "wolfe", "strong-wolfe", *SEARCHES)
RULES = (NUMBER, "lipschitz", "optimal", "diminishing", *LINE_SEARCHES)
NO_LOWER_POINT = "the line search found no {lower} point"
MAX_CLIMB = 50  # the condition number above which `diminishing` starts no higher than 1/L


def usual_rule(f: Oracle) -> str:
    """1/L, unless L holds only inside the bounds: it is then set by their worst corner, and often far too large."""
    return "lipschitz" if f.given_L or f.facts.lipschitz_is_global else "tracking"


class StepRule:
    """The rule that the run asks for, or the method's default. One that lacks its constants becomes `tracking`."""

    def __init__(
        self, f: Oracle, default: str, *, c1: float = 1e-4, c2: float = 0.9, rho: float = 0.25, t0: float | None = None
    ) -> None:
        self.f, self.rule = f, f.step or default
        self.c1, self.c2, self.rho, self.t0 = c1, c2, rho, t0
        self.taken = 0
        self.last: float | None = None

    def __call__(self, line: Line, guess: float | None = None) -> Trial | None:
        """The next point, or None if there is no lower one. A search starts from the guess, if there is one."""
        if not line.descends:
            return None
        t = self._prescribed(line)
        point = fixed(line, t) if t else self._search(line, self._first_trial(line, guess))
        if point:
            self.taken, self.last = self.taken + 1, point.t
        return point

    def _prescribed(self, line: Line) -> float | None:
        """The step of a rule that needs no search."""
        f, d = self.f, line.direction
        if not isinstance(self.rule, str):
            return self.rule
        if self.rule in ("lipschitz", "optimal") and f.L:
            t = 2 / (f.mu + f.L) if self.rule == "optimal" and f.mu else 1 / f.L
            return t * float(-line.start.slope / (d @ d))  # the factor is 1 along the gradient
        if self.rule == "diminishing":
            return self._diminishing()
        if self.rule == "exact" and f.facts.quadratic and not f.objective.nonsmooth:
            t = float(-line.start.slope / (d @ f.hvp(line.start.x, d)))
            if 0 < t < math.inf and (line.position(t) == line.start.x + t * d).all():
                return t
        return None

    def _diminishing(self) -> float | None:
        """t₀/k. Where neither t₀ nor a constant is known, a search makes the first step, and that is t₀."""
        f, k = self.f, self.taken + 1
        if not self.t0 and f.mu:
            # The steps above 2/L climb, by about 2^κ in all, before the later ones undo it.
            return min(1 / (f.mu * k), 1 / f.L if f.L and MAX_CLIMB * f.mu < f.L else math.inf)
        self.t0 = self.t0 or (1 / f.L if f.L else self.last)
        return self.t0 and self.t0 / k

    def _first_trial(self, line: Line, guess: float | None) -> float:
        if guess and 0 < guess < math.inf:
            t = guess
        elif self.last:
            # These accept a step that is too short, so the trial has to grow.
            t = self.last * (2 if self.rule in ("armijo", "wolfe", "strong-wolfe") else 1)
        else:
            t = line.first_step()
        for _ in range(MAX_TRIALS):
            if line.moves(t):
                break
            t *= 2
        return t

    def _search(self, line: Line, t: float) -> Trial | None:
        match self.rule:
            case "armijo":
                return armijo(line, t, self.c1)
            case "goldstein":
                return goldstein(line, t, self.rho)
            case "wolfe":
                return wolfe(line, t, self.c1, self.c2)
            case "strong-wolfe":
                return strong_wolfe(line, t, self.c1, self.c2)
            case str(name) if name in SEARCHES or name == "exact":
                return by_values(SEARCHES.get(name, SEARCHES["brent"]), line, t)
        return tracking(line, t)

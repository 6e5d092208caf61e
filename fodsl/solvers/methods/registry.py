"""The methods by name: what each needs of a model, what it can take, and its options."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from fodsl.base.errors import ModelError, suggest
from fodsl.solvers.methods.options import NonNegative, Option, Positive, options_of
from fodsl.solvers.objective import Objective
from fodsl.solvers.projection import Refusal
from fodsl.solvers.system import is_constrained

Need = Literal["gradient", "hessian", "squares", "quadratic", "one_variable", "finite_bounds", "rows", "cone"]
# `prox`: the oracle splits off the prox term. `kinks`: the method works on the whole of a composite objective.
# `constants`: it reads L and mu from the oracle, so they are among its options. `saddles`: it can leave one.
# `sets`: its proximal map may be a projection onto constraints, which couples the variables.
Feature = Literal["bounds", "prox", "sets", "kinks", "constants", "saddles", "constraints"]
Function = TypeVar("Function", bound=Callable[..., object])

CONSTANTS = {"L": Option("L", Positive), "mu": Option("mu", NonNegative)}
CONSTRAINED = "the model has general constraints"  # why `auto` takes such a method
CONE_METHOD = "clarabel"
NUMBER = "number"  # among a method's step rules: a fixed step

_TEXTBOOK_WORDS = {"steepest": "gd", "gradient-descent": "gd", "conjugate": "cg", "levenberg": "lm"}
_methods: dict[str, "Method"] = {}


@dataclass(frozen=True)
class Method:
    """A generator function `run(oracle, x, **options)`, and what is declared about it.

    One that takes constraints owns its loop instead: it is an `NlpMethod`, unless it needs a cone programme.
    """

    name: str
    run: Callable[..., Any]
    needs: frozenset[Need]
    takes: frozenset[Feature]
    steps: tuple[str, ...]
    max_iter: int | None

    @property
    def summary(self) -> str:
        return " ".join((inspect.getdoc(self.run) or "").partition("\n\n")[0].split())

    @property
    def by_values(self) -> bool:
        """Whether it uses no derivative."""
        return self.needs <= {"one_variable", "finite_bounds"}

    @cached_property
    def options(self) -> dict[str, Option]:
        return (CONSTANTS if "constants" in self.takes else {}) | options_of(self.run)

    def read_options(self, given: Mapping[str, object]) -> dict[str, Any]:
        """The given options, checked and converted."""
        for name in given:
            if name not in self.options:
                listed = f"its options are {', '.join(self.options)}" if self.options else "it has no options"
                raise ModelError(f"{self.name} has no option {name}", hint=suggest(str(name), self.options) or listed)
        return {name: self.options[name].convert(value) for name, value in given.items() if value is not None}

    def read_step(self, given: object) -> str | float | None:
        """The name of a step rule that this method takes, or a fixed step."""
        if given is None:
            return None
        if not self.steps:
            others = ", ".join(each.name for each in all_methods() if each.steps)
            raise ModelError(f"{self.name} takes no step rule", hint=f"these methods do: {others}")
        rules = [rule for rule in self.steps if rule != NUMBER]
        if isinstance(given, str) and given in rules:
            return given
        if NUMBER in self.steps and not str(given)[:1].isalpha():
            return Option("the step", Positive).convert(given)
        listed = "it takes " + ", ".join([*rules, "a number"] if NUMBER in self.steps else rules)
        raise ModelError(f"{self.name} has no step rule {given}", hint=suggest(str(given), rules) or listed)

    def misfit(self, objective: Objective) -> str | None:
        """Why this method can't be used on the objective, as words that follow its name."""
        free = objective.lower < objective.upper
        finite = np.isfinite([objective.lower[free], objective.upper[free]])
        if "cone" in self.needs and getattr(objective, "cone", None) is None:
            return "needs a convex model made of affine formulas, abs, max, min, norms, huber and squares"
        if is_constrained(objective) and "sets" in self.takes:
            refusal = self._refusal(objective)
            return refusal and f"needs a cheap projection, but `{refusal.span.text[:60]}` {refusal.why}"
        if is_constrained(objective):
            return None if "constraints" in self.takes else "can't take general constraints (subject to)"
        if "squares" in self.needs and objective.squares is None:
            return "needs an objective that is a sum of squares or a fit"
        if not self.takes & {"prox", "kinks"} and objective.composite is not None:
            return "can't take a prox term (a 1-norm or a 2-norm)"
        if "one_variable" in self.needs and free.sum() > 1:
            return f"needs a model with one variable, and this has {free.sum()}"
        if "finite_bounds" in self.needs and not finite.all():
            return "needs a lower and an upper bound on every variable"
        if "bounds" not in self.takes and "finite_bounds" not in self.needs and finite.any():
            return "can't take bounds"
        if "rows" in self.needs and objective.rows is None:
            return "needs an objective that is a sum over rows of data"
        if "quadratic" in self.needs and (objective.nonsmooth or not objective.facts.quadratic):
            return "needs a quadratic objective"
        return None

    def require_fit(self, objective: Objective) -> None:
        if reason := self.misfit(objective):
            fitting = ", ".join(each.name for each in all_methods() if not each.misfit(objective))
            span = refusal.span if (refusal := self._refusal(objective)) else None
            raise ModelError(f"{self.name} {reason}", span, f"methods that fit this model: auto, {fitting}")

    def _refusal(self, objective: Objective) -> Refusal | None:
        found = objective.projection if is_constrained(objective) and "sets" in self.takes else None
        return found if isinstance(found, Refusal) else None


def method(
    name: str,
    *,
    needs: Collection[Need] = (),
    takes: Collection[Feature] = (),
    steps: Collection[str] = (),
    max_iter: int | None = None,
) -> Callable[[Function], Function]:
    """Registers a method. `steps` names what `--step` may be; `max_iter` replaces the driver's default budget."""

    def register(run: Function) -> Function:
        _methods[name] = Method(name, run, frozenset(needs), frozenset(takes), tuple(steps), max_iter)
        return run

    return register


def find_method(name: str) -> Method:
    # Most methods have a module of their own name, and then the others need not be imported.
    if name not in _methods and (module := name.replace("-", "_")) in _modules():
        importlib.import_module(f"{__package__}.{module}")
    if name not in _methods and name not in (known := [each.name for each in all_methods()]):
        spelt_out = next((short for word, short in _TEXTBOOK_WORDS.items() if word in name.lower()), name)
        hint = suggest(spelt_out, ["auto", *known]) or f"the methods are auto, {', '.join(known)}"
        raise ModelError(f"unknown method {name}", hint=hint)
    return _methods[name]


def constrained_method(objective: Objective, name: str) -> Method | None:
    """The method that is to run, if that is one for general constraints."""
    if name == "auto":
        if not is_constrained(objective):
            return None
        return find_method("interior" if hasattr(objective, "system") and objective.system.is_compiled else "ipopt")
    named = find_method(name)
    if is_constrained(objective):
        named.require_fit(objective)
    return named if "constraints" in named.takes else None


def all_methods() -> list[Method]:
    """Every method in this package, by name."""
    for module in _modules():
        importlib.import_module(f"{__package__}.{module}")
    return [_methods[name] for name in sorted(_methods)]


@cache
def _modules() -> list[str]:
    return [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]

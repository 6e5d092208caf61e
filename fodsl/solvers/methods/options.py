"""The options of a method: read from its keyword-only parameters, and checked against their annotations."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from fodsl.base.errors import ModelError, suggest

TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True)
class AllowedRange:
    """The numbers that an option accepts, for use in `Annotated`."""

    wording: str
    holds: Callable[[float], bool]


Positive = Annotated[float, AllowedRange("a positive number", lambda value: value > 0)]
NonNegative = Annotated[float, AllowedRange("a number of at least 0", lambda value: value >= 0)]
Fraction = Annotated[float, AllowedRange("a number between 0 and 1", lambda value: 0 < value < 1)]
Momentum = Annotated[float, AllowedRange("a number of at least 0 and below 1", lambda value: 0 <= value < 1)]
Count = Annotated[int, AllowedRange("a whole number of at least 1", lambda value: value >= 1)]
Natural = Annotated[int, AllowedRange("a whole number of at least 0", lambda value: value >= 0)]


@dataclass(frozen=True)
class Option:
    """One setting: a number, a truth value or a word out of a list."""

    name: str
    annotation: Any
    default: Any = None

    @property
    def accepts(self) -> str:
        """The values that it takes, in words."""
        return " or ".join(_wording(kind) for kind in _alternatives(self.annotation))

    def convert(self, given: object) -> Any:
        """The value meant by a caller's object, or by the text from a command line."""
        for kind in _alternatives(self.annotation):
            if (value := _read(kind, given)) is not None:
                return value
        words = [word for kind in _alternatives(self.annotation) if _is_words(kind) for word in get_args(kind)]
        raise ModelError(f"{self.name} must be {self.accepts}, not {given!r}", hint=suggest(str(given), words))


def options_of(function: Callable[..., Any]) -> dict[str, Option]:
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    return {
        each.name: Option(each.name, each.annotation, each.default)
        for each in parameters
        if each.kind is each.KEYWORD_ONLY
    }


def _alternatives(annotation: Any) -> list[Any]:
    kinds = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    return [kind for kind in kinds if kind is not NoneType]


def _is_words(kind: Any) -> bool:
    return get_origin(kind) is Literal


def _wording(kind: Any) -> str:
    if _is_words(kind):
        return "one of " + ", ".join(get_args(kind))
    if get_origin(kind) is Annotated:
        return get_args(kind)[1].wording
    return {bool: "true or false", int: "a whole number", float: "a number"}[kind]


def _read(kind: Any, given: object) -> Any:
    """None where the value is not of this kind."""
    if _is_words(kind):
        return given if isinstance(given, str) and given in get_args(kind) else None
    if get_origin(kind) is Annotated:
        plain, allowed = get_args(kind)
        value = _read(plain, given)
        return value if value is not None and allowed.holds(value) else None
    if kind is bool:
        return TRUTH.get(str(given).lower().removesuffix(".0"))
    if isinstance(given, bool) or not isinstance(given, str | Real):
        return None
    try:
        above, slash, below = given.partition("/") if isinstance(given, str) else (given, "", "")
        number = float(above) / float(below) if slash else float(above)
    except (ValueError, ArithmeticError):
        return None
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        return None
    return int(given) if kind is int and isinstance(given, int) else kind(number)

"""The Python functions that generated NumPy code calls by name."""

import inspect
import re
from types import FunctionType

from fodsl.language.functions import numeric
from fodsl.language.functions.registry import FUNCTIONS

_FOUND = [*vars(numeric).values(), *(each.numpy for each in FUNCTIONS.values() if each.arity)]
HELPERS = dict(sorted({each.__name__: each for each in _FOUND if inspect.isfunction(each)}.items()))


def called_by(code: str) -> list[FunctionType]:
    """With those that they call in turn."""
    called = set(re.findall(r"(?<![\w.])(\w+)\(", re.sub(r"#.*", "", code)))
    while more := {name for each in called & HELPERS.keys() for name in HELPERS[each].__code__.co_names} - called:
        called |= more
    return [function for name, function in HELPERS.items() if name in called]

"""The C functions that the registry's operations call: those of libm, and those that their records define."""

import re
from collections.abc import Iterable
from functools import cache

from fodsl.language.functions.registry import FUNCTIONS

_IN_TEMPLATE = {"scale"}  # c/helpers.c.j2 has it, in a form for vectors too


def called_in(code: str) -> set[str]:
    return set(re.findall(r"(\w+)\(", re.sub(r"/\*.*?\*/", "", code, flags=re.S)))


@cache
def defined() -> dict[str, str]:
    """The text that defines each name, in the registry's order."""
    texts = (each.c_source for each in FUNCTIONS.values())
    return {name: text for text in texts for name in re.findall(r"^static [^(=]*?(\w+)\(", text, re.M)}


@cache
def libm() -> set[str]:
    return called_in(" ".join(f"{each.c} {each.c_source}" for each in FUNCTIONS.values())) - {*defined(), *_IN_TEMPLATE}


def helper_sources(used: Iterable[str], real: str) -> list[str]:
    """The definitions that these names need, for the floating type `real`."""
    needed = set(used)
    for name, text in reversed(defined().items()):  # as in C, a helper calls only earlier ones
        if name in needed:
            needed |= called_in(text)
    texts = dict.fromkeys(text for name, text in defined().items() if name in needed)
    return [_in_float(text) if real == "float" else text for text in texts]


def _in_float(text: str) -> str:
    marked = rf"/\*.*?\*/|\b(\d+\.\d+(?:e-?\d+)?|\d+e-?\d+|(?:{'|'.join(libm())})(?=\())"
    text = text.replace("double", "float")
    return re.sub(marked, lambda found: f"{found[1]}f" if found[1] else found[0], text, flags=re.S)

"""Turns the C files of codegen/c, which are generic in the real type, into a text that compiles."""

import re
from collections.abc import Container

_BY_PRECISION = re.compile(r"FO_PRECISION\(([^,()]+), ([^,()]+)\)")
_DOUBLE = re.compile(r"/\*.*?\*/|\b(\d+\.\d+(?:e-?\d+)?|\d+e-?\d+|(?:sqrt|fabs|hypot|log|log1p|copysign)(?=\())", re.S)
_FUNCTION = re.compile(r"^(?:/\*(?:[^*]|\*(?!/))*\*/\n)?static [^(;]*?(\w+)\([^;{]*\{\n.*?^\}\n\n?", re.S | re.M)


def in_precision(text: str, real: str) -> str:
    """`FO_PRECISION(a, b)` is a for double and b for float, where numbers and libm's functions get their suffix."""
    text = _BY_PRECISION.sub(r"\2" if real == "float" else r"\1", text)
    if real == "float":
        text = _DOUBLE.sub(lambda found: found[0] + ("f" if found[1] else ""), text)
    return f"typedef {real} real;\n\n{text}"


def without_unused(text: str, keep: Container[str]) -> str:
    """Compilers warn of a static function that nothing calls."""
    while unused := [each for each in _FUNCTION.finditer(text) if each[1] not in keep and _uses(each[1], text) == 1]:
        for found in unused:
            text = text.replace(found[0], "")
    return text


def _uses(name: str, text: str) -> int:
    return len(re.findall(rf"{name}\b", text))
